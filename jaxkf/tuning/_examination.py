"""Test the Hessian's claims at a minimum by moving along each of its conjugate directions.

A short move either confirms a direction's curvature, or it does not, as along a flat valley.
Such a direction is then followed out to two standard errors, and measured there. So is every
direction if the loss has kinks, as the Hessian then describes only one small piece of it.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxkf.tuning._curvature import Curvature, axis_curvatures, longest_stretch
from jaxkf.tuning._host import HostProblem
from jaxkf.tuning._problem import Array, Point, Problem
from jaxkf.tuning._roughness import has_kinks
from jaxkf.tuning._survey import Survey
from jaxkf.tuning._valley import GOAL, NEARLY_LEVEL, Route, Site, Walk, walk
from jaxkf.tuning._wells import widened

_SHORT_MOVE = 0.3  # In standard errors, and at most that in any logarithm.
_FAR_ALONG = 100.0  # In a coordinate's standard errors with all others held.

Sides = tuple[Walk, Walk]


class Kind:
    """What is known of a direction. At a CLIFF the loss jumps, and at a WALL it is inf."""

    DOUBTFUL, CONFIRMED, MEASURED, FLAT, BOUND, HELD, CLIFF, WALL = range(8)


class Directions(NamedTuple):
    """Row k belongs to coordinate k."""

    centre: Array
    kinds: Array
    basis: Array  # One standard error long, or 0 if it is flat or cannot move.
    ends: Array  # (n, 2, n): either way, a z far along a flat direction,
    rises: Array  # (n, 2): and at most how many nats higher that is.

    @classmethod
    def blank(cls, problem: Problem, z: Array) -> "Directions":
        xp, n = problem.flow.numpy, len(z)
        ends, rises = xp.broadcast_to(z, (n, 2, n)), xp.zeros((n, 2), z.dtype)
        return cls(z, xp.full(n, Kind.DOUBTFUL), xp.zeros((n, n), z.dtype), ends, rises)

    @property
    def are_rough(self) -> Array:
        return self.any(Kind.MEASURED) | self.any(Kind.CLIFF)

    def any(self, kind: int) -> Array:
        return (self.kinds == kind).any()


def examine(
    problem: Problem, site: Site, local: Curvature, survey: Survey
) -> tuple[Directions, Point]:
    """Every direction's kind and length, and the lowest point that was met on the way."""
    flow, xp = problem.flow, problem.flow.numpy
    axes = axis_curvatures(problem, local.hessian)

    def follow(k: Array, far: Array, found: Directions, best: Point) -> tuple[Directions, Point]:
        """Each direction is followed while those already in the basis make up for it."""
        route, on_bound = _route(problem, site, local, survey, axes[k], k), survey.on_bound[k]

        def one_side(side: Array, sides: Sides) -> Sides:
            turned = route._replace(direction=route.direction * (1 - 2 * side))
            return sides[1], walk(problem, site, turned, found.basis, sides[1].best, far=far)

        unmoved = Walk.at(problem, site, route, best)
        sides = flow.fold(xp.where(on_bound, 1, 2), one_side, (unmoved, unmoved))

        def from_afar(_: Array) -> Array:
            return _kind_from_afar(problem, site, sides, route, on_bound, found.kinds[k])

        nearby = _kind_from_nearby(problem, site, sides, on_bound, axes[k] > 0)
        kind, row = flow.when(far, from_afar, nearby), xp.zeros_like(site.w)
        row = flow.when(kind == Kind.MEASURED, lambda _: _measured(problem, site, sides, k), row)
        row = xp.where((kind == Kind.CONFIRMED) | (kind == Kind.CLIFF), route.direction, row)
        kinds = flow.put(found.kinds, k, kind)
        found = found._replace(kinds=kinds, basis=flow.put(found.basis, k, row))

        def with_ends(found: Directions) -> Directions:
            ends = xp.stack([problem.chart.to_z(side.level_w) for side in sides])
            rises = xp.stack([side.level_rise for side in sides])
            return found._replace(
                ends=flow.put(found.ends, k, ends), rises=flow.put(found.rises, k, rises)
            )

        return flow.when(kind == Kind.FLAT, with_ends, found), sides[1].best

    def sweep(number: Array, carry: tuple[Directions, Point, Array]) -> tuple:
        """Nearby, and then to two standard errors where needed."""
        (found, best, kinked), far = carry, xp.asarray(number == 1)
        kinked = flow.when(far, lambda _: has_kinks(problem, site, found.basis), kinked)
        confirmed = found.kinds == Kind.CONFIRMED
        due = (found.kinds == Kind.DOUBTFUL) | (kinked & confirmed)
        rank = xp.select([~due, confirmed, ~survey.on_bound], [3, 0, 1], 2)
        order = local.order[xp.argsort(rank[local.order], stable=True)]
        start = found._replace(basis=xp.where(kinked, 0, found.basis)), best
        found, best = flow.fold(due.sum(), lambda i, pair: follow(order[i], far, *pair), start)
        return found, best, kinked

    found = Directions.blank(problem, site.w)
    kinds = xp.select([problem.held, survey.no_effect], [Kind.HELD, Kind.FLAT], Kind.DOUBTFUL)
    alone = xp.diag(survey.no_effect & ~survey.absorbed.any(1)).astype(site.w.dtype)
    ends = found.ends + (alone + survey.absorbed)[:, None]
    found, here = found._replace(kinds=kinds, ends=ends), Point(site.w, site.value)
    if isinstance(problem, HostProblem):
        found = _confirmed_at_once(problem, site, local, survey, found)
    found, best, kinked = flow.fold(2, sweep, (found, here, xp.asarray(False)))
    rough = kinked | found.are_rough
    basis, best = flow.when(rough, lambda pair: widened(problem, site, *pair), (found.basis, best))
    return found._replace(basis=basis), best


