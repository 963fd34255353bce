"""A record (y, u), and its checks against a model."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxkf.backend import (
    cast,
    evolve,
    is_concrete,
    is_placed,
    is_staging,
    numpy_for,
    pytree,
    static,
    undivided,
    where_it_lies,
)
from jaxkf.base._inputs import as_floats, first_index
from jaxkf.base._status import PrecisionWarning, warn
from jaxkf.models._checks import input_count
from jaxkf.models._distributions import Distribution
from jaxkf.models._kinds import (
    TRANSITION_FIELDS,
    AnyModel,
    check_model,
    counts_no_outputs,
    dtype_for,
    known_input_count,
    output_count,
    per_step_lengths,
)
from jaxkf.models._manifolds import is_point
from jaxkf.models._named_inputs import NamedInputs, as_given, named_like
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._signatures import readings_of
from jaxkf.models._switching import leading_mode, modes_of, takes_inputs
from jaxkf.models._trees import is_named_record, name_of, named_leaves, own_arrays

_FOR_A_SLOW_SENSOR = "Give a slower sensor rows of NaN, as kf.merge_streams does."


@pytree
class Record:
    """Checked data. With a `length`, the rows from there on are padding."""

    y: Any
    u: Any  # An array (T, p), `NamedInputs` or None. `prepare` leaves only its columns.
    length: Any = None
    complete: bool = static(False)  # It is known that y has no gap, even if y is traced.
    intervals: Any = None  # For a continuous model: the time before each row. NaN if it is wrong.
    ending: Any = None  # And the `Clock` and the u of its last row.
    instant: Any = None  # And whether the step after each row takes no time.
    duration: Any = None  # Of all T steps, if the model says. NaN if the last is not defined.
    undefined: Any = None  # The `Undefined` outputs, whose entries in the model are stand-ins.
    anchor: Any = None  # Of readings on manifolds, as in a `Point`.
    named: bool = static(False)  # y was given as a pytree.
    rounded: bool = static(False)  # The user has been warned that y itself has lost digits.


def checked_record(model: AnyModel, data: Record, start: Any = None) -> Record:
    """Check y and u against the model and its modes, and give them the dtype of the run.

    Every verb calls it once, on the way in. `start` is an array in the dtype of any state.
    """
    check_model(model, timed=data.intervals is not None)
    dtype, leader = dtype_for(model, data.y, data.u, start), leading_mode(model)
    if is_named_record(data.y):
        data = _packed(leader, data, dtype)
    y = readings(data.y, None if counts_no_outputs(leader) else output_count(leader), dtype)
    rounded = _warn_of_lost_digits(data.y, y)
    u = inputs(leader, data.u, dtype, len(y))
    for mode in modes_of(model):
        if mode is not leader:
            _check_width(y, None if counts_no_outputs(mode) else output_count(mode))
            inputs(mode, u if takes_inputs(mode) else None, dtype, len(y))
        if isinstance(mode.R, Distribution) and is_concrete(y):
            mode.R._check(np.asarray(y))
        check_steps(mode, len(y))
    return evolve(data, y=y, u=u, rounded=rounded)


def _packed(model: Any, data: Record, dtype: np.dtype) -> Record:
    """Pack named readings as columns, in h's order. A sensor that is left out was not read."""
    if not hasattr(model, "h"):
        raise ValueError(
            f"y is a {type(data.y).__name__} of parts, but a linear model's readings are columns. "
            "Pass one array of shape (T, m), or use a NonlinearModel."
        )
    steps = step_count("y", data.y)
    geometry = readings_of(model, inputs(model, data.u, dtype, steps), dtype, named=True)
    if not geometry.is_named:
        raise ValueError("y has named parts, but h returns one array. Give both alike.")
    y, anchor = geometry.pack_known("y", data.y, dtype, (steps,))
    complete = data.complete and len(named_leaves(data.y, 2)[0]) == len(geometry.parts)
    return evolve(data, y=y, anchor=anchor, named=True, complete=complete)


