"""`smooth` and `sample_paths`."""

import functools
from typing import Annotated, Any, overload

import jax
import jax.numpy as jnp

from jaxkf.backend import compiled, pytree, static
from jaxkf.base._inputs import check_key, checked_count
from jaxkf.base._status import Status, has_rows, warn_if_failed
from jaxkf.base._types import Inputs, Numbers, PyTree, Readings, Times
from jaxkf.engine._family import Arguments, Smoothed
from jaxkf.engine.gaussian._disturbances import disturbances
from jaxkf.inference._estimates import Estimates, finished, names_for
from jaxkf.inference.calls._record import checked_call
from jaxkf.inference.calls._schedule import with_time_fault
from jaxkf.inference.records._call import RecordsCall
from jaxkf.inference.records._models import Models, one_model
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import Method
from jaxkf.models._kinds import AnyModel
from jaxkf.models._switching import SwitchingModel


@pytree
class SmoothResult(Estimates):
    """What `smooth` returns. If the filter leaves any row NaN, every row here is NaN.

    Attributes:
        mean: (T, n), or by name, given all of y.
        cov: (T, n, n).
        log_likelihood: As for `filter`.
        status: A `Status`.
        lag_cov: (T − 1, n, n), Cov(x[k+1], x[k]). From here on they are None without `details`.
        output_mean: (T, m), the reading without its noise, also at a gap. If R is a distribution,
            it is the signal.
        output_cov: (T, m, m), of that.
        observation_disturbance: (T, m), the mean of v[k], and NaN at a gap. Its covariance is
            `output_cov`.
        state_disturbance: (T − 1, n), the mean of G w[k], which takes state k to k + 1.
        state_disturbance_cov: (T − 1, n, n). It is rounded at the scale of `cov`.
        mode_probabilities: (T, M), of a `SwitchingModel`'s modes given all of y. Otherwise None.
    """

    mean: Annotated[PyTree, "T n"]
    cov: Annotated[jax.Array, "T n n"]
    log_likelihood: jax.Array
    status: Status
    _angles: tuple[int, ...] = static(())
    _states: Any = static(None)
    # `Any` stands for None, so that a caller who asked for these need not test them.
    lag_cov: Annotated[jax.Array | Any, "T-1 n n"] = None
    output_mean: Annotated[PyTree, "T m"] = None
    output_cov: Annotated[jax.Array | Any, "T m m"] = None
    observation_disturbance: Annotated[PyTree, "T m"] = None
    state_disturbance: Annotated[PyTree, "T-1 n"] = None
    state_disturbance_cov: Annotated[jax.Array | Any, "T-1 n n"] = None
    mode_probabilities: Annotated[jax.Array | Any, "T M"] = None


# To a type checker `Sequences` are also a dataclass of `Readings`, so those come last.
@overload
def smooth(
    model: AnyModel,
    y: Numbers,
    u: Inputs | None = None,
    *,
    method: Method | None = None,
    times: Times | None = None,
    details: bool = False,
) -> SmoothResult: ...
@overload
def smooth(  # type: ignore[overload-overlap]
    model: Models,
    y: Sequences,
    u: Inputs | None = None,
    *,
    method: Method | None = None,
    times: Times | None = None,
    details: bool = False,
) -> RecordResults[SmoothResult]: ...
@overload
def smooth(
    model: AnyModel,
    y: Readings,
    u: Inputs | None = None,
    *,
    method: Method | None = None,
    times: Times | None = None,
    details: bool = False,
) -> SmoothResult: ...
def smooth(
    model: Models,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    method: Method | None = None,
    times: Times | None = None,
    details: bool = False,
) -> SmoothResult | RecordResults[SmoothResult]:
    """Estimate each state from the whole record:  p(x[k] | y[0] … y[T−1]).

    This is the Rauch–Tung–Striebel smoother, with J[k] the gain of x[k] on x[k+1]:

        P_smooth[k] = Cov(x[k] | x[k+1], y[0] … y[k]) + J[k] P_smooth[k+1] J[k]ᵀ

    Both terms are factors, and predicted covariances may be singular. It takes the arguments
    of `filter`: y has shape (T, m), and u (T, p). With `details`, the result also has lag-one
    covariances, smoothed readings and disturbances. `Sequences` give a `RecordResults`.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=0, prior=kf.Diffuse(1))
        >>> kf.smooth(model, [0, jnp.nan, 4]).mean.ravel().tolist()
        [0.0, 2.0, 4.0]
    """
    if isinstance(y, Sequences):
        call = RecordsCall.of(model, method, y, u=u, times=times)
        return call.map(functools.partial(_result, method, details))
    arguments, labels = checked_call(one_model(model), method, y, u, times)
    return finished(_result(method, details, model, arguments), labels, arguments.data.rounded)


