"""`smooth` and `sample_paths`: a backward pass over the filter's beliefs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._inputs import check_key, checked_count
from jaxkf._pytree import pytree, static
from jaxkf._status import Status, warn_if_failed
from jaxkf._tracing import compiled
from jaxkf.inference import _loop as loop
from jaxkf.inference._estimates import Estimates, finished
from jaxkf.inference._job import Job, Timeline, prepare
from jaxkf.inference._methods import KF, Method
from jaxkf.inference._system import Belief, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._conditioning import Reading
from jaxkf.linalg._scan import scan
from jaxkf.models._data import Model, Record


@pytree
class SmoothResult(Estimates):
    """What `smooth` returns. If the filter fails at any step, every row is NaN.

    Attributes:
        mean: (T, n), given all of y.
        cov: (T, n, n).
        log_likelihood: As for `filter`.
        status: A `Status`.
    """

    mean: jax.Array
    cov: jax.Array
    log_likelihood: jax.Array
    status: Status
    _angles: tuple[int, ...] = static(())


def smooth(model: Model, y: Any, u: Any = None, *, method: Method | None = None) -> SmoothResult:
    """Estimate each state from the whole record:  p(x[k] | y[0] … y[T−1]).

    This is the Rauch–Tung–Striebel smoother, with J[k] the gain of x[k] on x[k+1]:

        P_smooth[k] = Cov(x[k] | x[k+1], y[0] … y[k]) + J[k] P_smooth[k+1] J[k]ᵀ

    Both terms are factors, and predicted covariances may be singular. It takes the arguments
    of `filter`.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=0, prior=kf.Diffuse(1))
        >>> kf.smooth(model, [0, jnp.nan, 4]).mean.ravel().tolist()
        [0.0, 2.0, 4.0]
    """
    return finished(_smooth(prepare(model, method, Record(y, u))), y)


def sample_paths(
    key: jax.Array,
    model: Model,
    y: Any,
    u: Any = None,
    *,
    count: int = 1,
    method: Method | None = None,
) -> jax.Array:
    """Draw whole paths, of shape (count, T, n), from  p(x[0] … x[T−1] | y).

    The other arguments are those of `filter`. The paths are NaN if the filter fails, or if the
    data leave a `Diffuse` state undetermined.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=0, prior=kf.Gaussian(0, 1))
        >>> paths = kf.sample_paths(jax.random.key(0), model, [0, jnp.nan, 4], count=5)
        >>> paths.shape, paths[:, 2, 0].tolist()
        ((5, 3, 1), [4.0, 4.0, 4.0, 4.0, 4.0])
    """
    check_key(key)
    paths, status = _sample(
        key, prepare(model, method, Record(y, u)), count=checked_count("count", count)
    )
    warn_if_failed(status)
    return paths


@compiled
def _smooth(job: Job) -> SmoothResult:
    return _both_passes(job)[0]


@functools.partial(compiled, static=("count",))
def _sample(key: jax.Array, job: Job, *, count: int) -> tuple[jax.Array, Status]:
    result, (gains, conditionals) = _both_passes(job)

    def retreat(later: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        gain, conditional, standard = row
        away = xp.matmul(gain, later) + xp.matmul(covariance.cholesky(conditional), standard)
        return away, away[: result.mean.shape[1]]

    standard = jax.random.normal(key, (*gains.shape[:2], count), gains.dtype)
    away = lax.scan(
        retreat, jnp.zeros_like(standard[0]), (gains, conditionals, standard), reverse=True
    )[1]
    paths = wrap(result.mean[None] + jnp.moveaxis(away, 2, 0), result._angles)
    return jnp.where(jnp.isfinite(result.cov).all(), paths, jnp.nan), result.status


def _both_passes(job: Job) -> tuple[SmoothResult, Any]:
    """The result, and for each step the gain on the next state and the covariance given it."""
    forward = loop.run(
        Timeline(job), lambda done: (done.filtered.dense(), done.conditioned.shift[:, 0])
    )
    n = len(job.model.prior.mean)
    timeline = Timeline(job, room=n)
    convert, last_step = timeline.convert, len(job.data.y) - 1
    # A direction with less than this share of the noise's variance holds more rounding error
    # than information, and going backwards would magnify that error.
    negligible = float(jnp.finfo(convert.dtype).eps) ** (1.0 if convert.dtype.itemsize > 4 else 1.4)

    def retreat(later: Belief, row: Any) -> tuple[Belief, Any]:
        """`later.mean` is the smoothed mean less the predicted one, which no origin can blur."""
        row, (filtered, shift) = row
        step, filtered, shift = timeline.step(row), convert.belief(filtered), convert.tensor(shift)
        _, slope, noise = timeline.method._advance(step, filtered)
        noise, size = covariance.factored(noise), len(filtered.mean)
        linked = convert.tensor(jnp.full(size, row.k < last_step))
        least = (covariance.variances(noise) + covariance.variances(later.cov)) * negligible
        reading = Reading(xp.where(linked[:, None], slope, 0.0), noise, linked, linked, least)
        given = KF()._condition(filtered, reading, xp.eye(size, shift))

        def spread(own: Any, carried: Any) -> Any:
            return covariance.compress(
                covariance.add(own, covariance.transform(given.shift, carried))
            )

        correction = xp.matmul(given.shift, later.mean)
        vague = later.vague and spread(given.vague, later.vague)
        now = Belief(correction + shift, spread(given.cov, later.cov), vague)
        mean = wrap(filtered.mean + correction, step.system.observation.state_angles)
        return now, xp.dense(
            (mean[:n], now.matrix()[:n, :n], given.shift, covariance.dense(given.cov))
        )

    def flipped(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::-1], tree)

    nothing = convert.belief(
        jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), forward.history[0])
    )
    mean, cov, *links = flipped(
        scan(retreat, nothing, flipped((timeline.rows, forward.history)))[1]
    )
    mean, cov = (jnp.where(forward.status.ok, x, jnp.nan) for x in (mean, cov))
    angles = timeline.system.observation.state_angles
    return SmoothResult(mean, cov, forward.log_likelihood, forward.status, angles), links
