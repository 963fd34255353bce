"""One step at a time: `initial_state`, `update` and `predict`."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, compiled, evolve, is_concrete, numpy_for, ops
from jaxkf.base._inputs import as_floats, working_dtype
from jaxkf.base._status import blank_failed, first_fault, warn_if_failed
from jaxkf.base._types import Named, Numbers
from jaxkf.data._clock import Clock
from jaxkf.data._labels import check_step_readings, step_labels
from jaxkf.data._record import Record, checked_record, inputs
from jaxkf.data._stamps import StampKind, one_stamp
from jaxkf.engine._family import Arguments
from jaxkf.engine._fields import Fields, blank_undefined
from jaxkf.engine._filter import filter_of
from jaxkf.engine._likelihood import LikelihoodSum
from jaxkf.engine._staged_model import staged_model
from jaxkf.engine.gaussian import _digits as digits
from jaxkf.engine.switching import SWITCHING
from jaxkf.engine.switching._filter import Chain
from jaxkf.inference._estimates import names_for
from jaxkf.inference._filtering import FilterResult, result_for
from jaxkf.inference._memory import unpacked
from jaxkf.inference._state import FilterState, Time, floats_of, resumed, state_of
from jaxkf.inference.calls._prediction import predicted, without_outputs
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._schedule import warn_of_instant_readings, with_time_fault
from jaxkf.inference.calls._timing import check_clock, checked_gaps, moved
from jaxkf.methods._kf import KF
from jaxkf.methods._method import AnyMethod
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._discretize import discretize
from jaxkf.models._integration import dtype_of
from jaxkf.models._kinds import (
    AnyModel,
    check_kind,
    check_model,
    dtype_for,
    known_input_count,
    output_count,
    per_step_lengths,
)
from jaxkf.models._linear import LinearModel
from jaxkf.models._named_inputs import NamedInputs
from jaxkf.models._ode import ODEModel
from jaxkf.models._signatures import reads_fields
from jaxkf.models._switching import SwitchingModel, is_continuous, map_modes, modes_of
from jaxkf.models._trees import is_flat_namedtuple, is_named_record
from jaxkf.models._values import with_arrays


def initial_state(
    model: AnyModel, *, method: AnyMethod | None = None, times: Time | None = None
) -> FilterState:
    """Return the prior as a `FilterState`, ready for `update` on y[0].

    Args:
        model: With no `PerStep`.
        method: An `EnKF` draws its members here. The other methods all start alike.
        times: For a continuous model, the one time at which the prior holds. By default it is the
            first time that the state is given.

    Example:
        >>> kf.initial_state(kf.systems.random_walk(1, 1, prior=kf.Gaussian(3, 2))).cov.tolist()
        [[2.0]]
    """
    continuous = _check_model(model, times)
    check_model(model, timed=continuous)
    dtype = dtype_for(model)
    data = Record(np.full((1, output_count(model)), np.nan, dtype), None)
    own = None if isinstance(model, SwitchingModel) else method
    starter = own if isinstance(own, AnyMethod) else KF()

    def at_prior(mode: Any) -> Arguments:
        mode = discretize(without_outputs(mode), np.zeros((), dtype)) if continuous else mode
        mode, charts = staged_model(mode, data, "", False)
        return Arguments(*starter._for_prior(mode, data, charts), data, charts)

    first, *others = map(at_prior, modes_of(model))
    if isinstance(model, SwitchingModel):
        chain = Chain((first, *others), model.transition, model.probabilities)
        first = first._replace(recursion=chain, family=SWITCHING)
    state = _initial(first)
    if not continuous:
        return state
    clock = Clock.unset(dtype) if times is None else Clock.at(one_stamp(times), 0, dtype)
    room = np.zeros(known_input_count(model))  # For more inputs than every state can hold.
    memory = state._memory.holding(room, grow=True).holding(room[:0])
    return evolve(state, _memory=memory, _clock=clock)


def update(
    model: AnyModel,
    state: FilterState,
    y: Annotated[Numbers | Named, "m"],
    u: Annotated[Numbers | Named | None, "p"] = None,
    *,
    method: AnyMethod | None = None,
    times: Time | None = None,
) -> tuple[FilterState, FilterResult]:
    """Use one reading:  p(x[k] | y[0] … y[k−1])  becomes  p(x[k] | y[0] … y[k]).

    Args:
        model: As it is at this step, with no `PerStep`. It may change from call to call.
        state: From `initial_state` or `predict`, or from `update` for a further reading.
        y: Shape (m,), with NaN for what was not measured. Or those named readings that were.
        u: Shape (p,), or by name, if the output depends on it. The state holds it, for a
            `forecast` or for a continuous model's next step.
        method: As for `filter`.
        times: For a continuous model, the one time of this reading. The state first moves there,
            with its last input held. By default, the reading is at the state's own time.

    Returns:
        The new state, and this step's row of what `filter` returns, with no time axis. Its
        `status` is that of all the steps so far, and names the k of the first that failed.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> state, info = kf.update(model, kf.initial_state(model), 4.0)
        >>> state.mean.tolist(), info.innovation.tolist()
        ([2.0], [4.0])
    """
    continuous = _check_model(model, times)
    check_clock(model, state)
    labels = step_labels(y, u, state._labels)
    sensor, dtype = model, working_dtype(model, floats_of(state), y, u)
    if all(isinstance(x, (LinearModel, ContinuousModel)) and x.D is None for x in modes_of(model)):
        # So u need not be known yet.
        unused = {"B": None, "input_noise": None} if continuous else {"B": None}
        sensor = map_modes(lambda x: evolve(x, **unused), model)
        dtype = working_dtype(model, floats_of(state), y)
    held = _input(model, u, dtype) if sensor is model or continuous else _row_if_any(u, dtype)
    record = Record(_reading(y, dtype), held if sensor is model else None)
    if continuous:
        state, record = _at_reading(model, method, state, record, held, times)
    checked = checked_record(sensor, record, floats_of(state))
    arguments = prepare(sensor, method, checked, state, needed="h")
    check_step_readings(sensor, y, record.u, arguments.charts.readings.geometry)
    after, info = _updated(arguments)
    memory = state._memory.as_dtype(floats_of(after).dtype).after_reading()
    memory = memory if held is None else memory.holding(held[0], grow=continuous)
    clock = state._clock and state._clock._replace(unread=np.zeros((), floats_of(after).dtype))
    after = evolve(after, _memory=memory, _clock=clock, _labels=labels.naming(held))
    warn_if_failed(info.status)
    return after, evolve(info, state=after)


def predict(
    model: AnyModel,
    state: FilterState,
    u: Annotated[Numbers | Named | None, "p"] = None,
    *,
    method: AnyMethod | None = None,
    times: Time | None = None,
) -> FilterState:
    """Move one step on with the input u[k]:  p(x[k] | …)  becomes  p(x[k+1] | …).

    The arguments are those of `update`, which is also where a failure shows. A continuous model
    moves to the one time in `times`, with u held, or by default its last input.

    Example:
        >>> model = kf.LinearModel(F=2, B=1, H=1, Q=1, R=1, prior=kf.Gaussian(1, 1))
        >>> state = kf.predict(model, kf.initial_state(model), 0.5)
        >>> state.mean.tolist(), state.cov.tolist(), int(state.step)
        ([2.5], [[5.0]], 1)
    """
    continuous = _check_model(model, times)
    check_clock(model, state)
    row = _input(model, u, working_dtype(model, floats_of(state), u))
    labels = step_labels(None, u, state._labels).naming(row)
    if not continuous:
        return evolve(predicted(model, method, state, row), _labels=labels)
    if times is None:
        raise ValueError("times is missing. Pass times=, the time to predict for.")
    if row is not None:
        row = inputs(model, row, row.dtype, 1)
        memory = state._memory.as_dtype(row.dtype).holding(row[0], grow=True)
        state = evolve(state, _memory=memory)
    return evolve(_moved_to(times, model, method, state, row), _labels=labels)


def _check_model(model: Any, times: Any) -> bool:
    """Check the model for a single step, and tell whether it is continuous."""
    continuous = is_continuous(model)
    check_kind(model, timed=continuous or times is not None)
    if varying := per_step_lengths(model):
        raise ValueError(
            f"{', '.join(varying)} is a PerStep, but this call is for a single step. "
            "Pass a model with this step's values."
        )
    return continuous


def _row(name: str, value: Any, dtype: Any) -> Any:
    if value is None and name == "u":
        return None
    array = as_floats(name, value, dtype)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be one step's flat vector, but has shape {array.shape}. For a column, "
            f"pass jnp.array({name}).ravel(). For a record, use filter."
        )
    return array.reshape(1, -1)


def _reading(y: Any, dtype: Any) -> Any:
    """Make a record of one row from a reading."""
    if not is_named_record(y, 1):
        return _row("y", y, dtype)
    return jax.tree.map(lambda x: x[None], with_arrays("y", y, dtype))


def _input(model: Any, u: Any, dtype: Any) -> Any:
    """Make a record of one row from an input. A NamedTuple is a vector unless a field is read."""
    if is_named_record(u, 1):
        return NamedInputs.of(u, dtype)[None]
    if is_flat_namedtuple(u):
        named = NamedInputs.of(u, dtype)[None]
        if any(reads_fields(mode, named) for mode in modes_of(model)):
            return named
    return _row("u", u, dtype)


def _row_if_any(u: Any, dtype: Any) -> Any:
    """Return u as a row, or None if it is not one: an input that is not needed is not refused."""
    try:
        return _row("u", u, dtype)
    except ValueError:
        return None


def _moved_to(times: Any, model: Any, method: Any, state: FilterState, row: Any) -> FilterState:
    stamps, dtype = one_stamp(times), dtype_for(model, floats_of(state), row)
    gap = cast(checked_gaps("times", stamps, state), dtype)[0]
    u = None if row is None else row[0]
    return moved(model, method, state, Clock.at(stamps, 0, dtype), gap, u)


def _at_reading(
    model: Any, method: Any, state: FilterState, record: Record, held: Any, times: Any
) -> tuple[FilterState, Record]:
    """Move the state to the time of the reading, and give the record the interval before it."""
    has_ode = any(isinstance(x, ODEModel) for x in modes_of(model))
    if held is not None:
        inputs(model, held, held.dtype, 1)
    elif has_ode and (u := state._last_input()) is not None:
        record = evolve(record, u=u[None])
    if times is not None:
        state = _moved_to(times, model, method, state, held)
    clock = state._clock
    unset = cast(clock.kind, np.int32) == StampKind.NONE.value
    unread = cast(clock.unread, dtype_of(record.y))
    if is_concrete(unset) and unset:
        raise ValueError("times is missing, and the state has no time yet. Pass times=.")
    intervals = numpy_for((unset, unread)).where(unset, np.nan, unread)[None]
    warn_of_instant_readings(model, record.y, intervals)
    return state, evolve(record, intervals=intervals)


@compiled
def _initial(arguments: Arguments) -> FilterState:
    estimator = filter_of(arguments)
    state = state_of(estimator, estimator.first_belief(), 0)
    return state._judged(first_fault(estimator.faults), None)


@compiled
def _updated(arguments: Arguments) -> tuple[FilterState, FilterResult]:
    estimator, data = filter_of(arguments), arguments.data
    row = estimator.row_at(0)
    done, term = estimator.updated(row, estimator.first_belief(), with_gain=True)
    lost: Any = False
    if (diffuse := done.filtered.diffuse) is not None:
        lost = digits.lost_given(diffuse.solution, ops.dense(done.rounding), None)
    status = LikelihoodSum.empty(data.y.dtype).plus(term).status(estimator.faults, lost)
    status = with_time_fault(status, data)
    state = state_of(estimator, done.filtered, row.k)._judged(status, arguments.start)
    value, status = resumed(arguments.start, jnp.where(status.ok, term.value, -jnp.inf), status)

    keep = Fields(*estimator.geometries, arguments.family.fields)
    rows = jax.tree.map(lambda x: x[None], ops.dense(keep(done)))
    fields = jax.tree.map(lambda x: x[0], blank_failed(blank_undefined(rows, data), status))
    fields |= names_for(*estimator.geometries)
    fields |= {"log_likelihood": value, "status": unpacked(state._failure), "state": state}
    return state, result_for(arguments.family, **fields)
