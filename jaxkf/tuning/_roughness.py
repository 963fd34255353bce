"""How rough the loss is around a minimum: its rounding error, its kinks and its jumps."""

import numpy as np

from jaxkf.tuning._curvature import Curvature, axis_curvatures
from jaxkf.tuning._host import HostProblem
from jaxkf.tuning._problem import Array, Point, Problem, lower
from jaxkf.tuning._valley import Site

_NOISE_SAMPLES = 10
_KINK_SAMPLES = 33
_SCAN = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 14, 20, 30])  # In standard errors.
_NEARBY = 5  # That many steps serve a smooth loss, and show whether a rough one is jagged.
_ZOOMS = 6
_LARGE_JUMP = 1.0  # In nats.


def site_at(problem: Problem, w: Array, local: Curvature) -> Site:
    """Measure the rounding error, by third differences over moves that are far below one σ."""
    xp = problem.flow.numpy
    axes, unit = axis_curvatures(problem, local.hessian), problem.unit(local.value)
    sizes = xp.where(problem.has_ends, xp.maximum(abs(w), 1), abs(w))
    if not problem.absolute:  # A loss that has fallen to 0 gives no scale.
        unit = xp.maximum(unit, problem.eps * (axes * sizes**2).sum())
    sigma = xp.where(axes > 0, xp.sqrt(unit / axes), 0)
    nudge = xp.maximum(problem.eps**0.4 * xp.minimum(sigma, sizes), 4 * problem.eps * sizes)
    values = problem.along(w, nudge, xp.arange(1, _NOISE_SAMPLES + 1, dtype=w.dtype)) - local.value
    measured = xp.nan_to_num(2 * xp.median(abs(xp.diff(values, 3))), posinf=0)
    # The samples can miss the rounding of terms that are many σ large, which comes in rare steps.
    terms = (xp.where(problem.has_ends, 1, abs(w)) * xp.sqrt(axes * unit)).max()
    noise = xp.maximum(measured, problem.eps * (4 * (abs(local.value) + unit) + terms))
    unit = unit if problem.absolute else xp.maximum(unit, 1e4 * noise)
    return Site(w, local.value, unit, noise / unit)


def has_kinks(problem: Problem, site: Site, basis: Array) -> Array:
    """Whether the loss has a kink or a jump on a line to two standard errors in every row.

    Differences of a smooth function shrink as their order grows. Around a kink they grow.
    """
    xp, direction = problem.flow.numpy, basis.sum(0)
    back, on = (xp.minimum(0.8 * problem.chart.room(site.w, s * direction), 2) for s in (-1, 1))
    values = problem.along(site.w, direction, xp.linspace(-back, on, _KINK_SAMPLES))
    rises = (values - site.value) / site.unit
    third, sixth = abs(xp.diff(rises, 3)), abs(xp.diff(rises, 6))
    nearby = xp.stack([third[i : i + len(sixth)] for i in range(4)]).max(0)
    rounding = 25 * site.noise * (1 + abs(rises[3:-3]) / len(basis) / 10)
    return ((sixth > 1.5 * nearby) & (sixth > 1e-4 + rounding)).any()


def scan(
    problem: Problem, site: Site, basis: Array, best: Point, rough: Array
) -> tuple[Point, Array]:
    """Look a few standard errors out along each row, over whatever barriers lie between.

    Returns the lowest point, and whether the loss jumps down on the way out. Behind such jumps
    there may be a better minimum, which no gradient points to.
    """
    flow, xp = problem.flow, problem.flow.numpy
    due = basis.any(1)
    if isinstance(problem, HostProblem) and not rough:
        due[due] = ~_only_rises(problem, site, basis[due])
    rows, places = xp.argsort(~due), xp.arange(len(_SCAN))
    large = xp.maximum(_LARGE_JUMP, 10 * site.noise) * site.unit

    def ray(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        direction = basis[rows[index // 2]] * (1 - 2 * (index % 2))

        def look(state: tuple[Array, Array, Array, Point]) -> tuple[Array, Array, Array, Point]:
            """Outwards at first, and then ever closer at the largest fall."""
            zooms, distances, _, best = state
            count = xp.where(rough | (zooms > 0), len(_SCAN), _NEARBY + 1)
            values = problem.along(site.w, direction, distances, count)
            values = xp.where(places < count, values, np.inf)
            lowest = xp.argmin(values)
            best = lower(flow, best, Point(site.w + distances[lowest] * direction, values[lowest]))
            matters = (values[:-1] < np.inf) & (values[1:] < site.value + 10 * large)
            matters &= (zooms > 0) | (places[:-1] < _NEARBY)
            falls = xp.where(matters, values[:-1] - values[1:], 0)
            i = xp.argmax(falls)
            closer = xp.linspace(distances[i], distances[i + 1], len(_SCAN))
            return zooms + 1, closer, falls[i], best

        start = xp.asarray(0), xp.asarray(_SCAN, basis.dtype), 2 * large, carry[0]
        _, _, fall, best = flow.loop(lambda s: (s[0] <= _ZOOMS) & (s[2] > large), look, start)
        return best, carry[1] | (fall > large)

    return flow.fold(2 * due.sum(), ray, (best, xp.asarray(False)))


def _only_rises(problem: HostProblem, site: Site, rows: Array) -> Array:
    """For all rows at once: whether the loss rises either way, and so hides nothing."""
    distances = np.outer([1, -1], _SCAN[1 : _NEARBY + 1])
    points = site.w + rows[:, None, None] * distances[:, :, None]
    values = problem.values(points.reshape(-1, len(site.w))).reshape(points.shape[:3])
    return (np.diff(values, prepend=site.value) > 0).all((1, 2))
