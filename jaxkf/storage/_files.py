"""`save` and `load`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkf._status import PrecisionWarning, warn
from jaxkf.backend import evolve, is_concrete, to_jax
from jaxkf.inference._state import FilterState
from jaxkf.storage import _archive as archive
from jaxkf.storage._fits import fit_from_arrays, fit_to_arrays
from jaxkf.storage._states import state_from_arrays, state_to_arrays
from jaxkf.tuning._result import Fit


def save(path: Any, result: Fit | FilterState) -> None:
    """Write a `Fit` or a `FilterState` to a file that needs no pickle. The write is atomic.

    A fit keeps its estimates, error bars, history and status, but not its model.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "state.npz"
        ...     kf.save(path, kf.FilterState.from_moments(3, 4))
        ...     kf.load(path).cov.tolist()
        [[4.0]]
    """
    if not isinstance(result, (Fit, FilterState)):
        raise ValueError(
            f"save takes a path and then a Fit or a FilterState, such as run.state, but was "
            f"given a {type(result).__name__}."
        )
    if not is_concrete(result):
        raise ValueError("save cannot run under a trace. Return the result, and save it outside.")
    header, arrays = fit_to_arrays(result) if isinstance(result, Fit) else state_to_arrays(result)
    archive.write(path, {"kind": "fit" if isinstance(result, Fit) else "state"} | header, arrays)


def load(path: Any, *, build: Callable[[Any], Any] | None = None, like: Any = None) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    Args:
        path: The file.
        build: For a fit, the function that gives its `model` from its `params`. Else that is None.
        like: The fit's `params`, or the state's mean, if they hold classes of your own. Without it,
            such a class comes back as a dict of its fields.

    Raises:
        ValueError: If the file is truncated, is of another kind, or is from a newer format.

    Example:
        >>> import pathlib, tempfile
        >>> template = kf.series.level(0) + kf.series.noise()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     kf.save(path := pathlib.Path(folder) / "fit.npz", kf.series.fit(template, [1, 3]))
        ...     kf.load(path, build=template).model.R.variances.round(3).tolist()
        [2.0]
    """
    header, arrays = archive.read(path)
    if not jax.config.jax_enable_x64 and np.float64 in {x.dtype.type for x in arrays.values()}:  # type: ignore[attr-defined]
        warn(
            f'{path} holds float64, which is read as float32. Set "jax_enable_x64" to keep it.',
            PrecisionWarning,
        )
    try:
        read = {"fit": fit_from_arrays, "state": state_from_arrays}[header["kind"]]
        result: Any = read(header, to_jax(arrays), like)
    except (KeyError, TypeError, StopIteration) as error:
        raise archive.damaged(path, error) from error
    if build is None:
        return result
    if not isinstance(result, Fit):
        raise ValueError(f"build is for a fit, but {path} holds a state.")
    return evolve(result, model=build(result.params))