def _confirmed_at_once(
    problem: HostProblem, site: Site, local: Curvature, survey: Survey, found: Directions
) -> Directions:
    """The short moves, all in one call, as far as the gradient tells what a descent would gain."""
    axes = axis_curvatures(problem, local.hessian)
    free = (found.kinds == Kind.DOUBTFUL) & ~survey.on_bound & (axes > 0)
    order = local.order[free[local.order]]
    routes = [_route(problem, site, local, survey, axes[k], k) for k in order]
    rows = np.reshape([route.direction for route in routes], (-1, len(axes)))
    strides = np.array([route.first_stride for route in routes])
    steps = strides[:, None] * rows
    values, gradients = problem.gradients(np.concatenate([site.w + steps, site.w - steps]))
    rises = (values.reshape(2, -1) - site.value) / site.unit
    slopes = gradients.reshape(2, *rows.shape) @ rows.T / site.unit
    gains = (np.tril(slopes, -1) ** 2).sum(2) / 2  # Along the rows before each.
    plain = (gains < 0.1 * rises) & (rises < GOAL)
    passed = plain.all(0) & _is_parabola(site, np.stack([strides] * 2), rises - gains)
    count = np.cumprod(passed).sum()
    found.kinds[order[:count]], found.basis[order[:count]] = Kind.CONFIRMED, rows[:count]
    return found


def _route(
    problem: Problem, site: Site, local: Curvature, survey: Survey, axis: Array, k: Array
) -> Route:
    """Along conjugate row k. From a bound, or with no curvature to go by, along axis k."""
    xp, on_bound = problem.flow.numpy, survey.on_bound[k]
    curved = (axis > 0) & ~on_bound
    length = xp.where(on_bound, survey.inward[k], xp.where(site.w[k] == 0, 1, abs(site.w[k])))
    alone = xp.where(xp.arange(len(site.w)) == k, length, 0)
    direction = xp.where(curved, local.conjugate[k] * xp.sqrt(site.unit), alone)
    logarithm = xp.where(problem.has_ends, abs(direction), 0).max()
    short = xp.maximum(_SHORT_MOVE / xp.maximum(logarithm, 1), xp.sqrt(50 * site.noise))
    short = xp.minimum(short, 0.9 / logarithm)
    stretch = xp.where(curved, abs(local.conjugate[k, k]) * xp.sqrt(axis), 0)
    limit = xp.where(curved, longest_stretch(problem) / stretch, problem.eps**-2)
    return Route(direction, k, xp.where(on_bound, 1, short), limit, stretch)


