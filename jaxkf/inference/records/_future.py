"""The rows that follow each record, for a forecast."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxkf.backend import cast, evolve, numpy_for
from jaxkf.base._inputs import checked_count
from jaxkf.base._status import in_record
from jaxkf.data._clock import Clock
from jaxkf.data._labels import Labels, checked_labels, forecast_index
from jaxkf.data._record import checked_record
from jaxkf.data._stamps import checked_stamps, read_stamps
from jaxkf.engine._family import Arguments
from jaxkf.inference._state import FilterState, floats_of
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._record import unread_record
from jaxkf.inference.calls._timing import checked_gaps, moved
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences, padded_parts
from jaxkf.models._geometry import Geometry


def unread_records(model: Any, states: FilterState, u: Any, steps: Any, times: Any) -> Sequences:
    """Make a record of gaps for each state, as long as `steps`, `times`, u or the model say."""
    count, dtype = len(states.step), floats_of(states).dtype
    for name, value in (("u", u), ("times", times)):
        _require_one_for_each(name, value, count)
    if np.ndim(steps):
        if len(steps) != count:
            raise ValueError(f"steps has {len(steps)} entries. Give one number, or {count}.")
        lengths = [checked_count(f"steps[{i}]", n) for i, n in enumerate(steps)]
    elif steps is None and times is not None:
        lengths = [len(read_stamps(f"times[{i}]", x).values) for i, x in enumerate(times)]
    elif steps is None and u is not None:
        lengths = padded_parts("u", u, dtype)[1]
    elif steps is None:
        lengths = [len(unread_record(model, None, None, None).y)] * count
    else:
        lengths = [checked_count("steps", steps)] * count
    return Sequences([np.full(n, np.nan, dtype) for n in lengths], u, times=times)


def _require_one_for_each(name: str, value: Any, count: int) -> None:
    for part in jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Sequence)):
        if isinstance(part, Sequence):
            is_nested = not any(map(np.isscalar, part))
        else:
            is_nested = np.ndim(part) > 1 and not hasattr(part, "iloc")
        if not is_nested or len(part) != count:
            raise ValueError(
                f"{name} must be a list with the future {name} of each of the {count} records, but "
                f"is {part!r:.60}. If they all have the same, write {name}=[{name}] * {count}."
            )


def first_moves(states: FilterState, times: Any) -> tuple[Clock, Any] | None:
    """Stack each record's first future time, and how long after its state that is."""
    if times is None:
        return None
    dtype, moves = floats_of(states).dtype, []
    for i, own in enumerate(times):
        with in_record(i):
            stamps = checked_stamps("times", own)
            gap = checked_gaps("times", stamps, rows_at(states, i))[0]
        moves.append((Clock.at(stamps, 0, dtype), cast(gap, dtype)))
    return jax.tree.map(lambda *parts: numpy_for(parts).stack(parts), *moves)


def future_labels(
    model: Any, future: Sequences, u: Any, earlier: Sequence[Labels]
) -> tuple[Labels, ...]:
    """Return the labels of each record's forecast, which carry on from its `earlier` ones."""
    found, checked = [], Geometry.vector(1)  # The filter has checked the order of the readings.
    for i, (before, steps) in enumerate(zip(earlier, future.lengths.tolist(), strict=True)):
        inputs = u[i] if isinstance(u, Sequence) else None
        with in_record(i):
            labels = checked_labels(model, None, inputs, future._labels[i].times, before, checked)
        found.append(labels._replace(index=forecast_index(labels, before, steps)))
    return tuple(found)


def arguments_ahead(
    model: Any, method: Any, member: Sequences, start: FilterState, move: Any
) -> Arguments:
    """Prepare the forecast of one record, whose `move` is its row of `first_moves`."""
    data = unread_record(model, member.u, len(member.y), None, start)
    data = evolve(data, length=member.lengths, intervals=member._intervals)
    data = checked_record(model, data, floats_of(start))
    if move is not None:
        clock, gap = move
        start = moved(model, method, start, clock, gap, None if data.u is None else data.u[0])
        data = evolve(data, intervals=data.intervals.at[0].set(start._clock.unread))
    return prepare(model, method, data, start)
