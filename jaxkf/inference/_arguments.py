"""From what a user passes to a verb, to the job that runs and the labels of its result."""

from typing import Any, NamedTuple

from jaxkf._pytree import evolve
from jaxkf.inference._clock import at_last_row, check_clock, timed_record
from jaxkf.inference._job import FilterState, Job, bound, checked_job
from jaxkf.inference._memory import Clock
from jaxkf.models._data import Record, check_kind
from jaxkf.models._labels import Labels, checked_labels


class Call(NamedTuple):
    checked: Job
    labels: Labels
    record: Record  # Before any stand-ins.
    clock: Clock | None  # At the last row.

    def job(self) -> Job:
        return bound(self.checked)

    def resumable(self, state: FilterState) -> FilterState:
        """The run's last state, with all that a later piece needs to know."""
        if self.clock is not None:
            state = at_last_row(state, self.clock, self.record.u)
        return evolve(state, _labels=self.labels._replace(index=None, times=None))


def checked_call(model: Any, method: Any, y: Any, u: Any, times: Any, start: Any = None) -> Call:
    earlier, record, clock = getattr(start, "_labels", None), Record(y, u), None
    if times is not None:
        check_kind(model, timed=True)
        record, start, clock = timed_record(model, method, y, u, times, start)
    job = checked_job(model, method, record, start)
    if start is not None:
        check_clock(model, start)
    return Call(job, checked_labels(model, y, u, times, earlier), record, clock)
