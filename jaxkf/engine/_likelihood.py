"""The sum of a run's log-likelihood, and the first step that failed."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import Tensor, ops, with_value
from jaxkf.base._status import Cause, Fault, Status, first_fault


class Term(NamedTuple):
    """What one step adds to the log-likelihood."""

    value: jax.Array  # Any failure leaves it not finite,
    cause: jax.Array  # and this then says why.
    doubt: jax.Array  # One of `DOUBTS`, or 0. It leaves the step's numbers as they are.

    @classmethod
    def unless(cls, value: Tensor, faults: dict[Cause, Tensor], lost_digits: Tensor) -> "Term":
        """Make the term of `value`, or of NaN and the first cause whose flag is set."""
        failed = functools.reduce(operator.or_, faults.values())
        # The derivative passes by the flags, so that reverse mode need not compute them again.
        value = with_value(value, ops.where(failed, math.nan, value))
        cause: Any = np.int32(Cause.NOT_FINITE)
        for code, flag in reversed(faults.items()):
            cause = jnp.where(ops.dense(flag), np.int32(code), cause)
        term = cls(ops.dense(value), cause, jnp.zeros((), np.int32))
        return term.doubted(Cause.LOST_DIGITS, lost_digits)

    def failed(self, cause: Cause, flag: Tensor) -> "Term":
        """Fail the step where `flag` is set. An earlier cause stays."""
        is_first = flag & jnp.isfinite(self.value)
        value = with_value(self.value, jnp.where(flag, math.nan, self.value))
        return self._replace(value=value, cause=jnp.where(is_first, np.int32(cause), self.cause))

    def doubted(self, cause: Cause, flag: Tensor) -> "Term":
        """Doubt the step where `flag` is set. This cause replaces any earlier one."""
        return self._replace(doubt=jnp.where(ops.dense(flag), np.int32(cause), self.doubt))

    def blamed_on(self, cause: Cause, flags: jax.Array) -> "Term":
        """Doubt the flagged steps of a whole run, and blame them for any later overflow."""
        is_cause = (jnp.cumsum(flags) > 0) & (self.cause == Cause.NOT_FINITE.value)
        blamed = self._replace(cause=jnp.where(is_cause, np.int32(cause), self.cause))
        return blamed.doubted(cause, flags)


class LikelihoodSum(NamedTuple):
    value: jax.Array  # Not finite once a step has failed.
    lost: jax.Array  # What rounding has dropped from `value`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array
    doubt: jax.Array  # The first. The run goes on after it.
    trusted_steps: jax.Array

    @classmethod
    def empty(cls, dtype: Any) -> "LikelihoodSum":
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return cls(zero, zero, none, none, none, none)

    @classmethod
    def of_all(cls, each: Term, length: Any) -> "LikelihoodSum":
        terms, causes, doubts = each
        if length is not None:
            live = jnp.arange(len(terms)) < length
            terms, doubts = jnp.where(live, terms, 0), jnp.where(live, doubts, 0)
        bad = ~jnp.isfinite(terms)
        good_steps, trusted_steps = (
            jnp.argmax(jnp.append(flags, True)).astype(jnp.int32) for flags in (bad, doubts != 0)
        )
        code = jnp.where(bad.any(), causes[jnp.argmax(bad)], 0)
        total, doubt = terms.sum(), doubts[jnp.argmax(doubts != 0)]
        return cls(total, jnp.zeros_like(total), code, good_steps, doubt, trusted_steps)

    def plus(self, added: Term) -> "LikelihoodSum":
        term = added.value - self.lost
        total = self.value + term
        good = jnp.isfinite(total)
        code = jnp.where(good | (self.code != 0), self.code, added.cause)
        is_single = total.dtype == jnp.float32
        lost = stop_gradient((total - self.value) - term) if is_single else self.lost
        doubt = jnp.where(self.doubt == 0, added.doubt, self.doubt)
        good_steps = self.good_steps + good.astype(jnp.int32)
        trusted_steps = self.trusted_steps + (doubt == 0).astype(jnp.int32)
        return LikelihoodSum(total, lost, code, good_steps, doubt, trusted_steps)

    def corrected(self, term: jax.Array, cause: Cause = Cause.NOT_FINITE) -> "LikelihoodSum":
        """Add a term that belongs to no step. If it is not finite, the last step has failed."""
        total = self.value + term
        unchanged = jnp.isfinite(total) | (self.code != 0)
        code = jnp.where(unchanged, self.code, np.int32(cause))
        step = self.good_steps - (code != self.code).astype(jnp.int32)
        return self._replace(value=total, code=code, good_steps=step)

    def of_rows(self, steps: Any) -> "LikelihoodSum":
        """Drop a doubt about the interval after the last row, which spoils only the run's state."""
        is_last = self.trusted_steps == jnp.int32(steps - 1)
        is_harmless = is_last & (self.doubt == Cause.LONG_STEP.value)
        return self._replace(doubt=jnp.where(is_harmless, 0, self.doubt))

    def status(self, faults: list[Fault], lost_digits: Any = False) -> Status:
        """Return the status. Any other fault comes before a doubt, as it leaves no numbers."""
        failed = first_fault(faults, self.code, self.good_steps)
        doubted = first_fault([(Cause.LOST_DIGITS, lost_digits)], self.doubt, self.trusted_steps)
        return ops.choose(failed.ok, doubted, failed)
