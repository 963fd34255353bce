"""The inverse of a small covariance or information matrix, whatever its units."""

import jax
import jax.numpy as jnp

from jaxkf.backend import outer


def inverse(matrix: jax.Array) -> jax.Array:
    """Invert a positive semi-definite matrix by Gauss–Jordan sweeps. A row of zeros stays so."""
    diagonal, rows = jnp.diagonal(matrix), jnp.arange(len(matrix))
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)

    def swept(i: jax.Array, a: jax.Array) -> jax.Array:
        own, pivot = rows == i, jnp.maximum(a[i, i], jnp.finfo(a.dtype).eps)
        column = jnp.where(own, -1, a[i])
        return jnp.where(own[:, None] | own[None, :], 0, a) - outer(column, column / pivot)

    def scaled(a: jax.Array) -> jax.Array:
        return a * scale[:, None] * scale[None, :]

    return -scaled(jax.lax.fori_loop(0, len(matrix), swept, scaled(matrix)))
