"""`sweep`: one function over many members, in chunks, on every core and device."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxkf._inputs import checked_count
from jaxkf.backend import (
    Derivatives,
    Options,
    check_signature,
    evolve,
    explaining,
    map_in_chunks,
    may_be_differentiated,
    stage,
)
from jaxkf.tuning._grid import Grid, stacked
from jaxkf.tuning._progress import progress_bar


def sweep(
    fn: Callable[[Any], Any],
    members: Any,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Evaluate `fn` on every member: a `jax.vmap` in chunks, so that memory stays bounded.

    The chunks are spread over all devices, or over the cores of a single CPU device. A member
    that fails gets a failed status and a log-likelihood of −inf, and the others are unharmed.

    Args:
        fn: Takes one member, and returns any pytree of arrays.
        members: A `grid`, whose members are dicts, or any pytree stacked along a leading axis.
        chunk_size: How many members run together. By default it follows from their size.
        progress: Show a bar. By default, only for a long sweep on a terminal.

    Returns:
        The pytree of `fn`, with the grid's axes, or the one leading axis, in front.

    Example:
        >>> def score(p):
        ...     model = kf.LinearModel(F=1, H=1, Q=p["q"], R=p["r"], prior=kf.Gaussian(0, 1))
        ...     return kf.log_likelihood(model, [0.1, 0.3, 0.2])
        >>> kf.sweep(score, kf.grid(q=[0.1, 1.0, 10.0], r=[0.5, 2.0])).shape
        (3, 2)
    """
    check_signature(
        "fn",
        fn,
        "member",
        hint="Write sweep(fn, members). A grid's member is a dict.",
        unwrap=False,
    )
    chunk_size = None if chunk_size is None else checked_count("chunk_size", chunk_size)
    grid = members if isinstance(members, Grid) else Grid((stacked("members", members),), ("",))

    def member(picked: Any) -> Any:
        picked = picked if grid is members else picked[""]
        with explaining("fn", picked):
            return fn(picked)

    one = jax.tree.map(_first_member, dict(zip(grid.names, grid.axes, strict=True)))
    derivatives = Derivatives.ANY if may_be_differentiated() else Derivatives.NONE
    staged = stage(member, one, options=Options(derivatives, integers=True))

    # JAX keeps the structures of arguments, and these two may hold the user's functions.
    tree = staged.result
    staged = evolve(staged, result=jax.tree.structure([0] * tree.num_leaves))
    grid = Grid(tuple(map(jax.tree.leaves, grid.axes)), grid.names)

    bar = functools.partial(progress_bar, "sweep", " members", shown=progress)
    return tree.unflatten(map_in_chunks(staged, grid, jax.tree.leaves(one), chunk_size, bar))


def _first_member(array: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], array.dtype, weak_type=jax.typeof(array).weak_type)
