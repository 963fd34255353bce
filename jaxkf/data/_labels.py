"""Rows and columns are matched by position. Where their labels speak against that, warn."""

from typing import Any, NamedTuple

import numpy as np

from jaxkf.backend import is_concrete
from jaxkf.base._status import warn
from jaxkf.base._tables import LabelWarning, as_table, column_names, index_of, is_pandas
from jaxkf.data import _calendar as calendar
from jaxkf.data._empty_rows import without_empty_rows
from jaxkf.data._reading_order import check_reading_order
from jaxkf.data._stamps import StampKind, read_stamps
from jaxkf.models._geometry import Geometry
from jaxkf.models._integration import Integrator
from jaxkf.models._kinds import TRANSITION_FIELDS, per_step_lengths
from jaxkf.models._named_inputs import input_geometry
from jaxkf.models._switching import modes_of
from jaxkf.models._trees import is_named_record, named_leaves
from jaxkf.models._values import labels_of

_REMEMBERED_ROWS = 64  # Enough to tell one calendar from another.
_BY_POSITION = "If position is what you mean, pass plain arrays, as from to_numpy()."


class Labels(NamedTuple):
    """What a run knows of its data's labels. They ride beside a pytree, and never enter a trace."""

    index: Any = None  # Of the rows.
    outputs: tuple[Any, ...] | None = None
    inputs: tuple[Any, ...] | None = None
    recent: Any = None  # The index up to the last row, across pieces.
    times: Any = None  # As they were passed, if concrete.
    even: bool = True  # The model takes equal steps, so the index says which row comes next.
    dropped: int = 0  # The number of empty rows that were cut from the end.
    named_inputs: Geometry | None = None  # Of the last u that had names, which a state may hold.

    def naming(self, u: Any) -> "Labels":
        return self._replace(named_inputs=input_geometry(u) or self.named_inputs)


def checked_labels(
    model: Any,
    y: Any,
    u: Any,
    times: Any = None,
    earlier: Labels | None = None,
    readings: Geometry | None = None,
) -> Labels:
    """Check and return a record's labels. It may follow an `earlier` piece. A forecast has no y."""
    whole_index = index_of(y)
    model, y, u, times = without_empty_rows(model, y, u, times)[:4]
    is_plain = y is not None and not is_named_record(y)
    earlier, y, indexed_u = earlier or Labels(), with_index("y", y), with_index("u", u)
    labels = record_labels("y", y, indexed_u, times, earlier).naming(u)
    check_readings(model, u, (column_names(y) or ()) if is_plain else None, readings)
    indexes = {"y": index_of(y), "u": index_of(indexed_u)}
    check_against_model(model, *_leading(indexes), labels.outputs, timed=times is not None)
    name, index = _leading(indexes | _entry_indexes(model))
    even = times is None and not has_uneven_steps(model)
    if times is None:
        _check_sequel(name, index, earlier, even)
    labels = labels._replace(recent=recent_rows(earlier.recent, labels.index), even=even)
    return labels if whole_index is None else labels._replace(index=whole_index)


def with_index(name: str, data: Any) -> Any:
    """Turn named parts into a frame of no columns, if any has an index."""
    if not is_named_record(data):
        return data
    tables = {f"{name}[{key!r}]": x for key, x in named_leaves(data, 2)[0].items() if is_pandas(x)}
    check_indexes({label: x.index for label, x in tables.items()})
    return next((x.index.to_frame().iloc[:, :0] for x in tables.values()), np.empty(0))


def check_readings(
    model: Any, u: Any, columns: tuple[Any, ...] | None, readings: Geometry | None = None
) -> None:
    """Check y's columns and R against h's names. The arguments are `check_reading_order`'s."""
    readings = check_reading_order(model, u, columns, readings)
    if columns and readings is not None and readings.is_named:
        _checked_columns("y", columns, tuple(readings.labels), strict=False)


def check_step_readings(model: Any, y: Any, u: Any, readings: Geometry) -> None:
    """Do as `check_readings` for one step's y, which may be a row of a frame."""
    columns = () if index_of(y) is None else tuple(y.index)
    check_readings(model, u, None if is_named_record(y, 1) else columns, readings)


def record_labels(
    name: str, y: Any, u: Any, times: Any, earlier: Labels, strict: bool = True
) -> Labels:
    """Check y, u and times against each other, and their columns against the earlier ones."""
    _, y, u, times = without_empty_rows(None, y, u, times)[:4]
    u = with_index("u", u)
    indexes = {name: index_of(y), "u": index_of(u)}
    check_indexes(indexes | {"times": index_of(times)})
    times = times if is_concrete(times) else None
    if times is not None:
        _check_against_times(*_leading(indexes), times)
    outputs = _checked_columns(name, column_names(y), earlier.outputs, strict)
    inputs = _checked_columns("u", column_names(u) or None, earlier.inputs, strict)
    return Labels(index_of(u if y is None else y), outputs, inputs, times=times)


