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
from jaxkf.inference._estimates import has_rows
from jaxkf.inference._job import Job
from jaxkf.inference._system import Belief, wrap
from jaxkf.inference._timeline import Timeline, traced_once
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Reading, condition
from jaxkf.linalg._covariance import Factored
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.linalg._scan import scan


class Smoothed(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    log_likelihood: jax.Array
    status: Status


class _Filtered(NamedTuple):
    """A filtered belief given δ, which only a `Diffuse` prior has."""

    belief: Belief
    loading: jax.Array  # (n, d)
    shifts: jax.Array  # (n, d + 1): [loading | mean], less their predictions.


class _Links(NamedTuple):
    """For each step: the gain on the next state, the covariance given it, and the loading on δ."""

    gain: jax.Array
    cov: Factored
    loading: jax.Array


@compiled
def run_smoother(job: Job) -> Smoothed:
    return _both_passes(job)[0]


@functools.partial(compiled, static=("count",))
def run_sampler(key: jax.Array, job: Job, *, count: int) -> tuple[jax.Array, Status]:
    result, links, last = _both_passes(job)

    def retreat(later: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        link, standard = row
        away = xp.matmul(link.gain, later) + xp.matmul(covariance.cholesky(link.cov), standard)
        total = away if last is None else away + xp.matmul(link.loading, deltas)
        return away, total[: result.mean.shape[1]]

    dtype = links.gain.dtype
    standard = jax.random.normal(key, (*links.gain.shape[:2], count), dtype)
    if last is not None:
        size = last.loading.shape[1]
        root = covariance.cholesky(_with_loading(last, jnp.eye(size, dtype=dtype)).cov)
        deltas = xp.matmul(
            root, jax.random.normal(jax.random.fold_in(key, 1), (size, count), dtype)
        )
    away = lax.scan(retreat, jnp.zeros_like(standard[0]), (links, standard), reverse=True)[1]
    paths = result.mean[None] + jnp.moveaxis(away, 2, 0)
    paths = wrap(paths, getattr(job.model, "state_angles", ()))
    return jnp.where(
        result.status.ok & jnp.isfinite(result.cov).all(), paths, jnp.nan
    ), result.status


def _both_passes(job: Job) -> tuple[Smoothed, _Links, DiffusePart | None]:
    """Both run given δ. What the whole record says of δ, the third result, then completes them."""
    forward = loop.run(Timeline(job), _filtered, given_diffuse=True)
    timeline = Timeline(job, room=len(job.model.prior.mean))
    last = xp.dense(forward.last.diffuse)
    mean, cov, links = _backward(timeline, given=(forward.history, last))
    mean, cov = (jnp.where(has_rows(forward.status), x, jnp.nan) for x in (mean, cov))
    return Smoothed(mean, cov, forward.log_likelihood, forward.status), links, last


def _filtered(done: Update) -> _Filtered:
    mean, cov, diffuse = done.filtered.dense()
    shift = xp.dense(done.conditioned.shift[:, :1])
    if diffuse is None:
        return _Filtered(Belief(mean, cov), shift[:, :0], shift)
    return _Filtered(
        Belief(mean, cov),
        diffuse.loading,
        jnp.concatenate([xp.dense(done.loading_shift), shift], 1),
    )


def _with_loading(last: DiffusePart, loading: jax.Array) -> DiffusePart:
    return last._replace(loading=loading, drift=jnp.zeros_like(loading))


@traced_once
def _backward(
    timeline: Timeline, *, given: tuple[_Filtered, DiffusePart | None]
) -> tuple[jax.Array, jax.Array, _Links]:
    (history, last), convert, n = given, timeline.convert, timeline.states
    last_step = timeline.first_step + len(timeline.rows.k) - 1
    # A direction with less than this share of the noise's variance holds more rounding error
    # than information, and going backwards would magnify that error.
    negligible = float(jnp.finfo(convert.dtype).eps) ** (1.0 if convert.dtype.itemsize > 4 else 1.4)

    def retreat(later: tuple[Tensor, Factored], row: Any) -> tuple[Any, Any]:
        """`later` holds the smoothed mean less the predicted one, which no origin can blur."""
        (row, stored), (away, later_cov) = row, later
        step, filtered = timeline.step(row), convert.belief(stored.belief)
        _, slope, noise = timeline.method._advance(step, filtered)
        noise, size = covariance.factored(noise), len(filtered.mean)
        linked = convert.tensor(jnp.full(size, row.k < last_step))
        least = (covariance.variances(noise) + covariance.variances(later_cov)) * negligible
        reading = Reading(xp.where(linked[:, None], slope, 0.0), noise, linked, linked, least)
        given = condition(filtered.cov, reading, xp.eye(size, filtered.mean))

        correction = xp.matmul(given.shift, away)
        cov = covariance.add(given.cov, covariance.transform(given.shift, later_cov))
        cov = covariance.compress(cov)
        mean = wrap(filtered.mean + correction[:, -1], step.system.observation.state_angles)
        now, loading = Belief(mean, cov), stored.loading
        if last is not None:
            loading = loading + xp.dense(correction[:, :-1])
            now = Belief(xp.dense(mean), covariance.dense(cov), _with_loading(last, loading))
        links = _Links(given.shift, covariance.dense(given.cov), loading)
        outputs = xp.dense((now.estimate[:n], now.matrix()[:n, :n], links))
        return (correction + convert.tensor(stored.shifts), cov), outputs

    def flipped(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::-1], tree)

    blank = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), history)
    nothing = convert.tensor(blank.shifts), convert.belief(blank.belief).cov
    return flipped(scan(retreat, nothing, flipped((timeline.rows, history)))[1])
