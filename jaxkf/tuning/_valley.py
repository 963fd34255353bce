"""Follow the floor of a valley: move along one direction, and let others make up for it."""

from typing import NamedTuple

import numpy as np

from jaxkf.tuning._descent import descend
from jaxkf.tuning._problem import Array, Point, Problem, lower

GOAL = 2.0  # In nats: the rise at two standard errors.
_STRIDES = 60
_DESCENT_STEPS = 40
NEARLY_LEVEL = 0.02  # In nats.
_FURTHEST_LOGARITHM = 12.0  # A constrained value that has moved this far has reached its bound.


class Site(NamedTuple):
    """A minimum, and the scales of the loss there."""

    w: Array
    value: Array
    unit: Array  # What counts as a nat.
    noise: Array  # In nats: changes up to this size may be rounding error.


class Route(NamedTuple):
    """Distances are in multiples of `direction`."""

    direction: Array
    coordinate: Array  # The one that `direction` moves, and no row of the others does.
    first_stride: Array
    limit: Array
    stretch: Array  # How far `direction` moves that coordinate, in its σ with all others held.


class Walk(NamedTuple):
    """Where a walk ended. Rises are in nats above the site."""

    w: Array
    distance: Array
    rise: Array
    free_distance: Array  # The furthest at which the others have made up for all of a real climb.
    level_w: Array  # The point that best shows the valley to be level,
    level_rise: Array  # its rise with the rounding error there,
    level_merit: Array  # and its distance over the root of that.
    best: Point
    heading: Array  # Of the last stride taken.
    wary: Array  # Try the route's own direction: among jumps, the heading may lead anywhere.
    stride: Array
    refused: Array  # The rise at the last stride that was too steep to take, or 0.
    strides: Array
    ended: Array  # It came to its goal or its limit, and did not run out of strides.

    @property
    def is_closed(self) -> Array:
        """Whether it rose far enough to give a standard error."""
        return (self.rise >= GOAL) | (~self.ended & (self.rise >= GOAL / 4))

    @classmethod
    def at(cls, problem: Problem, site: Site, route: Route, best: Point) -> "Walk":
        xp = problem.flow.numpy
        zero, none = xp.zeros_like(site.value), xp.asarray(0)
        place, level = (site.w, zero, zero, zero), (site.w, site.noise, zero)
        next_stride = route.direction, none > 0, route.first_stride
        return cls(*place, *level, best, *next_stride, zero, none, none > 0)


def walk(
    problem: Problem, site: Site, route: Route, others: Array, best: Point, *, far: Array
) -> Walk:
    """Take one stride, or if `far`, go on until the loss has risen by `GOAL`.

    A stride is taken only if it climbs a few nats at most, so that the way down from it is short,
    however the valley bends.
    """
    flow, xp = problem.flow, problem.flow.numpy
    ceiling = xp.maximum(xp.where(far, 4 * GOAL, GOAL).astype(problem.dtype), 200 * site.noise)
    goal = xp.maximum(GOAL, 20 * site.noise)

    def rise_at(value: Array) -> Array:
        return (value - site.value) / site.unit

    def is_enough(value: Array, promised: Array) -> Array:
        needed = 0.003 * abs(rise_at(value)) + 0.01 * site.noise
        return (rise_at(value) > ceiling) | (promised / site.unit <= needed)

    def stride(old: Walk) -> Walk:
        found = descend(
            problem,
            old.w + old.stride * xp.where(old.wary, route.direction, old.heading),
            others / xp.sqrt(site.unit),
            xp.where(others.any(), _DESCENT_STEPS, 0),
            rounding=(0.1 * site.noise + 1e-3 * abs(old.rise)) * site.unit,
            is_enough=is_enough,
        )
        straight, rise = rise_at(found.first_value), rise_at(found.value)
        distance = old.distance + old.stride

        rounding = site.noise + problem.eps * route.stretch * distance
        climb = xp.maximum(straight, (route.stretch * distance) ** 2 / 2)
        is_free = (abs(rise) <= site.noise) & (climb > 100 * site.noise)

        growth = xp.clip(xp.sqrt(1.5 * goal / xp.maximum(straight, 1e-9)), 1.2, 100)
        longer = xp.where(old.refused > 0, 1.5 * old.stride, (growth - 1) * distance)
        heading = (found.w - old.w) / old.stride
        room = problem.chart.room(found.w, heading)  # Stop short of a bound before passing it.
        longer = xp.where(room > 0.3 * distance, xp.minimum(longer, 0.9 * room), longer)
        logarithm = abs(problem.chart.to_z(found.w) - site.w)[route.coordinate]
        on_bound = problem.has_ends[route.coordinate] & (logarithm > _FURTHEST_LOGARITHM)
        taken = old._replace(
            w=found.w,
            distance=distance,
            rise=rise,
            free_distance=xp.where(is_free, distance, old.free_distance),
            best=flow.choose(rise < -10 * rounding, lower(flow, old.best, found.point), old.best),
            heading=heading,
            wary=xp.asarray(False),
            stride=xp.minimum(longer, route.limit),
            ended=~far | (rise >= goal) | (distance >= route.limit) | on_bound,
        )
        doubt = abs(rise) + rounding
        merit = distance / xp.sqrt(doubt) * xp.where(abs(rise) < NEARLY_LEVEL, 1, 1e-6)
        level = taken._replace(level_w=found.w, level_rise=doubt, level_merit=merit)
        taken = flow.choose(merit > old.level_merit, level, taken)

        begun = old.distance > 0
        shrink = xp.where(begun, 0.4, xp.clip((0.5 * ceiling / straight) ** 0.25, 1e-3, 0.5))
        shrink = xp.where(straight < np.inf, shrink, 0.2)
        refused = old._replace(
            stride=old.stride * shrink, refused=xp.where(begun, straight, 0), wary=~old.wary
        )
        return flow.choose(straight <= ceiling, taken, refused)._replace(strides=old.strides + 1)

    def going(state: Walk) -> Array:
        return ~state.ended & (state.strides < _STRIDES) & (state.stride > 1e-3 * state.distance)

    return flow.loop(going, stride, Walk.at(problem, site, route, best))
