"""From the directions at a minimum to error bars and names, in the parameters' natural units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.linalg._doubling import symmetrized
from jaxkf.tuning._examination import Directions, Kind
from jaxkf.tuning._sandwich import Sandwich
from jaxkf.tuning._space import Space


class Uncertainty(NamedTuple):
    """One row for each coordinate."""

    covariance: jax.Array  # Along the directions that are determined, with bounds held fixed.
    stderr: jax.Array  # It is finite even where its square is not.
    on_bound: jax.Array
    confounded: jax.Array  # [i, j]: flat directions link the two. [i, i]: i is not determined.


def assess(space: Space, found: Directions, sandwich: Sandwich | None) -> Uncertainty:
    def natural(z: jax.Array) -> jax.Array:
        return space.entries(space.decode(z))

    centre, linear = jax.linearize(natural, found.centre)
    shifts = jax.vmap(jax.vmap(natural))(found.ends) - centre[None, None, :]
    rows, measured = jax.vmap(linear)(found.basis), found.kinds == Kind.MEASURED
    largest = jnp.abs(rows).max(0)
    scaled = rows / jnp.where(largest > 0, largest, 1)[None, :]
    names = _named(space, found, centre, shifts, largest * jnp.linalg.norm(scaled, axis=0))

    weighted = scaled
    if sandwich is not None:
        middle = sandwich.score_covariance(found.centre, found.basis)
        middle += sandwich.prior_curvature(centre, rows)
        # A score misses what jumps contribute, so it may not narrow a measured direction.
        middle += jnp.diag(jnp.where(measured, jnp.maximum(1 - jnp.diagonal(middle), 0), 0))
        weighted = middle @ scaled
    inner = symmetrized(scaled.T @ weighted)
    stderr = largest * jnp.sqrt(jnp.diagonal(inner))
    return Uncertainty(inner * jnp.outer(largest, largest), stderr, *names)


def _named(
    space: Space, found: Directions, centre: jax.Array, shifts: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """What is on a bound, and what moves together along flat directions.

    To shift a determined entry by s of its standard errors costs s² / 2. One that has shifted
    much further than the rise can pay for is not determined.
    """
    paid = jnp.minimum(5 * jnp.sqrt(2 * found.rises), 1)[..., None] * spread[None, None]
    rounding = 16 * jnp.finfo(centre.dtype).eps * jnp.abs(centre)
    flat = found.kinds == Kind.FLAT
    moves = flat[:, None] & (jnp.abs(shifts) > paid + rounding[None, None]).any(1)

    # A `Covariance` that has become singular has coordinates that no longer change it.
    spent = flat & ~moves.any(1) & space.in_matrices()
    on_bound = space.spread_over_matrices((found.kinds == Kind.BOUND) | spent)
    moves |= jnp.diag(flat)
    moves &= (moves & ~on_bound[None, :]).any(1, keepdims=True)

    linked = moves.astype(centre.dtype)
    for _ in range(len(centre).bit_length()):
        linked = jnp.minimum(linked.T @ linked, 1)
    return on_bound & ~moves.any(0), linked > 0
