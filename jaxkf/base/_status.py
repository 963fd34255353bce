"""How a computation ended, as a value that passes through `jit` and `vmap`."""

import contextlib
import contextvars
import enum
import functools
import operator
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import is_concrete, pytree


class StatusWarning(RuntimeWarning):
    """A call outside any trace ended with a status that is not ok."""


class PrecisionWarning(RuntimeWarning):
    """Data or derivatives lose digits that they need, as a rule because JAX runs in float32."""


class Cause(enum.IntEnum):
    """Why a computation failed. The codes count from 0 and are stored, so add only at the end."""

    text: str

    def __new__(cls, text: Any) -> "Cause":
        cause = int.__new__(cls, len(cls.__members__))
        cause._value_, cause.text = len(cls.__members__), text
        return cause

    NONE = "ok"
    INFINITE_Y = "y holds Inf at step {step}. Mark a missing reading with NaN."
    BAD_U = "u is not finite at step {step}. Fill or interpolate gaps in the inputs."
    BAD_PRIOR = "prior.cov is not a finite, symmetric, positive semi-definite covariance."
    BAD_Q = "Q is not a finite, symmetric, positive semi-definite covariance at step {step}."
    BAD_R = "R is not a finite, symmetric, positive semi-definite covariance at step {step}."
    BAD_SPREAD = (
        "the UKF's sigma points are too close for this dtype. Raise alpha (1 is safe), keep n + "
        "kappa positive, or use float64."
    )
    SINGULAR = (
        "singular innovation covariance at step {step}: the model is already certain of this "
        "reading, and expects another value. Give R or Q some variance, or mark the reading as "
        "missing with NaN."
    )
    INDEFINITE = (
        "indefinite covariance at step {step}, from the UKF's negative centre weight or a method's "
        "error_cov. In the UKF, raise beta or kappa."
    )
    NOT_FINITE = (
        "the estimate is not finite at step {step}. Look for NaN or Inf in the model or the start, "
        "a state where f or h has no value or no derivative (as sqrt at 0), an unstable state "
        "that no output sees, too few Runge–Kutta substeps, or a linearize of your own that fails "
        "at a singular covariance."
    )
    BAD_START = (
        "the objective or its gradient is not finite at the starting values. Call filter on "
        "build(params) to see why."
    )
    OUT_OF_STEPS = "not converged after {step} iterations. Raise max_steps, or restart here."
    STALLED = (
        "not converged: no step improves the objective after iteration {step}, yet this is not a "
        "minimum. Declare variances Positive, try other starting values or another optimizer, and "
        "smooth any jump in f, as sign(v) by tanh(v / width)."
    )
    DEGENERATE = (
        "degenerate fit: the objective improves without limit, as when the model reproduces the "
        "data exactly. Fix a variance, or give it a floor with Bounded."
    )
    UNIDENTIFIED = "converged, but the data do not determine every parameter"
    NO_STEADY_STATE = (
        "no stable steady state: a mode that does not decay is either unseen by the outputs (not "
        "detectable), or undamped and free of noise. See observability, or give it some Q."
    )
    NO_REGULATOR = (
        "no stabilising solution: either (A, B) is not stabilisable, or an undamped mode has no "
        "weight in Q, or the problem is too ill-conditioned for this dtype. See controllability."
    )
    NOISELESS = "R is singular, but this method needs its inverse. Give every output noise."
    LOST_DIGITS = (
        "digits were lost at step {step}: rounding error in the estimate rivals its standard "
        "deviation. Use float64, subtract an offset from the states and readings, or start again "
        "from a Diffuse prior after a long gap in an unstable model."
    )
    OUT_OF_RANGE = (
        "not converged: the search met the limit of its range, with the objective still improving. "
        "Start nearer the scale of the data, rescale them, or use float64. If a variance is "
        "heading for 0, give it a floor with Bounded."
    )
    JUMP = (
        "not converged: the objective jumps here, so f or h has a jump or a kink that the gradient "
        "cannot see past. Smooth it: write jnp.tanh(v / width) for jnp.sign(v), jax.nn.sigmoid(v "
        "/ width) for v > 0, and width * jax.nn.softplus(v / width) for jnp.maximum(v, 0). For "
        "jnp.interp, evaluate a cubic spline through the table: see Lookup tables in the manual. "
        "Or try more starts."
    )
    BAD_TIMES = (
        "the time of step {step} is not finite, is before the one before it or the state's, is on "
        "another clock, or is too large for its dtype to resolve. Sort the times, and subtract the "
        "first before they enter jit."
    )
    FIT_LOST_DIGITS = (
        "the filter cannot be trusted at these estimates: digits were lost, a Runge–Kutta step is "
        "too long, or the method diverges. Call filter on the fit's model, and read its status."
    )
    NO_MODE = (
        "Laplace() found no mode. There is none if the readings leave a Diffuse state open, as "
        "counts that are all 0 do, or if one of them is impossible. Else raise its max_steps."
    )
    BAD_CHANCES = (
        "probabilities, or a row of transition, are not numbers from 0 to 1 that add up to 1. In a "
        "fit, declare them Probabilities."
    )
    UNEQUAL_MODES = (
        "the modes cannot be compared at step {step}: only some are certain of a reading, or can "
        "use it. Give every mode's R some variance, and all modes the same delays."
    )
    BAD_ENSEMBLE = (
        "the EnKF's inflation or radius is not a finite number above 0, the radius is beyond "
        "max_radius, or the relaxation is not from 0 to 1."
    )
    CORRELATED_READINGS = (
        "R is not diagonal at step {step}, but a Localization needs readings with independent "
        "noise. Use kf.Diagonal, or leave localization out."
    )
    IMPOSSIBLE_Y = (
        "y holds a reading at step {step} that cannot occur, such as more successes than trials, "
        "or a quaternion of zeros. Correct that row, or mark it as missing with NaN."
    )
    LONG_STEP = (
        "the interval after step {step} is too long for its Runge–Kutta steps: their error rivals "
        "the state's standard deviation. Raise substeps."
    )
    RUNAWAY_INFLATION = (
        "the EnKF's inflation has run away by step {step}: it keeps widening a state that no "
        "reading narrows. Use relaxation in place of inflation, or add a localization."
    )
    BAD_DELAY = (
        "a delay is not a number of steps from 0 to longest. Raise longest, or in a fit declare "
        "the delay Bounded(…, 0, longest)."
    )
    PLAIN_COVARIANCES = (
        "digits were lost at step {step}: ParallelKF and kalman_bucy work on plain covariances, "
        "and this one is too large beside R. Give the prior less variance, use float64, or use "
        "kf.filter with kf.KF()."
    )
    DIVERGED_ITERATIONS = (
        "the iterated EKF diverged at step {step}: its estimate fits worse than the prediction "
        "did, as when h saturates. Start nearer the truth, with less variance, or use kf.UKF()."
    )
    INACCURATE_MATRIX = (
        "a covariance matrix would lose too many digits at step {step}, as under a vague prior or "
        'a reading with almost no noise. Use kf.covariance_form("auto") or "factors".'
    )
    UNDECIDED = (
        "the search has converged, but its diagnosis ran out of evaluations, as on a loss with "
        "many kinks. Smooth them, raise max_probes, or use profile"
    )
    OUT_OF_TIME = (
        "stopped by time_limit after {step} iterations. The estimate is the best point so far, "
        "and has not been diagnosed. Restart here to go on."
    )
    INTERRUPTED = (
        "interrupted after {step} iterations. The estimate is the best point so far, and has not "
        "been diagnosed. Restart here to go on."
    )
    UNBOUNDED = (
        "the posterior seems improper: its density grows without limit, as when the model can "
        "reproduce the data exactly. Pass a log_prior, or give a variance a floor with Bounded."
    )
    IMPROPER = (
        "the posterior seems improper: its density does not fall away along {names}. Pass a "
        "log_prior that does, or declare limits with Bounded."
    )
    DIVERGENT = (
        "{count} draws diverged, so the chains may have missed part of the posterior. Raise "
        "target_acceptance, declare any limits of the prior with Bounded, and see that the filter "
        "does not fail at plausible values."
    )
    UNMIXED = (
        "the chains have not mixed in {names}: R-hat is too high, or too few draws are effective. "
        "Raise draws and warmup, and plot the chains, which may lie at different modes."
    )
    BAD_MEMORY = "memory is not a number of steps from 1 to inf."
    NO_SLOPE = (
        "the derivative in the parameters is not finite at step {step}. Look for a value at which "
        "build, f or h has none (as sqrt at 0), and keep clear of it with Positive or Bounded."
    )


