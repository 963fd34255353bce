"""Integrate one record's random effects out of its cost, and minimise over its own values.

The record's coordinates are v = (e, b), for effects e ~ N(0, I) and free values b. With
g = cost(z, v) + ‖e‖² / 2 and its Hessian H in e, Laplace's approximation is

    min over b of  g(ê) + ½ log det H(ê),    where ê minimises g.

Only first derivatives of the cost are taken, so one copy of it is compiled, and every filter
serves. Its gradient is sampled at v ± h·lⱼ, along rows lⱼ in which the Hessian is I. The first
differences give H, and so Newton's step. The second give the gradient of ½ log det H, which is
that of ½ Σ lⱼᵀ H lⱼ.

Where g has a flat bottom, log det H tends to −inf, and would draw the search there. So the pivots
of H level off below 1, the prior's own curvature, which those of a linear effect never go under.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import matmul, ops
from jaxkf.fitting.search._problem import ROUNDING
from jaxkf.linalg._plain import symmetrized

WIDE = 3**0.5  # In standard deviations: the outer nodes of three-point Gauss–Hermite quadrature.
WEAK = 1e-2  # A row that is as long as it may be, and has less curvature, determines nothing.

_SPACING = 1 / 7  # A power of eps: h, between the rounding of a second difference and its bias.
_LEVELLING = 0.5  # How far below 1 the logarithm of a pivot becomes level.
_TOLERANCE = 0.5  # A power of eps, in standard deviations.
_NEAR = 0.03  # Within this many standard deviations, only rounding error stops the progress,
_PATIENCE = 3  # after this many steps with none.
_MAX_STEPS = 100
_AFAR = 2.0  # Other modes are sought from this many spreads away, on both sides of each effect.
_HARMLESS_RISE = 0.01  # In nats. A step that rises more is cut back,
_CUT = 4  # by this factor.
_LONGEST_LOGARITHM = 3.0  # A step, or a row, moves a constrained coordinate by at most this much.
_WIDEST_EFFECT = 10.0  # A row moves an effect by at most this much,
_WIDEST_FREE = -1 / 3  # and a free value by its size times this power of eps.
_SEARCHING, _CHECKING, _DONE = range(3)


class Coordinates(NamedTuple):
    """What is known of v before the search. The effects come first."""

    start: jax.Array
    effects: int
    logarithms: jax.Array  # How far a unit of each moves a constrained coordinate, or 0.

    @property
    def is_effect(self) -> np.ndarray:
        return np.arange(len(self.start)) < self.effects


class RecordMode(NamedTuple):
    """The minimum in v, and the shape of g around it."""

    v: jax.Array
    rows: jax.Array  # Lower triangular, and conjugate in the Hessian.
    curvatures: jax.Array  # Along each: ±1, unless the row is as long as it may be.
    stretches: jax.Array  # How many times longer each is than the row that it was measured along.
    sensitivity: jax.Array  # (v, z): how the mode moves with z.
    rises: jax.Array  # (2, v): of g, at ± `WIDE` posterior rows. NaN if they were not asked for.
    overlooked: jax.Array  # What the best other mode would add to the log-likelihood, if asked.


class Marginal(NamedTuple):
    """The record's loss, which is inf if no mode was found, and its gradient in z."""

    value: jax.Array
    gradient: jax.Array
    coupling: jax.Array  # How much the gradient changes if the free values miss by their errors.
    mode: RecordMode


class _NewtonStep(NamedTuple):
    """What the samples around one point say."""

    marginal: Marginal
    cost: jax.Array  # g.
    step: jax.Array
    tilt: jax.Array  # What the free values' part of that step adds to ½ log det H.
    distance: jax.Array  # From the solution, in standard deviations.


class _Progress(NamedTuple):
    accepted: _NewtonStep
    steps: jax.Array
    least_distance: jax.Array
    stalls: jax.Array
    phase: jax.Array


