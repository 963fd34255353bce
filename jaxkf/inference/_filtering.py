"""`filter` and `log_likelihood`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._pytree import pytree, static
from jaxkf._status import Status, warn_if_failed
from jaxkf._tracing import compiled
from jaxkf.inference import _loop as loop
from jaxkf.inference._methods import EKF, Method, Step
from jaxkf.inference._system import bind_functions, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.models._data import Model, Record, as_rows, checked_record


class Estimates:
    """What results with a `mean` for each step share."""

    mean: jax.Array
    _angles: tuple[int, ...]

    def error(self, x: Any) -> jax.Array:
        """The truth x, of shape (T, n), less `mean`, with angles wrapped. NaN where x is NaN."""
        x = as_rows("x", x, self.mean.dtype)
        if x.shape != self.mean.shape:
            raise ValueError(
                f"x must have shape {self.mean.shape}, like the estimates, but has {x.shape}. "
                "Give a column for every state, with NaN where its truth is not known."
            )
        known = ~jnp.isnan(x)
        return jnp.where(known, wrap(jnp.where(known, x, 0) - self.mean, self._angles), jnp.nan)


@pytree
class FilterResult(Estimates):
    """What `filter` returns. Row k belongs to y[k]. From a failed step on, rows are NaN.

    Attributes:
        mean: (T, n), given y[0] … y[k].
        cov: (T, n, n).
        predicted_mean: (T, n), given y[0] … y[k−1]. Row 0 is the prior.
        predicted_cov: (T, n, n).
        innovation: (T, m), the reading less its prediction. NaN at a gap.
        innovation_cov: (T, m, m), of all outputs, measured or not.
        gain: (T, n, m), with a column of zeros for a gap.
        standardized_innovation: (T, m), each measured component given those before it, over
            its standard deviation. Independent N(0, 1) if the model is right. NaN at a gap.
        step_log_likelihood: (T,), log p(y[k] | y[0] … y[k−1]).
        log_likelihood: Their sum, or −inf for a failed run.
        status: A `Status`.
    """

    mean: jax.Array
    cov: jax.Array
    predicted_mean: jax.Array
    predicted_cov: jax.Array
    innovation: jax.Array
    innovation_cov: jax.Array
    gain: jax.Array
    standardized_innovation: jax.Array
    step_log_likelihood: jax.Array
    log_likelihood: jax.Array
    status: Status
    _angles: tuple[int, ...] = static(())


def filter(model: Model, y: Any, u: Any = None, *, method: Method | None = None) -> FilterResult:
    """Estimate each state from the readings so far:  p(x[k] | y[0] … y[k]).

    The prior describes the state at y[0]. Each step updates on y[k], then predicts with u[k].

    Args:
        model: A `LinearModel` or a `NonlinearModel`.
        y: Shape (T, m), or (T,) for one output. NaN or a mask marks a component not measured.
        u: Shape (T, p), or (T,) for one input.
        method: `KF()`, the default for a linear model, `EKF()`, the default for a nonlinear one,
            `UKF()` or `SteadyState()`.

    Raises:
        ValueError: For a wrong shape, or a wrong value that is concrete. Under a trace, a wrong
            value gives a failed `status` instead.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> run = kf.filter(model, [4, 6, jnp.nan])
        >>> run.mean.ravel().tolist(), run.cov.ravel().tolist()
        ([2.0, 4.0, 4.0], [1.0, 1.0, 2.0])
    """
    result = run_filter(*prepare(model, method, y, u))
    warn_if_failed(result.status)
    return result


def log_likelihood(
    model: Model, y: Any, u: Any = None, *, method: Method | None = None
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
    value, status = run_likelihood(*prepare(model, method, y, u))
    warn_if_failed(status)
    return value


def prepare(
    model: Model, method: Any, y: Any, u: Any, length: Any = None
) -> tuple[Model, Method, Record]:
    """Check and convert the arguments of a run."""
    data = checked_record(model, y, u, length)
    method = EKF() if method is None else method
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance such as kf.EKF() or kf.UKF(), but is {method!r}."
        )
    return bind_functions(model, data.u, data.y.dtype), method._for(model, data.y.dtype), data


@compiled
def run_likelihood(model: Model, method: Method, data: Record) -> tuple[jax.Array, Status]:
    return loop.run(model, method, data, None)[:2]


@compiled
def run_filter(model: Model, method: Method, data: Record) -> FilterResult:
    total, status, history = loop.run(model, method, data, _record)
    return FilterResult(
        **blank_failed(history, status),
        log_likelihood=total,
        status=status,
        _angles=getattr(model, "state_angles", ()),
    )


def blank_failed(history: Any, status: Status) -> Any:
    """NaN from the first bad step on."""

    def blank(rows: jax.Array) -> jax.Array:
        good = status.ok | (jnp.arange(len(rows), dtype=jnp.int32) < status.step)
        return jnp.where(good.reshape(-1, *[1] * (rows.ndim - 1)), rows, jnp.nan)

    return jax.tree.map(blank, history)


def _record(step: Step, done: loop.Update) -> dict[str, Any]:
    n, observed, conditioned = len(step.system.prior.mean), done.observed, done.conditioned
    spread = covariance.add(covariance.transform(done.slope, done.predicted.cov), done.noise)
    scales = xp.sqrt(xp.where(observed, conditioned.precisions, 1.0))
    return {
        "mean": done.filtered.mean[:n],
        "cov": covariance.matrix(done.filtered.cov)[:n, :n],
        "predicted_mean": done.predicted.mean[:n],
        "predicted_cov": covariance.matrix(done.predicted.cov)[:n, :n],
        "innovation": xp.where(observed, done.innovation, float("nan")),
        "innovation_cov": covariance.matrix(spread),
        "gain": conditioned.shift[:n, 1:],
        "standardized_innovation": xp.where(
            observed, conditioned.residuals[:, 0] * scales, float("nan")
        ),
        "step_log_likelihood": done.log_likelihood,
    }
