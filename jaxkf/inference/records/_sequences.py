"""Many independent records, held as padded arrays."""

# mypy: disable-error-code="assignment"
import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import (
    assign,
    cast,
    evolve,
    is_concrete,
    numpy_for,
    pytree,
    static,
    to_jax,
    where_it_lies,
)
from jaxkf.base._inputs import checked_budget, checked_devices, common_dtype, working_dtype
from jaxkf.base._status import in_record
from jaxkf.base._types import Given, Inputs, Numbers, PyTree, Readings, Times
from jaxkf.data._clock import Clock
from jaxkf.data._empty_rows import without_empty_rows
from jaxkf.data._labels import Labels, check_against_model, record_labels, with_index
from jaxkf.data._record import (
    Record,
    as_rows,
    checked_record,
    may_hold_nan,
    reject_infinite_readings,
    reject_non_finite_inputs,
    step_count,
)
from jaxkf.data._stamps import checked_stamps
from jaxkf.inference.calls._schedule import warn_of_instant_readings
from jaxkf.inference.calls._timing import checked_gaps
from jaxkf.inference.records._rows import checked_rows, reject_missing, rows_at
from jaxkf.models._geometry import Geometry
from jaxkf.models._named import with_plain_cov
from jaxkf.models._trees import is_named_record, named_leaves
from jaxkf.models._values import Gaussian, with_arrays


@pytree
class Sequences:
    """Independent records of any lengths, to pass as `y` to `filter`, `fit` and their kin.

    Their log-likelihoods add. They are stored padded to the longest, and the padding is skipped.
    `len` counts them.

    Args:
        y: A list of records, each of shape (Tᵢ, m) or (Tᵢ,), or one array with a leading axis.
            A record may be a pytree of named readings.
        u: Their inputs, likewise, which may also have names.
        priors: A `Gaussian` for each, in place of the model's prior.
        times: For a continuous model, the times of each record, as for `filter`.
        covariates: What is known of each record, such as a patient's weight: a frame, or any
            pytree whose arrays have one row for each record. Integers and bools stay so.
        devices: Where to filter the records, as for `sweep`.
        memory_budget: The bytes that each device may use, as for `sweep`.

    Example:
        >>> records = kf.Sequences([[0.1, 0.3, 0.2], [1.0, 1.2]])
        >>> records.y.shape, records.lengths.tolist()
        ((2, 3, 1), [3, 2])
    """

    y: Given[Sequence[Readings] | Annotated[Readings, "N T m"]]
    u: Given[Sequence[Inputs] | Annotated[Inputs, "N T p"] | None] = None
    priors: Given[Sequence[Gaussian] | None] = None
    lengths: Annotated[jax.Array, "N"] = dataclasses.field(init=False, default=None)
    _complete: bool = dataclasses.field(init=False, default=False, metadata={"static": True})
    _: dataclasses.KW_ONLY
    times: dataclasses.InitVar[Sequence[Times] | Annotated[Numbers, "N T"] | None] = None
    _intervals: Any = dataclasses.field(init=False, default=None)  # Padded with zeros.
    devices: Given[Sequence[jax.Device] | None] = static(None)
    memory_budget: float | None = static(None)
    _anchor: Any = dataclasses.field(init=False, default=None)
    _readings: Any = dataclasses.field(init=False, default=None, metadata={"static": True})
    covariates: Given[Annotated[PyTree, "N ..."] | None] = None
    _groups: Any = dataclasses.field(init=False, default=None, metadata={"static": True})
    _is_cut: bool = dataclasses.field(init=False, default=False, metadata={"static": True})
    _clocks: Any = dataclasses.field(init=False, default=None)  # The `Clock` of each last row.
    _labels = tuple[Labels, ...]()  # Of each record. They are not part of the pytree.

    def __post_init__(self, times: Any) -> None:
        assign(self, devices=checked_devices(self.devices))
        assign(self, memory_budget=checked_budget(self.memory_budget))
        dtype = common_dtype([self.y, self.u])
        y, lengths = padded_parts("y", self.y, working_dtype(self.y, self.u))
        if is_named_record(y, 3) or isinstance(y, tuple):
            readings, lead = Geometry.of(y, 2), (len(lengths), max(lengths))
            y, anchor = to_jax(readings.pack_known("y", y, working_dtype(y), lead))
            assign(self, _readings=readings, _anchor=anchor)
        u, priors = None, self.priors
        if self.u is not None:
            u, input_lengths = padded_parts("u", self.u, y.dtype, "edge")
            require_lengths("u", input_lengths, lengths)
            for part in filter(is_concrete, jax.tree.leaves(u)):
                rows = where_it_lies(lambda x: x.reshape(*x.shape[:2], -1), part)
                has_gaps = may_hold_nan(rows) and numpy_for(y).isnan(y).any(2, keepdims=True)
                _check_each(reject_non_finite_inputs, rows, has_gaps)
        _check_each(reject_infinite_readings, y)
        if priors is not None:
            n = len(y)
            if not isinstance(priors, Sequence) or [type(p) for p in priors] != [Gaussian] * n:
                raise ValueError(f"priors must be a list of {n} Gaussians, one for each record.")
            priors = jax.tree.map(lambda *parts: jnp.stack(parts), *map(with_plain_cov, priors))
        if times is not None:
            intervals, clocks = _padded_times(times, lengths, y.dtype)
            assign(self, _intervals=intervals, _clocks=clocks)
        if self.covariates is not None:
            assign(self, covariates=checked_rows("covariates", self.covariates, len(y), y.dtype))
            reject_missing("covariates", self.covariates)
        assign(self, _labels=_labels_of_each(self.y, self.u, times, len(y)))
        assign(self, _complete=not may_hold_nan(y))
        assign(self, y=y, u=u, priors=priors, lengths=to_jax(np.array(lengths)), _own_dtype=dtype)

    def __len__(self) -> int:
        return len(self.lengths)

    def __bool__(self) -> bool:
        return True  # Also for a member, which has no `len`.

    def _member(self, index: int) -> "Sequences":
        return self._take(index)

    def _take(self, index: Any, steps: int | None = None) -> "Sequences":
        """Pick one record, several, or with None all, ungrouped. Keep only `steps` rows of each."""
        records = evolve(self, _groups=None)
        if steps is not None and steps < self.y.shape[1]:
            series = {name: getattr(self, name) for name in ("y", "u", "_intervals", "_anchor")}
            records = evolve(records, **rows_at(series, np.s_[:, :steps]), _is_cut=True)
        return records if index is None else rows_at(records, index)

    def _record(self, model: Any) -> Record:
        """Check one member against the model."""
        length = None if self._complete else self.lengths
        record = Record(self.y, self.u, length, self._complete, self._intervals)
        if self._readings is not None:
            record = evolve(record, y=self._readings.unpack(self.y, self._anchor))
        return checked_record(model, record)

    def _check_against(self, model: Any) -> None:
        timed = self._intervals is not None
        for i, labels in enumerate(self._labels):
            check_against_model(model, f"y[{i}]", labels.index, labels.outputs, timed=timed)
        if timed:
            warn_of_instant_readings(model, self.y, self._intervals)


