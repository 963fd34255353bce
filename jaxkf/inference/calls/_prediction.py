"""Move a state one step on."""

from typing import Any

import jax
import numpy as np

from jaxkf.backend import compiled, evolve, is_concrete
from jaxkf.base._status import Cause, Fault, first_fault, warn
from jaxkf.data._record import Record, checked_record
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import filter_of
from jaxkf.engine.gaussian._filter import GaussianFilter, stored_belief
from jaxkf.inference._state import FilterState, floats_of, state_of
from jaxkf.inference.calls._prepare import prepare
from jaxkf.models._integration import Integrator, watching
from jaxkf.models._kinds import OBSERVATION_FIELDS, output_count
from jaxkf.models._switching import leading_mode
from jaxkf.models._values import PerStep


def predicted(model: Any, method: Any, state: FilterState, u: Any, gap: Any = None) -> FilterState:
    """Predict one step with the row `u`, or None. `gap` is its length in a continuous model."""
    instant = None if gap is None else (gap == 0)[None]
    unseen = Record([[np.nan] * output_count(model)], u, instant=instant)
    unseen = checked_record(model, unseen, floats_of(state))
    with watching() as watch:
        arguments = prepare(model, method, unseen, state, needed="f")
    tables = watch.tables
    if isinstance(f := getattr(mode := leading_mode(model), "f", None), Integrator):
        tables = [n for n in f.intervals(mode.params).shape if n > 1]
    if tables and is_concrete(step := state.step) and int(step) >= min(tables):
        warn(
            f"rk4 has no interval for step {step}. Give it one dt, or one for each step of the "
            "whole record.",
            UserWarning,
        )
    return _predicted(arguments)


@compiled
def _predicted(arguments: Arguments) -> FilterState:
    estimator = filter_of(arguments)
    if isinstance(estimator, GaussianFilter):  # With any noises that its update has left in it.
        belief = stored_belief(arguments, estimator.layout)[0]
    else:
        belief = estimator.first_belief()
    row = estimator.row_at(0)
    later, start = estimator.predicted(row, belief), arguments.start
    state = state_of(estimator, later, row.k + 1)._ending(arguments.data, start)
    state = state._unless(~estimator.is_sound)
    checks = (
        (Cause.BAD_Q, estimator.has_bad_process_noise(row, belief)),
        (Cause.LONG_STEP, estimator.is_long_step(row, belief, later)),
    )
    faults: list[Fault] = [(cause, flag) for cause, flag in checks if flag is not False]
    return state._judged(first_fault(faults), start) if faults else state


def without_outputs(model: Any) -> Any:
    """Drop what varies in the output equation, for a step that reads nothing."""
    changes = {
        name: jax.tree.map(lambda rows: np.zeros(rows.shape[1:], rows.dtype), entry.values)
        for name in OBSERVATION_FIELDS
        if isinstance(entry := getattr(model, name, None), PerStep)
    }
    if "R" in changes and getattr(model, "cross_cov", None) is not None:
        changes["R"] = jax.tree.map(lambda rows: rows[0], model.R.values)
    if getattr(model, "R_density", None) is not None:
        changes |= {"R": model.R_density, "R_density": None}
    return evolve(model, **changes)
