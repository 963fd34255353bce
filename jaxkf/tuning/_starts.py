"""Where the searches of a multi-start fit begin."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, compiled, is_concrete
from jaxkf.tuning._constraints import Bounded, Positive
from jaxkf.tuning._grid import Grid, stacked
from jaxkf.tuning._problem import Array, Chart
from jaxkf.tuning._space import Space

_SCATTER_DECADES = 8


def keys_from(key: jax.Array | None) -> jax.Array:
    """One to scatter the starts, and one to draw minibatches."""
    return jax.random.split(jax.random.key(0) if key is None else key)


def starting_points(space: Space, chart: Chart, starts: Any, key: jax.Array | None) -> Array:
    """Shape (starts, coordinates)."""
    if isinstance(starts, (int, np.integer)) and starts > 0:
        if starts == 1:
            return cast(chart.origin, space.dtype)[None]
        return _scatter(space.bare(), keys_from(key)[0], count=int(starts))
    if isinstance(starts, Grid):
        starts = starts._members(jnp.arange(math.prod(starts.shape)))
    shapes = [leaf.value.shape for leaf in space.leaves]
    try:
        values = space.values_of(stacked("starts", starts))
        if [x.shape[1:] for x in values] != shapes:
            raise ValueError(f"each start has shapes {[x.shape[1:] for x in values]}, not {shapes}")
    except ValueError as error:
        raise ValueError(
            "starts must be a positive count, or plain values for all of params, as a grid or "
            f"stacked along a leading axis: {error}"
        ) from error
    dtype = space.dtype
    points = jax.vmap(space.encode)([x.astype(dtype) for x in values])
    if is_concrete(points) and not np.all(finite := np.isfinite(points)):
        start, entry = np.argwhere(~finite)[0]
        raise ValueError(
            f"starts breaks the constraint on {space.names[entry]} in start {start}. Move it "
            "inside."
        )
    return jnp.clip(points, chart.low[None], chart.high[None])


@functools.partial(compiled, static=("count",))
def _scatter(space: Space, key: jax.Array, *, count: int) -> jax.Array:
    """The given start, and a Latin hypercube around it.

    Variances move by up to eight decades, bounded values cover their range, and free values
    move by up to their own size, or by 1 from 0.
    """
    start = space.start()
    strata = jnp.linspace(-1, 1, 2 * count - 1, dtype=start.dtype)[1::2]
    keys = jax.random.split(key, len(start))
    spots = jax.vmap(lambda key: jax.random.permutation(key, strata), out_axes=1)(keys)
    return jnp.concatenate([start[None], jax.vmap(functools.partial(_moved, space, start))(spots)])


def _moved(space: Space, start: jax.Array, spot: jax.Array) -> jax.Array:
    between, scales = [], []
    for leaf in space.leaves:
        closed = jnp.isfinite(leaf.high - leaf.low) if isinstance(leaf, Bounded) else False
        between.append(jnp.broadcast_to(jnp.ravel(closed), leaf._size()))
        diagonal = [
            len(set(index)) <= 1 or isinstance(leaf, (Positive, Bounded))
            for index in leaf._indices()
        ]
        scales.append(np.where(diagonal, _SCATTER_DECADES * math.log(10), 1.0))
    free = jnp.where(start == 0, 1, jnp.abs(start))
    reach = jnp.where(space.has_ends(), np.concatenate(scales).astype(start.dtype), free)
    return jnp.where(jnp.concatenate(between), 2 * jnp.arctanh(spot), start + spot * reach)