# After these a run goes on, and keeps its numbers.
DOUBTS = (
    Cause.LOST_DIGITS,
    Cause.LONG_STEP,
    Cause.RUNAWAY_INFLATION,
    Cause.PLAIN_COVARIANCES,
    Cause.DIVERGED_ITERATIONS,
)

Fault = tuple[Any, Any]  # A `Cause`, and where it applies: one flag, or one for each step.


@pytree
class Status:
    """Whether a run can be trusted, and if not, where and why it failed.

    Under `vmap` or `sweep` the attributes gain the batch axes.

    Attributes:
        ok: True if nothing went wrong. It is also the status's own truth value.
        step: The first bad step, or -1.
        code: A number for the cause, 0 when ok. `message` puts it in words.

    Example:
        >>> certain = kf.LinearModel(F=1, H=1, Q=0, R=0, prior=kf.Gaussian(0, 4))
        >>> status = jax.jit(kf.filter)(certain, jnp.array([3.0, 3.0, 4.0])).status
        >>> bool(status.ok), int(status.step), status.message[:19]
        (False, 2, 'singular innovation')
    """

    code: jax.Array
    step: jax.Array

    @property
    def ok(self) -> jax.Array:
        return self.code == Cause.NONE.value

    def __bool__(self) -> bool:
        return bool(jax.block_until_ready(self.ok))

    @property
    def message(self) -> str:
        """The cause in words. For a batch: how many members failed, and why the first did."""
        if not is_concrete(self):
            return "not known under a trace: return the status, and read its message outside"
        failed = np.argwhere(codes_of(self) != Cause.NONE)
        if np.ndim(self.code) == 0:
            return self._describe()
        if not len(failed):
            return Cause.NONE.text
        index = tuple(failed[0].tolist())
        first = jax.tree.map(lambda x: np.asarray(x)[index], self)
        return f"{len(failed)} of {self.code.size} failed. Member {list(index)}: {first.message}"

    def _describe(self) -> str:
        return Cause(int(self.code)).text.format(step=int(self.step))

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        printable = all(isinstance(x, (jax.Array, np.ndarray, np.generic)) for x in leaves)
        return f"{type(self).__name__}({self.message!r})" if printable else object.__repr__(self)


