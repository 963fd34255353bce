"""One step at a time: `initial_state`, `update` and `predict`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import as_floats, working_dtype
from jaxkf._pytree import evolve
from jaxkf._status import first_fault, warn_if_failed
from jaxkf._tracing import compiled
from jaxkf.inference import _update
from jaxkf.inference._estimates import blank_failed
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._job import FilterState, Job, prepare
from jaxkf.inference._methods import KF, Method
from jaxkf.inference._tally import verdict
from jaxkf.inference._timeline import Timeline
from jaxkf.linalg import _arrays as xp
from jaxkf.models import _data as data
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model, Record
from jaxkf.models._linear import LinearModel


def initial_state(model: Model) -> FilterState:
    """The prior as a `FilterState`, ready for `update` on y[0].

    Example:
        >>> kf.initial_state(kf.systems.random_walk(1, 1, prior=kf.Gaussian(3, 2))).cov.tolist()
        [[2.0]]
    """
    data.check_model(model)
    _require_one_step(model)
    y = np.full((1, size_of(model.R, 0)), np.nan, data.dtype_for(model))
    functions = {} if isinstance(model, LinearModel) else {"f": None, "h": None, "params": None}
    return _initial(Job(evolve(model, **functions), KF(), Record(y, None)))


def update(
    model: Model, state: FilterState, y: Any, u: Any = None, *, method: Method | None = None
) -> tuple[FilterState, FilterResult]:
    """Use one reading:  p(x[k] | y[0] … y[k−1])  becomes  p(x[k] | y[0] … y[k]).

    Args:
        model: As it is at this step, with no `PerStep`. It may change from call to call.
        state: From `initial_state` or `predict`, or from `update` for a further reading.
        y: Shape (m,), with NaN for what was not measured.
        u: Shape (p,), if the output depends on it.
        method: As for `filter`.

    Returns:
        The new state, and this step's row of a `FilterResult`, with no time axis.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> state, info = kf.update(model, kf.initial_state(model), 4.0)
        >>> state.mean.tolist(), info.innovation.tolist()
        ([2.0], [4.0])
    """
    if isinstance(model, LinearModel) and model.D is None:  # So u need not be known yet.
        model, u = evolve(model, B=None), None
    state, info = _updated(_one_step(model, state, y, u, method))
    warn_if_failed(info.status)
    return state, info


def predict(
    model: Model, state: FilterState, u: Any = None, *, method: Method | None = None
) -> FilterState:
    """Move one step on with the input u[k], of shape (p,):  p(x[k] | …)  becomes  p(x[k+1] | …).

    The other arguments are those of `update`, which is also where a failure shows.

    Example:
        >>> model = kf.LinearModel(F=2, B=1, H=1, Q=1, R=1, prior=kf.Gaussian(1, 1))
        >>> state = kf.predict(model, kf.initial_state(model), 0.5)
        >>> state.mean.tolist(), state.cov.tolist(), int(state.step)
        ([2.5], [[5.0]], 1)
    """
    data.check_model(model)
    return _predicted(_one_step(model, state, [np.nan] * size_of(model.R, 0), u, method))


def _require_one_step(model: Model) -> None:
    if varying := data.per_step_lengths(model):
        raise ValueError(
            f"{', '.join(varying)} is a PerStep, but this call is for a single step. "
            "Pass a model with this step's values."
        )


def _one_step(model: Model, state: Any, y: Any, u: Any, method: Any) -> Job:
    _require_one_step(model)
    dtype = working_dtype(model, state, y, u)

    def row(name: str, value: Any) -> Any:
        array = as_floats(name, value, dtype)
        if array.ndim > 1:
            raise ValueError(
                f"{name} must be one step's flat vector, but has shape {array.shape}. Pass "
                "jnp.ravel of a column. For a record, use filter."
            )
        return array.reshape(1, -1)

    record = Record(row("y", y), None if u is None else row("u", u))
    return prepare(model, method, record, start=False if state is None else state)


@compiled
def _initial(job: Job) -> FilterState:
    timeline = Timeline(job)
    return _unless_faulty(
        timeline, timeline.state(job.method._start(timeline.step(timeline.first_row)), 0)
    )


@compiled
def _updated(job: Job) -> tuple[FilterState, FilterResult]:
    timeline = Timeline(job)
    row, method = timeline.first_row, timeline.method
    step = timeline.step(row)
    done = _update.update(method, step, method._start(step), row.y, timeline.observed(row), True)
    term, cause = verdict(done, row)
    status = first_fault([*timeline.convert.faults, (cause, ~jnp.isfinite(term))])
    fields = blank_failed(
        jax.tree.map(lambda x: x[None], xp.dense(done.described(timeline.states))), status
    )
    state = timeline.state(done.filtered, row.k)._unless(~status.ok)
    status = evolve(status, step=jnp.where(status.ok, -1, row.k).astype(jnp.int32))
    info: dict[str, Any] = {
        "log_likelihood": jnp.where(status.ok, term, -jnp.inf),
        "status": status,
        "state": state,
    }
    return state, FilterResult(**{name: x[0] for name, x in fields.items()}, **info)


@compiled
def _predicted(job: Job) -> FilterState:
    timeline = Timeline(job)
    row = timeline.first_row
    return _unless_faulty(
        timeline,
        timeline.state(timeline.method._predict(timeline.step(row), timeline.resumed()), row.k + 1),
    )


def _unless_faulty(timeline: Timeline, state: FilterState) -> FilterState:
    return state._unless(~first_fault(timeline.convert.faults).ok)
