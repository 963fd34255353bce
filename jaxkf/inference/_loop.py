"""The one time loop: update on y[k], then predict with u[k]."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Status, first_fault
from jaxkf.inference._job import Row, Timeline
from jaxkf.inference._system import Belief
from jaxkf.inference._update import Update, update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._scan import scan


class Outcome(NamedTuple):
    log_likelihood: jax.Array
    status: Status
    history: Any  # What `record` returned at each step.
    last: Belief  # Predicted for the step after the last.


class _Tally(NamedTuple):
    total: jax.Array
    lost: jax.Array  # What rounding has dropped from `total`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array


def run(
    timeline: Timeline, record: Callable[[Update], Any] | None = None, with_gain: bool = False
) -> Outcome:
    method = timeline.method

    def advance(belief: Belief, row: Row) -> tuple[Belief, tuple[jax.Array, jax.Array], Any]:
        step = timeline.step(row)
        done = update(method, step, belief, row.y, timeline.observed(row), with_gain)
        return (
            method._predict(step, done.filtered),
            verdict(done, row),
            record and xp.dense(record(done)),
        )

    def counted(carry: tuple[Belief, _Tally], row: Row) -> tuple[Any, Any]:
        belief, judged, output = advance(carry[0], row)
        return (belief, _count(carry[1], *judged)), output

    start = method._start(timeline.step(timeline.first_row))
    beliefs = method._all_predictions(timeline.system, timeline.rows, start)
    if beliefs is None:
        zero, none = jnp.zeros((), start.mean.dtype), jnp.zeros((), jnp.int32)
        carry = start, _Tally(zero, zero, none, none)
        (last, tally), history = scan(counted, carry, timeline.rows, timeline.length)
    else:
        beliefs, judged, history = jax.vmap(advance)(beliefs, timeline.rows)
        last, tally = jax.tree.map(lambda x: x[-1], beliefs), _count_all(*judged, timeline.length)

    faults = timeline.faults
    sound = jnp.isfinite(tally.total) & first_fault(faults).ok
    status = first_fault(faults, tally.code, tally.good_steps)
    return Outcome(jnp.where(sound, tally.total, -jnp.inf), status, history, last)


def verdict(done: Update, row: Row) -> tuple[jax.Array, jax.Array]:
    """The step's log-likelihood, which any failure leaves not finite, and the cause if so."""
    filtered, scales = xp.frozen(done.filtered), done.conditioned.scales
    broken = xp.logical_not(xp.isfinite(filtered.mean.sum(0) + filtered.cov.weights.sum(0)))
    weights = xp.concatenate([done.predicted.cov.weights, filtered.cov.weights, scales])
    fatal = {} if row.u is None else {Cause.BAD_U: xp.any_of(xp.logical_not(xp.isfinite(row.u)))}
    fatal |= {Cause.INDEFINITE: xp.any_of(xp.less(weights, 0.0)), Cause.NOT_FINITE: broken}
    flags = {
        Cause.INFINITE_Y: xp.any_of(xp.equal(xp.absolute(row.y), math.inf)),
        **fatal,
        Cause.SINGULAR: xp.any_of(xp.both(done.used, xp.equal(scales, 0.0))),
    }
    cause: Any = np.int32(Cause.NOT_FINITE)
    for code, flag in reversed(flags.items()):
        cause = jnp.where(xp.dense(flag), np.int32(code), cause)
    failed = functools.reduce(xp.either, fatal.values())
    return xp.dense(xp.where(failed, math.nan, done.log_likelihood)), cause


def _count(tally: _Tally, term: jax.Array, cause: jax.Array) -> _Tally:
    term = term - tally.lost
    total = tally.total + term
    good = jnp.isfinite(total)
    code = jnp.where(good | (tally.code != 0), tally.code, cause)
    lost = xp.frozen((total - tally.total) - term) if total.dtype == jnp.float32 else tally.lost
    return _Tally(total, lost, code, tally.good_steps + good.astype(jnp.int32))


def _count_all(terms: jax.Array, causes: jax.Array, length: Any) -> _Tally:
    terms = terms if length is None else jnp.where(jnp.arange(len(terms)) < length, terms, 0)
    bad = ~jnp.isfinite(terms)
    first = jnp.argmax(bad).astype(jnp.int32)
    return _Tally(
        terms.sum(), jnp.zeros_like(terms[0]), jnp.where(bad.any(), causes[first], 0), first
    )
