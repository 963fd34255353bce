"""The backward pass of a `SwitchingModel`: one pass of expectation propagation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxkf.backend import (
    matmul,
    ops,
    scan_backwards,
    singular_values,
    solve_unit_lower,
    traced_once,
    with_value,
)
from jaxkf.engine import _loop as loop
from jaxkf.engine._family import Arguments, Smoothed
from jaxkf.engine._fields import Summary
from jaxkf.engine._filter import Row
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.switching._filter import SwitchingFilter
from jaxkf.engine.switching._modes import Chances, Modes, merged, without_overflow
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief, Point
from jaxkf.linalg._conditioning import Sensor, condition
from jaxkf.linalg._ud import UD


def smoothed_modes(arguments: Arguments, lags: bool) -> Smoothed:
    """Smooth the states and the modes' probabilities. It gives no lag-one covariances."""
    estimator = SwitchingFilter.of(arguments)
    forward = loop.run(estimator, _filtered)
    mean, cov, probabilities = _backward(estimator, history=forward.history)
    return Smoothed(mean, cov, forward.log_likelihood, forward.status, None, probabilities)


def _filtered(update: Summary) -> Modes:
    return update.filtered


@traced_once
def _backward(estimator: SwitchingFilter, *, history: Modes) -> tuple[Point, jax.Array, jax.Array]:
    """Update each pair of modes, i now and j next, on what the future says given j."""
    chart, last_step = estimator.equations[0].chart, estimator.rows.k[-1]

    def retreat(later: Modes, stored: tuple[Row, Modes]) -> tuple[Modes, Any]:
        row, filtered = stored
        is_linked = row.k < last_step
        origins = filtered.chances.moved(estimator.transition_at(row))[1]
        into = functools.partial(_smoothed_pairs, filtered.beliefs, is_linked)
        each = estimator.over_modes(into, row, origins, later.beliefs)
        pairs, shares = without_overflow(each, later.chances.weights)
        chances, successors = later.chances.moved(shares)
        mix = jax.vmap(functools.partial(merged, chart), (1, 0))
        beliefs = mix(pairs, successors)
        beliefs = beliefs._replace(cov=jax.vmap(UD.compressed)(beliefs.cov))
        chances = jax.tree.map(functools.partial(jnp.where, is_linked), chances, filtered.chances)
        smoothed = Modes(without_overflow(beliefs, chances.weights), chances)
        whole = smoothed.merged(chart)
        return smoothed, (whole.point, whole.matrix(), chances.probabilities)

    beyond = jax.tree.map(lambda x: x[-1], history)
    return scan_backwards(estimator.plan, retreat, beyond, (estimator.rows, history))


def _smoothed_pairs(
    before: Belief, has_next: Any, mode: GaussianFilter, row: Row, origins: jax.Array, after: Belief
) -> tuple[Belief, jax.Array]:
    """Return, for a next mode j, the smoothed belief given each mode i now, and P(i | j, y)."""
    step, linked = mode.step(row), jnp.full(len(after.mean), has_next)
    chart = step.transition.chart
    if step.transition.state_noise is not None:  # The filter took Q at the mean of the mixture.
        step = step.with_process_noise_at(merged(chart, before, origins).point)

    def prediction(belief: Belief) -> tuple[jax.Array, jax.Array, UD, UD]:
        """Return the prediction's offset from the smoothed mean, F, Q and its covariance."""
        point, F, Q = mode.recursion.linearized_f(step, belief)
        values = point.values
        if chart.is_curved:
            values, J = chart.transition_map(point, after.anchor)
            F, Q = matmul(J, F), covariance.transform(J, Q)
        offset = jnp.where(linked, chart.wrap(values - after.mean), 0)
        noise = covariance.factored(Q)
        return offset, F, noise, covariance.add(covariance.transform(F, belief.cov), Q)

    offsets, Fs, Qs, covs = without_overflow(jax.vmap(prediction)(before), origins)
    centre = matmul(origins, offsets)
    offsets = offsets - centre[None]
    future = _Message.between(covariance.mixture(origins, covs, offsets), -centre, after.cov)

    def smoothed(belief: Belief, offset: jax.Array, F: jax.Array, Q: UD) -> tuple[Belief, Any, Any]:
        noise = covariance.add(covariance.transform(future.H, Q), future.noise)
        sensor = Sensor(jnp.where(has_next, matmul(future.H, F), 0), noise, linked, linked)
        innovation = future.y - matmul(future.H, offset)
        found = condition(belief.cov, sensor, innovation[:, None]).with_log_peak()
        moved = Belief(belief.mean + found.correction[:, 0], found.cov, anchor=belief.anchor)
        log_density = found.log_peak - found.squares().sum() / 2
        return chart.reset(chart.confined(moved))[0], log_density, found.precisions > 0

    beliefs, log_densities, scored = jax.vmap(smoothed)(before, offsets, Fs, Qs)
    # Densities on spaces of different rank cannot be compared, so x[k+1] then tells no mode apart.
    is_alike = (scored == scored[jnp.argmax(origins)][None]).all(1) | (origins == 0)
    shares = Chances.of(origins).given(jnp.where(is_alike.all(), log_densities, 0))[0]
    return without_overflow(beliefs, origins), shares.probabilities


class _Message(NamedTuple):
    """The later readings, as the one reading  y = H (x − its predicted mean) + noise."""

    y: jax.Array
    H: jax.Array
    noise: UD

    @classmethod
    def between(cls, predicted: UD, change: jax.Array, smoothed: UD) -> "_Message":
        """Find the reading that turns the predicted Gaussian into the smoothed one.

        Where the first is N(0, I) and the second N(y, C),  H = I − C,  and the noise is C − C².
        A mixture may be wider than its prediction, which no reading explains, so C is cut at I.
        """
        lower, pivots, _ = covariance.axes(predicted.triangularized())
        live = pivots > smoothed.variances() * covariance.negligible_share(pivots.dtype)
        scales = jnp.where(live, jax.lax.rsqrt(jnp.where(live, pivots, 1)), 0)
        identity = ops.eye(len(lower), lower)
        whitener = scales[:, None] * solve_unit_lower(lower, identity)
        root = matmul(stop_gradient(whitener), smoothed.square_root())
        axes, spreads, _ = singular_values(jnp.concatenate([root, 2 * identity * ~live[None]], 1))
        whitener, variances = matmul(axes.T, whitener), spreads**2

        widest = 1 - float(jnp.finfo(root.dtype).eps) ** 0.7
        cut, is_cut = jnp.minimum(variances, widest), variances > widest
        straddles = is_cut[:, None] != is_cut[None, :]
        gaps = jnp.where(straddles, variances[:, None] - variances[None, :], 1)
        slopes = jnp.where(straddles, (cut[:, None] - cut[None, :]) / gaps, ~is_cut[:, None])
        uncut = covariance.matrix(covariance.transform(whitener, smoothed))
        C = with_value(slopes * uncut, jnp.diag(cut))
        noise = UD(identity, cut * (1 - cut), C - ops.symmetric_product(C, C))
        return cls(matmul(whitener, change), matmul(identity - C, whitener), noise)