def step_count(name: str, tree: Any, advice: str = _FOR_A_SLOW_SENSOR) -> int:
    """Count the rows of a record of named parts."""
    parts = named_leaves(tree, 2)[0]
    arrays = {k: own_arrays(x)[0][0] if is_point(x) else x for k, x in parts.items()}
    lengths = {key: next(iter(np.shape(x)), 0) for key, x in arrays.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(
            f"every part of {name} must have one row per step, but they have {lengths}. {advice}"
        )
    return next(iter(lengths.values()))


def may_hold_nan(array: Any) -> bool:
    return not is_concrete(array) or bool(where_it_lies(lambda x: (x != x).any(), array))


def left_on_device(data: Record) -> Record:
    """Keep placed arrays on their device, as a trace would read them into the program."""
    if not is_staging() or not (is_placed(data.y) or is_placed(data.u)):
        return data
    y, u = (jnp.copy(x) if is_placed(x) else x for x in (data.y, data.u))
    return evolve(data, y=y, u=u, complete=data.complete or not may_hold_nan(data.y))


def _warn_of_lost_digits(given: Any, y: Any) -> bool:
    narrowed = y.dtype.itemsize <= 4 and getattr(given, "dtype", None) != y.dtype
    if not narrowed or not is_concrete(y) or len(y) < 2:
        return False
    exact = as_floats("y", given, exact=True).reshape(y.shape)
    for column, (before, after) in enumerate(zip(exact.T, y.T, strict=True)):
        before, after = before[~np.isnan(before)], after[~np.isnan(before)]
        changes = np.abs(np.diff(before))
        if changes.any() and np.abs(after - before).mean() > 0.01 * np.median(changes[changes > 0]):
            warn(
                f"y loses digits that it needs in float32: column {column} is near "
                f"{np.abs(before).max():.3g}, but changes by about "
                f"{np.median(changes[changes > 0]):.3g}. "
                'Subtract an offset, or use float64: jax.config.update("jax_enable_x64", True).',
                PrecisionWarning,
            )
            return True
    return False


def as_rows(name: str, value: Any, dtype: np.dtype) -> Any:
    """Convert to shape (T, columns), in `dtype`. An array that was put on a device stays there."""
    if is_placed(value) and value.dtype.kind in "fiub" and value.ndim in (1, 2) and len(value):
        return where_it_lies(lambda x: undivided(x).astype(dtype).reshape(len(x), -1), value)
    array = undivided(cast(as_floats(name, value, dtype), dtype))
    if array.ndim not in (1, 2):
        hint = "For a batch of records, use jax.vmap." if array.ndim else f"Write [{name}]."
        if array.shape[2:] == (1,):
            hint = f"If each row is a column vector, pass {name}[:, :, 0]. {hint}"
        raise ValueError(f"{name} must have one row per step, but has shape {array.shape}. {hint}")
    if len(array) == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}. Pass at least one step.")
    return array[:, None] if array.ndim == 1 else array


def readings(y: Any, outputs: int | None, dtype: np.dtype) -> Any:
    y = as_rows("y", y, dtype)
    _check_width(y, outputs)
    reject_infinite_readings(y)
    return y


def _check_width(y: Any, outputs: int | None) -> None:
    if outputs not in (None, y.shape[1]):
        advice = "Give one column per output, with NaN where one was not measured."
        if len(y) == outputs:
            advice = "Transpose it: time is the first axis. A single step is written [[...]]."
        raise ValueError(
            f"y must have shape (T, {outputs}), as the model has {outputs} outputs, but has "
            f"{y.shape}. {advice}"
        )


def reject_infinite_readings(y: Any) -> None:
    if is_concrete(y) and where_it_lies(lambda y: (abs(y) == np.inf).any(), y):
        raise ValueError(
            f"y holds Inf at {first_index(np.isinf(y))}, in {y.dtype}. Mark a missing reading "
            "with NaN."
        )


