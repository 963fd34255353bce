"""The covariance of the score, for standard errors that do not assume that the model is right.

    cov = H⁻¹ J H⁻¹

Everything here is in a basis in which H = I, so J is all that is left. Over steps it is
estimated with Bartlett weights (Newey and West, 1987), and an AR(1) bandwidth (Andrews, 1991).
"""

import jax
import jax.numpy as jnp

from jaxkf.backend import Staged, pytree, static
from jaxkf.fitting.objectives._objective import FilterCall, Objective, step_terms
from jaxkf.fitting.search._problem import Array, Loss

_MIN_CLUSTERS = 20  # The spread of fewer records' scores is too noisy to use.
_MIN_STEPS = 10  # Likewise for the steps that inform one direction.


def fewest_clusters(coordinates: int) -> int:
    """Tell from how many records on their scores are compared whole."""
    return max(_MIN_CLUSTERS, 2 * coordinates)


@pytree
class StepTerms(Objective):
    """`Likelihood`, not summed over the steps."""

    burn_in: int = static(0)

    def _sums(self, call: FilterCall) -> jax.Array:
        terms = step_terms(call.arguments())[1]
        return -jnp.where(self._scored(call.data), terms, 0)

    def _loss(self, sums: jax.Array) -> jax.Array:
        return sums


@pytree
class Sandwich:
    """What J is estimated from. With `lags` of None, the data choose them."""

    terms: Loss  # z -> (records, T)
    log_prior: Staged | None  # Of the natural entries.
    lags: jax.Array | None
    burn_in: int = static()

    @jax.jit
    def middle(self, z: Array, basis: Array, entries: Array, rows: Array) -> jax.Array:
        """Return J in that basis at z. `entries` and `rows` are the same in natural units."""
        with jax.default_matmul_precision("highest"):
            return self._score_covariance(z, basis) + self._prior_curvature(entries, rows)

    def _score_covariance(self, z: jax.Array, basis: jax.Array) -> jax.Array:
        """Estimate J, for the scores along the rows of `basis`."""
        scores = jax.lax.map(lambda row: jax.jvp(self.terms, (z,), (row,))[1], basis)
        scores = jnp.moveaxis(scores, 0, -1)
        records, steps, size = scores.shape
        if self.lags is None and records >= fewest_clusters(size):
            totals = scores.sum(1) - scores.sum(1).mean(0, keepdims=True)
            return _floored(totals.T @ totals * (records / (records - 1)), scores)
        read = ~jnp.isnan(self.terms.y).all(-1).reshape(records, steps)
        read = read & (jnp.arange(steps) >= self.burn_in)[None]
        return _floored(_newey_west(scores, read, basis.any(1).sum(), self.lags), scores)

    def _prior_curvature(self, entries: jax.Array, rows: jax.Array) -> jax.Array:
        """Return what a prior adds to J, so that a correct model gets its posterior covariance."""
        if self.log_prior is None:
            return jnp.zeros_like(rows)
        values, vectors = jnp.linalg.eigh(-rows @ jax.hessian(self.log_prior)(entries) @ rows.T)
        return (vectors * jnp.maximum(values, 0)[None, :]) @ vectors.T


def _floored(covariance: jax.Array, scores: jax.Array) -> jax.Array:
    """Keep at least the Hessian's variance along directions that only a few steps inform.

    A fit reproduces those steps, as with a starting state or a dummy, so their scores are near 0.
    """
    values, vectors = jnp.linalg.eigh(covariance)
    squares = (scores @ vectors) ** 2
    steps = squares.sum((0, 1)) ** 2 / (squares**2).sum((0, 1))
    informed = (steps > _MIN_STEPS) & (values > jnp.finfo(values.dtype).eps ** 0.75)
    added = jnp.where(informed, 0, jnp.maximum(1 - values, 0))
    return covariance + (vectors * added[None, :]) @ vectors.T


def _newey_west(
    scores: jax.Array, read: jax.Array, fitted: jax.Array, lags: jax.Array | None
) -> jax.Array:
    """Sum (1 − |j| / (lags + 1)) s[k] s[k − j]ᵀ within each record. Gaps are no lags."""
    count, steps = read.sum().astype(scores.dtype), scores.shape[1]
    scores = jnp.where(read[..., None], scores, 0)
    scores = jnp.where(read[..., None], scores - scores.sum((0, 1), keepdims=True) / count, 0)
    scores = jnp.take_along_axis(scores, jnp.argsort(~read, 1, stable=True)[..., None], 1)
    width, share = _bandwidth(scores, count) if lags is None else (lags + 1, 1)
    width = jnp.clip(width, 1, steps)

    # Those weights are the overlaps of windows of that width.
    sums = jnp.cumsum(jnp.pad(scores, [(0, 0), (1, 0), (0, 0)]), 1)
    ends = jnp.arange(1, 2 * steps)
    windows = sums[:, jnp.minimum(ends, steps)] - sums[:, jnp.clip(ends - width, 0, steps)]
    total = jnp.einsum("rki,rkj->ij", windows, windows)
    return total / (width * share) * count / jnp.maximum(count - fitted, 1)


def _bandwidth(scores: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the window's width, and the share of the variance that it captures on average.

    Both are for an AR(1): the combination of scores that is most correlated from step to step.
    """
    values, vectors = jnp.linalg.eigh(jnp.einsum("rki,rkj->ij", scores, scores))
    used = values > jnp.finfo(values.dtype).eps ** 0.5 * values[-1]
    white = scores @ (vectors * jnp.where(used, jax.lax.rsqrt(values), 0)[None, :])
    correlations = jnp.linalg.eigvalsh(jnp.einsum("rki,rkj->ij", white[:, 1:], white[:, :-1]))
    rho = jnp.clip(correlations[-1], 0, 0.999)
    width = 1.1447 * (count * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
    width = jnp.maximum(width, 1 + 4 * (count / 100) ** (2 / 9))
    width = jnp.floor(jnp.clip(width, 1, jnp.maximum(count / 4, 1)))
    share = 1 - 2 * rho * (1 - rho**width) / ((1 - rho**2) * width)
    return width.astype(jnp.int32), share * (1 - width / count)
