"""Search from all starts, and diagnose where the best one ends."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.backend import evolve, pytree, static
from jaxkf.base._status import Cause
from jaxkf.fitting.search._absorbed import absorbed_moves
from jaxkf.fitting.search._descent import descend
from jaxkf.fitting.search._host import HostProblem, Monitor, OutOfTime
from jaxkf.fitting.search._minimize import Search, failure, minimize
from jaxkf.fitting.search._optimizer import Optimizer, Run, optimize
from jaxkf.fitting.search._problem import RUNNING, Array, Iterates, Problem, Trial
from jaxkf.fitting.verdict._diagnosis import Findings, diagnose
from jaxkf.fitting.verdict._directions import Directions
from jaxkf.fitting.verdict._profiles import limits

_CHEAP_HESSIAN = 32  # With more coordinates, that many gradients first try to disprove convergence,
_GUESSED_ERROR = 0.01  # taking this share of each coordinate's size for its standard error.


class Ending(NamedTuple):
    """How the best start ended."""

    iterates: Iterates
    code: Array
    starts: Trial  # Where each ended.
    held: Array
    directions: Directions | None = None  # None if there was no diagnosis.
    limits: dict[int, Array] | None = None


@pytree
class Solver:
    """How to search, and whether to diagnose."""

    optimizer: Optimizer | None = None
    max_probes: Array = None
    max_steps: int = static(500)
    diagnoses: bool = static(True)

    def solve(self, problem: Problem, points: Array) -> Ending:
        """Search from each row of `points`."""
        if not points.size:
            return self._without_search(problem, points)
        ending = (self._by_bfgs if self.optimizer is None else self._by_optimizer)(problem, points)
        best = problem.flow.numpy.argmin(ending.starts.value)
        put = functools.partial(problem.flow.put, index=best)
        pairs = zip(ending.starts, ending.iterates.kept, strict=True)
        return ending._replace(starts=Trial(*(put(each, value=own) for each, own in pairs)))

    def solve_on_host(self, problem: HostProblem, points: np.ndarray) -> Ending:
        """Solve, and find limits for what is on a bound. Stop early at a deadline or at Ctrl-C."""
        monitor = problem.flow
        assert isinstance(monitor, Monitor)
        try:
            ending = self.solve(problem, points)
            if ending.directions is not None and problem.absolute and not ending.code:
                ending = ending._replace(limits=limits(problem, ending.directions))
        except (OutOfTime, KeyboardInterrupt) as reason:
            if (best := monitor.best) is None or (iterates := monitor.iterates) is None:
                raise
            code = Cause.OUT_OF_TIME if isinstance(reason, OutOfTime) else Cause.INTERRUPTED
            if best.value < iterates.kept.value:
                is_first = iterates.kept.value == np.inf
                iterates = iterates.written(best) if is_first else iterates.added(best)
            starts = Trial(points, np.full(len(points), np.nan))
            ending = Ending(iterates._replace(kept=best), np.int32(code), starts, problem.held)
        return ending._replace(iterates=ending.iterates.trimmed())

    def _without_search(self, problem: Problem, points: Array) -> Ending:
        """Evaluate a loss that has no coordinates, as when every parameter is a record's own."""
        xp, at = problem.flow.numpy, Trial(points[0], problem.value(points[0]))
        iterates = Iterates.at(at.z, self.max_steps).written(at)._replace(kept=at)
        code = xp.where(at.value < np.inf, int(Cause.NONE), int(Cause.BAD_START))
        return Ending(iterates, code, Trial(points, xp.full(len(points), at.value)), problem.held)

    def _by_bfgs(self, problem: Problem, points: Array) -> Ending:
        def begun(z: Array) -> Search:
            return Search.after(problem, Iterates.at(z, self.max_steps))

        flow, xp = problem.flow, problem.flow.numpy
        is_alone = len(points) == 1 and self.diagnoses  # Then the judged search does it all.
        searches = flow.each(begun if is_alone else lambda z: minimize(problem, begun(z)), points)
        search, starts = _best(problem, searches), searches.iterates.kept
        if not self.diagnoses:
            return Ending(search.iterates, search.code, starts, problem.held)
        code = xp.where(search.code == Cause.NONE.value, RUNNING, search.code)
        search = self._diagnosed(problem, search._replace(code=code))
        directions = search.findings.directions
        return Ending(search.iterates, search.code, starts, problem.held, directions)

    def _by_optimizer(self, problem: Problem, points: Array) -> Ending:
        flow, xp, optimizer = problem.flow, problem.flow.numpy, self.optimizer
        assert optimizer is not None
        absorbed = absorbed_moves(problem, points[0]).any(1)
        advance = functools.partial(optimize, evolve(problem, held=absorbed), optimizer)
        may_pause = self.diagnoses and optimizer.batches is None

        def begun(z: Array) -> Run:
            return flow.call(Run.at, optimizer, z, self.max_steps, may_pause)

        def attempt(carry: tuple[Array, Run, Ending]) -> tuple[Array, Run, Ending]:
            run = advance(carry[1])
            ending = carry[2]._replace(iterates=run.iterates, code=run.code, held=run.held)
            if self.diagnoses:
                search = self._verdict_on(evolve(problem, held=run.held), run, absorbed)
                ending = ending._replace(code=search.code, directions=search.findings.directions)
            # A pause that was not at the minimum, as on a schedule's plateau, is not repeated.
            is_early = (ending.code == Cause.STALLED.value) & run.is_paused
            resumed = run._replace(code=xp.int32(RUNNING), may_pause=xp.asarray(False))
            return is_early, resumed, ending

        runs = flow.each(begun if len(points) == 1 else lambda z: advance(begun(z)), points)
        run = _best(problem, runs)
        blank = Directions.blank(problem, points[0]) if self.diagnoses else None
        ending = Ending(run.iterates, run.code, runs.iterates.kept, run.held, blank)
        return flow.loop(lambda carry: carry[0], attempt, (xp.asarray(True), run, ending))[2]

    def _verdict_on(self, problem: Problem, run: Run, absorbed: Array) -> Search:
        """Judge the best iterate by the minimum that is near it, however the optimiser stopped."""
        xp, (z, value) = problem.flow.numpy, run.iterates.kept
        search = Search.after(problem, run.iterates._replace(recording=xp.asarray(False)))
        code = xp.where(run.code == Cause.BAD_START.value, run.code, search.code)
        if len(z) > _CHEAP_HESSIAN:
            floor = value - problem.allowance(value)
            sizes = xp.where(problem.held | absorbed, 0, xp.where(problem.has_ends, 1, abs(z)))
            basis = xp.diag(sizes) * (_GUESSED_ERROR / xp.sqrt(problem.unit(value)))
            noise = problem.negligible(value)
            found = descend(
                problem, z, basis, _CHEAP_HESSIAN, rounding=noise, is_enough=lambda x, _: x < floor
            )
            code = xp.where(found.value < floor, failure(problem, run.iterates), code)
        return self._diagnosed(problem, search._replace(code=code))

    def _diagnosed(self, problem: Problem, search: Search) -> Search:
        judge = functools.partial(diagnose, max_probes=self.max_probes)
        findings = Findings.blank(problem, search.at.z)
        return minimize(problem, search._replace(findings=findings), judge)


def _best(problem: Problem, batch: Any) -> Any:
    index = problem.flow.numpy.argmin(batch.iterates.kept.value)
    return jax.tree.map(lambda x: x[index], batch)
