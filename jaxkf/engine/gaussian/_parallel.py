"""The linear filter, parallel in time (Särkkä and García-Fernández, 2021)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import evolve, matmul, ops, pytree
from jaxkf.base._status import Cause
from jaxkf.engine import _loop as loop
from jaxkf.engine._equation import Equation
from jaxkf.engine._filter import Row
from jaxkf.engine._likelihood import LikelihoodSum
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.gaussian._recursion import Linear, Recursion
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._plain import identity_like, is_too_coarse, product, symmetrized
from jaxkf.linalg._ud import UD
from jaxkf.models._kinds import Model

_MISMATCH = 0.15  # In standard deviations.


class _Element(NamedTuple):
    """An element of the associative scan: some steps, given the state x at their start.

    The state after them is N(A x + b, C), and their readings' likelihood is exp(ηᵀx − xᵀJx/2).
    """

    A: jax.Array
    b: jax.Array
    C: jax.Array
    eta: jax.Array
    J: jax.Array

    def then(self, other: "_Element") -> "_Element":
        inverse = jnp.linalg.inv(identity_like(self.A) + matmul(self.C, other.J))
        ahead, back = matmul(other.A, inverse), matmul(inverse, self.A).T
        return _Element(
            matmul(ahead, self.A),
            matmul(ahead, self.b + matmul(self.C, other.eta)) + other.b,
            symmetrized(product(ahead, self.C, other.A.T)) + other.C,
            matmul(back, other.eta - matmul(other.J, self.b)) + self.eta,
            symmetrized(product(back, other.J, self.A)) + self.J,
        )


@pytree
class Parallel(Linear):
    """The KF's recursion, for readings that all have noise."""

    may_use_matrix = is_plain_kf = False

    def bound_to(self, model: Model, observation: Equation, layout: ops.Layout) -> Recursion:
        R = getattr(observation.noise, "values", observation.noise)
        singular = jnp.any(getattr(R, "weights", R) == 0, axis=-1)
        return evolve(self, faults=[(Cause.NOISELESS, singular)])


@pytree
class ParallelFilter(GaussianFilter):
    """A filter that finds the belief before every reading, then runs the steps side by side."""

    def steps(self, start: Belief, keep: loop.Keep, with_gain: bool) -> loop.Steps:
        origin, blank = jnp.zeros_like(start.mean), jnp.zeros_like(start.cov.proxy)

        def element(row: Row) -> _Element:
            transition, observation, y, seen, u, k, *_ = self.step(row)
            F, H, R = transition.matrix, observation.matrix, covariance.matrix(observation.noise)
            R = jnp.where(seen[:, None] & seen[None, :], R, identity_like(R))
            weighted = jnp.linalg.solve(R, jnp.where(seen[:, None], H, 0)).T  # Hᵀ R⁻¹
            eta = matmul(weighted, jnp.where(seen, y, 0) - observation(origin, u, k))
            Q = covariance.matrix(transition.added_noise)
            return _Element(F, transition(origin, u, k), Q, eta, matmul(weighted, H))

        prior = _Element(blank, start.mean, start.matrix(), origin, blank)
        steps = jax.vmap(element)(self.rows)
        elements = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), prior, steps)
        joined = lax.associative_scan(jax.vmap(_Element.then), elements)
        beliefs = Belief(joined.b, UD(*factorize(joined.C, origin.dtype)[:2], joined.C))
        step = functools.partial(loop.checked_step, self, keep, with_gain)
        following, terms, history = jax.vmap(step)(beliefs, self.rows)
        terms = terms.blamed_on(Cause.PLAIN_COVARIANCES, _lost_digits(steps, joined, following))
        end = -1 if self.length is None else self.length - 1
        last = jax.tree.map(lambda x: x[end], following)
        return loop.Steps(last, LikelihoodSum.of_all(terms, self.length), history)


def _lost_digits(steps: _Element, joined: _Element, following: Belief) -> jax.Array:
    """Flag each prediction that is too coarse, or that a step on factors does not confirm."""
    steps, joined, following = stop_gradient((steps, joined, following))
    info, mean = jnp.finfo(joined.b.dtype), following.mean[:-1]
    variances = jax.vmap(UD.variances)(following.cov)[:-1]
    own, F = jnp.diagonal(joined.C, axis1=1, axis2=2), steps.A[:-1]
    # A variance or a mean that is 0 on paper is the rounding error of the terms that make it.
    blur = 16 * info.eps * (F**2 * abs(own[:-1, None])).sum(2) + info.tiny / info.eps
    sizes = abs(jnp.nan_to_num(joined.b, posinf=0, neginf=0)).max(0)
    slack = 16 * info.eps * (sizes[None] + (abs(F) * sizes[None, None]).sum(2))
    agrees = abs(own[1:] - variances) <= _MISMATCH**2 * variances + blur
    agrees &= abs(joined.b[1:] - mean) <= _MISMATCH * jnp.sqrt(variances + blur) + slack
    coarse = jax.vmap(is_too_coarse)(joined.C[1:], steps.J[1:])
    is_sound = jnp.isfinite(mean + variances).all(1)  # Else the fault is not that of the joining.
    return jnp.append(False, is_sound & (coarse | ~agrees.all(1)))