def marginal(
    cost: Callable[[jax.Array, jax.Array], jax.Array],
    z: jax.Array,
    coordinates: Coordinates,
    checks: jax.Array,
) -> Marginal:
    """Find the mode from the start. If it `checks`, sample around it, and look for others."""
    axes = _AFAR * np.eye(coordinates.effects, len(coordinates.start))
    shifts = jnp.asarray(np.vstack([np.zeros(axes.shape[1]), axes, -axes]), z.dtype)

    def restart(i: jax.Array, first: Marginal) -> Marginal:
        start = coordinates.start + shifts[i]
        new = _nearest(cost, z, coordinates._replace(start=start), checks & (i == 0))
        apart = abs(new.mode.v - first.mode.v) > jnp.diagonal(first.mode.rows)
        is_other = (apart & coordinates.is_effect).any()
        added = jnp.where(is_other, jax.nn.softplus(first.value - new.value), 0)
        most = jnp.fmax(first.mode.overlooked, added)
        return ops.choose(i == 0, new, first._replace(mode=first.mode._replace(overlooked=most)))

    blank = _beginning(coordinates, z).accepted.marginal
    return lax.fori_loop(0, jnp.where(checks, len(shifts), 1), restart, blank)


def _nearest(
    cost: Callable[[jax.Array, jax.Array], jax.Array],
    z: jax.Array,
    coordinates: Coordinates,
    checks: jax.Array,
) -> Marginal:
    """Find a mode by Newton's method. If it `checks`, also measure the `rises`."""
    size, eps = len(coordinates.start), float(jnp.finfo(z.dtype).eps)
    spacing = eps**_SPACING

    def g(both: jax.Array) -> jax.Array:
        return cost(both[size:], both[:size]) + (both[: coordinates.effects] ** 2).sum() / 2

    def iterate(old: _Progress) -> _Progress:
        last, is_checking = old.accepted, old.phase == _CHECKING
        mode = last.marginal.mode
        v = mode.v + jnp.where(is_checking, 0, last.step)
        wide = WIDE * posterior_rows(coordinates, mode.rows)
        offsets = jnp.where(is_checking, wide, spacing * mode.rows)
        points = jnp.concatenate([v[None], v[None] + offsets, v[None] - offsets])
        values, gradients = jax.vmap(jax.value_and_grad(g))(
            jnp.concatenate([points, jnp.broadcast_to(z, (len(points), len(z)))], 1)
        )
        new = _newton_step(coordinates, v, mode.rows, values[0], gradients, spacing)
        searched = _judged(old, new, jnp.isfinite(values).all() & jnp.isfinite(gradients).all())
        is_found = (searched.phase == _DONE) & jnp.isfinite(searched.accepted.marginal.value)
        searched = searched._replace(phase=jnp.where(is_found & checks, _CHECKING, searched.phase))
        rises = (values[1:] - values[0]).reshape(2, size)
        checked = old._replace(accepted=_with_mode(last, rises=rises), phase=jnp.int32(_DONE))
        return ops.choose(is_checking, checked, searched)

    ended = lax.while_loop(lambda x: x.phase != _DONE, iterate, _beginning(coordinates, z))
    return ended.accepted.marginal


def posterior_rows(coordinates: Coordinates, rows: jax.Array) -> jax.Array:
    """Shorten the effects' rows to the standard deviations that the approximation gives them."""
    shares = jnp.exp(-_log_pivots(rows)[0] / 2) / jnp.diagonal(rows)
    return rows * jnp.where(coordinates.is_effect, shares, 1)[:, None]


