"""Bisection that needs no bracket, and is as exact in any unit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def least_float(
    function: Callable[[jax.Array], jax.Array], level: jax.Array, resolution: float = 0
) -> jax.Array:
    """For each entry, the least x at which a rising function reaches `level`, or NaN.

    It halves the count of floats between two ends, so it takes at most a step for each bit.
    """
    integers = jnp.dtype(f"int{8 * level.dtype.itemsize}")

    def value(rank: jax.Array) -> jax.Array:
        size = lax.bitcast_convert_type(abs(rank), level.dtype)
        return jnp.where(rank < 0, -size, size)

    def is_open(carry: Any) -> jax.Array:
        low, high, _ = carry
        return ((low + 1 < high) & (value(high) - value(low) >= resolution)).any()

    def halved(carry: Any) -> Any:
        low, high, reached = carry
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        found = function(value(middle))
        is_high = jnp.where(jnp.isnan(found), middle > 0, found >= level)  # NaN lies far out.
        reached = jnp.where(is_high, found >= level, reached)
        return jnp.where(is_high, low, middle), jnp.where(is_high, middle, high), reached

    last = lax.bitcast_convert_type(jnp.full_like(level, jnp.finfo(level.dtype).max), integers)
    _, high, reached = lax.while_loop(is_open, halved, (-last, last, jnp.zeros(level.shape, bool)))
    return jnp.where(reached, value(high), jnp.nan)
