"""`filter` and `log_likelihood`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._pytree import evolve, pytree, static
from jaxkf._status import Status
from jaxkf._tracing import compiled, in_any_member, is_batched
from jaxkf.inference import _loop as loop
from jaxkf.inference._arguments import checked_call
from jaxkf.inference._estimates import Estimates, blank_failed, finished, has_rows, warn_of_failure
from jaxkf.inference._job import FilterState, Job, prepare
from jaxkf.inference._methods import Method
from jaxkf.inference._schedule import blamed
from jaxkf.inference._timeline import Timeline
from jaxkf.models._data import AnyModel, Record, per_step_lengths
from jaxkf.models._linear import LinearModel


@pytree
class FilterResult(Estimates):
    """What `filter` returns. Row k belongs to y[k]. From a failed step on, rows are NaN.

    The exception is a run that has lost its digits, whose rows are kept as they came out.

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
    """

    mean: jax.Array
    cov: jax.Array
    predicted_mean: jax.Array
    predicted_cov: jax.Array
    predicted_output: jax.Array
    innovation: jax.Array
    innovation_cov: jax.Array
    gain: jax.Array
    standardized_innovation: jax.Array
    rejected: jax.Array
    step_log_likelihood: jax.Array
    log_likelihood: jax.Array
    status: Status
    state: FilterState
    _angles: tuple[int, ...] = static(())


def filter(
    model: AnyModel,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    start: FilterState | None = None,
    times: Any = None,
) -> FilterResult:
    """Estimate each state from the readings so far:  p(x[k] | y[0] … y[k]).

    The prior describes the state at y[0]. Each step updates on y[k], then predicts with u[k].

    Args:
        model: A `LinearModel` or a `NonlinearModel`. With `times`, a `ContinuousModel` or an
            `ODEModel`.
        y: Shape (T, m), or (T,) for one output. NaN or a mask marks a component not measured.
        u: Shape (T, p), or (T,) for one input.
        method: `KF()`, the default for a linear model, `EKF()`, the default for a nonlinear one,
            `UKF()`, `CKF()`, `GaussHermite()`, `SteadyState()` or `ParallelKF()`.
        start: The `state` of an earlier run, in place of the prior. The k of f and h counts on,
            while a `PerStep` and `status.step` refer to the rows of this y.
        times: Shape (T,), in order: the time of each row. They are numbers, or dates or durations,
            which count in seconds. u[k] is held from times[k] until the next.

    Raises:
        ValueError: For a wrong shape, or a wrong value that is concrete. Under a trace, a wrong
            value gives a failed `status` instead.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> run = kf.filter(model, [4, 6, jnp.nan])
        >>> run.mean.ravel().tolist(), run.cov.ravel().tolist()
        ([2.0, 4.0, 4.0], [1.0, 1.0, 2.0])
    """
    call = checked_call(model, method, y, u, times, start)
    run = run_filter(call.job())
    return finished(
        evolve(run, state=call.resumable(run.state)), call.labels, call.checked.data.rounded
    )


def log_likelihood(
    model: AnyModel,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    start: FilterState | None = None,
    times: Any = None,
) -> jax.Array:
    """log p(y) = Σ log N(y[k]; ŷ[k], S[k]) over the measured components, keeping no history.

    It takes the arguments of `filter`, and returns a scalar: −inf if the run fails.

    Example:
        >>> def score(q):
        ...     model = kf.LinearModel(F=1, H=1, Q=1, R=1, prior=kf.Gaussian(0, q))
        ...     return kf.log_likelihood(model, [2.0])
        >>> jax.grad(score)(1.0).item()
        0.25
    """
    job = checked_call(model, method, y, u, times, start).job()
    shared = (
        isinstance(model, LinearModel) and is_batched(job.data.y) and not is_batched((model, start))
    )
    if not shared:
        value, status = run_likelihood(job)
    elif job.data.undefined is None:
        value, status = _likelihood_of_many(job)
    else:  # Stand-ins depend on y, so a record with no gap is better off without them.
        gapless = prepare(model, method, Record(job.data.y, u, complete=True), start)
        value, status = _likelihood_of_many(job, gapless)
    warn_of_failure(status, job.data.rounded)
    return value


@compiled
def run_likelihood(job: Job) -> tuple[jax.Array, Status]:
    total, status = loop.run(Timeline(job))[:2]
    return total, blamed(status, job.data)


@compiled
def _likelihood_of_many(job: Job, gapless: Job | None = None) -> tuple[jax.Array, Status]:
    """Records with no gap share every covariance of a linear model, and `vmap` then sees that."""
    gapless = gapless or job
    complete = gapless._replace(data=evolve(gapless.data, complete=True))
    gaps = in_any_member(jnp.isnan(job.data.y).any())
    return jax.lax.cond(gaps, lambda: run_likelihood(job), lambda: run_likelihood(complete))


def blank_undefined(fields: dict[str, Any], data: Record) -> dict[str, Any]:
    """The fields of a `FilterResult`, with no prediction that rests on a stand-in."""
    if data.undefined is None:
        return fields
    return fields | {
        "predicted_output": data.undefined.blank_mean(fields["predicted_output"]),
        "innovation_cov": data.undefined.blank_cov(fields["innovation_cov"]),
    }


@compiled
def run_filter(job: Job) -> FilterResult:
    timeline, steps = Timeline(job), len(job.data.y)
    total, status, history, last = loop.run_with_fields(timeline)
    status, history = blamed(status, job.data), blank_undefined(history, job.data)
    cut_short = any(length < steps for length in per_step_lengths(job.model).values())
    state = timeline.state(last, timeline.first_step + steps)._ending(job)
    state = state._unless(~has_rows(status) | cut_short)
    angles = timeline.system.observation.state_angles
    return FilterResult(
        **blank_failed(history, status),
        log_likelihood=total,
        status=status,
        state=state,
        _angles=angles,
    )