def check_against_model(model: Any, name: str, index: Any, outputs: Any, timed: bool) -> None:
    """Check a record's labels against the model's `PerStep` entries, and against its steps."""
    for mode in modes_of(model):
        check_indexes({name: index} | _entry_indexes(mode))
        for field in sorted(per_step_lengths(mode).keys() & {"R", "observation_offset"}):
            _checked_columns(field, labels_of(getattr(mode, field))[1], outputs, strict=False)
    if not timed:
        _check_spacing(name, index, even=not has_uneven_steps(model))


def step_labels(y: Any, u: Any, earlier: Labels | None) -> Labels:
    """Check the labels of an online step, whose y and u may be rows of a frame, of any sensor."""
    earlier, names = earlier or Labels(), []
    for name, row, known in (("y", y, earlier.outputs), ("u", u, earlier.inputs)):
        given = None if index_of(row) is None else tuple(row.index)
        same_sensor = set(given or ()) == set(known or ())
        names.append(_checked_columns(name, given, known) if same_sensor else given or known)
    return Labels(outputs=names[0], inputs=names[1], named_inputs=earlier.named_inputs)


def _entry_indexes(model: Any) -> dict[str, Any]:
    modes = modes_of(model)
    return {name: labels_of(getattr(x, name))[0] for x in modes for name in per_step_lengths(x)}


def _leading(indexes: dict[str, Any]) -> tuple[str, Any]:
    """Return the first index of all T rows that says anything, with its name."""
    full = [(k, x) for k, x in indexes.items() if x is not None and k not in TRANSITION_FIELDS]
    return next((x for x in full if not _is_default(x[1])), full[0] if full else ("", None))


def check_indexes(indexes: dict[str, Any]) -> None:
    """Check that the indexes which are not None label the same rows."""
    source, index = _leading(indexes)
    for name, other in indexes.items():
        if index is None or other is None:
            continue
        # A transition with T − 1 entries may be labelled by the rows that it leaves or reaches.
        candidates = [index] if len(other) == len(index) else [index[:-1], index[1:]]
        rows = [_first_difference(x, other) for x in candidates if len(x) == len(other)]
        if rows and None not in rows:
            warn(
                f"the index of {name} differs from that of {source}: row {rows[0]} is "
                f"{other[rows[0]]} for {candidates[0][rows[0]]}. Rows are matched by position, so "
                f"align them first, as with reindex. {_BY_POSITION}",
                LabelWarning,
            )


def _checked_columns(name: str, given: Any, known: Any, strict: bool = True) -> Any:
    """Return the names that the columns go by from here on. Unless `strict`, all may be new."""
    if given is None or known is None:
        return given or known
    strict &= tuple(range(len(given))) not in (given, known)  # pandas' default names are none.
    displaced = any(x in known and x not in known[i : i + 1] for i, x in enumerate(given))
    if given != known and (strict or displaced):
        warn(
            f"{name} has the columns {list(given)!r:.200}, but the data so far have "
            f"{list(known)!r:.200}. Columns are matched by position, so give them in the same "
            f"order. {_BY_POSITION}",
            LabelWarning,
        )
    return given


def forecast_index(labels: Labels, earlier: Labels | None, steps: int) -> Any:
    """Return the index of u, or else the labels that follow the earlier ones. None if times say."""
    if labels.times is not None:
        return None
    own, known = labels.index, earlier is not None and earlier.even and labels.even
    ahead = calendar.following(earlier.recent, steps) if earlier and known else None
    if own is None or (_is_default(own) and calendar.as_times(ahead) is not None):
        return ahead
    return own


def has_uneven_steps(model: Any) -> bool:
    integrated = [x for x in modes_of(model) if isinstance(getattr(x, "f", None), Integrator)]
    tabled = any(x.f.intervals(x.params).ndim for x in integrated)
    return tabled or not per_step_lengths(model).keys().isdisjoint(TRANSITION_FIELDS)


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _first_difference(index: Any, other: Any) -> int | None:
    """Find the first row that differs. pandas' default index counts only beside integers."""
    if index is other:
        return None
    integers = {index.dtype.kind, other.dtype.kind} <= set("iu")
    if not integers and (_is_default(index) or _is_default(other)):
        return None
    dates = [calendar.as_times(x) for x in (index, other)]
    if all(x is not None for x in dates):
        periods = all(hasattr(x, "start_time") for x in dates)  # Beside dates, one is its start.
        index, other = dates if periods else [getattr(x, "start_time", x) for x in dates]
    if index.nlevels != other.nlevels:
        return 0
    try:
        if index.equals(other):
            return None
        same = np.asarray(index == other, bool)
    except (TypeError, ValueError, AttributeError):  # They are not even of one kind.
        return 0
    return None if same.all() else int(np.argmin(same))


