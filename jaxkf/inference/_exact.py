"""Whether readings with no noise agree with what is already certain."""

import numpy as np

from jaxkf.backend import Tensor, ops
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._conditioning import Conditioned, Sensor, floors_of


def contradicted(
    before: Belief, after: Belief, sensor: Sensor, y: Tensor, result: Conditioned
) -> Tensor:
    """The components that were certain, given those before them, and were read otherwise."""
    certain = ops.both(sensor.observed, ops.equal(result.precisions, 0.0))
    if sensor.exact is None:
        return certain
    before, after, sensor, y, result = ops.frozen((before, after, sensor, y, result))
    sizes = ops.absolute(before.mean) + ops.absolute(after.mean)
    sizes = ops.absolute(y) + ops.matmul(ops.absolute(sensor.H), sizes)
    # A state near 0 may be the difference of large corrections, by the other exact components.
    surprise = ops.where(sensor.exact, result.squares(), 0.0).sum(0)
    allowed = rounding_of(sizes) + ops.sqrt(floors_of(before.cov, sensor) * surprise)
    agrees = ops.both(sensor.exact, ops.less_equal(ops.absolute(result.residuals[:, 0]), allowed))
    return ops.both(certain, ops.logical_not(agrees))


def rounding_of(sizes: Tensor) -> Tensor:
    """What terms of these sizes may leave where they cancel, with room to build up over a run."""
    return sizes * float(np.finfo(sizes.dtype).eps ** 0.7)