def first_fault(faults: list[Fault], code: Any = 0, step: Any = 0) -> Status:
    """Return the earliest fault. In a tie the first listed wins, and any over `code` at `step`."""
    code, step, never = jnp.int32(code), jnp.int32(step), np.iinfo(np.int32).max

    def first(flags: jax.Array) -> jax.Array:
        return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), never).min(initial=never)

    if faults:  # XLA would repeat a chain of selections in every kernel that reads the status.
        steps = jnp.stack([first(jnp.atleast_1d(flags)) for _, flags in faults])
        causes = jnp.asarray([cause for cause, _ in faults], np.int32)
        cause = causes[jax.lax.argmin(steps, 0, np.int32)]
        earlier = (steps.min() < never) & ((code == 0) | (steps.min() <= step))
        code, step = jnp.where(earlier, cause, code), jnp.where(earlier, steps.min(), step)
    return Status(code, jnp.where(code == 0, -1, step))


_subject = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def in_record(number: int) -> Iterator[None]:
    """Name one of many records in the warnings and the errors of value that arise meanwhile."""
    token = _subject.set(f"record {number}: ")
    try:
        yield
    except (ValueError, IndexError) as error:
        error.args = (f"{_subject.get()}{error}",)
        raise
    finally:
        _subject.reset(token)


def warn(message: str, category: type[Warning] = StatusWarning) -> None:
    """Warn at the first caller outside this package."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, category, stacklevel=level)


def codes_of(status: Status) -> np.ndarray:
    """Read the codes. If the run ran out of memory, waiting raises, where NumPy would hang."""
    return np.asarray(jax.block_until_ready(status.code))


def warn_if_failed(status: Status) -> None:
    if is_concrete(status) and not np.all(codes_of(status) == Cause.NONE):
        warn(status.message)


def has_rows(status: Status) -> jax.Array:
    """Tell whether a run keeps its rows and its state, as one does that is ok or only in doubt."""
    return functools.reduce(operator.or_, (status.code == x.value for x in DOUBTS), status.ok)


def blank_failed(history: Any, status: Status) -> Any:
    """Fill a history with NaN from the first bad step on. A run known to be ok compiles nothing."""
    is_ok = is_concrete(status) and not codes_of(status)
    return history if is_ok else _blanked(history, status)


@functools.partial(jax.jit, inline=True)
def _blanked(history: Any, status: Status) -> Any:
    def blank(rows: jax.Array) -> jax.Array:
        good = has_rows(status) | (jnp.arange(len(rows), dtype=jnp.int32) < status.step)
        missing = False if rows.dtype == bool else jnp.nan
        return jnp.where(good.reshape(-1, *[1] * (rows.ndim - 1)), rows, missing)

    return jax.tree.map(blank, history)
