"""Move a state one step on."""

from typing import Any

import jax
import numpy as np

from jaxkf._pytree import evolve
from jaxkf._status import first_fault, warn
from jaxkf._tracing import compiled, is_concrete
from jaxkf.inference._job import FilterState, Job, prepare
from jaxkf.inference._timeline import Timeline
from jaxkf.models._data import OBSERVATION_FIELDS, Model, Record, output_count
from jaxkf.models._integration import Integrator, watching_tables
from jaxkf.models._values import PerStep


def predicted(model: Model, method: Any, state: FilterState, u: Any) -> FilterState:
    """`u` is one row, or None."""
    unseen = [[np.nan] * output_count(model)]
    with watching_tables() as tables:
        job = prepare(model, method, Record(unseen, u), state)
    if isinstance(f := getattr(model, "f", None), Integrator):
        tables = [n for n in f.intervals(model.params).shape if n > 1]  # type: ignore[union-attr]
    if tables and is_concrete(step := state.step) and int(step) >= min(tables):
        warn(
            f"rk4 has no interval for step {step}. Give it one dt, or one for each step of the "
            "whole record.",
            UserWarning,
        )
    return _predicted(job)


@compiled
def _predicted(job: Job) -> FilterState:
    timeline = Timeline(job)
    row = timeline.first_row
    belief = timeline.method._predict(timeline.step(row), timeline.resumed())
    return unless_faulty(timeline, timeline.state(belief, row.k + 1)._ending(job))


def unless_faulty(timeline: Timeline, state: FilterState) -> FilterState:
    return state._unless(~first_fault(timeline.convert.faults).ok)


def without_outputs(model: Any) -> Any:
    """The model for a step that reads nothing: what varies in its output equation is dropped."""

    def zero_row(rows: Any) -> Any:
        return np.zeros(rows.shape[1:], rows.dtype)

    changes = {
        name: jax.tree.map(zero_row, entry.values)
        for name in OBSERVATION_FIELDS
        if isinstance(entry := getattr(model, name, None), PerStep)
    }
    if "R" in changes and getattr(model, "cross_cov", None) is not None:
        changes["R"] = jax.tree.map(lambda rows: rows[0], model.R.values)
    if getattr(model, "R_density", None) is not None:
        changes |= {"R": model.R_density, "R_density": None}
    return evolve(model, **changes)
