"""One step at a time: `initial_state`, `update` and `predict`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import as_floats, working_dtype
from jaxkf._status import warn_if_failed
from jaxkf.backend import cast, compiled, evolve, is_concrete, numpy_for, ops
from jaxkf.data._clock import Clock
from jaxkf.data._labels import step_labels
from jaxkf.data._record import Record, inputs
from jaxkf.data._stamps import Kind, Stamps, checked_stamps, several
from jaxkf.inference import _digits as digits
from jaxkf.inference._arguments import Arguments, prepare
from jaxkf.inference._estimates import blank_failed, has_rows, names_for
from jaxkf.inference._fields import Fields, blank_undefined
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._likelihood import LikelihoodSum, term_of
from jaxkf.inference._prediction import predicted, without_outputs
from jaxkf.inference._schedule import warn_of_instant_readings, with_time_fault
from jaxkf.inference._state import FilterState, floats_of
from jaxkf.inference._state_space import StateSpace
from jaxkf.inference._timing import check_clock, checked_gaps, moved
from jaxkf.inference._update import update_belief
from jaxkf.methods._functions import staged_model, with_density
from jaxkf.methods._kf import Linear
from jaxkf.methods._method import Method
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._discretize import discretize
from jaxkf.models._integration import dtype_of
from jaxkf.models._kinds import (
    AnyModel,
    Continuous,
    check_kind,
    check_model,
    dtype_for,
    known_input_count,
    output_count,
    per_step_lengths,
)
from jaxkf.models._linear import LinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._trees import is_named_record
from jaxkf.models._values import with_arrays


def initial_state(model: AnyModel, *, times: Any = None) -> FilterState:
    """The prior as a `FilterState`, ready for `update` on y[0].

    Args:
        model: With no `PerStep`.
        times: For a continuous model, the one time at which the prior holds. By default it is the
            first time that the state is given.

    Example:
        >>> kf.initial_state(kf.systems.random_walk(1, 1, prior=kf.Gaussian(3, 2))).cov.tolist()
        [[2.0]]
    """
    continuous = _check_model(model, times)
    check_model(model, timed=continuous)
    dtype = dtype_for(model)
    stepped: Any = discretize(without_outputs(model), np.zeros((), dtype)) if continuous else model
    y = np.full((1, output_count(model)), np.nan, dtype)
    data = Record(y, None)
    stepped, charts = staged_model(stepped, data, "", False)
    state = _initial(Arguments(with_density(stepped, data, 0, ""), Linear(), data, charts))
    if not continuous:
        return state
    clock = Clock.unset(dtype) if times is None else Clock.at(_one_stamp(times), 0, dtype)
    room = np.zeros(known_input_count(model))  # For more inputs than every state can hold.
    memory = state._memory.holding(room, grow=True).holding(room[:0])
    return evolve(state, _memory=memory, _clock=clock)


def update(
    model: AnyModel,
    state: FilterState,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    times: Any = None,
) -> tuple[FilterState, FilterResult]:
    """Use one reading:  p(x[k] | y[0] … y[k−1])  becomes  p(x[k] | y[0] … y[k]).

    Args:
        model: As it is at this step, with no `PerStep`. It may change from call to call.
        state: From `initial_state` or `predict`, or from `update` for a further reading.
        y: Shape (m,), with NaN for what was not measured. Or those named readings that were.
        u: Shape (p,), if the output depends on it. The state holds it, for a `forecast` or for a
            continuous model's next step.
        method: As for `filter`.
        times: For a continuous model, the one time of this reading. The state first moves there,
            with its last input held. By default, the reading is at the state's own time.

    Returns:
        The new state, and this step's row of a `FilterResult`, with no time axis.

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
    if isinstance(model, (LinearModel, ContinuousModel)) and model.D is None:
        # So u need not be known yet.
        unused = {"B": None, "input_noise": None} if continuous else {"B": None}
        sensor, dtype = evolve(model, **unused), working_dtype(model, floats_of(state), y)
    held = _row("u", u, dtype) if sensor is model or continuous else _row_if_any(u, dtype)
    record = Record(_reading(y, dtype), held if sensor is model else None)
    if continuous:
        state, record = _at_reading(model, method, state, record, held, times)
    after, info = _updated(prepare(sensor, method, record, state, needed="h"))
    memory = state._memory.as_dtype(floats_of(after).dtype).after_reading()
    memory = memory if held is None else memory.holding(held[0], grow=continuous)
    clock = state._clock and state._clock._replace(unread=np.zeros((), floats_of(after).dtype))
    after = evolve(after, _memory=memory, _clock=clock, _labels=labels)
    warn_if_failed(info.status)
    return after, evolve(info, state=after)


