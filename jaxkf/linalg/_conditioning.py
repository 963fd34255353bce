"""Condition a factored covariance on a linear measurement y = H x + v."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._tracing import in_any_member
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._tangents import attach
from jaxkf.linalg._unrolled import is_unrolled


class Reading(NamedTuple):
    """The components of y = h x + noise that are `observed`.

    `exact` marks those that may hold no noise of their own: only they can make S singular, so
    with None for it, the search for rounding error is left out. An exact component is also
    passed over if its variance is at most `least`.
    """

    h: Tensor
    noise: Noise
    observed: Tensor
    exact: Tensor | None
    least: Tensor | None = None


class Conditioned(NamedTuple):
    """The components of y are taken in order, each given those before it."""

    cov: Factored  # P − K S Kᵀ, with S = H P Hᵀ + R.
    shift: Tensor  # (n, r): K E for the r columns E that were passed.
    precisions: Tensor  # (m,): 1 / variance of each residual; 0 if missing, certain or diffuse.
    residuals: Tensor  # (m, r): the part of each row of E that earlier rows do not predict.
    log_peak: Tensor = None  # See `with_log_peak`.

    def squares(self) -> Tensor:
        """(m,): the first column's residuals, squared, over their variances."""
        residuals = self.residuals[:, 0]
        return residuals * (residuals * self.precisions)

    def with_log_peak(self) -> "Conditioned":
        """Fill in the log-density that the components with a variance have at their prediction."""
        if self.log_peak is not None:
            return self
        densities = self.precisions * (0.5 / math.pi)
        doubled = xp.log(xp.where(xp.equal(self.precisions, 0.0), 1.0, densities))
        return self._replace(log_peak=0.5 * doubled.sum(0))


def condition(cov: Factored, reading: Reading, innovations: Tensor) -> Conditioned:
    """Use the reading, and apply its gain to the columns of `innovations`."""
    if (
        isinstance(reading.noise, Factored)
        and reading.exact is None
        and cov.size + len(reading.h) < xp.LARGE
    ):
        reading, innovations = _decorrelated(reading, innovations)
    size = cov.size + (len(reading.h) if isinstance(reading.noise, Factored) else 0)
    # QR takes a pass for each component that is certain, and with `least` there may be many.
    at_once = not is_unrolled(reading.h) and size >= xp.LARGE and reading.least is None
    algorithm = _condition_at_once if at_once else _condition_in_turn
    result = algorithm(cov, reading, floors_of(cov, reading), innovations)
    return result._replace(cov=without_pinned(result.cov, cov, reading))


def floors_of(cov: Factored, reading: Reading) -> Tensor | None:
    """For each component, the variance up to which it counts as certain."""
    h, noise, _, exact, least = reading
    if exact is None:
        return None
    spread = covariance.variances(noise) if isinstance(noise, Factored) else noise
    floors = (xp.matmul(h * h, covariance.variances(cov)) + spread) * covariance.roundoff(h.dtype)
    return xp.where(exact, xp.frozen(floors if least is None else floors + least), 0.0)


def without_pinned(cov: Factored, before: Factored, reading: Reading) -> Factored:
    """Clear the rounding error that a state has for a variance, if the reading made it certain.

    Left there, it would hide a singular S at a later step, with nothing to compare it with.
    """
    if reading.exact is None:
        return cov
    floors = covariance.roundoff(reading.h.dtype) * covariance.variances(before)
    wanted = xp.any_of(xp.both(reading.exact, reading.observed))
    certain = xp.both(wanted, xp.less_equal(xp.absolute(covariance.variances(cov)), floors))
    return cov._replace(basis=xp.where(certain[:, None], 0.0, cov.basis))


def _decorrelated(reading: Reading, innovations: Tensor) -> tuple[Reading, Tensor]:
    """For a noise L D Lᵀ that is known to be positive definite: the reading L⁻¹ y."""
    h, noise, observed = reading[:3]
    identity = xp.eye(len(h), h)
    noise = covariance.transform(xp.where(observed[None, :], identity, 0.0), noise)
    lower, pivots, _ = covariance.axes(covariance.compress(noise))
    lower = xp.once(lower)
    h, innovations = (covariance.solve_unit_lower(lower, x) for x in (h, innovations))
    return Reading(xp.once(h), xp.once(pivots), observed, None), innovations