def _log_pivots(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the levelled logarithms of the pivots, and their slopes in the plain logarithms."""
    plain = -2 * jnp.log(jnp.diagonal(rows))
    lack = jnp.clip(-jnp.expm1(plain), 0, _LEVELLING)
    levelled = jnp.where(plain > 0, plain, lack**2 / (2 * _LEVELLING) - lack)
    return levelled, (1 - lack / _LEVELLING) * (1 - lack)


def _beginning(coordinates: Coordinates, z: jax.Array) -> _Progress:
    v, unknown, zero = coordinates.start, jnp.asarray(np.inf, z.dtype), jnp.int32(0)
    is_scaled = coordinates.is_effect | (coordinates.logarithms > 0) | (v == 0)
    rows = jnp.diag(jnp.where(is_scaled, 1, abs(v)))
    blank = jnp.full((len(v), len(z)), np.nan, z.dtype)
    unmeasured = jnp.full((2, len(v)), np.nan, z.dtype)
    mode = RecordMode(v, rows, v * np.nan, v * np.nan, blank, unmeasured, jnp.zeros_like(unknown))
    found = Marginal(unknown, z * np.nan, z * np.nan, mode)
    first = _NewtonStep(found, unknown, jnp.zeros_like(v), jnp.zeros_like(unknown), unknown)
    return _Progress(first, zero, unknown, zero, jnp.int32(_SEARCHING))


def _with_mode(step: _NewtonStep, **changes: jax.Array) -> _NewtonStep:
    mode = step.marginal.mode._replace(**changes)
    return step._replace(marginal=step.marginal._replace(mode=mode))


def _judged(old: _Progress, new: _NewtonStep, is_finite: jax.Array) -> _Progress:
    """Accept the new point, or cut back the step to it, and tell whether the search has ended."""
    last, steps, eps = old.accepted, old.steps + 1, float(jnp.finfo(new.cost.dtype).eps)
    rise = new.cost - last.cost + last.tilt
    rounding = ROUNDING * eps * abs(new.cost)
    accepts = is_finite & (rise <= _HARMLESS_RISE + rounding)
    rows = last.marginal.mode.rows / jnp.where(is_finite, 1, _CUT)  # They may have met a wall.
    shorter = _with_mode(last._replace(step=last.step / _CUT, tilt=last.tilt / _CUT), rows=rows)
    kept = ops.choose(accepts, new, shorter)
    is_near = new.distance < jnp.maximum(_NEAR, jnp.sqrt(rounding))
    stalls = old.stalls + (is_near & (old.least_distance <= new.distance))
    is_spent = (stalls >= _PATIENCE) | (steps >= _MAX_STEPS)
    has_arrived = (new.distance < eps**_TOLERANCE) | (is_near & is_spent)
    # After one step, a derivative through the loop has not yet reached the mode's own.
    converged = accepts & has_arrived & (steps > 1)
    cannot_start = ~jnp.isfinite(new.cost) & (steps == 1)
    fails = ~converged & (cannot_start | (steps >= _MAX_STEPS))
    value = kept.marginal.value
    found = kept.marginal._replace(value=jnp.where(fails | jnp.isnan(value), np.inf, value))
    least = jnp.where(accepts, jnp.minimum(old.least_distance, new.distance), old.least_distance)
    phase = jnp.where(converged | fails, jnp.int32(_DONE), jnp.int32(_SEARCHING))
    return _Progress(kept._replace(marginal=found), steps, least, stalls, phase)


def _newton_step(
    coordinates: Coordinates,
    v: jax.Array,
    rows: jax.Array,
    cost: jax.Array,
    gradients: jax.Array,
    spacing: float,
) -> _NewtonStep:
    """Read the `gradients` in (v, z), at v and then at v ± spacing·rows."""
    size, effects, is_effect = len(v), coordinates.effects, coordinates.is_effect
    centre, (ahead, behind) = gradients[0], jnp.split(gradients[1:], 2)
    changes = (ahead - behind) / (2 * spacing)
    measured = matmul(changes[:effects, :size], rows[:effects].T)
    new_rows, changes, curvatures = _conjugated(rows, changes, _reach(coordinates, v))

    log_pivots, weights = (x[:effects] for x in _log_pivots(new_rows))
    counts = weights > 0
    misses = abs(symmetrized(measured) - jnp.eye(effects, dtype=v.dtype))
    mismatch = jnp.where(counts[:, None] & counts[None], misses, 0).max(initial=0)
    bends = (ahead + behind - 2 * centre[None])[:effects] / spacing**2
    of_determinant = matmul(jnp.where(counts, weights / jnp.diagonal(measured), 0)[None], bends)
    of_determinant = of_determinant[0] / 2

    slopes, tilts = matmul(jnp.stack([centre, of_determinant])[:, :size], new_rows.T)
    # The free values minimise the determinant too, once the effects are near enough to tell it.
    is_tilted = ~is_effect & (jnp.maximum(abs(slopes * is_effect).max(), 2 * mismatch) < 1)
    tilts = jnp.where(is_tilted, tilts, 0)
    lengths, distance = _lengths(coordinates, slopes + tilts, curvatures)
    step = matmul(lengths[None], new_rows)[0]
    excess = jnp.maximum(abs(step * coordinates.logarithms).max() / _LONGEST_LOGARITHM, 1)
    step, tilt = step / excess, (tilts * lengths).sum() / excess

    sensitivity = _sensitivity(new_rows, changes, curvatures)
    total = centre + of_determinant
    # Both are corrected for the step that is left.
    gain = (total[:size] * step).sum() + (curvatures * lengths**2).sum() / 2
    value = cost + log_pivots.sum() / 2 + gain
    gradient = total[size:] + matmul(total[None, :size], sensitivity)[0]
    coupling = abs(changes[effects:, size:]).sum(0)
    stretches = jnp.diagonal(new_rows) / jnp.diagonal(rows)
    rises = jnp.full((2, size), np.nan, v.dtype)
    mode = RecordMode(v, new_rows, curvatures, stretches, sensitivity, rises, jnp.zeros_like(value))
    found = Marginal(value, gradient, coupling, mode)
    return _NewtonStep(found, cost, step, tilt, jnp.maximum(distance, mismatch))


def _sensitivity(rows: jax.Array, changes: jax.Array, curvatures: jax.Array) -> jax.Array:
    """Return how the mode moves with z.

    Rounding moves the samples, which leaves the measured Hessian a little off symmetry. One
    refinement solves with it as it is, so that those moves cancel out of the gradient in z.
    """
    inverse = rows.T * jnp.where(curvatures > WEAK, 1 / curvatures, 0)[None]
    in_v, in_z = changes[:, : len(rows)], changes[:, len(rows) :]
    first = -matmul(inverse, in_z)
    return first - matmul(inverse, in_z + matmul(in_v, first))


def _reach(coordinates: Coordinates, v: jax.Array) -> jax.Array:
    """Return how far a row may move each coordinate."""
    free = jnp.maximum(abs(v), 1) * float(jnp.finfo(v.dtype).eps) ** _WIDEST_FREE
    own = jnp.where(coordinates.logarithms > 0, _LONGEST_LOGARITHM, free)
    return jnp.where(coordinates.is_effect, _WIDEST_EFFECT, own)


def _conjugated(
    rows: jax.Array, changes: jax.Array, reach: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Do Gram–Schmidt in the Hessian, whose product with each row is in `changes`.

    Return both anew, with the curvatures.
    """
    size, index = len(rows), jnp.arange(len(rows))

    def eliminate(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        both, curvatures = carry
        rows, changes = both[:, :size], both[:, size : 2 * size]
        products = (changes * rows[k][None] + rows * changes[k][None]).sum(1) / 2
        scale = jnp.maximum(abs(products[k]), (abs(rows[k]) / reach).max() ** 2)
        shares = jnp.where(index > k, jnp.sign(products[k]) * products / scale, 0)
        both = both - shares[:, None] * both[k][None]
        return both.at[k].multiply(lax.rsqrt(scale)), curvatures.at[k].set(products[k] / scale)

    start = jnp.concatenate([rows, changes], 1), jnp.zeros_like(reach)
    both, curvatures = lax.fori_loop(0, size, eliminate, start)
    return both[:, :size], both[:, size:], curvatures


def _lengths(
    coordinates: Coordinates, slopes: jax.Array, curvatures: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return how far to go along each row, and the distance from a minimum.

    Towards a bound, slope and curvature fade together, and so their signs and ratio still count.
    """
    is_faint = jnp.maximum(abs(slopes), abs(curvatures)) < WEAK
    is_idle = (is_faint & (coordinates.logarithms == 0)) | ((slopes == 0) & (curvatures == 0))
    is_concave = (curvatures < 0) & ~is_idle
    lengths = jnp.minimum(abs(slopes / curvatures), jnp.maximum(abs(slopes), 1))
    lengths = jnp.where(is_concave, jnp.maximum(lengths, -curvatures), lengths)
    distances = jnp.where(is_concave, 1, jnp.where(is_idle, 0, abs(slopes)))
    return jnp.where(is_idle, 0, jnp.where(slopes > 0, -lengths, lengths)), distances.max()