def predict(
    model: AnyModel,
    state: FilterState,
    u: Any = None,
    *,
    method: Method | None = None,
    times: Any = None,
) -> FilterState:
    """Move one step on with the input u[k], of shape (p,):  p(x[k] | …)  becomes  p(x[k+1] | …).

    The other arguments are those of `update`, which is also where a failure shows. A continuous
    model moves to the one time in `times`, with u held, or by default its last input.

    Example:
        >>> model = kf.LinearModel(F=2, B=1, H=1, Q=1, R=1, prior=kf.Gaussian(1, 1))
        >>> state = kf.predict(model, kf.initial_state(model), 0.5)
        >>> state.mean.tolist(), state.cov.tolist(), int(state.step)
        ([2.5], [[5.0]], 1)
    """
    continuous = _check_model(model, times)
    check_clock(model, state)
    labels = step_labels(None, u, state._labels)
    row = _row("u", u, working_dtype(model, floats_of(state), u))
    if not continuous:
        return evolve(predicted(model, method, state, row), _labels=labels)  # type: ignore[arg-type]
    if times is None:
        raise ValueError("times is missing. Pass times=, the time to predict for.")
    if row is not None:
        row = inputs(model, row, row.dtype, 1)
        memory = state._memory.as_dtype(row.dtype).holding(row[0], grow=True)
        state = evolve(state, _memory=memory)
    return evolve(_moved_to(times, model, method, state, row), _labels=labels)


def _check_model(model: Any, times: Any) -> bool:
    """Return whether it is continuous."""
    continuous = isinstance(model, Continuous)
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
    """A record of one row."""
    if not is_named_record(y, 1):
        return _row("y", y, dtype)
    return jax.tree.map(lambda x: x[None], with_arrays("y", y, dtype))


def _row_if_any(u: Any, dtype: Any) -> Any:
    """An input that the update does not need is not refused, whatever it is."""
    try:
        return _row("u", u, dtype)
    except ValueError:
        return None


def _one_stamp(times: Any) -> Stamps:
    stamps = checked_stamps("times", several(times))
    if len(stamps.values) != 1:
        raise ValueError(
            f"times must be one time here, but has {len(stamps.values)}. For a record, use filter."
        )
    return stamps


def _moved_to(times: Any, model: Any, method: Any, state: FilterState, row: Any) -> FilterState:
    stamps, dtype = _one_stamp(times), dtype_for(model, floats_of(state), row)
    gap = cast(checked_gaps("times", stamps, state), dtype)[0]
    u = None if row is None else row[0]
    return moved(model, method, state, Clock.at(stamps, 0, dtype), gap, u)


def _at_reading(
    model: Any, method: Any, state: FilterState, record: Record, held: Any, times: Any
) -> tuple[FilterState, Record]:
    """The state at the time of the reading, and the reading with the interval before it."""
    if held is not None:
        inputs(model, held, held.dtype, 1)
    elif isinstance(model, ODEModel) and (u := state._memory.concrete_input()) is not None:
        record = evolve(record, u=u[None])
    if times is not None:
        state = _moved_to(times, model, method, state, held)
    clock = state._clock
    unset = cast(clock.kind, np.int32) == Kind.NONE.value
    unread = cast(clock.unread, dtype_of(record.y))
    if is_concrete(unset) and unset:
        raise ValueError("times is missing, and the state has no time yet. Pass times=.")
    intervals = numpy_for((unset, unread)).where(unset, np.nan, unread)[None]
    warn_of_instant_readings(model, record.y, intervals)
    return state, evolve(record, intervals=intervals)


@compiled
def _initial(arguments: Arguments) -> FilterState:
    space = StateSpace.of(arguments)
    return space.state(space.first_belief(), 0)._unless(~space.is_sound)


@compiled
def _updated(arguments: Arguments) -> tuple[FilterState, FilterResult]:
    space, data = StateSpace.of(arguments), arguments.data
    step = space.step_at(0)
    done = update_belief(space.recursion, step, space.first_belief(), with_gain=True)
    moving = step.transition  # Its f may need an input that is not known yet.
    following = moving.added_noise if moving.additive else done.filtered.cov
    done = digits.assessed(space.recursion, step, done, following)

    term, diffuse = term_of(done, step), done.filtered.diffuse
    rounding = ops.dense(done.rounding)
    lost = diffuse is not None and digits.lost_given(diffuse.solution, rounding, None)
    status = LikelihoodSum.empty(data.y.dtype).plus(term).status(space.faults, lost)
    status = with_time_fault(status, data)

    rows = jax.tree.map(lambda x: x[None], ops.dense(Fields(*space.geometries)(done)))
    fields = jax.tree.map(lambda x: x[0], blank_failed(blank_undefined(rows, data), status))
    fields |= names_for(*space.geometries)
    state = space.state(done.filtered, step.k)._unless(~has_rows(status))
    status = evolve(status, step=jnp.where(status.ok, -1, step.k).astype(jnp.int32))
    log_likelihood = jnp.where(status.ok, term.value, -jnp.inf)
    return state, FilterResult(**fields, log_likelihood=log_likelihood, status=status, state=state)