def inputs(model: Any, u: Any, dtype: np.dtype, steps: int | None) -> Any:
    model = leading_mode(model)
    columns = None if isinstance(model, (NonlinearModel, ODEModel)) else input_count(model)
    known = known_input_count(model)
    if type(u) is int or hasattr(type(u), "outliers"):
        keyword = "steps" if type(u) is int else "method"
        raise ValueError(
            f"u must have one row per step, but is {u!r}. If that is the {keyword}, name it: "
            f"{keyword}=..."
        )
    if u is None:
        if known and not columns:
            raise ValueError(f"u is missing, but input_noise is for {known} inputs. Pass them.")
        if columns:
            raise ValueError(
                f"u is missing, but the model's B or D takes {columns} inputs. "
                f"Pass {columns} for each step, or leave B and D out."
            )
        return None
    if columns == 0:
        raise ValueError("u is given, but the model has neither B nor D. Add one, or leave u out.")
    if isinstance(u, NamedInputs) or is_named_record(u):
        if columns:
            raise ValueError(
                "u has named parts, but a linear model's B and D take columns. Pass one array or "
                "frame of shape (T, p), or use a NonlinearModel or an ODEModel."
            )
        return _named_inputs(u, dtype, steps)
    u = as_rows("u", u, dtype)
    wanted = (steps or len(u), known or u.shape[1])
    if u.shape != wanted:
        advice = "Give one row per step, even the last, and one column per input."
        if u.shape[::-1] == wanted:
            advice = "Transpose it: time is the first axis."
        raise ValueError(f"u must have shape {wanted}, but has {u.shape}. {advice}")
    reject_non_finite_inputs(u, excused=getattr(model, "D", None) is not None)
    return u


def _named_inputs(u: Any, dtype: np.dtype, steps: int | None) -> NamedInputs:
    if not isinstance(u, NamedInputs):
        advice = "Repeat a constant, as with np.full, or put it in params."
        u = NamedInputs.of(u, dtype, step_count("u", u, advice))
    u = named_like(u, as_rows("u", u.columns, dtype))
    if steps not in (None, len(u)):
        raise ValueError(
            f"every part of u must have {steps} rows, but they have {len(u)}. Give one row per "
            "step, even the last."
        )
    if is_concrete(u) and not np.isfinite(u.columns).all():
        for path, part in jax.tree.leaves_with_path(as_given(u)):
            if (bad := ~np.isfinite(part)).any():
                raise ValueError(
                    f"u[{name_of(path)!r}] holds NaN or Inf at {first_index(bad)}. Fill or "
                    "interpolate the inputs."
                )
    return u


def reject_non_finite_inputs(u: Any, excused: Any = False) -> None:
    """Refuse Inf in u, and NaN where it is not `excused`."""
    if not is_concrete((u, excused)) or where_it_lies(lambda u: (abs(u) < np.inf).all(), u):
        return
    if np.any(bad := np.isinf(u) | (np.isnan(u) > excused)):
        raise ValueError(
            f"u holds NaN or Inf at {first_index(bad)}. Fill or interpolate the inputs. One may be "
            "NaN only if B does not use it, and D only for readings that are missing."
        )


def check_steps(model: AnyModel, steps: int) -> None:
    for name, length in per_step_lengths(model).items():
        allowed = [steps, steps - 1] if name in TRANSITION_FIELDS else [steps]
        if length not in allowed:
            raise ValueError(
                f"{name} is a PerStep of {length} entries, but the record has {steps} steps. "
                f"Give it {' or '.join(map(str, allowed))}."
            )


def impossible_readings(model: AnyModel, y: Any) -> ArrayLike | None:
    """Flag in a mask like y the readings in rows that no mode can give, or return None for none."""
    noises = [mode.R for mode in modes_of(model)]
    if not all(isinstance(R, Distribution) for R in noises):
        return None
    masks = [R._impossible(numpy_for(y).asarray(y)) for R in noises]
    if len(known := [x for x in masks if x is not None]) < len(masks):
        return None
    mask = functools.reduce(operator.and_, (x.any(1, keepdims=True) for x in known), known[0])
    return None if is_concrete(mask) and not mask.any() else mask
