"""Where the searches of a multi-start fit begin."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import Host, Traced, cast, is_concrete, numpy_for
from jaxkf.fitting.params._constraints import Bounded, Positive
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.search._problem import DECADE, Array, SearchChart
from jaxkf.sweeping._grid import Grid, stacked

_SCATTER_DECADES = 8


def keys_from(key: jax.Array | None) -> jax.Array:
    """Return one key to scatter the starts, and one to draw minibatches."""
    return jax.random.split(jax.random.key(0) if key is None else key)


def starting_points(
    space: ParameterSpace, chart: SearchChart, starts: Any, key: jax.Array | None
) -> Array:
    """Return the coordinates of each start, with shape (starts, coordinates)."""
    if isinstance(starts, (int, np.integer)) and starts > 0:
        if starts == 1:
            return cast(chart.origin, space.dtype)[None]
        return _scattered(space, chart, _latin_hypercube(int(starts) - 1, len(chart.low), key))
    if isinstance(starts, Grid):
        starts = starts._members(jnp.arange(math.prod(starts.shape)))
    shapes = [leaf.value.shape for leaf in space.leaves[: space.spreads.start]]
    try:
        values = space.values_of(stacked("starts", starts))
        if [x.shape[1:] for x in values] != shapes:
            raise ValueError(f"each start has shapes {[x.shape[1:] for x in values]}, not {shapes}")
    except ValueError as error:
        raise ValueError(
            "starts must be a positive count, or plain values for all of params, as a grid or "
            f"stacked along a leading axis: {error}"
        ) from error
    flow = Host() if is_concrete((values, space)) else Traced()
    values = [flow.numpy.asarray(x, space.dtype) for x in values]
    rows, spreads = np.arange(len(values[0])), [space.leaves[i].value for i in space.spreads]
    with np.errstate(all="ignore"):
        points = flow.each(lambda i: space.encode([x[i] for x in values] + spreads), rows)
    if is_concrete(points) and not np.all(finite := np.isfinite(points)):
        start, entry = np.argwhere(~finite)[0]
        where = f"{space.names[entry]} in start {start}"
        raise ValueError(f"starts breaks the constraint on {where}. Move it inside.")
    return flow.numpy.clip(points, chart.low[None], chart.high[None])


def _latin_hypercube(count: int, size: int, key: jax.Array | None) -> Array:
    """Return (count, size) numbers, which cover −1 to 1 evenly in each column."""
    strata = np.linspace(-1, 1, 2 * count + 1)[1::2]
    if key is None:  # NumPy needs no compilation.
        return np.random.default_rng(0).permuted(np.tile(strata, (size, 1)), axis=1).T
    keys = jax.random.split(keys_from(key)[0], size)
    return jax.vmap(lambda key: jax.random.permutation(key, strata), out_axes=1)(keys)


def _scattered(space: ParameterSpace, chart: SearchChart, spots: Array) -> Array:
    """Return the given start, and one for each row of `spots`.

    Variances move by up to eight decades, bounded values cover their range, and free values
    move by up to their own size, or by 1 from 0.
    """
    xp, start, spots = numpy_for((chart, spots)), chart.origin, cast(spots, space.dtype)
    is_scale = [
        len(set(index)) <= 1 or isinstance(leaf, (Positive, Bounded))
        for leaf in space.leaves
        for index in leaf._indices()
    ]
    scales = np.where(is_scale, _SCATTER_DECADES * DECADE, 1).astype(space.dtype)
    reach = xp.where(chart.has_ends, scales, xp.where(start == 0, 1, abs(start)))
    is_bounded = np.repeat([isinstance(leaf, Bounded) for leaf in space.leaves], space.sizes)
    is_between = (is_bounded & chart.has_low & chart.has_high)[None]
    moved = xp.where(is_between, 2 * xp.arctanh(spots), start[None] + spots * reach[None])
    return xp.concatenate([start[None], moved])