def _kind_from_nearby(
    problem: Problem, site: Site, sides: Sides, on_bound: Array, curved: Array
) -> Array:
    """From one short stride either way."""
    xp = problem.flow.numpy
    distances, rises = xp.stack([s.distance for s in sides]), xp.stack([s.rise for s in sides])
    confirmed = curved & ~on_bound & _is_parabola(site, distances, rises)
    held_back = on_bound & (rises.max() > 2 * site.noise)
    return xp.select([held_back, confirmed], [Kind.BOUND, Kind.CONFIRMED], Kind.DOUBTFUL)


def _is_parabola(site: Site, distances: Array, rises: Array) -> Array:
    """Whether two sides, on the first axis, rise as the Hessian predicts: by distance² / 2."""
    secant = (2 * rises / distances).sum(0) / distances.sum(0)
    gentler = (2 * rises / distances**2).min(0)
    measurable = distances.min(0) ** 2 > 20 * site.noise
    return measurable & (secant > 0.8) & (gentler > 0.2) & (gentler < 1.5)


def _kind_from_afar(
    problem: Problem, site: Site, sides: Sides, route: Route, on_bound: Array, before: Array
) -> Array:
    """From a walk either way, to where the loss has risen by `GOAL` if it ever does."""
    xp = problem.flow.numpy
    walks = jax.tree.map(lambda *pair: xp.stack(pair), *sides)
    closed, k = walks.is_closed, route.coordinate
    # Strides run out at the foot of a cliff, or far along a level valley that bends.
    roamed = (abs(walks.rise) < NEARLY_LEVEL) & (walks.distance * route.stretch > _FAR_ALONG)
    blocked = ~walks.ended & ~roamed
    # A weakly held variance can reach 0 for less than the goal, and yet is determined.
    felt = walks.rise > 1e-3 + 10 * site.noise
    endless = (~closed & ~blocked & ~(problem.has_ends[k] & closed.any() & felt)).any()
    # A valley that bounds cut short is level where a parabola to its end would have risen.
    shares = walks.free_distance / walks.distance
    level = (GOAL * shares**2 > 30 * site.noise).any()
    cliffs = blocked & ~closed
    walled = (cliffs & (walks.refused == np.inf)).any()
    cases = [
        ((before == Kind.CONFIRMED) & (walled | (endless & problem.has_ends[k])), Kind.CONFIRMED),
        (level | (endless & ~on_bound), Kind.FLAT),
        (on_bound, Kind.BOUND),
        (walled, Kind.WALL),
        (cliffs.any(), Kind.CLIFF),
    ]
    return xp.select([flag for flag, _ in cases], [kind for _, kind in cases], Kind.MEASURED)


def _measured(problem: Problem, site: Site, sides: Sides, k: Array) -> Array:
    """One standard error, from the parabola through the end of the wider closed side.

    The skew of a positive value is not counted, as its interval is taken in the logarithm.
    """
    xp = problem.flow.numpy
    closed = xp.stack([side.is_closed for side in sides])
    rows = xp.stack([(side.w - site.w) / xp.sqrt(2 * side.rise) for side in sides])
    lengths = xp.where(closed, abs(rows[:, k]), 0)
    logarithms = xp.stack([problem.chart.to_z(s.w)[k] - site.w[k] for s in sides])
    shifts = xp.stack([s.w[k] - site.w[k] for s in sides])
    unskewed = lengths * xp.minimum(abs(logarithms / shifts), 1)
    length = xp.maximum(lengths.sum() / closed.sum(), xp.where(closed, unskewed, 0).max())
    return rows[xp.argmax(lengths)] * (length / lengths.max())
