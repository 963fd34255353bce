"""Minimise a loss in rounds of a few iterations. Between rounds, the host can show progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxkf._status import Cause
from jaxkf.linalg import _arrays as xp
from jaxkf.tuning import _landscape as landscape
from jaxkf.tuning._landscape import Curvature, Problem, Survey

RUNNING = -1
MAX_CURVED = 64  # With more coordinates than this, no Hessian is formed and no path is kept.
_ROUND = 25
_PATIENCE = 200


class Progress(NamedTuple):
    """The best finite iterate so far, and the record of how it was reached."""

    z: jax.Array
    value: jax.Array
    steps: jax.Array
    code: jax.Array  # A `Cause`, or RUNNING.
    losses: jax.Array
    path: jax.Array | None
    local: Curvature | None  # At z, once the search has ended.
    survey: Survey | None
    memory: Any = None

    @classmethod
    def at(cls, z: jax.Array, max_steps: int, curved: bool) -> "Progress":
        value, rows = jnp.full((), jnp.inf, z.dtype), max_steps + 1
        path = jnp.full((rows, len(z)), jnp.nan, z.dtype) if len(z) <= MAX_CURVED else None
        local = Curvature(value, z, jnp.outer(z, z)) if curved else None
        survey = Survey.blank(z, value) if curved else None
        losses = jnp.full(rows, jnp.nan, z.dtype)
        return cls(z, value, jnp.int32(0), jnp.int32(RUNNING), losses, path, local, survey)

    @property
    def has_steps(self) -> jax.Array:
        return self.steps < len(self.losses) - 1

    def logged(self, z: jax.Array, value: jax.Array) -> "Progress":
        path = None if self.path is None else self.path.at[self.steps].set(z)
        return self._replace(losses=self.losses.at[self.steps].set(value), path=path)

    def offered(self, z: jax.Array, value: jax.Array, gradient: Any = 0.0) -> "Progress":
        better = jnp.isfinite(value) & jnp.isfinite(gradient).all() & (value <= self.value)
        return self._replace(
            z=jnp.where(better, z, self.z), value=jnp.where(better, value, self.value)
        )

    def stepped(self) -> "Progress":
        return self._replace(steps=self.steps + 1)


def _first_of(*cases: tuple[jax.Array, int]) -> jax.Array:
    flags, codes = zip(*cases, strict=True)
    return jnp.select(list(flags), [np.int32(code) for code in codes], np.int32(RUNNING))


class Preconditioned:
    """L-BFGS, restarted each round in coordinates that the exact Hessian makes round.

    So units and scales of the parameters do not matter. It has converged when a Newton step
    would gain nothing, and no jump along a loosely held axis would either.
    """

    def start(self, z: jax.Array, max_steps: int) -> Progress:
        return Progress.at(z, max_steps, curved=True)._replace(memory=jnp.zeros((), bool))

    def advance(self, problem: Problem, state: Progress) -> Progress:
        z, stalled = state.z, state.memory
        local = landscape.curvature(problem.loss, z)
        state = state._replace(value=local.value, local=local).logged(z, local.value)
        basis = landscape.newton_basis(problem, local)
        gain = landscape.expected_gain(problem, z, local, basis)
        negligible = problem.negligible(local.value)
        # Aim well past the tolerance, and settle for it once rounding stops the progress.
        settled = (gain <= 1e-3 * negligible) | stalled | ~state.has_steps | ~local.is_finite
        running = state.code == RUNNING

        survey = landscape.survey(problem, z, local, running & settled & jnp.isfinite(local.value))
        jump = survey.best_value < local.value - negligible
        jumped = state.stepped().logged(survey.best_z, survey.best_value)._replace(z=survey.best_z)
        descended = _descend(
            problem, state, basis * jnp.sqrt(2 * gain), 2 * gain, running & ~settled
        )
        code = _first_of(
            (~settled | (jump & state.has_steps), RUNNING),
            (~local.is_finite & (state.steps == 0), Cause.BAD_START),
            (survey.runaway, Cause.DEGENERATE),
            (local.is_finite & (gain <= negligible) & ~jump, Cause.NONE),
            (state.has_steps, Cause.STALLED),
            (~state.has_steps, Cause.OUT_OF_STEPS),
        )
        stalled = ~settled & ~(descended.value < local.value - 1e-3 * negligible)
        state = optax.tree.where(
            settled, optax.tree.where(jump & state.has_steps, jumped, state), descended
        )
        return state._replace(code=code, survey=survey, memory=stalled)

    def conclude(self, problem: Problem, state: Progress) -> Progress:
        return state


def _descend(
    problem: Problem, state: Progress, basis: jax.Array, scale: jax.Array, wanted: jax.Array
) -> Progress:
    """One round of L-BFGS on loss(z + basis · w) / scale, whose first step is Newton's."""
    assert state.local is not None
    origin, optimizer = state.z, optax.lbfgs(memory_size=15)

    def place(w: jax.Array) -> jax.Array:
        return origin + xp.matmul(basis, w)

    def scaled(w: jax.Array) -> jax.Array:
        return problem.loss(place(w)) / scale

    def iterate(carry: Any) -> Any:
        state, w, value, gradient, memory, _ = carry
        step, memory = optimizer.update(
            gradient, memory, w, value=value, grad=gradient, value_fn=scaled
        )
        w = w + step
        new_value, gradient = (optax.tree.get(memory, name) for name in ("value", "grad"))
        z, loss = jnp.clip(place(w), problem.low, problem.high), new_value * scale
        state = state.stepped().logged(z, loss).offered(z, loss, gradient)
        useful = (value - new_value) * scale > 1e-4 * problem.negligible(loss)
        going = useful & jnp.isfinite(gradient).all() & state.has_steps & (state.steps < last)
        return state, w, new_value, gradient, memory, going

    w, last = jnp.zeros_like(origin), state.steps + _ROUND
    gradient = xp.matmul(state.local.gradient, basis) / scale
    # Near the minimum a step is right even if rounding hides its gain.
    lenient = state._replace(value=state.value + 4 * jnp.finfo(w.dtype).eps * jnp.abs(state.value))
    carry = lenient, w, state.value / scale, gradient, optimizer.init(w), wanted
    return lax.while_loop(lambda carry: carry[-1], iterate, carry)[0]


