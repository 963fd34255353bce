"""The default search, and the verdict on any search, in rounds between which the host can act.

A round is BFGS, in coordinates that the exact Hessian makes round. Once a descent has ended of
itself, the next round first surveys the constrained axes and examines every direction. The
search has converged when such a round finds nothing lower.
"""

from typing import NamedTuple

import numpy as np

from jaxkf._status import Cause
from jaxkf.tuning._curvature import Curvature, curvature, newton_basis
from jaxkf.tuning._descent import JUMP, descend
from jaxkf.tuning._examination import Directions, Kind, examine
from jaxkf.tuning._iterates import RUNNING, Iterates
from jaxkf.tuning._problem import Array, Point, Problem
from jaxkf.tuning._roughness import scan, site_at
from jaxkf.tuning._survey import Survey, survey
from jaxkf.tuning._valley import Site

_ROUND = 25
_UNRECORDED_ROUNDS = 12
_NEAR = 1e-3  # In nats, as are the next two. A round that gains less has as good as arrived.
_POLISHED = 1e-12
_ROUGH = 1e-2  # Among kinks there is always a little more to gain.


class Search(NamedTuple):
    """The state between rounds.

    With no steps left, or after the user's optimiser, the search goes on without recording.
    That shows how far the kept iterate is from the minimum, and the verdict is reached there.
    """

    at: Point
    code: Array  # A `Cause`, or RUNNING.
    iterates: Iterates
    unrecorded_rounds: Array  # In a row.
    gained: Array  # In the last round.
    near: Array
    crawling: Array  # The last round used all its steps, as it does in a bent valley.
    directions: Directions

    @classmethod
    def after(cls, problem: Problem, iterates: Iterates) -> "Search":
        xp, at = problem.flow.numpy, iterates.kept
        no, code = xp.asarray(False), xp.asarray(RUNNING, np.int32)
        flags = xp.asarray(0), xp.full_like(at.value, np.inf), no, no
        return cls(at, code, iterates, *flags, Directions.blank(problem, at.z))


def advance(problem: Problem, state: Search, judging: bool = True) -> Search:
    """One round. Without `judging`, the search ends unexamined where it stops gaining."""
    flow, xp, start, steps = problem.flow, problem.flow.numpy, state.at, state.iterates.steps
    seen = survey(problem, start, state.near | state.crawling)
    jumps = state.near & (seen.best.value < start.value - problem.negligible(start.value))
    runs_away = state.near & ~jumps & seen.runs_away.any()
    state = flow.when(~jumps & ~runs_away, lambda s: _descend(problem, s, seen, judging), state)
    state = flow.when(
        jumps, lambda s: s._replace(at=seen.best, iterates=s.iterates.added(seen.best)), state
    )
    code = xp.where(runs_away, int(Cause.OUT_OF_RANGE), state.code)
    rounds = xp.where(state.iterates.steps > steps, 0, state.unrecorded_rounds + 1)
    state = state._replace(near=state.near & ~jumps, code=code, unrecorded_rounds=rounds)
    return _within_budget(problem, state)


class _Review(NamedTuple):
    """What was found around a point. Before the search has arrived, that is nothing."""

    site: Site
    directions: Directions
    best: Point
    jagged: Array
    basis: Array  # To descend in.


