"""`save` and `load`."""

import io
import os
import stat
from collections.abc import Callable
from typing import Annotated, Any

import jax
import numpy as np

from jaxkf.backend import evolve, is_concrete, to_jax
from jaxkf.base._status import PrecisionWarning, warn
from jaxkf.base._types import PyTree
from jaxkf.fitting._misuse import check_build
from jaxkf.fitting._result import Fit
from jaxkf.fitting.online._results import AdaptState
from jaxkf.fitting.population._models import fitted_model
from jaxkf.inference._state import FilterState
from jaxkf.models._kinds import AnyModel
from jaxkf.storage import _archive as archive
from jaxkf.storage._adaptations import adapted_from_arrays, adapted_to_arrays, kept_of_adapted
from jaxkf.storage._fits import fit_from_arrays, fit_to_arrays, kept_of_fit
from jaxkf.storage._json import unsaved_in
from jaxkf.storage._migrations import upgraded
from jaxkf.storage._states import kept_of_state, state_from_arrays, state_to_arrays

# For each kind of file: how to read it, and what must come back from it.
_KINDS: dict[str, tuple[Callable[..., Fit | FilterState], Callable[[Any], Any]]] = {
    "fit": (fit_from_arrays, kept_of_fit),
    "state": (state_from_arrays, kept_of_state),
    "adaptation": (adapted_from_arrays, kept_of_adapted),
}


def save(path: archive.Path, result: Fit | FilterState) -> None:
    """Write a `Fit` or a `FilterState` to a file that needs no pickle. The write is atomic.

    A fit keeps its estimates, error bars, history and status, but not its model. An
    `AdaptState` keeps all that it has learned. A file that is already there keeps its permissions.

    Raises:
        ValueError: Before anything is written, if the file would not give the result back.
        OSError: If the path is read-only, or is not that of a regular file.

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
    with jax.enable_x64(True):  # So every array keeps its dtype.
        content = _checked_bytes(jax.block_until_ready(result))
    archive.write(path, content)


def load(
    path: archive.Path,
    *,
    build: Callable[..., AnyModel] | None = None,
    like: PyTree = None,
    covariates: Annotated[PyTree, "N ..."] = None,
) -> Annotated[Any, "Fit | FilterState"]:
    """Read what `save` wrote. It runs no code from the file.

    Args:
        path: The file.
        build: For a fit, the function that gives its `model` from its `params`. Else that is None.
        like: The fit's `params`, or the state's mean, if they hold classes or functions of your
            own. Without it, such a class comes back as a dict of its fields. A function, or any
            other object that a file cannot hold, comes back as text, with a warning. For an
            `AdaptState`, it is the run's `start`, or any state of such a run.
        covariates: Those of the fit's `Sequences`, if `build` takes them. A file holds no data.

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
    if stat.S_ISFIFO(os.stat(path).st_mode):  # Opening it would wait for a writer.
        raise archive.foreign(path)
    with open(path, "rb") as file:
        header, arrays = archive.read(file, path)
    if not jax.config.jax_enable_x64 and np.float64 in {x.dtype.type for x in arrays.values()}:  # type: ignore[attr-defined]
        warn(
            f'{path} holds float64, which is read as float32. Set "jax_enable_x64" to keep it.',
            PrecisionWarning,
        )
    try:
        header, arrays = upgraded(header, arrays)
        result = _result_of(header, arrays, like)
    except (AttributeError, LookupError, RecursionError, StopIteration, TypeError) as error:
        raise archive.damaged(path, error) from error
    if like is None and (lacking := list(unsaved_in([header["structure"], header.get("fixed")]))):
        warn(
            f"{path} has only text in place of {', '.join(lacking):.200}. To get the objects, pass "
            "like=, the fit's params or the state's mean.",
            UserWarning,
        )
    if build is None:
        return result
    if not isinstance(result, Fit):
        raise ValueError(f"build is for a fit, but {path} holds a state.")
    check_build(build, covariates is not None, "covariates=records.covariates")
    return evolve(result, model=fitted_model(build, result, covariates))


def _result_of(header: archive.Header, arrays: archive.Arrays, like: PyTree) -> Fit | FilterState:
    return _KINDS[header["kind"]][0](header, to_jax(arrays), like)


def _checked_bytes(result: Fit | FilterState) -> bytes:
    """Make a file's content, and read it back to see that it gives the result."""
    if isinstance(result, Fit):
        kind, like, (header, arrays) = "fit", result.params, fit_to_arrays(result)
    elif isinstance(result, AdaptState):
        kind, like, (header, arrays) = "adaptation", result, adapted_to_arrays(result)
    else:
        kind, like, (header, arrays) = "state", result.mean, state_to_arrays(result)
    content = archive.to_bytes({"kind": kind} | header, arrays)
    refusal = f"this {kind} would not come back from a file as it is, so nothing was written"
    try:
        again = _result_of(*archive.read(io.BytesIO(content), "the file"), like)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{refusal} ({error}). Use pickle for it.") from error
    kept = _KINDS[kind][1]
    (given, wanted), (found, structure) = (jax.tree.flatten(kept(x)) for x in (result, again))
    pairs = zip(given, found, strict=True)
    if structure != wanted or not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        raise ValueError(f"{refusal}. Use pickle for it.")
    return content
