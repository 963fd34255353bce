"""Run a continuous model on time stamps, from a state that remembers its time.

Such a state stays at the last reading. The next call brings it to its own first stamp, with the
last input held, so no interval is needed before it is known.
"""

from typing import Any

import numpy as np

from jaxkf.backend import cast, evolve, is_concrete, numpy_for
from jaxkf.base._inputs import working_dtype
from jaxkf.data._clock import Clock
from jaxkf.data._record import Record, checked_record
from jaxkf.data._stamps import StampKind, Stamps, checked_stamps, warn_of_coarse
from jaxkf.inference._state import FilterState, check_state, floats_of
from jaxkf.inference.calls._prediction import predicted, without_outputs
from jaxkf.inference.calls._schedule import warn_of_instant_readings
from jaxkf.models._checks import input_count
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._discretize import discretize, in_dtype
from jaxkf.models._kinds import AnyModel, Continuous, check_kind
from jaxkf.models._switching import is_continuous, leading_mode, map_modes, modes_of


def check_clock(model: AnyModel, state: Any) -> None:
    """Check the state, and that it has a clock just if its model is continuous."""
    check_state(state, model)
    if is_continuous(model) and state._clock is None:
        raise ValueError(
            "the state to start from has no time, as it comes from a model that moves in steps. "
            "Use a state from a run with times=, from kf.initial_state of this model, or one that "
            "you make with times=."
        )
    if not is_continuous(model) and state._clock is not None:
        kind = type(modes_of(model)[0]).__name__
        raise ValueError(
            f"the state to start from is at a time, but a {kind} has no clock. "
            "Pass the continuous model itself, with times=."
        )


def timed_record(
    model: Any, method: Any, data: Record, times: Any, start: Any = None
) -> tuple[Record, Any]:
    """Check the record. With `times`, give it its intervals, and move `start` to its first row."""
    if times is None:
        return checked_record(model, data, floats_of(start)), start
    check_kind(model, timed=True)
    if start is not None:
        check_clock(model, start)
    data = checked_record(model, evolve(data, intervals=()), floats_of(start))
    stamps, dtype = checked_stamps("times", times), data.y.dtype
    if len(stamps.values) != len(data.y):
        raise ValueError(
            f"times has {len(stamps.values)} entries, but the record has {len(data.y)} rows. Give "
            "the time of each row."
        )
    intervals = cast(checked_gaps("times", stamps, start), dtype)
    if start is not None:
        first_u = None if data.u is None else data.u[0]
        start = moved(model, method, start, Clock.at(stamps, 0, dtype), intervals[0], first_u)
        unread = cast(start._clock.unread, dtype)
        intervals = numpy_for((unread, intervals)).concatenate([unread[None], intervals[1:]])
    warn_of_instant_readings(model, data.y, intervals)
    ending = Clock.at(stamps, -1, dtype), None if data.u is None else data.u[-1]
    return evolve(data, intervals=intervals, ending=ending), start


def checked_gaps(name: str, stamps: Stamps, state: FilterState | None = None) -> Any:
    """Return the time before each stamp, the first since `state`. Under a trace, NaN if wrong."""
    steps, earlier = stamps.steps(), (0.0, 0)
    if state is None:
        first = np.zeros((), steps.dtype)
    else:
        first = _since(state._clock, stamps)
        rows = cast(state.step, np.int32) + cast(state._memory.updated, np.int32)
        earlier = cast(state._memory.elapsed, working_dtype()), rows - 1
    xp = numpy_for((first, steps))
    gaps = xp.concatenate([xp.asarray(first)[None], xp.asarray(steps)])
    coarse = stamps.is_coarse(steps if state is None else gaps, earlier)
    if is_concrete((stamps.values, coarse)):
        if coarse:
            warn_of_coarse(name, stamps)
        coarse = False
    if not is_concrete(stamps.values):
        coarse = coarse | ~xp.isfinite(stamps.values)
    xp = numpy_for((gaps, coarse))
    return xp.where((gaps >= 0) & (gaps < np.inf) & xp.logical_not(coarse), gaps, np.nan)


def _since(clock: Any, stamps: Stamps) -> Any:
    kind = StampKind(int(clock.kind)) if is_concrete(clock.kind) else StampKind.NONE
    if kind not in (StampKind.NONE, stamps.kind):
        raise ValueError(
            f"times are {stamps.kind}, but the state's clock is in {kind}. Keep to one clock; "
            "tz_localize gives naive dates a zone."
        )
    gap = clock.until(Clock.at(stamps, 0, clock.unread.dtype))
    if is_concrete(gap) and gap < 0:
        raise ValueError(
            f"times starts at {stamps.values[0]}, before the state's time, {clock.stamp()}. Pass "
            "only what comes later. For a late reading, start again from an earlier state."
        )
    return gap


def moved(
    model: Any, method: Any, state: FilterState, clock: Clock, gap: Any, next_u: Any
) -> FilterState:
    """Move the state to `clock`, which is `gap` later. `next_u` shows the number of inputs."""
    u, known = _held_input(leading_mode(model), state, next_u)
    if is_concrete((known, gap)) and not known and gap > 0:
        raise ValueError(
            "the input since the state's time is not known, or not by these names and shapes. Give "
            "such a u to the update before, or move the state here first, with "
            "kf.predict(model, state, u, times=...)."
        )
    xp = numpy_for((known, gap))
    wrong = xp.isnan(gap) | (xp.logical_not(known) & (gap > 0))
    interval = numpy_for(gap).where(gap >= 0, gap, 0)
    step = map_modes(lambda x: discretize(in_dtype(without_outputs(x), gap.dtype), interval), model)
    later = predicted(step, method, state, None if u is None else u[None], gap)._unless(wrong)
    before, dtype = state._memory, floats_of(later).dtype
    k = state.step + cast(before.updated, state.step.dtype)
    memory = later._memory.holding_as(before)
    unread = cast(state._clock.unread, dtype) + cast(gap, dtype)
    return evolve(later, step=k, _memory=memory, _clock=clock._replace(unread=unread))


def _held_input(model: Continuous, state: FilterState, next_u: Any) -> tuple[Any, Any]:
    """Return the input since the state's time, and whether it is known."""
    memory = state._memory
    if isinstance(model, ContinuousModel):
        count = input_count(model)
        u, known = memory.held(np.zeros(count, memory.numbers.dtype) if count else None)
        return u, known | (model.B is None)
    if next_u is not None:
        return memory.held(next_u)
    u = state._last_input()
    return u, u is not None or memory.input_count == 0


def at_last_row(state: FilterState, clock: Clock, u: Any) -> FilterState:
    """Turn a run's state, whose last step took no time, into that of its last reading."""
    memory = state._memory.after_reading()
    memory = memory if u is None else memory.holding(u, grow=True)
    return evolve(state, step=state.step - 1, _memory=memory, _clock=clock)
