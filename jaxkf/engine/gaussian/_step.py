"""One step of the filter, and what it adds to the log-likelihood."""

import math

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import ops
from jaxkf.base._status import Cause
from jaxkf.engine._equation import Step
from jaxkf.engine._likelihood import Term
from jaxkf.engine.gaussian import _digits as digits
from jaxkf.engine.gaussian._recursion import Recursion
from jaxkf.engine.gaussian._update import GaussianUpdate, update_belief
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief


def filter_step(
    recursion: Recursion, step: Step, belief: Belief, with_gain: bool
) -> tuple[Belief, GaussianUpdate, Term]:
    """Update on y[k], then predict with u[k]. Returns the belief before y[k + 1] first."""
    update = update_belief(recursion, step, belief, with_gain)
    following = recursion.predict(step, update.filtered)
    update = digits.assessed(recursion, step, update, following.cov)
    return following, update, term_of(update, step)


def reading_step(
    recursion: Recursion, step: Step, belief: Belief, with_gain: bool
) -> tuple[GaussianUpdate, Term]:
    """Update on y[k] alone. Rounding is judged without f, whose input may not be known yet."""
    update, moving = update_belief(recursion, step, belief, with_gain), step.transition
    is_known = moving.additive and moving.state_noise is None
    following = moving.added_noise if is_known else update.filtered.cov
    update = digits.assessed(recursion, step, update, following)
    return update, term_of(update, step)


def term_of(update: GaussianUpdate, step: Step) -> Term:
    """Return the step's log-likelihood, with the cause of any failure or doubt."""
    filtered, precisions = stop_gradient(update.filtered), update.conditioned.precisions
    total = filtered.estimate.sum(0) + filtered.cov.weights.sum(0)
    total = total if filtered.anchor is None else total + filtered.anchor.sum(0)
    broken = ~ops.isfinite(total)
    weights = ops.concatenate([update.predicted.cov.weights, filtered.cov.weights, precisions])
    fatal = {} if step.u is None else {Cause.BAD_U: (~ops.isfinite(step.u)).any()}
    if update.conditioned.inaccurate is not None:
        fatal[Cause.INACCURATE_MATRIX] = update.conditioned.inaccurate
    if step.observation.state_noise is not None:
        variances = covariance.factored(update.R).weights.sum(0)
        before = update.predicted.mean.sum(0)
        fatal[Cause.BAD_R] = ops.isfinite(before) & ~ops.isfinite(variances)
    fatal |= {Cause.INDEFINITE: (weights < 0).any(), Cause.NOT_FINITE: broken}
    fatal |= {Cause.SINGULAR: update.contradicted.any()}
    term = Term.unless(update.log_likelihood, fatal, update.rounding.lost)
    if update.diverged is not None:
        term = term.doubted(Cause.DIVERGED_ITERATIONS, update.diverged)
    # Inf fails the step by itself, so a loop that keeps no status need not look for it.
    infinite = ops.dense((abs(step.y) == math.inf).any())
    return term._replace(cause=jnp.where(infinite, np.int32(Cause.INFINITE_Y), term.cause))
