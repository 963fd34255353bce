"""Whether a step's rounding error rivals the standard deviations that it reports.

Whatever the cause, an unstable state over a long gap, a vague prior or a large offset, digits go
in one of two ways. An update cancels a mean that was far larger than its result. Or the numbers
that make an innovation are too large for the dtype to resolve the corrections.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.inference._fixed_gain import FixedGain
from jaxkf.inference._methods import Method
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._diffuse import Rows
from jaxkf.linalg._least_squares import Solution

_CANCELLATION = 16.0  # A number cancels if it comes out this many times smaller.
_COARSE = 0.15  # The rounding error, in standard deviations, that an estimate may gather.


def _allowed(dtype: Any) -> float:
    """A number may cancel from this many standard deviations. It keeps 1e-3 of one, or 0.2."""
    return (1e-3 if dtype.itemsize > 4 else 0.2) / float(np.finfo(dtype).eps)


class Rounding(NamedTuple):
    """What a step says of its rounding. Under a `Diffuse` prior, some of it must wait for δ."""

    lost: Tensor
    coarseness: Tensor  # (m,): the ratio of the two results of `_coarseness`.
    loading_loss: Tensor = None  # (d,): the standard deviations that cancelled, per unit of δ.


def assessed(method: Method, update: Update, following: Noise, y: Tensor, k: Any) -> Update:
    """The update with its `rounding`. `following` is the next step's covariance, or part of it."""
    done, following, y = xp.frozen((update, covariance.factored(following), y))
    (added, allowed), loading_loss = _coarseness(done, y, k), None
    # A model that misses its readings by far is wrong by more than rounding.
    lost = xp.any_of(xp.less(allowed * (1.0 + done.conditioned.squares()), added))
    if not isinstance(method, FixedGain):  # A fixed gain shrinks no variance by much.
        # An error that the next step's noise will swamp does no harm.
        variances = covariance.variances(done.filtered.cov) + covariance.variances(following)
        lost = xp.either(lost, _has_cancelled(done, variances))
        if done.filtered.diffuse is not None:
            loading_loss = xp.matmul(xp.sqrt(xp.reciprocal(variances)), _cancelled_loadings(done))
            if (solution := done.filtered.diffuse.solution) is not None:
                lost = xp.either(lost, xp.converted(solution.overtaken, y))
    return update._replace(rounding=Rounding(lost, added / allowed, loading_loss))


def _cancelled(before: Tensor, after: Tensor) -> Tensor:
    """The size of each entry that an update has cancelled, and 0 for the others."""
    before = xp.absolute(before)
    return xp.where(xp.less(xp.absolute(after) * _CANCELLATION, before), before, 0.0)


def _cancelled_loadings(done: Update) -> Tensor:
    """`_cancelled` for a diffuse part. An entry set to 0 is off by what it should have kept."""
    before, after = done.predicted, done.filtered
    assert before.diffuse is not None and after.diffuse is not None
    kept = covariance.variances(after.cov) * xp.reciprocal(covariance.variances(before.cov))
    kept = (kept * (1 / float(np.finfo(kept.dtype).eps)))[:, None]
    dropped = xp.both(xp.equal(after.diffuse.loading, 0.0), xp.less(kept, 1.0))
    return _cancelled(before.diffuse.loading, after.diffuse.loading) * xp.where(dropped, kept, 1.0)


def _has_cancelled(done: Update, variances: Tensor) -> Tensor:
    sizes = _cancelled(done.predicted.mean, done.filtered.mean) * (1 / _allowed(variances.dtype))
    # Unless a variance has collapsed too, a mean cancels only because the model misses by far.
    pivots = covariance.pivots(done.predicted.cov)
    collapsed = xp.any_of(xp.less(variances * _CANCELLATION**4, pivots))
    limits = variances * xp.where(collapsed, 1.0, 1.0 + done.conditioned.squares().sum(0))
    return xp.any_of(xp.both(xp.less(limits, sizes * sizes), xp.less(0.0, variances)))


def _coarseness(done: Update, y: Tensor, k: Any) -> tuple[Tensor, Tensor]:
    """For each component, the variance that rounding adds to the estimate, and what it may add.

    Rounding acts as a noise that the model lacks. A filter of gain g sums about 1/g steps of it.
    """
    terms = xp.matmul(xp.absolute(done.slope), xp.absolute(done.filtered.mean))
    spread = 0.1 * float(np.finfo(y.dtype).eps)  # Of a rounding error, for each unit of the terms.
    noise = xp.where(done.used, xp.absolute(y) + terms, 0.0) * (spread / _COARSE)
    count = xp.converted(jnp.asarray(k + 1, y.dtype), y)
    gain, noise = _gain(done) * count, noise * count  # A plain mean has a gain of 1 / count.
    # With far less than that, the readings hardly move the estimate at all.
    gain = xp.where(xp.less(gain, 0.1), count, xp.where(xp.less(gain, 1.0), 1.0, gain))
    return noise * (noise * done.conditioned.precisions), 2.0 * gain * gain


def _gain(done: Update) -> Tensor:
    """About the share of an error in the prediction that this update takes out."""
    if isinstance(done.noise, Factored):
        before, after = (covariance.pivots(x.cov) for x in (done.predicted, done.filtered))
        shares = (before - after) * xp.reciprocal(before)
    else:
        precisions = done.conditioned.precisions
        shares = xp.where(xp.equal(precisions, 0.0), 0.0, 1.0 - done.noise * precisions)
    total = shares.sum(0)
    return xp.where(xp.less(total, 1.0), total, 1.0)


def lost_given(solution: Solution, rounding: Rounding, rows: Rows | None) -> jax.Array:
    """For one step or all, once δ is known. `rows` are given if the steps ran with no solution."""
    solution, rows = xp.frozen((solution, rows))
    sizes = jnp.abs(solution.mean) + jnp.linalg.norm(solution.root, axis=1)
    lost = xp.matmul(jnp.asarray(rounding.loading_loss), sizes) > _allowed(sizes.dtype)
    if rows is None:
        return lost
    residuals = rows.residuals[..., -1] + (
        rows.residuals[..., :-1] * solution.mean[None, None]
    ).sum(-1)
    squares = residuals * (residuals * rows.precisions)
    return lost | (rounding.coarseness > 1 + squares).any(1) | solution.overtaken
