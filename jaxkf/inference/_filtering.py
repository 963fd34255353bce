"""`filter` and `log_likelihood`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._pytree import evolve, pytree, static
from jaxkf._status import Status, warn_if_failed
from jaxkf._tracing import compiled, in_any_member, is_batched
from jaxkf.inference import _loop as loop
from jaxkf.inference._estimates import Estimates, blank_failed, finished
from jaxkf.inference._job import FilterState, Job, prepare
from jaxkf.inference._methods import Method
from jaxkf.inference._timeline import Timeline
from jaxkf.models._data import Model, Record, per_step_lengths
from jaxkf.models._linear import LinearModel


@pytree
class FilterResult(Estimates):
    """What `filter` returns. Row k belongs to y[k]. From a failed step on, rows are NaN.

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
            if a `PerStep` has only T − 1 entries, as that step is then not defined.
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
    model: Model,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    start: FilterState | None = None,
) -> FilterResult:
    """Estimate each state from the readings so far:  p(x[k] | y[0] … y[k]).

    The prior describes the state at y[0]. Each step updates on y[k], then predicts with u[k].

    Args:
        model: A `LinearModel` or a `NonlinearModel`.
        y: Shape (T, m), or (T,) for one output. NaN or a mask marks a component not measured.
        u: Shape (T, p), or (T,) for one input.
        method: `KF()`, the default for a linear model, `EKF()`, the default for a nonlinear one,
            `UKF()`, `CKF()`, `GaussHermite()`, `SteadyState()` or `ParallelKF()`.
        start: The `state` of an earlier run, in place of the prior. The k of f and h counts on,
            while a `PerStep` and `status.step` refer to the rows of this y.

    Raises:
        ValueError: For a wrong shape, or a wrong value that is concrete. Under a trace, a wrong
            value gives a failed `status` instead.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> run = kf.filter(model, [4, 6, jnp.nan])
        >>> run.mean.ravel().tolist(), run.cov.ravel().tolist()
        ([2.0, 4.0, 4.0], [1.0, 1.0, 2.0])
    """
    return finished(run_filter(prepare(model, method, Record(y, u), start=start)), y)


def log_likelihood(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    start: FilterState | None = None,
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
    job = prepare(model, method, Record(y, u), start=start)
    shared = (
        isinstance(model, LinearModel) and is_batched(job.data.y) and not is_batched((model, start))
    )
    value, status = (_likelihood_of_many if shared else run_likelihood)(job)
    warn_if_failed(status)
    return value


@compiled
def run_likelihood(job: Job) -> tuple[jax.Array, Status]:
    return loop.run(Timeline(job))[:2]


@compiled
def _likelihood_of_many(job: Job) -> tuple[jax.Array, Status]:
    """Records with no gap share every covariance of a linear model, and `vmap` then sees that."""
    complete = job._replace(data=evolve(job.data, complete=True))
    gaps = in_any_member(jnp.isnan(job.data.y).any())
    return jax.lax.cond(gaps, lambda: run_likelihood(job), lambda: run_likelihood(complete))


@compiled
def run_filter(job: Job) -> FilterResult:
    timeline, steps = Timeline(job), len(job.data.y)
    total, status, history, last = loop.run(
        timeline, lambda done: done.described(timeline.states), with_gain=True
    )
    cut_short = any(length < steps for length in per_step_lengths(job.model).values())
    state = timeline.state(last, timeline.first_step + steps)._unless(~status.ok | cut_short)
    angles = timeline.system.observation.state_angles
    return FilterResult(
        **blank_failed(history, status),
        log_likelihood=total,
        status=status,
        state=state,
        _angles=angles,
    )
