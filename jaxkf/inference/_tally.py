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

Verdict = tuple[jax.Array, jax.Array, jax.Array]


class Tally(NamedTuple):
    total: jax.Array  # Not finite once a step has failed.
    lost: jax.Array  # What rounding has dropped from `total`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array
    imprecise: jax.Array  # A step has lost its digits. The run goes on after it.
    precise_steps: jax.Array

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return cls(zero, zero, none, none, jnp.zeros((), bool), none)

    @classmethod
    def of_all(cls, terms: jax.Array, causes: jax.Array, lost_digits: Any, length: Any) -> "Tally":
        if length is not None:
            live = jnp.arange(len(terms)) < length
            terms, lost_digits = jnp.where(live, terms, 0), live & lost_digits
        bad = ~jnp.isfinite(terms)
        good_steps, precise_steps = (
            jnp.argmax(jnp.append(flags, True)).astype(jnp.int32) for flags in (bad, lost_digits)
        )
        code = jnp.where(bad.any(), causes[jnp.argmax(bad)], 0)
        return cls(
            terms.sum(),
            jnp.zeros_like(terms[0]),
            code,
            good_steps,
            lost_digits.any(),
            precise_steps,
        )

    def plus(self, term: jax.Array, cause: jax.Array, lost_digits: Any) -> "Tally":
        term = term - self.lost
        total = self.total + term
        good = jnp.isfinite(total)
        code = jnp.where(good | (self.code != 0), self.code, cause)
        lost = xp.frozen((total - self.total) - term) if total.dtype == jnp.float32 else self.lost
        imprecise = self.imprecise | lost_digits
        good_steps = self.good_steps + good.astype(jnp.int32)
        precise_steps = self.precise_steps + (~imprecise).astype(jnp.int32)
        return Tally(total, lost, code, good_steps, imprecise, precise_steps)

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
        code = jnp.where(self.imprecise, np.int32(Cause.LOST_DIGITS), 0)
        doubted = first_fault([(Cause.LOST_DIGITS, lost_digits)], code, self.precise_steps)
        return xp.choose(failed.ok, doubted, failed)


def verdict(done: Update, row: Row) -> Verdict:
    """The step's log-likelihood, which any failure leaves not finite, and the cause if so.

    The third result says whether the step has lost digits, which leaves its numbers as they are.
    """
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
    return xp.dense((xp.where(failed, math.nan, done.log_likelihood), cause, done.rounding.lost))