def _check_each(check: Callable[..., None], *stacks: Any) -> None:
    """Check all records at once. If that fails, name the first record at fault."""
    try:
        return check(*stacks)
    except ValueError as error:
        found = error
    for i in range(len(stacks[0])):
        with in_record(i):
            check(*(rows_at(x, i) if np.ndim(x) else x for x in stacks))
    raise found


def _labels_of_each(y: Any, u: Any, times: Any, count: int) -> tuple[Labels, ...]:
    """Return each record's labels, which must agree, as must its columns with the others'."""
    each_times = [None] * count if times is None or not is_concrete(times) else times
    each_times = each_times if isinstance(each_times, Sequence) else np.asarray(each_times)
    if not isinstance(y, Sequence):
        return () if times is None else tuple(Labels(times=x) for x in each_times)
    found = [Labels()]
    for i, (record, stamps) in enumerate(zip(y, each_times, strict=True)):
        inputs = u[i] if isinstance(u, Sequence) else None
        _, record, inputs, stamps, dropped = without_empty_rows(None, record, inputs, stamps)
        record = with_index(name := f"y[{i}]", record)
        own = record_labels(name, record, inputs, stamps, found[-1], strict=False)
        found.append(own._replace(dropped=dropped))
    return tuple(found[1:])


def _padded_times(times: Any, lengths: list[int], dtype: np.dtype) -> tuple[jax.Array, Clock]:
    """Return the time before each row, padded with zeros, and each record's last time."""

    def read(given: Any, name: str = "times") -> tuple[Any, Clock]:
        stamps = checked_stamps(name, given)
        if not len(stamps.values):
            raise ValueError(f"{name} is empty. Give the time of each row.")
        return cast(checked_gaps(name, stamps), dtype), Clock.at(stamps, -1, dtype)

    if getattr(times, "ndim", 0) == 2 and not is_concrete(times):
        require_lengths("times", [times.shape[1]] * len(times), lengths)
        return jax.vmap(read)(times)
    if (not isinstance(times, Sequence) and getattr(times, "ndim", 0) != 2) or not len(times):
        raise ValueError(
            f"times must be a list with the times of each record, but is {times!r:.60}."
        )
    each = times if isinstance(times, Sequence) else np.asarray(times)
    rows, clocks = zip(*(read(x, f"times[{i}]") for i, x in enumerate(each)), strict=True)
    require_lengths("times", [len(row) for row in rows], lengths)
    numpy = numpy_for((rows, clocks))
    filled = (numpy.pad(row, (0, max(lengths) - len(row))) for row in rows)
    return to_jax(jax.tree.map(lambda *xs: numpy.stack(xs), *zip(filled, clocks, strict=True)))


