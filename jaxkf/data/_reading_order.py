"""Check what is given by position against the order in which h writes its named readings."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkf.backend import is_concrete
from jaxkf.data._record import as_rows
from jaxkf.models._delays import LateOutput
from jaxkf.models._distributions import Distribution, is_covariance
from jaxkf.models._geometry import Geometry
from jaxkf.models._kinds import dtype_for, output_count
from jaxkf.models._named import is_named_covariance
from jaxkf.models._named_inputs import input_geometry
from jaxkf.models._order import BOTH, COLUMNS, Reordering
from jaxkf.models._signatures import argument_shapes, states_of
from jaxkf.models._switching import modes_of
from jaxkf.models._trees import is_tree, written_names
from jaxkf.models._values import varies


def check_reading_order(
    model: Any, u: Any, columns: tuple[Any, ...] | None, readings: Geometry | None = None
) -> Geometry | None:
    """Warn if y, R or their kin are read in another order than the dict that h returns.

    Returns the readings' geometry, if it was given or had to be found.

    Args:
        u: The inputs, with a row for each step.
        columns: The names of y's columns, () if it has none, or None if y is named or absent.
        readings: Those of h, if they are known already. That spares most models a trace.
    """
    if readings is not None and len(readings.parts) < 2:
        return readings
    for mode in modes_of(model):
        if not hasattr(mode, "h") or (is_covariance(mode.R) and output_count(mode) < 2):
            continue
        indices = [x for x in mode.observation_angles if not isinstance(x, str)]
        by_name = mode._readings is not None and is_covariance(mode.R)
        cross_cov = getattr(mode, "cross_cov", None)
        if by_name and columns is None and cross_cov is None and not indices:
            continue
        own, order, changes_R = _traced(mode, u)
        readings = readings or own
        if order is None:
            continue
        positional = {
            "y": columns is not None and not _names_the_parts(columns, order.geometry),
            "R": changes_R and not by_name,
            "cross_cov": order.changes(cross_cov, COLUMNS),
            "observation_angles": order.moves(dict.fromkeys(indices)),
        }
        order.warn("the result of h", [name for name, found in positional.items() if found])
    return readings


def _traced(model: Any, u: Any) -> tuple[Geometry | None, Reordering | None, bool]:
    """Trace h for its named readings, their orders if two differ, and whether that changes R."""
    found: tuple[Geometry | None, Reordering | None, bool] = None, None, False
    dtype = dtype_for(model, u)
    u = u if u is None or input_geometry(u) else as_rows("u", u, dtype)
    states = states_of(model, u, dtype, named=False)

    def trace(x: Any, u: Any, k: Any) -> None:
        nonlocal found
        arguments = states.unpack(*x), u, model.params, k
        result = _unsorted(model.h)(*arguments)
        if is_tree(result):
            readings = Geometry.of(result)
            order = Reordering.of(written_names(result), readings)
            found = readings, order, order is not None and _changes_noise(order, model.R, arguments)

    # What h cannot do is for the run to explain, or may not arise in the run's own dtype.
    with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
        jax.eval_shape(trace, *argument_shapes(states, u, dtype))
    return found


def _unsorted(h: Any) -> Callable[..., Any]:
    """Unwrap the user's own function from a `jit` or a delay, which would sort its result."""
    if isinstance(h, LateOutput):
        return lambda x, *rest: _unsorted(h.line.h)(h.line.own(x), *rest)
    return _unsorted(h.__wrapped__) if hasattr(h, "lower") and hasattr(h, "__wrapped__") else h


def _changes_noise(order: Reordering, R: Any, arguments: tuple[Any, ...]) -> bool:
    if isinstance(R, Distribution):
        vectors = [x for x in jax.tree.leaves(R, varies) if not varies(x) or x.values.ndim > 1]
        return any(order.changes(x, COLUMNS) for x in vectors)
    if not callable(R):
        return order.changes(R, BOTH)
    R = R(*arguments)
    if is_named_covariance(R):
        return False
    return not is_concrete(R) or order.changes(np.asarray(R) if type(R) is list else R, BOTH)


def _names_the_parts(columns: tuple[Any, ...], readings: Geometry) -> bool:
    """Tell whether columns name all parts, or all but one, and so are checked by those names."""
    labels = readings.labels
    return sum(set(columns).isdisjoint(labels[part.span]) for part in readings.parts) < 2
