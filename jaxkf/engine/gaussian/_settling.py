"""Fixed gains: the steady-state filter's, and the KF's from when it has settled until a gap.

On a time-invariant linear model, the covariance and all its derivatives approach their limits as
Aᵏ · Aᵏᵀ shrinks, with A = F (I − K H). Once that is below rounding error, further steps could
change none of them, and only the mean needs the loop.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import (
    Tensor,
    blank_like,
    evolve,
    in_any_member,
    ops,
    pytree,
    scan,
    scan_blocks,
    scan_up_to,
    static,
)
from jaxkf.base._status import Cause
from jaxkf.engine import _loop as loop
from jaxkf.engine._equation import Equation, Step
from jaxkf.engine._filter import Filter, Row
from jaxkf.engine._likelihood import LikelihoodSum
from jaxkf.engine._loop import Keep, Steps
from jaxkf.engine._noise import factored_noise
from jaxkf.engine.gaussian._recursion import Linear, Recursion
from jaxkf.engine.gaussian._step import filter_step
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._conditioning import Conditioned, Sensor, condition
from jaxkf.linalg._covariances import AnyCovariance
from jaxkf.linalg._riccati import riccati
from jaxkf.models._kinds import Model
from jaxkf.models._matrices import matrices


class _Carry(NamedTuple):
    belief: Belief
    total: LikelihoodSum
    full: Conditioned  # The next update, with the identity for innovations.
    distance: jax.Array  # What may be left of the way to the limit, as a share of the covariance.


def settling_steps(estimator: Filter, start: Belief, keep: Keep, with_gain: bool) -> Steps:
    """Run in blocks of about √T steps, each of which either propagates the covariance or not."""
    squarings = int(math.log2(len(estimator.rows.k)) // 2)
    plan = estimator.plan.without_blocks()  # The blocks are checkpoints already.
    propagating = functools.partial(scan, plan, loop.summing(estimator, keep, with_gain))
    F, H = stop_gradient([equation.matrix for equation in estimator.equations])
    m, output = len(H), estimator.equations[1]
    sensor = Sensor(output.matrix, output.noise, jnp.ones(m, bool), output.exact)

    def update_on_all(cov: AnyCovariance) -> Conditioned:
        return condition(cov, sensor, ops.eye(m, H))

    def propagate(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        (belief, total), outputs = propagating(carry[:2], rows, length)
        gapless = ~jnp.isnan(rows.y).any()  # Only then can the covariance be held next.
        full = lax.cond(in_any_member(gapless), update_on_all, lambda _: carry.full, belief.cov)
        closed_loop = F - ops.matmul(ops.matmul(F, stop_gradient(full.correction)), H)
        shrunk = carry.distance * _contraction(closed_loop, belief.cov, squarings)
        counts = _is_near(carry.belief.cov, belief.cov) & gapless & (shrunk < 1)
        return _Carry(belief, total, full, jnp.where(counts, shrunk, 1)), outputs

    def hold(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        cov = carry.belief.cov
        fixed = FixedGain(cov, carry.full.with_log_peak(), gapless=True)

        def step(moving: Any, row: Row) -> tuple[Any, Any]:
            before = Belief(moving[0], cov)
            belief, update, term = filter_step(fixed, estimator.step(row), before, with_gain)
            return (belief.mean, moving[1].plus(term)), keep(update)

        (mean, total), outputs = scan_up_to(step, (carry.belief.mean, carry.total), rows, length)
        return carry._replace(belief=Belief(mean, cov), total=total), outputs

    def block(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        changing = jnp.isnan(rows.y).any(1) | ~_is_rounding(carry.distance, carry.belief.cov)
        if length is not None:
            changing &= jnp.arange(len(changing)) < length
        # A batch takes one branch together. A member that has failed does not hold it up.
        needed = in_any_member(changing.any() & (carry.total.code == 0))
        return lax.cond(needed, *map(jax.checkpoint, (propagate, hold)), carry, rows, length)

    blank = blank_like(jax.eval_shape(update_on_all, start.cov))
    carry = _Carry(start, LikelihoodSum.empty(H.dtype), blank, jnp.ones((), H.dtype))
    carry, history = scan_blocks(block, carry, estimator.rows, estimator.length, 2**squarings)
    return Steps(carry.belief, carry.total, history)


def _spreads(cov: AnyCovariance) -> jax.Array:
    """Stack each state's variance, and below it the variance given the states before it."""
    return jnp.stack([cov.variances(), cov.pivots()])


def _contraction(closed_loop: jax.Array, cov: AnyCovariance, squarings: int) -> jax.Array:
    """Return the squared norm of a power of A, with each state scaled by its standard deviation."""
    scale = jnp.sqrt(cov.variances())
    scaled = closed_loop * scale[None, :] / scale[:, None]
    return jnp.sum(ops.repeat(lambda a: ops.matmul(a, a), scaled, squarings) ** 2)


def _is_near(before: AnyCovariance, after: AnyCovariance) -> jax.Array:
    """Tell whether the last gain stands for all those of a block, as it does close to the limit."""
    return jnp.all(jnp.abs(_spreads(before) / _spreads(after) - 1) < 0.5)


def _is_rounding(distance: jax.Array, cov: AnyCovariance) -> jax.Array:
    """Tell whether `distance` is below rounding error even for the best known direction."""
    variances, pivots = _spreads(cov)
    return jnp.all(distance * variances < jnp.finfo(pivots.dtype).eps * pivots)


@pytree
class FixedGain(Linear):
    """The steady-state recursion, which `bound_to` fills in. The KF runs one once it settles."""

    cov: Any = None  # Before each reading.
    full: Any = None  # The update on all components, with the identity for innovations.
    gapless: bool = static(False)
    may_use_matrix = is_plain_kf = False
    holds_covariance = True

    def bound_to(self, model: Model, observation: Equation, layout: ops.Layout) -> Recursion:
        F, _, H, _, Q, R, *_ = matrices(model, layout.dtype)
        P, _, found = riccati(F.T, H.T, Q, R, False)
        steady, _ = factored_noise(P, layout, Cause.NO_STEADY_STATE)
        cov = self.compress(covariance.factored(steady))
        everything = layout.tensor(np.ones(len(H), bool))
        sensor = Sensor(observation.matrix, observation.noise, everything, observation.exact)
        full = condition(cov, sensor, ops.eye(len(H), cov.basis)).with_log_peak()
        return evolve(self, cov=cov, full=full, faults=[(Cause.NO_STEADY_STATE, ~found)])

    def start(self, step: Step, prior: Belief) -> Belief:
        return Belief(prior.mean, self.cov)

    def predict(self, step: Step, belief: Belief) -> Belief:
        return Belief(step.transition(belief.mean, step.u, step.k), self.cov)

    def condition(self, belief: Belief, sensor: Sensor, innovations: Tensor) -> Conditioned:
        gains = self.full if self.gapless else self._gains(sensor)
        return gains._replace(
            correction=ops.matmul(gains.correction, innovations),
            residuals=ops.matmul(gains.residuals, innovations),
        )

    def _gains(self, sensor: Sensor) -> Conditioned:
        observed, full = sensor.observed, self.full

        def afresh() -> Conditioned:
            return condition(self.cov, sensor, ops.eye(len(observed), sensor.H)).with_log_peak()

        if self.outliers is not None:
            return afresh()
        if len(observed) > 1:
            return ops.branch((~observed).any(), afresh, lambda: full)
        blank = ops.map_tensors(lambda x: ops.zeros(x.shape, x), full)
        return ops.choose(observed[0], full, blank._replace(cov=self.cov))