def as_scalars(cov: Factored, reading: Reading) -> tuple[Factored, Tensor, Tensor]:
    """The covariance, h and the variances of an equal problem with independent noise.

    Correlated noise joins the state and is measured exactly. Unlike decorrelating y, this
    needs no new factorisation at a gap, and has a derivative where R is singular.
    """
    h, noise = reading[:2]
    if not isinstance(noise, Factored):
        return cov, h, noise
    return (
        covariance.join(cov, noise),
        xp.concatenate([h, xp.eye(len(h), h)], 1),
        xp.zeros((len(h),), h),
    )


def _condition_in_turn(
    cov: Factored, reading: Reading, floors: Any, innovations: Tensor
) -> Conditioned:
    """One scalar update per component."""
    size, (cov, h, noise) = cov.size, as_scalars(cov, reading)

    def update(carry: tuple[Factored, Tensor], row: Any) -> tuple[Any, Any]:
        (cov, shift), (h, r, observed, floor, innovation) = carry, row
        cov, gain, precision = observe(cov, h, r, observed, floor)
        residual = innovation - xp.matmul(h, shift)
        return (cov, shift + xp.outer(gain, residual)), (precision, residual)

    start = cov, xp.zeros((cov.size, innovations.shape[1]), h)
    (cov, shift), rows = xp.fold(update, start, (h, noise, reading.observed, floors, innovations))
    return Conditioned(covariance.leading(cov, size), shift[:size], *rows)


def observe(
    cov: Factored, h: Tensor, r: Tensor, observed: Tensor, floor: Tensor | None
) -> tuple[Factored, Tensor, Tensor]:
    """Bierman's update on h·x + noise of variance r: the covariance, the gain and 1/s."""
    basis, weights, _ = cov
    loads = xp.matmul(xp.frozen(h), basis)
    weighted = weights * loads
    shares = weighted * loads
    totals = xp.suffix_sums(shares, xp.frozen(r))
    skip = xp.logical_not(observed)
    if floor is not None:
        skip = xp.either(skip, xp.less_equal(xp.absolute(totals[0]), floor))
    inverses = xp.where(xp.either(skip, xp.equal(totals, 0.0)), 0.0, 1.0 / totals)
    moves = xp.suffix_sums(basis * weighted[None, :], xp.zeros((cov.size,), h))

    untouched = xp.either(skip, xp.equal(shares, 0.0))
    weights = xp.where(untouched, weights, weights * (totals[1:] * inverses[:-1]))
    basis = basis - moves[:, 1:] * (loads * inverses[1:])[None, :]
    outputs = Factored(basis, weights, covariance.new_proxy(basis, weights))
    values = outputs.proxy, moves[:, 0] * inverses[0], inverses[0]
    proxy, gain, precision = attach(_observe_tangent, values, (cov.proxy, h, r, basis, weights))
    return xp.once((outputs._replace(proxy=proxy), gain, precision))


def _observe_tangent(inputs: Any, outputs: Any, tangents: Any) -> tuple[Tensor, Tensor, Tensor]:
    (_, h, _, basis, weights), (proxy, gain, precision) = inputs, outputs
    dproxy, dh, dr = tangents[:3]
    updated = Factored(basis, weights, proxy)
    dp = covariance.tangent_of(dproxy, updated)
    pull = xp.matmul(dp, h)
    ds = xp.matmul(h, pull) if dr is None else xp.matmul(h, pull) + dr
    if dh is not None:
        pull = pull + xp.matmul(covariance.matrix(updated), dh)
    dgain, dlog_s = (pull - gain * ds) * precision, ds * precision
    if dh is not None:
        tilt = xp.matmul(gain, dh)
        dgain, dlog_s = dgain - gain * tilt, dlog_s + 2.0 * tilt
    half = xp.outer(gain, pull - gain * (0.5 * ds))
    return xp.lower(dp) - (xp.lower(half) + xp.lower(half.T)), dgain, -(dlog_s * precision)


