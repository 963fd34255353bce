"""What the verbs share in running on many records."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import assign, cast, evolve, is_concrete, to_jax
from jaxkf.base._status import Status, codes_of, in_record, warn
from jaxkf.data._labels import Labels, check_readings, has_uneven_steps, recent_rows
from jaxkf.data._record import Record, check_steps
from jaxkf.engine._family import Arguments
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.records._groups import grouped, groups_of, map_groups
from jaxkf.inference.records._models import ModelOfEach, as_run_on
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._steady_state import SteadyState
from jaxkf.models._integration import Integrator
from jaxkf.models._kinds import check_model
from jaxkf.models._named_inputs import input_geometry
from jaxkf.models._switching import modes_of

_MOST_NAMED = 10  # Of the failed records, in a warning.


class RecordsCall(NamedTuple):
    """A checked call of `filter` or its kin on `Sequences`."""

    models: ModelOfEach
    method: Any
    records: Sequences  # Grouped.
    labels: tuple[Labels, ...]

    @classmethod
    def of(cls, model: Any, method: Any, records: Sequences, **beside: Any) -> "RecordsCall":
        """Check what the records share. A wrong value in one of them fails that record alone."""
        _refuse(beside)
        models = ModelOfEach.of(model, records.covariates, len(records))
        first, timed = models.first, records._intervals is not None
        check_model(first, timed)
        check_steps(first, records.y.shape[1])
        if timed and records._clocks is None:
            raise ValueError("these Sequences do not hold their last times. Make them again.")
        records._check_against(first)
        labels, u = records._labels or (Labels(),) * len(records), rows_at(records.u, 0)
        for columns in dict.fromkeys(x.outputs or () for x in labels):
            check_readings(first, u, columns if records._readings is None else None)
        shared: Any = {
            "even": not (timed or has_uneven_steps(first)),
            "named_inputs": input_geometry(u),
        }
        labels = tuple(x._replace(recent=recent_rows(None, x.index), **shared) for x in labels)
        if any(dropped := [x.dropped for x in labels]):
            records = evolve(records, lengths=to_jax(np.asarray(records.lengths) - dropped))
        call = cls(models, method, grouped(records), labels)
        if isinstance(method, SteadyState):
            for i, y in call.readings():
                with in_record(i):
                    method._watched(first, y, None)
        return call

    def map(self, fn: Callable[[Any, Arguments], Any]) -> RecordResults[Any]:
        """Find fn(model, arguments) of each record: a result, whose failures are warned of."""

        def one(member: Sequences, row: Any) -> Any:
            model = as_run_on(self.models.build(row), member)
            return fn(model, _arguments(model, self.method, member))

        return collected(one, self.records, self.models.rows, self.labels)

    def readings(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each record's number and its y, in the model's columns. Under a trace, none."""
        y, lengths = self.records.y, self.records.lengths
        if self.records._readings is not None:
            y = jax.vmap(lambda x: x._record(self.models.first).y)(self.records)
        if is_concrete((y, lengths)):
            yield from enumerate(x[:n] for x, n in zip(*map(np.asarray, (y, lengths)), strict=True))


def collected(
    fn: Callable[[Sequences, Any], Any], records: Sequences, rows: Any, labels: tuple[Labels, ...]
) -> RecordResults[Any]:
    """Gather the results fn(member, row), and warn of those that have failed."""
    everyone, lengths = np.arange(len(records)), records.lengths
    groups = tuple(
        (n, tuple((everyone if x is None else x).tolist())) for n, x in groups_of(records)
    )
    known = tuple(np.asarray(lengths).tolist()) if is_concrete(lengths) else None
    stacks = map_groups(fn, records, rows)
    results: RecordResults[Any] = RecordResults(stacks, lengths, records.covariates, groups, known)
    assign(results, _labels=labels)
    _warn_of_failures(results.status)
    return results


def _refuse(beside: dict[str, Any]) -> None:
    if beside.pop("start", None) is not None:
        raise ValueError(
            "start is given beside Sequences. Resume one record at a time, as in kf.filter(model, "
            "y, start=runs[i].state), or give each a prior: Sequences(y, priors=...)."
        )
    for name, value in beside.items():
        if value is not None:
            raise ValueError(
                f"{name} is given beside Sequences. Put it inside: Sequences(y, {name}=...)."
            )


def _arguments(model: Any, method: Any, member: Sequences) -> Arguments:
    """Prepare one padded record, so that its run's state is that after its own last row."""
    data = member._record(model)
    if data.intervals is not None:
        clock = member._clocks._replace(unread=np.zeros((), data.y.dtype))
        data = evolve(data, ending=(clock, None if data.u is None else data.u[-1]))
    arguments = prepare(model, method, data)
    if data.length is None or data.intervals is not None or arguments.data.duration is None:
        return arguments
    return arguments._replace(data=evolve(arguments.data, duration=_duration(model, data)))


def _duration(model: Any, data: Record) -> jax.Array:
    """Return the time that an `Integrator` takes over the real rows, or NaN if it ends before."""
    mode = next(x for x in modes_of(model) if isinstance(getattr(x, "f", None), Integrator))
    dts = jnp.asarray(mode.f.intervals(mode.params))
    if not dts.ndim:
        return cast(data.length * dts, data.y.dtype)
    total = jnp.where(jnp.arange(len(dts)) < data.length, dts, 0).sum()
    return cast(jnp.where(data.length > len(dts), jnp.nan, total), data.y.dtype)


def _warn_of_failures(status: Status) -> None:
    if not is_concrete(status) or not (failed := np.flatnonzero(codes_of(status)).tolist()):
        return
    message = f"record {failed[0]}: {rows_at(status, failed[0]).message}"
    if len(failed) > 1:
        named = ", ".join(map(str, failed[:_MOST_NAMED])) + ", …" * (len(failed) > _MOST_NAMED)
        message += f" In all, {len(failed)} of {len(status.code)} records failed: {named}."
    warn(message)
