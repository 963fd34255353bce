"""Tell whether a posterior seems improper, from its mode and from its density far away."""

import numpy as np

from jaxkf.fitting._solve import Ending
from jaxkf.fitting.search._host import HostProblem
from jaxkf.fitting.verdict._directions import Kind

_FAR_LOGARITHM = 40.0  # Over the last quarter of this distance along a constrained coordinate,
_LEAST_FALL = 0.1  # the log-density must fall by this many nats.
_FAR_ERRORS = 1e3, 1e6  # Between these along a free one, it must fall faster than 1 / distance.


def level_coordinates(ending: Ending) -> np.ndarray:
    """Flag the coordinates in which the density has no peak at all."""
    if ending.directions is None:
        return np.zeros(len(ending.held), bool)
    return np.isin(ending.directions.kinds, (Kind.FLAT, Kind.BOUND))


def heavy_tails(problem: HostProblem, z: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Flag the coordinates along which the density falls too slowly to have a finite integral.

    Chains seldom find such a tail, as that of a prior 1 / q where the likelihood levels off.
    """

    def is_heavy(i: int, side: int) -> bool:
        if problem.has_ends[i]:
            room = abs((problem.chart.high if side > 0 else problem.chart.low)[i] - z[i])
            distances, least = min(_FAR_LOGARITHM, room) * np.array([0.75, 1]), _LEAST_FALL
        else:
            distances = errors[i] * np.array(_FAR_ERRORS)
            least = _LEAST_FALL + np.log(distances[1] / distances[0])
        near, far = problem.along(z, side * np.eye(len(z))[i], distances)
        return bool(far < np.inf and far - near + problem.negligible(far) < least)

    return np.array([is_heavy(i, -1) or is_heavy(i, 1) for i in range(len(z))])
