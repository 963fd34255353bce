"""Unit quaternions (x, y, z, w), with every derivative finite at no rotation and at half a turn."""

import jax
import jax.numpy as jnp

from jaxkf.backend import Tensor, ops

_SMALL = 1e-4  # Below this square of an angle, five terms of a series are exact to rounding.


def turned(quaternion: jax.Array, vector: jax.Array) -> jax.Array:
    """q · exp(vector), of unit length, over any leading axes."""
    square = _square(vector)
    small = square < _SMALL
    angle = jnp.sqrt(jnp.where(small, 1, square))
    scale = _series(square, 1 / 2, -1 / 48, 1 / 3840, -1 / 645120, 1 / 185794560)
    cosine = _series(square, 1, -1 / 8, 1 / 384, -1 / 46080, 1 / 10321920)
    scale = jnp.where(small, scale, jnp.sin(angle / 2) / angle)
    step = _entries(scale * vector) + _entries(jnp.where(small, cosine, jnp.cos(angle / 2)))
    product = jnp.concatenate(_product(_entries(quaternion), step), -1)
    return product / jnp.sqrt(_square(product))


def turn_between(quaternion: jax.Array, origin: jax.Array) -> jax.Array:
    """log(origin⁻¹ · q), the shorter way round. Neither sign nor length matters."""
    x, y, z, w = _entries(origin)
    *axis, cosine = _product([-x, -y, -z, w], _entries(quaternion))
    sign = jnp.where(cosine < 0, -1, 1).astype(cosine.dtype)
    vector, cosine = sign * jnp.concatenate(axis, -1), sign * cosine
    square = _square(vector)
    small = square <= _SMALL * cosine * cosine
    sine, near = jnp.sqrt(jnp.where(small, 1, square)), jnp.where(small, cosine, 1)
    scale = _series(jnp.where(small, square, 0) / (near * near), 1, -1 / 3, 1 / 5, -1 / 7, 1 / 9)
    return 2 * jnp.where(small, scale / near, jnp.arctan2(sine, cosine) / sine) * vector


def nearest_turn(vectors: Tensor, expected: Tensor) -> Tensor:
    """Of the vectors (3, …) that give the same rotation, the one nearest to `expected`."""
    square = (vectors * vectors).sum(0)
    is_zero = ops.equal(square, 0.0)
    angle = ops.sqrt(ops.where(is_zero, 1.0, square))
    along = ops.frozen((vectors * expected).sum(0) / angle - angle)
    turns = ops.where(is_zero, 0.0, ops.rint(along * (0.5 / jnp.pi)))
    angle = ops.sqrt(ops.where(ops.equal(turns, 0.0), 1.0, square))
    return vectors + vectors * (turns * (2 * jnp.pi) / angle)[None]


def _entries(array: jax.Array) -> list[jax.Array]:
    return [array[..., i : i + 1] for i in range(array.shape[-1])]


def _square(vector: jax.Array) -> jax.Array:
    return (vector * vector).sum(-1, keepdims=True)


def _series(x: jax.Array, *coefficients: float) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _product(p: list[jax.Array], q: list[jax.Array]) -> list[jax.Array]:
    (x, y, z, w), (a, b, c, d) = p, q
    return [
        w * a + x * d + (y * c - z * b),
        w * b + y * d + (z * a - x * c),
        w * c + z * d + (x * b - y * a),
        w * d - (x * a + y * b + z * c),
    ]