def _condition_at_once(
    cov: Factored, reading: Reading, floors: Any, innovations: Tensor
) -> Conditioned:
    """One QR factorisation of the joint square root of (y, x)."""
    h, noise, observed = reading[:3]
    size, count = cov.size, len(h)
    h = jnp.where(observed[:, None], h, 0)
    root = covariance.square_root(cov)
    if isinstance(noise, Factored):
        noise_root = jnp.where(observed[:, None], covariance.square_root(noise), 0)
        noise_root = jnp.concatenate([noise_root, jnp.diag(~observed).astype(h.dtype)], 1)
        noise_proxy = noise.proxy
    else:
        noise_root = jnp.diag(jnp.sqrt(jnp.where(observed, xp.frozen(noise), 1)))
        noise_proxy = jnp.diag(noise)
    noise_proxy = jnp.where(observed[:, None] & observed[None, :], noise_proxy, 0)
    joint = jnp.block(
        [
            [xp.matmul(xp.frozen(h), root), noise_root],
            [root, xp.zeros((size, noise_root.shape[1]), h)],
        ]
    )
    triangle, used = jnp.linalg.qr(joint.T, mode="r"), observed
    if floors is not None:
        triangle, certain = _passing_over_certain(joint, triangle, jnp.where(observed, floors, -1))
        used &= ~certain

    inverses = jnp.where(used, xp.reciprocal(jnp.diagonal(triangle)[:count]), 0)
    scaled = triangle[:count] * inverses[:, None]
    whitener = covariance.solve_unit_lower(scaled[:, :count].T, xp.eye(count, h))
    basis, weights = triangle[count:, count:].T, jnp.ones(size, h.dtype)
    values = covariance.new_proxy(basis, weights), scaled[:, count:], inverses**2, whitener
    inputs = cov.proxy, h, noise_proxy, basis, weights
    proxy, gains, precisions, whitener = attach(_at_once_tangent, values, inputs)
    residuals = xp.matmul(whitener, innovations)
    shift = xp.matmul(gains.T, residuals)
    return Conditioned(Factored(basis, weights, proxy), shift, precisions, residuals)


def _passing_over_certain(joint: Tensor, triangle: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """The QR factor of `joint`ᵀ with no row for a component that is certain, and which those are.

    Such a row is rounding error, and would spoil all below it. So the first is moved to the end
    and the factorisation repeated, until none is left.
    """
    count = len(floors)

    def suspects(triangle: Tensor, certain: Tensor) -> Tensor:
        return (jnp.diagonal(triangle)[:count] ** 2 <= floors) & ~certain

    def again(carry: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        found = suspects(*carry)
        certain = carry[1] | (found & (jnp.arange(count) == jnp.argmax(found)))
        order = jnp.argsort(jnp.pad(certain, (0, len(joint) - count)), stable=True)
        back = jnp.argsort(order)
        return jnp.linalg.qr(joint[order].T, mode="r")[back][:, back], certain

    start = triangle, jnp.zeros(count, bool)
    return lax.while_loop(lambda carry: in_any_member(suspects(*carry).any()), again, start)


def _at_once_tangent(inputs: Any, outputs: Any, tangents: Any) -> tuple[Tensor, ...]:
    """`_observe_tangent` for all components together, in coordinates where S is diagonal."""
    (_, h, _, basis, weights), (proxy, gains, precisions, whitener) = inputs, outputs
    dproxy, dh, dr = tangents[:3]
    updated = Factored(basis, weights, proxy)
    dp = covariance.tangent_of(dproxy, updated)
    h = xp.matmul(whitener, h)
    pull = xp.matmul(h, dp)
    ds = xp.matmul(pull, h.T)
    if dr is not None:
        ds = ds + xp.matmul(xp.matmul(whitener, dr), whitener.T)
    if dh is not None:
        dh = xp.matmul(whitener, dh)
        pull = pull + xp.matmul(dh, covariance.matrix(updated))
    spread = xp.matmul(ds, gains)
    half = xp.matmul(gains.T, pull - 0.5 * spread)
    dgains, relative = (pull - spread) * precisions[:, None], ds * precisions[None, :]
    if dh is not None:
        tilt = xp.matmul(dh, gains.T)
        dgains = dgains - xp.matmul(tilt.T, gains)
        variances = 1 / jnp.where(precisions == 0, 1, precisions)
        relative = relative + tilt + variances[:, None] * tilt.T * precisions[None, :]
    dlower = relative * xp.constant(np.tri(len(h), k=-1), h)
    dgains = dgains + xp.matmul(dlower.T, gains)
    dprecisions = -jnp.diagonal(relative) * precisions
    return dp - (half + half.T), dgains, dprecisions, -xp.matmul(dlower, whitener)
