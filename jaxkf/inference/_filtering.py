"""`filter` and `log_likelihood`."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple, overload

import jax
import jax.numpy as jnp

from jaxkf.backend import (
    assign,
    compiled,
    evolve,
    in_any_member,
    is_batched,
    is_concrete,
    pytree,
    static,
)
from jaxkf.base._status import Status, blank_failed, in_record
from jaxkf.base._types import Inputs, Numbers, PyTree, Readings, Times
from jaxkf.data._record import Record, checked_record
from jaxkf.engine import _loop as loop
from jaxkf.engine._family import Arguments, Family
from jaxkf.engine._fields import Fields, blank_undefined, checked_fields
from jaxkf.engine._filter import filter_of
from jaxkf.engine.gaussian._outliers import Gate, warn_of_lockout
from jaxkf.engine.switching._filter import Chain
from jaxkf.inference._ensemble_result import EnsembleResult
from jaxkf.inference._estimates import Estimates, finished, names_for, warn_of_failure
from jaxkf.inference._state import FilterState, resumed, state_of
from jaxkf.inference.calls._continuation import digests_of
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._record import checked_call
from jaxkf.inference.calls._schedule import with_time_fault
from jaxkf.inference.calls._timing import at_last_row
from jaxkf.inference.records._call import RecordsCall
from jaxkf.inference.records._models import Models, one_model
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel, per_step_lengths
from jaxkf.models._linear import LinearModel


@pytree
class FilterResult(Estimates):
    """What `filter` returns. Row k belongs to y[k]. From a failed step on, rows are NaN.

    A run that is only in doubt keeps its rows as they came out. It has lost digits, in its
    factors or in the plain covariances of `ParallelKF`, or has too long a Runge–Kutta step, an
    `EnKF` inflation that ran away, or `EKF` iterations that diverged.

    For named states, the means are pytrees whose parts have T rows. For named readings, so are
    `predicted_output`, both innovations and `rejected`. Matrices follow the order of the leaves.

    Attributes:
        mean: (T, n), given y[0] … y[k].
        cov: (T, n, n).
        predicted_mean: (T, n), given y[0] … y[k−1]. Row 0 is the prior.
        predicted_cov: (T, n, n).
        predicted_output: (T, m), the prediction of y[k].
        innovation: (T, m), the reading less its prediction. NaN at a gap.
        innovation_cov: (T, m, m), of all outputs, measured or not.
        gain: (T, n, m), with a column of zeros for a gap.
        standardized_innovation: (T, m), each measured component given those before it, over
            its standard deviation. Independent N(0, 1) if the model is right. NaN at a gap.
        rejected: (T, m), the components that a `Gate` threw out.
        step_log_likelihood: (T,), log p(y[k] | y[0] … y[k−1]).
        log_likelihood: Their sum, or −inf for a failed run.
        status: A `Status`.
        state: The prediction for the step after the last, to resume or forecast from. It is NaN
            if a `PerStep` has only T − 1 entries, as that step is then not defined. With
            `times`, it is the belief at the last reading, and remembers its time and input.
        mode_probabilities: (T, M), of a `SwitchingModel`'s modes given y[0] … y[k]. The other
            fields are then those of the mixture over the modes, which has no `gain`.
    """

    mean: Annotated[PyTree, "T n"]
    cov: Annotated[jax.Array, "T n n"]
    predicted_mean: Annotated[PyTree, "T n"]
    predicted_cov: Annotated[jax.Array, "T n n"]
    predicted_output: Annotated[PyTree, "T m"]
    innovation: Annotated[PyTree, "T m"]
    innovation_cov: Annotated[jax.Array, "T m m"]
    gain: Annotated[jax.Array, "T n m"]
    standardized_innovation: Annotated[PyTree, "T m"]
    rejected: Annotated[PyTree, "T m"]
    step_log_likelihood: Annotated[jax.Array, "T"]
    log_likelihood: jax.Array
    status: Status
    state: FilterState
    _angles: tuple[int, ...] = static(())
    _states: Any = static(None)
    _readings: Any = static(None)
    mode_probabilities: Annotated[jax.Array | None, "T M"] = None


# To a type checker `Sequences` are also a dataclass of `Readings`, so those come last.
@overload
def filter(
    model: AnyModel,
    y: Numbers,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    start: FilterState | None = None,
    times: Times | None = None,
    fields: Iterable[str] | None = None,
) -> FilterResult: ...
@overload
def filter(  # type: ignore[overload-overlap]
    model: Models,
    y: Sequences,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    start: FilterState | None = None,
    times: Times | None = None,
    fields: Iterable[str] | None = None,
) -> RecordResults[FilterResult]: ...
@overload
def filter(
    model: AnyModel,
    y: Readings,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    start: FilterState | None = None,
    times: Times | None = None,
    fields: Iterable[str] | None = None,
) -> FilterResult: ...
def filter(
    model: Models,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    start: FilterState | None = None,
    times: Times | None = None,
    fields: Iterable[str] | None = None,
) -> FilterResult | RecordResults[FilterResult]:
    """Estimate each state from the readings so far:  p(x[k] | y[0] … y[k]).

    The prior describes the state at y[0]. Each step updates on y[k], then predicts with u[k].

    Args:
        model: A `LinearModel` or a `NonlinearModel`. With `times`, a `ContinuousModel` or an
            `ODEModel`. Or a `SwitchingModel` of any of these. For `Sequences` it may also be a
            `RecordModels`, or a function from one record's covariates to its model.
        y: Shape (T, m), or (T,) for one output. NaN or a mask marks a component not measured.
            If h returns named parts, y has the same, each with T rows. For many records, pass
            `Sequences`, which hold their own u and times, and get a `RecordResults`.
        u: Shape (T, p), or (T,) for one input.
        method: `KF()`, the default for a linear model, `EKF()`, the default for a nonlinear one,
            `UKF()`, `CKF()`, `GaussHermite()`, `SteadyState()`, `ParallelKF()`, `Laplace()`, the
            default if R is a distribution, a `Method` of your own, or `EnKF()`, for which the
            result is an `EnsembleResult`.
        start: The `state` of an earlier run, in place of the prior. The k of f and h counts on,
            while a `PerStep` and `status.step` refer to the rows of this y. If that run
            failed, so does this one: with the same cause, from row 0 on.
        times: Shape (T,), in order: the time of each row. They are numbers, or dates or durations,
            which count in seconds. u[k] is held from times[k] until the next.
        fields: The names of the result's arrays to keep beside `mean`, such as ["cov"]. The others
            are None, and take neither time nor memory. By default all are kept.

    Raises:
        ValueError: For a wrong shape, or a wrong value that is concrete. Under a trace, a wrong
            value gives a failed `status` instead.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> run = kf.filter(model, [4, 6, jnp.nan])
        >>> run.mean.ravel().tolist(), run.cov.ravel().tolist()
        ([2.0, 4.0, 4.0], [1.0, 1.0, 2.0])
    """
    if isinstance(y, Sequences):
        return _filter_each(RecordsCall.of(model, method, y, u=u, times=times, start=start), fields)
    arguments, labels = checked_call(model := one_model(model), method, y, u, times, start)
    run = run_filter(arguments, fields=checked_fields(fields, arguments.family.fields))
    if _is_gated(method):
        warn_of_lockout(jax.block_until_ready(run.rejected), arguments.data.y)
    return finished(run, labels, arguments.data.rounded, digests_of(model))


def _filter_each(call: RecordsCall, fields: Any) -> RecordResults[FilterResult]:
    fields = list(fields) if isinstance(fields, Iterator) else fields  # Each group reads them.
    runs = call.map(lambda _, x: run_filter(x, fields=checked_fields(fields, x.family.fields)))
    for i, y in call.readings() if _is_gated(call.method) and is_concrete(runs) else ():
        with in_record(i):
            warn_of_lockout(runs[i].rejected, y)
    assign(runs, _digests=digests_of(call.models.first) if call.models.rows is None else None)
    return runs


def _is_gated(method: AnyMethod | None) -> bool:
    return isinstance(getattr(method, "outliers", None), Gate)


class _Score(NamedTuple):
    log_likelihood: jax.Array
    status: Status


def log_likelihood(
    model: Models,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    start: FilterState | None = None,
    times: Times | None = None,
) -> jax.Array:
    """Return log p(y) = Σ log N(y[k]; ŷ[k], S[k]) over the measured components, with no history.

    It takes y (T, m) and the other arguments of `filter`. The scalar is −inf if the run fails.
    For `Sequences`, it is the sum over the records.

    Example:
        >>> def score(q):
        ...     model = kf.LinearModel(F=1, H=1, Q=1, R=1, prior=kf.Gaussian(0, q))
        ...     return kf.log_likelihood(model, [2.0])
        >>> jax.grad(score)(1.0).item()
        0.25
    """
    if isinstance(y, Sequences):
        call = RecordsCall.of(model, method, y, u=u, times=times, start=start)
        return call.map(lambda _, x: _Score(*run_likelihood(x))).log_likelihood
    arguments, _ = checked_call(model := one_model(model), method, y, u, times, start)
    data = arguments.data
    if not isinstance(model, LinearModel) or not is_batched(data.y) or is_batched((model, start)):
        value, status = run_likelihood(arguments)
    elif data.undefined is None:
        value, status = _likelihood_of_many(arguments)
    else:  # Stand-ins depend on y, so a record with no gap is better off without them.
        record = checked_record(model, Record(data.y, u, complete=True))
        gapless = prepare(model, method, record, start)
        value, status = _likelihood_of_many(arguments, gapless)
    warn_of_failure(status, data.rounded)
    return value


def run_filter(arguments: Arguments, *, fields: tuple[str, ...] | None = None) -> Any:
    """Run the loop, and make a result of those `fields`, with the state after the last row."""
    run = _filtered(arguments, fields=(fields := fields or arguments.family.fields))
    return evolve(run, **blank_failed({name: getattr(run, name) for name in fields}, run.status))


@functools.partial(compiled, static=("fields",))
def _filtered(arguments: Arguments, *, fields: tuple[str, ...]) -> Any:
    (model, recursion, family, data, _, start, *_), estimator = arguments, filter_of(arguments)
    keep = Fields(*estimator.geometries, fields)
    total, status, history, last, last_status = loop.run(estimator, keep)
    status, last_status = (with_time_fault(x, data) for x in (status, last_status))

    models = [x.model for x in recursion.modes] if isinstance(recursion, Chain) else [model]
    steps, length = len(data.y), len(data.y) if data.length is None else data.length
    entries = min((n for x in models for n in per_step_lengths(x).values()), default=steps)
    state = state_of(estimator, last, estimator.rows.k[-1] + 1)._ending(data, start)
    if data.length is not None and data.duration is None:  # Take back the padding's steps.
        state = evolve(state, _memory=state._memory.after(None, length - steps))
    state = state._judged(last_status, start)
    state = state._unless(jnp.asarray(entries < length)) if entries < steps else state
    total, status = resumed(start, total, status)
    rows = blank_undefined(history, data)
    state = state if data.ending is None else at_last_row(state, *data.ending)
    names = names_for(*estimator.geometries)
    return result_for(family, **rows, log_likelihood=total, status=status, state=state, **names)


def result_for(family: Family, **fields: Any) -> Any:
    """Make the family's result, with None for the rows that are left out."""
    kind: Any = EnsembleResult if "anomalies" in family.fields else FilterResult
    needed = (x.name for x in dataclasses.fields(kind) if x.default is dataclasses.MISSING)
    return kind(**dict.fromkeys(needed) | fields)


@compiled
def run_likelihood(arguments: Arguments) -> tuple[jax.Array, Status]:
    """Return the log-likelihood and the status, and keep no rows."""
    own = arguments.family.likelihood
    outcome = own(arguments) if own else loop.run(filter_of(arguments, keeps_rows=False))
    status = with_time_fault(outcome.status, arguments.data)
    return resumed(arguments.start, outcome.log_likelihood, status)


@compiled
def _likelihood_of_many(arguments: Arguments, gapless: Arguments | None = None) -> Any:
    """Run a batch on a linear model, and let `vmap` share all covariances if there is no gap."""
    gapless = gapless or arguments
    complete = gapless._replace(data=evolve(gapless.data, complete=True))
    gaps = in_any_member(jnp.isnan(arguments.data.y).any())
    return jax.lax.cond(gaps, lambda: run_likelihood(arguments), lambda: run_likelihood(complete))
