"""From the directions at a minimum to error bars and names, in the parameters' natural units."""

from typing import Any, NamedTuple

import jax

from jaxkf.backend import flow_for
from jaxkf.linalg._plain import symmetrized
from jaxkf.tuning._examination import Directions, Kind
from jaxkf.tuning._problem import Array
from jaxkf.tuning._sandwich import Sandwich
from jaxkf.tuning._space import Space


class Uncertainty(NamedTuple):
    """One row for each coordinate."""

    covariance: Array  # Along the directions that are determined, with bounds held fixed.
    stderr: Array  # It is finite even where its square is not.
    on_bound: Array
    confounded: Array  # [i, j]: flat directions link the two. [i, i]: i is not determined.


def assess(space: Space, found: Directions, sandwich: Sandwich | None) -> Uncertainty:
    flow = flow_for(found.centre)
    xp, measured = flow.numpy, found.kinds == Kind.MEASURED
    centre, shifts, rows, middle = flow.call(_in_natural_units, space, found, sandwich)
    largest = xp.abs(rows).max(0)
    scaled = rows / xp.where(largest > 0, largest, 1)[None, :]
    names = _named(space, found, centre, shifts, largest * xp.linalg.norm(scaled, axis=0))

    weighted = scaled
    if middle is not None:
        # A score misses what jumps contribute, so it may not narrow a measured direction.
        middle = middle + xp.diag(xp.where(measured, xp.maximum(1 - xp.diagonal(middle), 0), 0))
        weighted = middle @ scaled
    inner = symmetrized(scaled.T @ weighted)
    stderr = largest * xp.sqrt(xp.diagonal(inner))
    return Uncertainty(inner * xp.outer(largest, largest), stderr, *names)


@jax.jit
def _in_natural_units(space: Space, found: Directions, sandwich: Sandwich | None) -> Any:
    """The centre, the shifts to the ends of flat directions, the basis, and a sandwich's J."""

    def natural(z: Array) -> Array:
        return space.entries(space.decode(z))

    with jax.default_matmul_precision("highest"):
        centre, linear = jax.linearize(natural, found.centre)
        shifts = jax.vmap(jax.vmap(natural))(found.ends) - centre[None, None, :]
        rows, middle = jax.vmap(linear)(found.basis), None
        if sandwich is not None:
            middle = sandwich.score_covariance(found.centre, found.basis)
            middle += sandwich.prior_curvature(centre, rows)
    return centre, shifts, rows, middle


def _named(
    space: Space, found: Directions, centre: Array, shifts: Array, spread: Array
) -> tuple[Array, Array]:
    """What is on a bound, and what moves together along flat directions.

    To shift a determined entry by s of its standard errors costs s² / 2. One that has shifted
    much further than the rise can pay for is not determined.
    """
    xp = flow_for(centre).numpy
    paid = xp.minimum(5 * xp.sqrt(2 * found.rises), 1)[..., None] * spread[None, None]
    rounding = 16 * xp.finfo(centre.dtype).eps * xp.abs(centre)
    flat = found.kinds == Kind.FLAT
    moves = flat[:, None] & (xp.abs(shifts) > paid + rounding[None, None]).any(1)

    # A singular `Covariance`, or used-up `Probabilities`, leave coordinates with no effect.
    spent = flat & ~moves.any(1) & space.may_be_spent()
    on_bound = space.spread_over_matrices((found.kinds == Kind.BOUND) | spent)
    moves |= xp.diag(flat)
    moves &= (moves & ~on_bound[None, :]).any(1, keepdims=True)

    linked = moves.astype(centre.dtype)
    for _ in range(len(centre).bit_length()):
        linked = xp.minimum(linked.T @ linked, 1)
    return on_bound & ~moves.any(0), linked > 0