def padded_parts(
    name: str, records: Any, dtype: np.dtype, mode: str = "constant"
) -> tuple[Any, list[int]]:
    """Pad the records as `padded` does, also those of named parts, which stay apart."""
    if is_named_record(records, 3) and not isinstance(records, tuple):  # They are stacked already.
        stacked = with_arrays(name, records, dtype, 3)
        shapes = [x.shape for x in jax.tree.leaves(stacked)]
        if len({x[:2] for x in shapes}) != 1 or len(shapes[0]) < 2:
            raise ValueError(
                f"every part of {name} must have the leading axes (records, steps), but they have "
                f"the shapes {shapes}. For records of several lengths, pass a list of them."
            )
        count, steps = shapes[0][:2]
        return stacked, [steps] * count
    if not isinstance(records, Sequence) or not any(map(is_named_record, records)):
        return padded(name, records, dtype, mode)
    lengths = [step_count(f"{name}[{i}]", record) for i, record in enumerate(records)]

    def stack(*arrays: Any) -> jax.Array:
        rows = padded(name, [x.reshape(len(x), -1) for x in arrays], dtype, mode)[0]
        return rows.reshape(*rows.shape[:2], *arrays[0].shape[1:])

    trees = [with_arrays(f"{name}[{i}]", x, dtype, 2) for i, x in enumerate(records)]
    for i, tree in enumerate(trees):
        if jax.tree.structure(tree) != jax.tree.structure(trees[0]):
            found, wanted = (list(named_leaves(x, 2)[0]) for x in (tree, trees[0]))
            raise ValueError(
                f"{name}[{i}] has the parts {found}, but {name}[0] has {wanted}. Give every record "
                "the same."
            )
    return jax.tree.map(stack, *trees), lengths


def padded(name: str, records: Any, dtype: np.dtype, mode: str) -> tuple[jax.Array, list[int]]:
    """Return one array (count, longest, columns), padded with NaN or the last row, and lengths."""
    if getattr(records, "ndim", 0) in (2, 3) and records.size and not hasattr(records, "iloc"):
        rows = as_rows(name, records.reshape(-1, *records.shape[2:]), dtype)
        count, steps = records.shape[:2]
        return to_jax(rows.reshape(count, steps, -1)), [steps] * count
    if not isinstance(records, Sequence) or not records:
        raise ValueError(f"{name} must be a list of one or more records, but is {records!r:.60}.")
    arrays = [as_rows(f"{name}[{i}]", record, dtype) for i, record in enumerate(records)]
    if len(widths := {array.shape[1] for array in arrays}) > 1:
        odd = next(i for i, x in enumerate(arrays) if x.shape[1] != arrays[0].shape[1])
        raise ValueError(
            f"{name} has records of {sorted(widths)} columns: record {odd} differs from record 0. "
            "Give them all the same columns, with time as the first axis."
        )
    numpy = numpy_for(arrays)
    lengths = [len(array) for array in arrays]
    fill = {"constant_values": np.nan} if mode == "constant" else {}
    longest = max(lengths)
    filled = [numpy.pad(x, [(0, longest - len(x)), (0, 0)], mode, **fill) for x in arrays]
    return to_jax(numpy.stack(filled)), lengths


def require_lengths(name: str, found: list[int], wanted: Any) -> None:
    if is_concrete(wanted) and found != (wanted := np.asarray(wanted).tolist()):
        odd = [i for i, pair in enumerate(zip(found, wanted, strict=False)) if len(set(pair)) > 1]
        where = f"record {odd[0]} differs" if odd else f"{len(found)} records for {len(wanted)}"
        raise ValueError(
            f"{name} has records of lengths {found!r:.80}, but y has {wanted!r:.80}: {where}. "
            "Give one row for each row of y."
        )
