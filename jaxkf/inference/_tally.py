"""The sum of a run's log-likelihood, and the first step that failed."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause
from jaxkf.inference._timeline import Row
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp


class Tally(NamedTuple):
    total: jax.Array  # Not finite once a step has failed.
    lost: jax.Array  # What rounding has dropped from `total`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return cls(zero, zero, none, none)

    @classmethod
    def of_all(cls, terms: jax.Array, causes: jax.Array, length: Any) -> "Tally":
        terms = terms if length is None else jnp.where(jnp.arange(len(terms)) < length, terms, 0)
        bad = ~jnp.isfinite(terms)
        first = jnp.argmax(bad).astype(jnp.int32)
        code = jnp.where(bad.any(), causes[first], 0)
        return cls(terms.sum(), jnp.zeros_like(terms[0]), code, first)

    def plus(self, term: jax.Array, cause: jax.Array) -> "Tally":
        term = term - self.lost
        total = self.total + term
        good = jnp.isfinite(total)
        code = jnp.where(good | (self.code != 0), self.code, cause)
        lost = xp.frozen((total - self.total) - term) if total.dtype == jnp.float32 else self.lost
        return Tally(total, lost, code, self.good_steps + good.astype(jnp.int32))


def verdict(done: Update, row: Row) -> tuple[jax.Array, jax.Array]:
    """The step's log-likelihood, which any failure leaves not finite, and the cause if so."""
    filtered, precisions = xp.frozen(done.filtered), done.conditioned.precisions
    broken = xp.logical_not(xp.isfinite(filtered.estimate.sum(0) + filtered.cov.weights.sum(0)))
    weights = xp.concatenate([done.predicted.cov.weights, filtered.cov.weights, precisions])
    fatal = {} if row.u is None else {Cause.BAD_U: xp.any_of(xp.logical_not(xp.isfinite(row.u)))}
    fatal |= {Cause.INDEFINITE: xp.any_of(xp.less(weights, 0.0)), Cause.NOT_FINITE: broken}
    fatal |= {Cause.SINGULAR: xp.any_of(done.contradicted)}
    flags = {Cause.INFINITE_Y: xp.any_of(xp.equal(xp.absolute(row.y), math.inf)), **fatal}
    cause: Any = np.int32(Cause.NOT_FINITE)
    for code, flag in reversed(flags.items()):
        cause = jnp.where(xp.dense(flag), np.int32(code), cause)
    failed = functools.reduce(xp.either, fatal.values())
    return xp.dense(xp.where(failed, math.nan, done.log_likelihood)), cause
