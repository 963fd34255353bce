"""Shorthands for plain matrices."""

import functools

import jax
import jax.numpy as jnp

from jaxkf.backend import matmul


def product(*matrices: jax.Array) -> jax.Array:
    return functools.reduce(matmul, matrices)


def symmetrized(matrix: jax.Array) -> jax.Array:
    return 0.5 * (matrix + matrix.T)


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)
