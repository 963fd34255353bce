"""How well would the model have forecast its own record?"""

import functools
from typing import Annotated, Any, overload

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.backend import compiled, ops, pytree
from jaxkf.base._inputs import checked_count, checked_level
from jaxkf.base._status import Status, warn_if_failed
from jaxkf.base._types import Inputs, Numbers, Readings, Times
from jaxkf.diagnostics._consistency import check_burn_in
from jaxkf.engine import _loop as loop
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import filter_of
from jaxkf.engine.gaussian._update import GaussianUpdate
from jaxkf.inference.calls._record import checked_call
from jaxkf.inference.calls._schedule import with_time_fault
from jaxkf.inference.records._call import RecordsCall
from jaxkf.inference.records._models import Models, one_model
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._sequences import Sequences
from jaxkf.linalg._belief import Point
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel, has_distribution


@pytree
class Backtest:
    """What `backtest` returns. Row j of a score is for forecasts j + 1 steps ahead.

    Attributes:
        errors: (T, horizon, m). Entry [k, j] is y[k + j] less its forecast from y[0] … y[k−1]. It
            is NaN where it is not scored.
        std: (T, horizon, m), the standard deviation of that forecast.
        count: (horizon, m), how many forecasts are scored.
        rmse: (horizon, m), the root of the mean squared error.
        mae: (horizon, m), the mean absolute error.
        crps: (horizon, m), the mean continuous ranked probability score. Lower is better.
        log_score: (horizon, m), the mean log-density of the reading. Higher is better.
        coverage: (horizon, m), the share of readings inside the interval at `level`.
        status: A `Status`.
    """

    errors: Annotated[jax.Array, "T horizon m"]
    std: Annotated[jax.Array, "T horizon m"]
    count: Annotated[jax.Array, "horizon m"]
    rmse: Annotated[jax.Array, "horizon m"]
    mae: Annotated[jax.Array, "horizon m"]
    crps: Annotated[jax.Array, "horizon m"]
    log_score: Annotated[jax.Array, "horizon m"]
    coverage: Annotated[jax.Array, "horizon m"]
    status: Status


# To a type checker `Sequences` are also a dataclass of `Readings`, so those come last.
@overload
def backtest(
    model: AnyModel,
    y: Numbers,
    u: Inputs | None = None,
    *,
    horizon: int,
    burn_in: int = 0,
    level: float = 0.95,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> Backtest: ...
@overload
def backtest(  # type: ignore[overload-overlap]
    model: Models,
    y: Sequences,
    u: Inputs | None = None,
    *,
    horizon: int,
    burn_in: int = 0,
    level: float = 0.95,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> RecordResults[Backtest]: ...
@overload
def backtest(
    model: AnyModel,
    y: Readings,
    u: Inputs | None = None,
    *,
    horizon: int,
    burn_in: int = 0,
    level: float = 0.95,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> Backtest: ...
def backtest(
    model: Models,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    horizon: int,
    burn_in: int = 0,
    level: float = 0.95,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> Backtest | RecordResults[Backtest]:
    """Forecast from every origin of a record, from one pass of the filter, and score the forecasts.

    The model is not fitted again, so fit it to the rows before `burn_in` for an honest score. Gaps,
    and forecasts that a `Diffuse` prior leaves open, are not scored. The CRPS, the log score and
    the coverage take each forecast for the Gaussian of its mean and variance, or with a
    `SwitchingModel` for the mixture over its modes. `Sequences` give a `RecordResults`.

    Args:
        model: As for `filter`, like y, u, `method` and `times`. Its readings must be Gaussian.
        horizon: The most steps ahead.
        burn_in: How many rows the first origin has seen.
        level: Of the intervals whose coverage is counted.

    Example:
        >>> walk = kf.LinearModel(F=1, H=1, Q=1, R=0, prior=kf.Diffuse(1))
        >>> kf.backtest(walk, [0, 1, 2, 3], horizon=2).rmse.round(6).tolist()
        [[1.0], [2.0]]
    """
    horizon, tail = checked_count("horizon", horizon), (1 - checked_level(level)) / 2
    if isinstance(y, Sequences):
        call = RecordsCall.of(model, method, y, u=u, times=times)
        _require_gaussian(call.models.first)
        check_burn_in(burn_in, y.y.shape[1])
        return call.map(lambda _, x: _backtest(x, burn_in, tail, horizon=horizon))
    _require_gaussian(model := one_model(model))
    arguments, _ = checked_call(model, method, y, u, times)
    check_burn_in(burn_in, len(arguments.data.y))
    result = _backtest(arguments, burn_in, tail, horizon=horizon)
    warn_if_failed(result.status)
    return result


def _require_gaussian(model: AnyModel) -> None:
    if has_distribution(model):
        raise ValueError("backtest needs Gaussian readings. Call kf.forecast from each origin.")


def _predicted(update: Any) -> Any:
    belief = update.predicted
    return belief.in_factors() if isinstance(update, GaussianUpdate) else belief.dense()


@functools.partial(compiled, static=("horizon",))
def _backtest(arguments: Arguments, burn_in: Any, tail: Any, *, horizon: int) -> Backtest:
    estimator, steps = filter_of(arguments, may_unroll=False), len(arguments.data.y)
    outcome = loop.run(estimator, _predicted)
    length = steps if estimator.length is None else estimator.length

    def advance(belief: Any, k: jax.Array) -> tuple[Any, Any]:
        row = estimator.row_at(jnp.minimum(k, steps - 1))
        step, (forecast, variances) = estimator.step(row), estimator.expected(row, belief)
        reading, std = Point(step.y, step.y_anchor), jnp.sqrt(variances)
        error = step.observation.chart.difference(reading, forecast, step.observed)
        scored = step.observed & (k < length) & (std < jnp.inf)
        expected = estimator.mixture(row, belief, variances)
        return estimator.predicted(row, belief), (error, std, expected, scored)

    def from_origin(belief: Any, k: jax.Array) -> Any:
        *rows, scored = lax.scan(advance, belief, k + jnp.arange(horizon))[1]
        return *rows, scored & (k >= burn_in)

    errors, std, expected, scored = jax.vmap(from_origin)(outcome.history, jnp.arange(steps))
    status, count = with_time_fault(outcome.status, arguments.data), scored.sum(0)
    error = jnp.where(scored, errors, 0)
    expected = jax.tree.map(lambda x: jnp.where(scored[..., None], x, 1), expected)

    def mean(values: jax.Array) -> jax.Array:
        total = jnp.where(scored, values, 0).astype(error.dtype).sum(0)
        return jnp.where(status.ok, total / count.astype(error.dtype), jnp.nan)

    errors, std = ops.choose(scored & status.ok, (errors, std), (jnp.nan, jnp.nan))
    return Backtest(
        errors=errors,
        std=std,
        count=count,
        rmse=jnp.sqrt(mean(error**2)),
        mae=mean(abs(error)),
        crps=mean(expected.crps(error)),
        log_score=mean(expected.log_density(error)),
        coverage=mean(expected.covers(error, tail)),
        status=status,
    )
