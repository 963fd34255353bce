"""The sum of a run's log-likelihood, and the first step that failed."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Fault, Status, first_fault
from jaxkf.inference._timeline import Row
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp


class Tally(NamedTuple):
    total: jax.Array  # Not finite once a step has failed.
    lost: jax.Array  # What rounding has dropped from `total`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array
    precise_steps: jax.Array  # Before the first that lost its digits. The run goes on after it.

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return cls(zero, zero, none, none, none)

    @classmethod
    def of_all(cls, terms: jax.Array, causes: jax.Array, length: Any) -> "Tally":
        if length is not None:
            terms, causes = (jnp.where(jnp.arange(len(x)) < length, x, 0) for x in (terms, causes))
        bad = ~jnp.isfinite(terms)
        good_steps, precise_steps = (
            jnp.argmax(jnp.append(flags, True)).astype(jnp.int32)
            for flags in (bad, causes == Cause.LOST_DIGITS.value)
        )
        code = jnp.where(bad.any(), causes[jnp.argmax(bad)], 0)
        return cls(terms.sum(), jnp.zeros_like(terms[0]), code, good_steps, precise_steps)

    def plus(self, term: jax.Array, cause: jax.Array) -> "Tally":
        term = term - self.lost
        total = self.total + term
        good = jnp.isfinite(total)
        code = jnp.where(good | (self.code != 0), self.code, cause)
        lost = xp.frozen((total - self.total) - term) if total.dtype == jnp.float32 else self.lost
        precise = (
            good & (self.precise_steps == self.good_steps) & (cause != Cause.LOST_DIGITS.value)
        )
        good, precise = good.astype(jnp.int32), precise.astype(jnp.int32)
        return Tally(total, lost, code, self.good_steps + good, self.precise_steps + precise)

    def corrected(self, term: jax.Array) -> "Tally":
        """With a term that belongs to no step."""
        total = self.total + term
        code = jnp.where(
            jnp.isfinite(total) | (self.code != 0), self.code, np.int32(Cause.NOT_FINITE)
        )
        step = self.good_steps - (code != self.code).astype(jnp.int32)
        return self._replace(total=total, code=code, good_steps=step)

    def status(self, faults: list[Fault], lost_digits: Any = False) -> Status:
        """Any other fault comes before lost digits, as it leaves no numbers at all."""
        failed = first_fault(faults, self.code, self.good_steps)
        code = jnp.where(self.precise_steps < self.good_steps, np.int32(Cause.LOST_DIGITS), 0)
        doubted = first_fault([(Cause.LOST_DIGITS, lost_digits)], code, self.precise_steps)
        return xp.choose(failed.ok, doubted, failed)


def verdict(done: Update, row: Row) -> tuple[jax.Array, jax.Array]:
    """The step's log-likelihood, which any failure leaves not finite, and the cause if so.

    Lost digits are a cause too, but leave the log-likelihood as it is.
    """
    filtered, precisions = xp.frozen(done.filtered), done.conditioned.precisions
    broken = xp.logical_not(xp.isfinite(filtered.estimate.sum(0) + filtered.cov.weights.sum(0)))
    weights = xp.concatenate([done.predicted.cov.weights, filtered.cov.weights, precisions])
    fatal = {} if row.u is None else {Cause.BAD_U: xp.any_of(xp.logical_not(xp.isfinite(row.u)))}
    fatal |= {Cause.INDEFINITE: xp.any_of(xp.less(weights, 0.0)), Cause.NOT_FINITE: broken}
    fatal |= {Cause.SINGULAR: xp.any_of(done.contradicted)}
    flags = {Cause.INFINITE_Y: xp.any_of(xp.equal(xp.absolute(row.y), math.inf)), **fatal}
    flags[Cause.LOST_DIGITS] = xp.both(done.rounding.lost, xp.isfinite(done.log_likelihood))
    cause: Any = np.int32(Cause.NOT_FINITE)
    for code, flag in reversed(flags.items()):
        cause = jnp.where(xp.dense(flag), np.int32(code), cause)
    failed = functools.reduce(xp.either, fatal.values())
    return xp.dense(xp.where(failed, math.nan, done.log_likelihood)), cause
