"""`forecast`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import normal_margin
from jaxkf._pytree import pytree, static
from jaxkf._status import Status
from jaxkf.inference._estimates import Estimates, finished
from jaxkf.inference._filtering import FilterResult, run_filter
from jaxkf.inference._job import prepare
from jaxkf.inference._methods import Method
from jaxkf.models import _data as data
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model, Record


@pytree
class Forecast(Estimates):
    """What `forecast` returns. Row 0 is the step after the last reading.

    Attributes:
        mean: (steps, n), of the state.
        cov: (steps, n, n).
        output_mean: (steps, m), of the reading.
        output_cov: (steps, m, m), with the measurement noise.
        status: A `Status`.
    """

    mean: jax.Array
    cov: jax.Array
    output_mean: jax.Array
    output_cov: jax.Array
    status: Status
    _angles: tuple[int, ...] = static(())

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The central interval (low, high) of each state."""
        return _interval(self.mean, self.cov, level)

    def output_interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The central interval (low, high) of each reading."""
        return _interval(self.output_mean, self.output_cov, level)


def _interval(mean: jax.Array, cov: jax.Array, level: float) -> tuple[jax.Array, jax.Array]:
    factor = normal_margin(level)
    margin = factor * jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    return mean - margin, mean + margin


def forecast(
    model: Model, run: Any, u: Any = None, *, steps: int | None = None, method: Method | None = None
) -> Forecast:
    """Predict beyond the end of a run:  p(x[T + j], y[T + j] | y[0] … y[T−1]).

    Args:
        model: The model over the future steps. A `PerStep` in it covers those alone.
        run: A `FilterResult`, or a `FilterState`.
        u: The future inputs, (steps, p). Row 0 is u[T], as the run has already applied u[T−1].
        steps: How many steps, if u does not say.
        method: As for `filter`.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> ahead = kf.forecast(model, kf.filter(model, [4]), steps=2)
        >>> ahead.mean.ravel().tolist(), ahead.output_cov.ravel().tolist()
        ([2.0, 2.0], [4.0, 5.0])
    """
    start = run.state if isinstance(run, FilterResult) else run
    data.check_model(model)
    dtype = data.dtype_for(model, start, u)
    steps, rows = data.steps_and_inputs(model, u, dtype, steps)
    unseen = np.full((steps, size_of(model.R, 0)), np.nan, dtype)
    result = run_filter(
        prepare(model, method, Record(unseen, rows), start=False if start is None else start)
    )
    parts = result.mean, result.cov, result.predicted_output, result.innovation_cov, result.status
    return finished(Forecast(*parts, result._angles), u)
