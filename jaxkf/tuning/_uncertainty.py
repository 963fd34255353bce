"""Error bars from the curvature at a minimum, where the curvature justifies them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.linalg import _arrays as xp
from jaxkf.tuning._landscape import Curvature, Survey
from jaxkf.tuning._space import Space


class Uncertainty(NamedTuple):
    """One row for each coordinate, in natural units."""

    covariance: jax.Array  # Along the directions that are determined, with bounds held fixed.
    on_bound: jax.Array
    confounded: jax.Array  # [i, j]: some flat direction moves both. [i, i]: i is not determined.
    saddle: jax.Array


def assess(space: Space, z: jax.Array, local: Curvature, survey: Survey) -> Uncertainty:
    """Invert the Hessian, scaled to a unit diagonal so that no threshold depends on units."""
    on_bound = space.spread_over_matrices(survey.on_bound)
    diagonal = jnp.abs(jnp.diagonal(local.hessian))
    inert = ~on_bound & (survey.no_effect | ((local.hessian == 0).all(1)))
    active = ~on_bound & ~inert
    scale = jnp.where(active, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    scaled = jnp.where(active[:, None] & active[None, :], local.hessian * xp.outer(scale, scale), 0)
    values, vectors = jnp.linalg.eigh(scaled + jnp.diag(~active).astype(z.dtype))

    # A bent valley shows a curvature of the order of the gradient that is left.
    residual = jnp.linalg.norm(jnp.where(active, local.gradient * scale, 0))
    threshold = jnp.finfo(z.dtype).eps ** 0.6 + jnp.minimum(3 * residual, 1e-3)
    flat = jnp.abs(values) <= threshold

    jacobian = jax.jacfwd(lambda z: space.entries(space.decode(z)))(z)
    loads = xp.matmul(jacobian * scale[None, :], vectors)
    inverse = jnp.where(flat, 0, 1 / jnp.where(flat, 1, values))
    covariance = xp.symmetric_product(loads * inverse[None, :], loads)

    lengths = jnp.abs(loads).max(1, keepdims=True)
    along_flat = jnp.where(flat[None, :], loads / jnp.where(lengths > 0, lengths, 1), 0)
    overlap = jnp.abs(xp.symmetric_product(along_flat, along_flat))
    moved = jnp.diagonal(overlap) > jnp.maximum(threshold, 1e-6)
    shared = overlap > 1e-2 * jnp.sqrt(xp.outer(jnp.diagonal(overlap), jnp.diagonal(overlap)))
    confounded = (shared & moved[:, None] & moved[None, :]) | jnp.diag(inert)
    return Uncertainty(
        covariance, on_bound, confounded, ~(values[0] >= -jnp.maximum(threshold, 10 * residual))
    )
