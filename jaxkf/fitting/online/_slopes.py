"""The derivatives of a state in the coordinates z: for each of its arrays of floats, (P, ...)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxkf.backend import evolve
from jaxkf.engine._chart import Chart
from jaxkf.inference._state import FilterState
from jaxkf.linalg._belief import Point

Slopes = tuple[jax.Array, ...]


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def float_leaves(tree: Any) -> Slopes:
    return tuple(filter(is_float, jax.tree.leaves(tree)))


def differentiated(
    function: Callable[[jax.Array, Any], tuple[Any, Any]], z: jax.Array, state: Any, slopes: Slopes
) -> tuple[Any, Any]:
    """Run function(z, state) -> (floats, rest) once. Return the floats' slopes and the rest."""
    leaves, tree = jax.tree.flatten(state)

    def of_floats(z: jax.Array, floats: Slopes) -> Any:
        given = iter(floats)
        return function(z, tree.unflatten([next(given) if is_float(x) else x for x in leaves]))

    def along(*tangents: Any) -> Any:
        return jax.jvp(of_floats, (z, float_leaves(state)), tangents, has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(z), dtype=z.dtype), slopes)


def mean_slopes(chart: Chart, z: jax.Array, state: FilterState, slopes: Slopes) -> jax.Array:
    """Return the slopes (P, n) of the mean, with any diffuse part, in its own coordinates."""

    def mean(_: jax.Array, near: FilterState) -> Any:
        belief = near._belief
        return chart.about(state._belief.anchor, Point(belief.estimate, belief.anchor)), None

    return differentiated(mean, z, state, slopes)[0]


def shifted(chart: Chart, state: FilterState, shift: jax.Array) -> FilterState:
    """Move the mean. It stays on its manifolds, and inside its bounds."""
    mean, anchor = chart.settled(state._belief.mean + shift, state._belief.anchor)
    return evolve(state, _belief=state._belief._replace(mean=mean, anchor=anchor))
