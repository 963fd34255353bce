"""Find readings that cannot occur, so that a failed run names their row and not the model."""

import functools
import operator
from typing import Any

import numpy as np
from jax.scipy.spatial.transform import Rotation
from jax.typing import ArrayLike

from jaxkf.backend import is_concrete, numpy_for
from jaxkf.models._distributions import Counts
from jaxkf.models._geometry import Geometry
from jaxkf.models._switching import modes_of


def impossible_counts(model: Any, y: Any) -> ArrayLike | None:
    """A mask like y, of counts in rows that no mode can give. None if it is known to be empty."""
    noises = [getattr(mode, "R", None) for mode in modes_of(model)]
    if not all(isinstance(R, Counts) for R in noises):
        return None
    masks = [R._impossible(np.asarray(y) if is_concrete(y) else y) for R in noises]  # type: ignore[union-attr]
    mask = functools.reduce(operator.and_, (x.any(1, keepdims=True) for x in masks), masks[0])
    return None if is_concrete(mask) and not mask.any() else mask


def impossible_rotations(readings: Geometry, anchor: Any) -> list[ArrayLike]:
    """For each rotation that is read, the rows whose quaternion has a length of 0 or Inf."""
    xp = numpy_for(anchor)
    parts = [anchor[:, part.anchor_span] for part in readings.curved if part.kind is Rotation]
    squares = [xp.square(quaternions).sum(1) for quaternions in parts]
    return [(x == 0) | (x == np.inf) for x in squares]
