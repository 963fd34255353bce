"""How rough the loss is around a minimum: its rounding error, its kinks and its jumps."""

import numpy as np

from jaxkf.tuning._curvature import Curvature, axis_curvatures
from jaxkf.tuning._problem import Array, Point, Problem, lower
from jaxkf.tuning._valley import Site

_NOISE_SAMPLES = 10
_KINK_SAMPLES = 33
_SCAN = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9, 14, 20, 30])  # In standard errors.
_NEARBY = 5  # That many of those serve a smooth loss, and show whether a rough one is jagged.
_HALVINGS = 20
_LARGE_JUMP = 1.0  # In nats.


def site_at(problem: Problem, w: Array, local: Curvature) -> Site:
    """Measure the rounding error, by third differences over moves that are far below one σ."""
    flow, xp = problem.flow, problem.flow.numpy
    axes, unit = axis_curvatures(problem, local.hessian), problem.unit(local.value)
    sizes = xp.where(problem.has_ends, xp.maximum(abs(w), 1), abs(w))
    if not problem.absolute:  # A loss that has fallen to 0 gives no scale.
        unit = xp.maximum(unit, problem.eps * (axes * sizes**2).sum())
    sigma = xp.where(axes > 0, xp.sqrt(unit / axes), 0)
    nudge = xp.maximum(problem.eps**0.4 * xp.minimum(sigma, sizes), 4 * problem.eps * sizes)

    def sample(i: Array, values: Array) -> Array:
        return flow.put(values, i, problem.value(w + (i + 1) * nudge) - local.value)

    values = flow.fold(_NOISE_SAMPLES, sample, xp.zeros(_NOISE_SAMPLES, w.dtype))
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
    flow, xp = problem.flow, problem.flow.numpy
    direction = basis.sum(0)
    back, on = (xp.minimum(0.8 * problem.chart.room(site.w, s * direction), 2) for s in (-1, 1))

    def sample(i: Array, rises: Array) -> Array:
        value = problem.value(site.w + (i * (back + on) / (_KINK_SAMPLES - 1) - back) * direction)
        return flow.put(rises, i, (value - site.value) / site.unit)

    rises = flow.fold(_KINK_SAMPLES, sample, xp.zeros(_KINK_SAMPLES, site.w.dtype))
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
    count = xp.where(rough, len(_SCAN), _NEARBY)
    rows, distances = xp.argsort(~basis.any(1)), xp.asarray(_SCAN, basis.dtype)
    large = xp.maximum(_LARGE_JUMP, 10 * site.noise) * site.unit

    def ray(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        direction = basis[rows[index // 2]] * (1 - 2 * (index % 2))

        def fall(interval: tuple[Point, Point]) -> Array:
            inner, outer = interval
            matters = (inner.value < np.inf) & (outer.value < site.value + 10 * large)
            return xp.where(matters, inner.value - outer.value, 0)

        def step(state: tuple[Array, Point, Point, tuple[Point, Point]]) -> tuple:
            """Go outwards, and then halve the interval with the largest fall."""
            i, best, last, (inner, outer) = state
            outward = site.w + distances[xp.minimum(i, count - 1)] * direction
            w = xp.where(i < count, outward, (inner.z + outer.z) / 2)
            new = Point(w, problem.value(w))
            a, b = flow.choose(
                i < count, ((inner, outer), (last, new)), ((inner, new), (new, outer))
            )
            return (
                i + 1,
                lower(flow, best, new),
                new,
                flow.choose((fall(b) > fall(a)) & ((i < _NEARBY) | (i >= count)), b, a),
            )

        def going(state: tuple) -> Array:
            return (state[0] < count) | ((state[0] < count + _HALVINGS) & (fall(state[3]) > large))

        centre = Point(site.w, site.value)
        _, best, _, interval = flow.loop(going, step, (0, carry[0], centre, (centre, centre)))
        return best, carry[1] | (fall(interval) > large)

    return flow.fold(2 * basis.any(1).sum(), ray, (best, xp.asarray(False)))
