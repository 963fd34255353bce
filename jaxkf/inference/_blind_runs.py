"""Warn of a stretch without usable readings that a method does not recover from."""

from typing import Any

import jax
import numpy as np

from jaxkf._status import warn
from jaxkf.backend import is_concrete

_LONG_GAP = 3
_LOCKED_OUT = 20


def warn_of_long_gap(y: Any) -> None:
    """Warn that `SteadyState` does not let its covariance grow."""
    if not is_concrete(y) or len(y) < _LONG_GAP:
        return
    empty = np.isnan(np.asarray(y)).all(1)
    if empty.any() and np.lib.stride_tricks.sliding_window_view(empty, _LONG_GAP).all(1).any():
        warn(
            f"SteadyState() keeps its covariance through {_LONG_GAP} or more empty rows, "
            "so it understates the error there. Use kf.KF() for long gaps and for forecasts.",
            UserWarning,
        )


def warn_of_lockout(rejected: Any, y: Any) -> None:
    """Warn if a `Gate` has rejected all the last readings of some output."""
    if rejected is None or not is_concrete((rejected, y)) or len(y) < _LOCKED_OUT:
        return
    parts = [np.asarray(x).reshape(len(x), -1) for x in jax.tree.leaves(rejected)]
    flags = np.concatenate(parts, 1)[::-1]
    accepted = ~flags & ~np.isnan(np.asarray(y))[::-1]
    counts = (flags & ~np.logical_or.accumulate(accepted)).sum(0)
    if counts.max() >= _LOCKED_OUT:
        warn(
            f"the Gate rejected the last {counts.max()} readings of output {counts.argmax()}. "
            "Unless that sensor has failed, the filter has drifted and locked itself out. Raise Q, "
            "or use outliers=kf.StudentT().",
            UserWarning,
        )
