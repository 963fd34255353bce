"""Each record's own estimates and their errors, from its mode."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import pytree
from jaxkf.fitting.params._constraints import Joint
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._coordinates import parts_of, record_coordinates, record_values
from jaxkf.fitting.population._marginal import WEAK, WIDE, Coordinates, RecordMode, posterior_rows

_UNSETTLED = 2  # A row whose length still changes by this factor has no curvature of its own,
_STEEP = 10  # nor has one whose two sides both rise this many times more than it says.
_COUPLED = 0.1  # A row involves a coordinate that it moves by this share of that one's own row.


@pytree
class Population:
    """What a fit knows beyond its `params`. The keys are the positions of their leaves."""

    spreads: dict[int, jax.Array]
    spread_errors: dict[int, jax.Array]
    values: dict[int, jax.Array]  # Of each record, as are the rest.
    errors: dict[int, jax.Array]
    laplace_errors: jax.Array  # In nats: how far a quadrature is from the approximation.


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, None, None))
def record_estimates(
    space: ParameterSpace, z: jax.Array, mode: RecordMode, basis: jax.Array, flat: jax.Array
) -> tuple[dict[int, jax.Array], dict[int, jax.Array], jax.Array, jax.Array]:
    """Return the values that vary, their errors, whether any is flat, and Laplace's error.

    The variance of a value is that given z, plus what the error of z adds (Kass and Steffey, 1989).
    `basis` has rows of one standard error in z, and none if z was not diagnosed. `flat` flags the
    coordinates of z that are not determined.
    """

    def entries(z: jax.Array, v: jax.Array) -> jax.Array:
        values = record_values(space, z, v)
        return jnp.concatenate([leaf._entries(values[i]) for i, leaf in space.varying.items()])

    coordinates, values = record_coordinates(space, z), record_values(space, z, mode.v)
    is_firm, is_flat, on_bound = _kinds(coordinates, mode)
    with jax.default_matmul_precision("highest"):
        in_z, in_v = jax.jacfwd(entries, (0, 1))(z, mode.v)
        lengths = jnp.where(coordinates.is_effect, 1, jax.lax.rsqrt(mode.curvatures))[:, None]
        given = jnp.where(is_firm[:, None], posterior_rows(coordinates, mode.rows) * lengths, 0)
        slopes = (in_z[:, : len(flat)] + in_v @ mode.sensitivity[:, : len(flat)]).T
        deviations = jnp.concatenate([given @ in_v.T, basis @ slopes])
        covariance = deviations.T @ deviations
    is_open = is_flat | (flat[:, None] & (slopes != 0)).any(0)
    plain = jnp.where(is_open, np.inf, jnp.sqrt(jnp.diagonal(covariance)))

    errors, positions = {}, parts_of(space, np.arange(len(plain)))  # type: ignore[arg-type]
    for i, leaf in space.varying.items():
        own = positions[i]
        blank = on_bound[own].any() if isinstance(leaf, Joint) else on_bound[own]
        stderr = jnp.where(blank, np.nan, plain[own])
        errors[i] = leaf._arrange_errors(values[i], stderr, covariance[np.ix_(own, own)])
    return {i: values[i] for i in errors}, errors, is_flat.any(), _laplace_error(coordinates, mode)


def _kinds(coordinates: Coordinates, mode: RecordMode) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Flag the rows whose curvature holds, the coordinates that are flat, and those on a bound."""
    is_steep = (mode.rises > _STEEP * WIDE**2 / 2).all(0)
    is_unsettled = abs(jnp.log(mode.stretches)) > np.log(_UNSETTLED)
    is_firm = coordinates.is_effect | ((mode.curvatures > WEAK) & ~is_steep & ~is_unsettled)
    involves = abs(mode.rows) >= _COUPLED * jnp.diagonal(mode.rows)[None]
    has_fled = (coordinates.logarithms > 0) & (abs(mode.v - coordinates.start) > 1)
    on_bound = has_fled & (mode.curvatures <= WEAK) & (involves.sum(1) == 1)
    return is_firm, (involves & (~is_firm & ~on_bound)[:, None]).any(0), on_bound


def _laplace_error(coordinates: Coordinates, mode: RecordMode) -> jax.Array:
    """Return what three-point Gauss–Hermite quadrature and another mode would add."""
    rises = jnp.nan_to_num(mode.rises[:, : coordinates.effects], nan=np.inf)
    return jnp.log(2 / 3 + jnp.exp(WIDE**2 / 2 - rises).sum(0) / 6).sum() + mode.overlooked
