"""One step at a time: `initial_state`, `update` and `predict`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import as_floats, cast, working_dtype
from jaxkf._pytree import evolve
from jaxkf._status import warn_if_failed
from jaxkf._tracing import compiled, is_concrete, numpy_for
from jaxkf.inference import _digits as digits
from jaxkf.inference import _update
from jaxkf.inference._clock import check_clock, checked_gaps, moved
from jaxkf.inference._estimates import blank_failed, has_rows
from jaxkf.inference._filtering import FilterResult, blank_undefined
from jaxkf.inference._job import FilterState, Job, floats_of, prepare
from jaxkf.inference._memory import Clock
from jaxkf.inference._methods import KF, Method
from jaxkf.inference._prediction import predicted, unless_faulty, without_outputs
from jaxkf.inference._schedule import blamed, warn_of_instant_readings
from jaxkf.inference._tally import Tally, verdict
from jaxkf.inference._timeline import Timeline
from jaxkf.linalg import _arrays as xp
from jaxkf.models import _data as data
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._data import AnyModel, Continuous, Record
from jaxkf.models._discretize import discretize
from jaxkf.models._labels import step_labels
from jaxkf.models._linear import LinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._stamps import Kind, Stamps, checked_stamps, several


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
    data.check_model(model, timed=continuous)
    dtype = data.dtype_for(model)
    stepped: Any = discretize(without_outputs(model), np.zeros((), dtype)) if continuous else model
    y = np.full((1, data.output_count(model)), np.nan, dtype)
    functions = {} if isinstance(stepped, LinearModel) else {"f": None, "h": None, "params": None}
    state = _initial(Job(evolve(stepped, **functions), KF(), Record(y, None)))
    if not continuous:
        return state
    clock = Clock.unset(dtype) if times is None else Clock.at(_one_stamp(times), 0, dtype)
    room = np.zeros(data.known_input_count(model))  # For more inputs than every state can hold.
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
        y: Shape (m,), with NaN for what was not measured.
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
    record = Record(_row("y", y, dtype), held if sensor is model else None)
    if continuous:
        state, record = _at_reading(model, method, state, record, held, times)
    after, info = _updated(prepare(sensor, method, record, state))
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
        row = data.inputs(model, row, row.dtype, 1)
        memory = state._memory.as_dtype(row.dtype).holding(row[0], grow=True)
        state = evolve(state, _memory=memory)
    return evolve(_moved_to(times, model, method, state, row), _labels=labels)


def _check_model(model: Any, times: Any) -> bool:
    """Return whether it is continuous."""
    continuous = isinstance(model, Continuous)
    data.check_kind(model, timed=continuous or times is not None)
    if varying := data.per_step_lengths(model):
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
    stamps, dtype = _one_stamp(times), data.dtype_for(model, floats_of(state), row)
    gap = cast(checked_gaps("times", stamps, state), dtype)[0]
    u = None if row is None else row[0]
    return moved(model, method, state, Clock.at(stamps, 0, dtype), gap, u)


def _at_reading(
    model: Any, method: Any, state: FilterState, record: Record, held: Any, times: Any
) -> tuple[FilterState, Record]:
    """The state at the time of the reading, and the reading with the interval before it."""
    if held is not None:
        data.inputs(model, held, held.dtype, 1)
    elif isinstance(model, ODEModel) and (u := state._memory.concrete_input()) is not None:
        record = evolve(record, u=u[None])
    if times is not None:
        state = _moved_to(times, model, method, state, held)
    clock = state._clock
    unset = cast(clock.kind, np.int32) == Kind.NONE.value
    unread = cast(clock.unread, record.y.dtype)
    if is_concrete(unset) and unset:
        raise ValueError("times is missing, and the state has no time yet. Pass times=.")
    intervals = numpy_for((unset, unread)).where(unset, np.nan, unread)[None]
    warn_of_instant_readings(model, record.y, intervals)
    return state, evolve(record, intervals=intervals)


@compiled
def _initial(job: Job) -> FilterState:
    timeline = Timeline(job)
    return unless_faulty(
        timeline, timeline.state(job.method._start(timeline.step(timeline.first_row)), 0)
    )


@compiled
def _updated(job: Job) -> tuple[FilterState, FilterResult]:
    timeline = Timeline(job)
    row, method = timeline.first_row, timeline.method
    step = timeline.step(row)
    done = _update.update(method, step, method._start(step), row.y, timeline.observed(row), True)
    moving = step.system.transition  # Its f may need an input that is not known yet.
    following = moving.loaded_noise if moving.additive else done.filtered.cov
    done = digits.assessed(method, done, following, row.y, row.k)
    term, *judged = verdict(done, row)
    lost = done.filtered.diffuse is not None and digits.lost_given(
        done.filtered.diffuse.solution, xp.dense(done.rounding), None
    )
    status = Tally.empty(term.dtype).plus(term, *judged).status(timeline.convert.faults, lost)
    status = blamed(status, job.data)
    fields = jax.tree.map(lambda x: x[None], xp.dense(done.described(timeline.states)))
    fields = blank_failed(blank_undefined(fields, job.data), status)
    state = timeline.state(done.filtered, row.k)._unless(~has_rows(status))
    status = evolve(status, step=jnp.where(status.ok, -1, row.k).astype(jnp.int32))
    info: dict[str, Any] = {
        "log_likelihood": jnp.where(status.ok, term, -jnp.inf),
        "status": status,
        "state": state,
    }
    return state, FilterResult(**{name: x[0] for name, x in fields.items()}, **info)
