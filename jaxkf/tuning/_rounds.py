"""Drive the searches from all starts, round by round, and judge the best."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxkf._status import Cause
from jaxkf.backend import evolve
from jaxkf.tuning import _optimizer, _search
from jaxkf.tuning._absorbed import absorbed_moves
from jaxkf.tuning._descent import descend
from jaxkf.tuning._examination import Directions
from jaxkf.tuning._iterates import RUNNING, Iterates
from jaxkf.tuning._optimizer import Optimizer, Run
from jaxkf.tuning._problem import Array, Problem
from jaxkf.tuning._search import Search

_CHEAP_HESSIAN = 32  # With more coordinates, a few gradients first try to disprove convergence.

Report = Callable[[Iterates], None]


class Ending(NamedTuple):
    """How the best start ended. `directions` is None if they cannot be examined."""

    iterates: Iterates
    code: Array
    start_losses: Array
    directions: Directions | None
    held: Array


def solve(
    problem: Problem, optimizer: Optimizer | None, points: Array, max_steps: int, report: Report
) -> Ending:
    """Search from each row of `points`. `report` is called after each round."""
    if optimizer is not None:
        return _by_optimizer(problem, optimizer, points, max_steps, report)
    flow, xp = problem.flow, problem.flow.numpy
    if len(points) == 1:
        losses, state = points[:, 0], Search.after(problem, Iterates.at(points[0], max_steps))
    else:
        states = flow.call(_start_searches, problem, points, max_steps)
        one_round = functools.partial(_search_round, problem.traceable())
        states = _until_ended(problem, one_round, states, report)
        losses, state = states.iterates.kept.value, _best(problem, states)
        state = state._replace(code=xp.where(state.code == Cause.NONE.value, RUNNING, state.code))
    best = xp.arange(len(points)) == xp.argmin(losses)
    state = _judged(problem, state, report)
    losses = xp.where(best, state.iterates.kept.value, losses)
    return Ending(state.iterates, state.code, losses, state.directions, problem.held)


def _judged(problem: Problem, state: Search, report: Report) -> Search:
    def one_round(state: Search) -> Search:
        state = _search.advance(problem, state)
        report(state.iterates)
        return state

    return problem.flow.loop(lambda state: state.code == RUNNING, one_round, state)


def _by_optimizer(
    problem: Problem, optimizer: Optimizer, points: Array, max_steps: int, report: Report
) -> Ending:
    flow, xp = problem.flow, problem.flow.numpy
    curved = optimizer.examined
    absorbed = absorbed_moves(problem, points[0]).any(1) if problem.sketch else problem.held
    holding = evolve(problem.traceable(), held=absorbed)
    one_round = functools.partial(_optimizer_round, holding, optimizer)

    def attempt(carry: tuple[Array, Run, Ending]) -> tuple[Array, Run, Ending]:
        runs = _until_ended(problem, one_round, carry[1], report)
        run = _best(problem, runs)
        losses = runs.iterates.kept.value
        ending = carry[2]._replace(
            iterates=run.iterates, code=run.code, start_losses=losses, held=run.held
        )
        if curved:
            state = _verdict_on(evolve(problem, held=run.held), run, absorbed)
            ending = ending._replace(code=state.code, directions=state.directions)
        # A pause that was not at the minimum, as on a schedule's plateau, is not repeated.
        early = (ending.code == Cause.STALLED.value) & runs.is_paused.any()
        code = xp.where(runs.is_paused, RUNNING, runs.code).astype(runs.code.dtype)
        return early, runs._replace(code=code, may_pause=runs.may_pause & False), ending

    may_pause = curved and optimizer.batches is None
    runs = flow.call(_start_runs, optimizer, points, max_steps, may_pause)
    run, blank = _best(problem, runs), Directions.blank(problem, points[0]) if curved else None
    ending = Ending(run.iterates, run.code, points[:, 0], blank, run.held)
    return flow.loop(lambda carry: carry[0], attempt, (xp.asarray(True), runs, ending))[2]


def _verdict_on(problem: Problem, run: Run, absorbed: Array) -> Search:
    """Judge the best iterate by the minimum that is near it, however the optimiser stopped."""
    xp, (z, value) = problem.flow.numpy, run.iterates.kept
    state = Search.after(problem, run.iterates._replace(recording=xp.asarray(False)))
    code = xp.where(run.code == Cause.BAD_START.value, run.code, state.code)
    if len(z) > _CHEAP_HESSIAN:
        floor = value - problem.allowance(value)
        basis = xp.diag(xp.where(problem.held | absorbed, 0, xp.where(problem.has_ends, 1, abs(z))))
        found = descend(
            problem,
            z,
            basis * xp.sqrt(1e-4 / problem.unit(value)),
            _CHEAP_HESSIAN,
            rounding=problem.negligible(value),
            is_enough=lambda value, _: value < floor,
        )
        code = xp.where(found.value < floor, _search.failure(problem, run.iterates), code)
    return _judged(problem, state._replace(code=code), lambda _: None)


def _until_ended(problem: Problem, one_round: Any, batch: Any, report: Report) -> Any:
    def reported(batch: Any) -> Any:
        batch = problem.flow.call(one_round, batch)
        report(batch.iterates)
        return batch

    return problem.flow.loop(lambda batch: (batch.code == RUNNING).any(), reported, batch)


def _best(problem: Problem, batch: Any) -> Any:
    index = problem.flow.numpy.argmin(batch.iterates.kept.value)
    return jax.tree.map(lambda x: x[index], batch)


def _each(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, but a batch of one runs unbatched, which is much faster."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))


@functools.partial(jax.jit, static_argnums=2)
def _start_searches(problem: Problem, points: jax.Array, max_steps: int) -> Search:
    return jax.vmap(lambda z: Search.after(problem, Iterates.at(z, max_steps)))(points)


@jax.jit
def _search_round(problem: Problem, states: Search) -> Search:
    advance = functools.partial(_search.advance, problem, judging=False)
    with jax.default_matmul_precision("highest"):
        return _each(lambda state: problem.flow.when(state.code == RUNNING, advance, state), states)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _start_runs(optimizer: Optimizer, points: jax.Array, max_steps: int, may_pause: bool) -> Run:
    return _each(lambda z: Run.at(optimizer, z, max_steps, may_pause), points)


@jax.jit
def _optimizer_round(problem: Problem, optimizer: Optimizer, runs: Run) -> Run:
    return _each(functools.partial(_optimizer.advance, problem, optimizer), runs)
