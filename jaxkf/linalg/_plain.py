"""Shorthands for plain matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import matmul

_TOLERATED = 0.01  # The relative error that rounding may give a variance which a reading resolves.


def product(*matrices: jax.Array) -> jax.Array:
    return functools.reduce(matmul, matrices)


def symmetrized(matrix: jax.Array) -> jax.Array:
    return 0.5 * (matrix + matrix.T)


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def scrambled(vector: jax.Array) -> jax.Array:
    """Multiply each entry by a fixed random number of about ±1, so that no symmetry cancels it."""
    rng, size = np.random.default_rng(0), len(vector)
    return vector * (rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size)).astype(vector.dtype)


def is_too_coarse(cov: jax.Array, information: jax.Array) -> jax.Array:
    """Tell whether rounding has blurred a direction of `cov` that a reading would resolve.

    That takes a covariance that is nearly singular, and large beside the reading's Hᵀ R⁻¹ H.
    """
    cov, information = jax.lax.stop_gradient((cov, information))
    variances, least = jnp.diagonal(cov), float(jnp.finfo(cov.dtype).eps) / _TOLERATED
    live = variances != 0
    pivots = jnp.diagonal(jnp.linalg.cholesky(cov + jnp.diag(~live).astype(cov.dtype))) ** 2
    is_large = (abs(variances) * jnp.diagonal(information)).sum() * least > 1
    return is_large & ~(pivots > least * variances).all()