def _check_against_times(source: str, index: Any, times: Any) -> None:
    if (own := calendar.as_times(index)) is None or times is index:
        return
    given = times_as_index(times)
    if calendar.as_times(given) is None or given.dtype.kind != own.dtype.kind:
        return
    is_zoned = getattr(own, "tz", None) is not None
    if is_zoned and getattr(given, "tz", None) is None:
        own = own.tz_convert(None)  # NumPy's dates have no zone, so pandas gives them in UTC.
    elif not is_zoned and calendar.is_text(index) and given.dtype.kind == "M":
        given = calendar.as_times(given).tz_localize(None)  # Text may leave its zone unsaid.
    check_indexes({source: own, "times": given})


def times_as_index(times: Any) -> Any:
    import pandas

    if isinstance(times, (pandas.Index, pandas.Series)):
        return pandas.Index(times)
    stamps = read_stamps("times", times)
    index = pandas.Index(stamps.values)
    if stamps.kind != StampKind.ZONED_DATES:
        return index
    table = as_table(times)
    zone = getattr(times[0], "tzinfo", "UTC") if table is None else table.dtype.time_zone
    return index.tz_localize("UTC").tz_convert(zone)


def _check_spacing(name: str, index: Any, even: bool) -> None:
    """Warn of unsorted or uneven times. Text with two meanings is at fault only if both are."""
    if not (meanings := calendar.possible_times(index)):
        return
    parse = "Parse its text with pandas.to_datetime. " if calendar.is_text(index) else ""
    if not (rising := list(filter(calendar.rises, meanings))):
        warn(
            f"the index of {name} is not in order of time, but the rows are read as steps forward. "
            f"{parse}Call sort_index() on the data first, and drop rows with no time.",
            LabelWarning,
        )
    elif even and not any(map(calendar.is_even, rising)):
        warn(
            f"the index of {name} is not evenly spaced, but the model takes one equal step a row. "
            f"{parse}Put the missing rows in as NaN with asfreq or resample, or pass a continuous "
            f"model with the index as times=. {_BY_POSITION}",
            LabelWarning,
        )


def _check_sequel(name: str, index: Any, earlier: Labels, even: bool) -> None:
    if _direction(earlier.recent) > 0 > _direction(index):
        warn(
            f"the index of {name} falls, but that of the earlier rows rises, and all rows are read "
            f"as steps forward. Call sort_index() on it first. {_BY_POSITION}",
            LabelWarning,
        )
    before, times = calendar.as_times(earlier.recent), calendar.as_times(index)
    if before is None or times is None or not (calendar.rises(before) and calendar.rises(times)):
        return
    joined = _joined(before, times)
    follows = joined is not None and calendar.rises(joined)
    if follows and even and earlier.even and calendar.is_even(before):
        follows = calendar.carries_on(before, joined)
    if not follows:
        warn(
            f"{name} starts at {times[0]} and does not carry on from the earlier rows, which end "
            f"at {before[-1]}. Yet it is read as the very next steps. Drop rows that repeat, and "
            f"put missing ones in as NaN. {_BY_POSITION}",
            LabelWarning,
        )


def _direction(index: Any) -> int:
    """Return 1 for integers that rise, such as years, and −1 for those that fall. Else 0."""
    if index is None or index.dtype.kind not in "iu":
        return 0
    return int(index.is_monotonic_increasing) - int(index.is_monotonic_decreasing)


def _joined(before: Any, after: Any) -> Any:
    """Append one index to another. Return None if they are on different clocks."""
    if getattr(before, "tz", None) is not None and getattr(after, "tz", None) is not None:
        after = after.tz_convert(before.tz)
    try:
        joined = before.append(after)
    except (TypeError, ValueError):  # Periods of two lengths, or dates that no one unit holds.
        return None
    return None if joined.dtype == object else joined


def recent_rows(before: Any, index: Any) -> Any:
    if index is None:
        return None
    times, before = calendar.as_times(index), calendar.as_times(before)
    index = index if times is None else times
    if times is not None and before is not None and len(times) < _REMEMBERED_ROWS:
        joined = _joined(before, times)
        if joined is not None and calendar.rises(joined) and calendar.is_even(joined):
            index = joined if times.freq is None or joined.freq is not None else times
    return index[-_REMEMBERED_ROWS:]