def _descend(plain: Problem, state: Search, seen: Survey, judging: bool) -> Search:
    flow, xp, z = plain.flow, plain.flow.numpy, state.at.z
    free = ~seen.on_bound & ~seen.no_effect & ~plain.held
    straight = xp.where(state.near, free, seen.tight) & (plain.chart.has_low | plain.chart.has_high)
    problem = plain.with_chart(origin=z, straight=straight)
    local = curvature(problem, z, free, state.near & judging)
    finite, here = xp.isfinite(local.value), Point(z, local.value)
    first = state.iterates.recording & (state.iterates.steps == 0)
    iterates = flow.when(first, lambda t: t._replace(kept=here).written(here), state.iterates)

    pinned = xp.where(local.gradient > 0, z <= plain.chart.low, z >= plain.chart.high)
    movable = ~pinned & ~problem.held & ~seen.absorbed.any(1)
    basis, unit = newton_basis(problem, local, movable), problem.unit(local.value)
    left = xp.fmin(_promised(basis, local), state.gained)
    arrived = state.near & finite & (left <= problem.negligible(local.value, _NEAR))
    site = Site(z, local.value, unit, problem.negligible(local.value, 1e-10) / unit)
    review = _Review(site, state.directions, here, xp.asarray(False), basis)
    if judging:
        review = flow.when(arrived, lambda _: _reviewed(problem, z, local, seen), review)
    leap = xp.where(finite, local.value - review.best.value, 0)
    leaped = Point(problem.chart.to_z(review.best.z), review.best.value)

    length = _ROUND + len(z) // 4
    iterates = flow.when(leap > 0, lambda iterates: iterates.added(leaped), iterates)
    ended = descend(
        problem,
        review.best.z,
        review.basis,
        xp.where(iterates.recording, xp.minimum(iterates.steps_left, length), length),
        rounding=review.site.noise * review.site.unit,
        is_enough=lambda value, gain: gain <= problem.eps**1.25 * problem.unit(value),
        log=iterates,
    )
    sound = xp.isfinite(ended.value)
    gained = leap + xp.where(sound, ended.first_value - ended.value, 0)

    rough = review.directions.are_rough | (_promised(review.basis, local) > 10 * gained)
    enough = xp.where(rough, _ROUGH, _POLISHED) if judging else 0.1 * _NEAR
    settled = arrived & (gained <= (enough + 2 * review.site.noise) * review.site.unit)
    # Two evaluations of one point differ only on the edge of a jump.
    on_edge = local.value - state.at.value > (JUMP + 100 * review.site.noise) * review.site.unit
    jumps = on_edge | (settled & (review.jagged | review.directions.any(Kind.CLIFF)))
    cases = {
        Cause.BAD_START: ~sound & (iterates.steps == 0),
        Cause.STALLED: ~sound | ~finite | (settled & review.directions.any(Kind.WALL)),
        Cause.JUMP: arrived & jumps,
        Cause.NONE: settled,
    }
    near = ended.stopped | (gained <= problem.negligible(ended.value, _NEAR))
    return state._replace(
        at=flow.choose(sound, Point(problem.chart.to_z(ended.w), ended.value), state.at),
        code=xp.select(list(cases.values()), [int(cause) for cause in cases], RUNNING),
        iterates=ended.log,
        gained=gained,
        near=near,
        crawling=~near & ~state.crawling,
        directions=review.directions,
    )


def _reviewed(problem: Problem, z: Array, local: Curvature, seen: Survey) -> _Review:
    site = site_at(problem, z, local)
    directions, best = examine(problem, site, local, seen)
    best, jagged = scan(problem, site, directions.basis, best, directions.are_rough)
    real = best.value < site.value - site.noise * site.unit
    best = problem.flow.choose(real, best, Point(z, site.value))
    return _Review(site, directions, best, jagged, directions.basis / site.unit**0.5)


def _promised(basis: Array, local: Curvature) -> Array:
    """What a Newton step would gain."""
    return ((basis @ local.gradient) ** 2).sum() / 2


def failure(problem: Problem, iterates: Iterates) -> Array:
    """The `Cause`, for a search that has stopped short."""
    stalled, spent = int(Cause.STALLED), int(Cause.OUT_OF_STEPS)
    return problem.flow.numpy.where(iterates.steps_left > 0, stalled, spent)


def _within_budget(problem: Problem, state: Search) -> Search:
    """Stop recording when the steps run out, and fail if the loss then falls too much further."""
    xp, kept, z = problem.flow.numpy, state.iterates.kept, state.at.z
    resolution = problem.eps**0.75 * xp.where(problem.has_ends, 1, abs(z))
    fell = state.at.value < kept.value - problem.allowance(kept.value)
    short = ~state.iterates.recording & fell & (abs(z - kept.z) > resolution).any()
    endless = (state.code == RUNNING) & (state.unrecorded_rounds >= _UNRECORDED_ROUNDS)
    code = xp.where(short | endless, failure(problem, state.iterates), state.code).astype(np.int32)
    recording = state.iterates.recording & (state.iterates.steps_left > 0)
    return state._replace(code=code, iterates=state.iterates._replace(recording=recording))