def _result(method: object, details: bool, model: object, arguments: Arguments) -> SmoothResult:
    _require_smoother(arguments, method)
    states, readings, _ = arguments.charts
    if details and not (states.is_free and readings.is_free):
        raise ValueError("details=True takes no manifold or bounds. Use kf.sample_paths for them.")
    if details and isinstance(model, SwitchingModel):
        raise ValueError("details=True takes no SwitchingModel. Use kf.smooth without it.")
    mean, cov, total, status, lag_cov, modes = _smoothed(arguments, lags=bool(details))
    more = disturbances(arguments, states.geometry.columns(mean), cov, lag_cov) if details else {}
    status = with_time_fault(status, arguments.data)
    optional = {"lag_cov": lag_cov, "mode_probabilities": modes, **more}
    return SmoothResult(mean, cov, total, status, **names_for(states.geometry), **optional)


def sample_paths(
    key: jax.Array,
    model: AnyModel,
    y: Readings,
    u: Inputs | None = None,
    *,
    count: int = 1,
    method: Method | None = None,
    times: Times | None = None,
) -> Annotated[PyTree, "count T n"]:
    """Draw whole paths, of shape (count, T, n) or by name, from  p(x[0] … x[T−1] | y).

    The other arguments are those of `filter`. The paths are NaN if the filter fails, or if the
    data leave a `Diffuse` state undetermined.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=0, prior=kf.Gaussian(0, 1))
        >>> paths = kf.sample_paths(jax.random.key(0), model, [0, jnp.nan, 4], count=5)
        >>> paths.shape, paths[:, 2, 0].tolist()
        ((5, 3, 1), [4.0, 4.0, 4.0, 4.0, 4.0])
    """
    check_key(key)
    if isinstance(y, Sequences):
        raise ValueError(
            "sample_paths takes one record, not Sequences. Call it for each, with keys from "
            "jax.random.split."
        )
    if isinstance(model, SwitchingModel):
        raise ValueError("sample_paths takes no SwitchingModel. Use kf.smooth for its moments.")
    arguments, _ = checked_call(one_model(model), method, y, u, times)
    _require_smoother(arguments, method)
    paths, status = _sampled(key, arguments, count=checked_count("count", count))
    warn_if_failed(with_time_fault(status, arguments.data))
    return paths


def _require_smoother(arguments: Arguments, method: object) -> None:
    if arguments.family.smoother is None:
        name = type(method).__name__
        raise ValueError(f"the {name} has no smoother. Use method=kf.UKF(), or kf.filter.")


@functools.partial(compiled, static=("lags",))
def _smoothed(arguments: Arguments, *, lags: bool) -> Smoothed:
    assert arguments.family.smoother is not None
    found = arguments.family.smoother(arguments, lags)
    lag_cov = found.lag_cov[:-1] if lags and found.lag_cov is not None else None
    rows = found.mean, found.cov, lag_cov, found.mode_probabilities
    mean, cov, *rest = jax.tree.map(lambda x: jnp.where(has_rows(found.status), x, jnp.nan), rows)
    mean = arguments.charts.states.geometry.unpack(*mean)
    return Smoothed(mean, cov, found.log_likelihood, found.status, *rest)


@functools.partial(compiled, static=("count",))
def _sampled(key: jax.Array, arguments: Arguments, *, count: int) -> tuple[Any, Status]:
    assert arguments.family.sampler is not None
    return arguments.family.sampler(key, arguments, count)
