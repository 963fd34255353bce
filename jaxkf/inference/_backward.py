"""The backward pass over the filter's beliefs, which smooths and draws paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._status import Status
from jaxkf._tracing import compiled
from jaxkf.inference import _loop as loop
from jaxkf.inference._job import Job
from jaxkf.inference._methods import KF
from jaxkf.inference._system import Belief, wrap
from jaxkf.inference._timeline import Timeline
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._conditioning import Reading
from jaxkf.linalg._scan import scan


class Smoothed(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    log_likelihood: jax.Array
    status: Status


@compiled
def run_smoother(job: Job) -> Smoothed:
    return _both_passes(job)[0]


@functools.partial(compiled, static=("count",))
def run_sampler(key: jax.Array, job: Job, *, count: int) -> tuple[jax.Array, Status]:
    result, (gains, conditionals) = _both_passes(job)

    def retreat(later: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        gain, conditional, standard = row
        away = xp.matmul(gain, later) + xp.matmul(covariance.cholesky(conditional), standard)
        return away, away[: result.mean.shape[1]]

    standard = jax.random.normal(key, (*gains.shape[:2], count), gains.dtype)
    away = lax.scan(
        retreat, jnp.zeros_like(standard[0]), (gains, conditionals, standard), reverse=True
    )[1]
    paths = wrap(
        result.mean[None] + jnp.moveaxis(away, 2, 0), getattr(job.model, "state_angles", ())
    )
    return jnp.where(jnp.isfinite(result.cov).all(), paths, jnp.nan), result.status


def _both_passes(job: Job) -> tuple[Smoothed, Any]:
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
    return Smoothed(mean, cov, forward.log_likelihood, forward.status), links