class _Walk(NamedTuple):
    z: jax.Array
    optimizer: Any
    mark: jax.Array  # The best loss when it last fell by an amount worth having,
    marked: jax.Array  # and the iteration at which it did.


class Plain(NamedTuple):
    """Any optax optimiser, run until it stops improving.

    `estimate(z, step)` stands in for the loss in a minibatch fit.
    """

    optimizer: Any
    curved: bool
    estimate: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def start(self, z: jax.Array, max_steps: int) -> Progress:
        state = Progress.at(z, max_steps, self.curved)
        return state._replace(memory=_Walk(z, self.optimizer.init(z), state.value, state.steps))

    def advance(self, problem: Problem, state: Progress) -> Progress:
        optimizer, last = optax.with_extra_args_support(self.optimizer), state.steps + _ROUND

        def iterate(state: Progress) -> Progress:
            def loss(z: jax.Array) -> jax.Array:
                return problem.loss(z) if self.estimate is None else self.estimate(z, state.steps)

            z, memory = state.memory[:2]
            value, gradient = jax.value_and_grad(loss)(z)
            step, memory = optimizer.update(
                gradient, memory, z, value=value, grad=gradient, value_fn=loss
            )
            sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            failure = np.int32(Cause.BAD_START), np.int32(Cause.STALLED)
            state = state.logged(z, value)
            state = state.offered(z, value) if self.estimate is None else state
            walk = state.memory._replace(
                z=jnp.clip(z + step, problem.low, problem.high), optimizer=memory
            )
            failed = state._replace(code=jnp.where(state.steps == 0, *failure))
            return optax.tree.where(sound, state._replace(memory=walk).stepped(), failed)

        state = lax.while_loop(
            lambda s: (s.code == RUNNING) & s.has_steps & (s.steps < last), iterate, state
        )
        walk = state.memory
        value = problem.loss(walk.z)
        state = state.logged(walk.z, value).offered(walk.z, value)
        improved = state.value < walk.mark - 1e-3 * problem.negligible(state.value)
        walk = optax.tree.where(improved, walk._replace(mark=state.value, marked=state.steps), walk)
        code = _first_of(
            (state.steps - walk.marked >= _PATIENCE, Cause.NONE),
            (~state.has_steps, Cause.OUT_OF_STEPS),
        )
        return state._replace(code=jnp.where(state.code == RUNNING, code, state.code), memory=walk)

    def conclude(self, problem: Problem, state: Progress) -> Progress:
        """Judge the best iterate by its curvature, however the optimiser came to stop."""
        if not self.curved:
            return state
        local = landscape.curvature(problem.loss, state.z)
        gain = landscape.expected_gain(
            problem, state.z, local, landscape.newton_basis(problem, local)
        )
        survey = landscape.survey(problem, state.z, local, jnp.isfinite(local.value))
        left = jnp.maximum(gain, local.value - survey.best_value)
        code = _first_of(
            (state.code == Cause.BAD_START.value, Cause.BAD_START),
            (survey.runaway, Cause.DEGENERATE),
            (left <= problem.negligible(local.value), Cause.NONE),
            (state.has_steps, Cause.STALLED),
            (~state.has_steps, Cause.OUT_OF_STEPS),
        )
        return state._replace(code=code, local=local, survey=survey)
