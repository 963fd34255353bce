"""The loss, decade by decade, along each constrained axis.

No derivative can tell the plateau at q → 0 from a minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxkf.tuning._absorbed import absorbed_moves
from jaxkf.tuning._problem import Array, Point, Problem

_DECADE = math.log(10)
_FAR_ABOVE = 10.0  # In nats. A look ends where the loss has risen by this much.


class Survey(NamedTuple):
    """One entry for each coordinate."""

    best: Point
    tight: Array  # One decade either way is far worse.
    on_bound: Array  # The loss is no worse at one end of the axis.
    no_effect: Array  # The loss is the same all along it.
    inward: Array  # From a bound, the step to where the loss begins to rise.
    runs_away: Array  # It is at the limit of its range, and the loss is still falling steeply.
    absorbed: Array  # (n, n): the `absorbed_moves`. A coordinate that has one is of no effect.


class _Look(NamedTuple):
    """Along one axis, in one direction."""

    best: Point
    place: Array
    decades: Array
    first_rise: Array
    last_rise: Array  # The last that is finite.
    highest: Array
    foot: Array  # The furthest place with a rise of at most 2 nats.
    ended: Array


def survey(problem: Problem, at: Point, wanted: Array) -> Survey:
    """Look along those axes, if `wanted`. The problem's chart must not be straightened."""
    flow, xp = problem.flow, problem.flow.numpy
    unit, slack = problem.unit(at.value), 10 * problem.negligible(at.value)
    moves = absorbed_moves(problem, at.z)
    chosen = wanted & problem.has_ends & ~problem.held & ~moves.any(1)
    axes, nowhere, zero = xp.argsort(~chosen), xp.zeros_like(chosen), xp.zeros_like(at.value)

    def look(i: Array, side: Array, best: Point) -> _Look:
        limit = xp.where(side == 0, problem.chart.low[i], problem.chart.high[i])
        # A variance of no effect at last sinks under the rounding of the readings, and the loss
        # then rises. So a rise does not count after a level stretch down to this depth.
        depth = xp.minimum(at.z[i], problem.chart.origin[i]) + math.log(problem.eps)

        def step(old: _Look) -> _Look:
            place = old.place + xp.clip(limit - old.place, -_DECADE, _DECADE)
            z = flow.put(at.z, i, place)
            value = problem.value(z)
            sunk = (place < depth) & (old.highest <= slack) & (old.last_rise >= -slack)
            rise, finite = value - at.value, xp.isfinite(value) & ~sunk
            return _Look(
                flow.choose(value < old.best.value - 0.01 * slack, Point(z, value), old.best),
                place,
                old.decades + 1,
                xp.where(old.decades == 0, rise, old.first_rise),
                xp.where(finite | (old.decades == 0), rise, old.last_rise),
                xp.where(finite, xp.maximum(rise, old.highest), old.highest),
                xp.where(rise <= 2 * unit, place, old.foot),
                (rise > _FAR_ABOVE * unit) | (abs(limit - place) < 1e-3),
            )

        start = _Look(best, at.z[i], xp.asarray(0), zero, zero, zero, at.z[i], at.z[i] == limit)
        return flow.loop(lambda state: ~state.ended, step, start)

    def along(count: Array, found: Survey) -> Survey:
        i = axes[count]
        blank = _Look(found.best, at.z[i], xp.asarray(0), zero, zero, zero, at.z[i], zero > 0)
        down, up = flow.fold(2, lambda s, c: (c[1], look(i, s, c[1].best)), (blank, blank))
        low_end, high_end = down.last_rise <= slack, up.last_rise <= slack
        level = low_end & high_end & (xp.maximum(down.highest, up.highest) <= slack)
        inward = xp.where(low_end, up.foot, down.foot) - at.z[i]
        inward = xp.where(inward == 0, xp.where(low_end, _DECADE, -_DECADE), inward)
        fall = xp.where(up.decades == 0, down.first_rise, up.first_rise)
        at_limit = (up.decades == 0) | (down.decades == 0)
        runs_away = at_limit & (0.1 * unit < fall) & (fall < np.inf)
        tight = xp.minimum(down.first_rise, up.first_rise) > _FAR_ABOVE * unit
        entries = tight, (low_end | high_end) & ~level, level, inward, runs_away
        pairs = zip(found[1:-1], entries, strict=True)
        return Survey._make([up.best, *(flow.put(array, i, x) for array, x in pairs), moves])

    blank = Survey(at, nowhere, nowhere, moves.any(1), xp.zeros_like(at.z), nowhere, moves)
    return flow.fold(chosen.sum(), along, blank)
