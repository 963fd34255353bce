"""Smoothed states and forecasts, averaged over draws of the parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxkf.backend import assign, evolve
from jaxkf.base._status import warn
from jaxkf.base._types import Inputs, PyTree, Readings, Times
from jaxkf.fitting._misuse import check_build
from jaxkf.fitting._result import Fit
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.posterior._draws import draws_of
from jaxkf.fitting.posterior._mixing import MixedResults
from jaxkf.fitting.posterior._result import Posterior
from jaxkf.inference._filtering import filter
from jaxkf.inference._forecast import Forecast, forecast
from jaxkf.inference._smoothing import SmoothResult, smooth
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._enkf import EnKF
from jaxkf.methods._method import Method
from jaxkf.models._kinds import AnyModel
from jaxkf.models._switching import leading_mode
from jaxkf.sweeping._sweep import sweep

_BATCH_BYTES, _LARGEST_BATCH = 2**24, 1024  # Of the draws' results that are held at once.
_LABELS = "_index", "_times", "_outputs", "_dropped"


def posterior_smooth(
    build: Callable[[PyTree], AnyModel],
    posterior: Posterior | Fit,
    y: Readings,
    u: Inputs | None = None,
    *,
    draws: int | None = None,
    method: Method | Callable[[PyTree], Method] | None = None,
    times: Times | None = None,
) -> SmoothResult:
    """Smooth with uncertain parameters:  p(x[k] | y) = ∫ p(x[k] | y, θ) p(θ | y) dθ.

    The result's `mean` (T, n) and `cov` (T, n, n) are those of that mixture, and its
    `log_likelihood` is the mean over the draws. Memory does not grow with their number.

    Args:
        build: As for `fit`, like `method`. `y`, `u` and `times` are one record, as for `smooth`.
        posterior: What `posterior` returned. Or a `Fit`, for a normal approximation in the
            coordinates in which it was fitted.
        draws: How many to use: by default all of a posterior's, or 256 from a fit.

    Example:
        >>> def build(level):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=1, prior=kf.Gaussian(level, 0))
        >>> y = [1, 3, 1, 3]
        >>> kf.posterior_smooth(build, kf.fit(build, 0.0, y), y).cov[0].round(3).tolist()
        [[0.25]]
    """

    def one(model: AnyModel, method: Any, _: PyTree) -> SmoothResult:
        return smooth(model, y, u, method=method, times=times)

    return _averaged(one, UserFunctions(build, method, None), posterior, y, draws)


def posterior_forecast(
    build: Callable[[PyTree], AnyModel],
    posterior: Posterior | Fit,
    y: Readings,
    u: Inputs | None = None,
    *,
    steps: int | None = None,
    future_u: Inputs | None = None,
    future_times: Times | None = None,
    future_build: Callable[[PyTree], AnyModel] | None = None,
    draws: int | None = None,
    method: Method | Callable[[PyTree], Method] | None = None,
    times: Times | None = None,
) -> Forecast:
    """Forecast with uncertain parameters:  p(y[T + j] | y) = ∫ p(y[T + j] | y, θ) p(θ | y) dθ.

    Each draw filters y and goes on from its own end. The result's moments, of shapes (steps, …),
    are those of the mixture, and its intervals lie between the mixture's quantiles.

    Args:
        build: As for `posterior_smooth`, like `posterior`, `y`, `u`, `draws`, `method` and `times`.
        steps: How many steps, if `future_u` or `future_times` does not say.
        future_u: The `u` of `forecast`.
        future_times: Its `times`.
        future_build: Gives the model over the future steps, if that is another, as when it has a
            `PerStep` or regressors.

    Example:
        >>> def build(level):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=1, prior=kf.Gaussian(level, 0))
        >>> y = [1, 3, 1, 3]
        >>> ahead = kf.posterior_forecast(build, kf.fit(build, 0.0, y), y, steps=1)
        >>> ahead.output_cov.round(3).item()
        1.25
    """
    functions = UserFunctions(build, method, None)

    def one(model: AnyModel, method: Any, params: PyTree) -> Forecast:
        run = filter(model, y, u, method=method, times=times, fields=())
        later = (
            model if future_build is None else functions._replace(build=future_build).model(params)
        )
        ahead = forecast(later, run, future_u, steps=steps, method=method, times=future_times)
        angles = getattr(leading_mode(later), "observation_angles", ())
        readings = ahead._output_geometry.with_angles("observation_angles", angles)
        return evolve(ahead, _readings=readings)

    return _averaged(one, functions, posterior, y, draws)


def _averaged(
    verb: Callable[..., Any], functions: UserFunctions, source: Any, y: Any, draws: int | None
) -> Any:
    """Return one result, for the mixture of verb(model, method, params) over the draws."""
    check_build(functions.build, False, "lambda p: build(p, c), with this record's covariates")
    if isinstance(y, Sequences):
        raise ValueError("y is a Sequences, but this takes one record at a time. Pass its y and u.")
    (space, z), traced = draws_of(source, draws), []

    def one(z: jax.Array) -> Any:
        params = space.rebuild(space.decode(z))
        model, method = functions.model_and_method(params)
        if isinstance(method, EnKF):
            raise ValueError("an EnKF's members cannot be mixed over draws. Use method=kf.UKF().")
        traced.append(result := verb(model, method, params))
        return result

    mixture = MixedResults()
    for batch in _in_batches(one, z):
        mixture.add(batch)
    result = mixture.result()
    assign(result, **{name: getattr(traced[0], name) for name in _LABELS})  # A trace drops them.
    if mixture.failures:
        warn(f"{mixture.failures} of {len(z)} draws failed. Of the first: {result.status.message}")
    return result


def _in_batches(function: Callable[[jax.Array], Any], z: np.ndarray) -> Iterator[Any]:
    """Sweep over the draws in batches of one size, and so with one program."""
    shapes = jax.tree.leaves(jax.eval_shape(function, z[0]))
    most = np.clip(
        _BATCH_BYTES // sum(x.size * x.dtype.itemsize for x in shapes), 1, _LARGEST_BATCH
    )
    size = -(-len(z) // -(-len(z) // most))
    for first in range(0, len(z), size):
        rows = z[np.minimum(first + np.arange(size), len(z) - 1)]
        found = jax.block_until_ready(sweep(function, rows, progress=False))
        yield rows_at(jax.tree.map(np.asarray, found), slice(len(z) - first))
