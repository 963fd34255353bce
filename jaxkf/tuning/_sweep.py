"""`sweep`: one function over many members, in chunks, on every core and device."""

import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxkf._calling import check_signature, explaining
from jaxkf._fingerprint import Derivatives, fingerprint
from jaxkf._inputs import checked_count
from jaxkf._pytree import evolve
from jaxkf._setup import cores
from jaxkf._staging import Options, Staged, may_be_differentiated, stage
from jaxkf._tracing import is_concrete, is_staging
from jaxkf.linalg._product import FUSED_TERMS, product_p, terms
from jaxkf.tuning._grid import Grid, stacked
from jaxkf.tuning._progress import progress_bar

_CHUNK_BYTES = 2**27  # What the members of one chunk may hold between them.
_CPU_CHUNK = 64  # Long enough to fill vector registers, short enough to stay in the L1 cache.
_ACCELERATOR_CHUNK, _ACCELERATOR_BYTES = 2**16, 2**30
_CHUNKS_PER_PIECE = 64
_RUN_TIME_SETTINGS = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
_CALLS_OUT = {"ffi_call"} | {
    value.name for name, value in vars(lax.linalg).items() if name.endswith("_p")
}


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

    plan = _plan(staged, jax.tree.leaves(one), grid, chunk_size)
    if is_staging() or not is_concrete((grid, staged)):
        return tree.unflatten(_whole(plan, staged, grid))
    return tree.unflatten(_in_pieces(plan, staged, grid, progress))


def _first_member(array: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], array.dtype, weak_type=jax.typeof(array).weak_type)


class _Plan(NamedTuple):
    """How to cut the members into chunks, and where to run them."""

    devices: tuple[Any, ...]
    threads: int
    chunk: int
    chunks: int  # On each device.
    traced: tuple[bool, ...]  # Which of the function's numbers a gradient may reach.


def _plan(fn: Staged, member: Any, grid: Grid, chunk_size: int | None) -> _Plan:
    jaxpr = _call.trace(fn, member).jaxpr
    devices = tuple(jax.devices())
    platform = devices[0].platform
    alone = platform == "cpu" and jax.process_count() == 1 and _calls_out(jaxpr)
    if alone or jax.sharding.get_abstract_mesh().manual_axes:  # Or in the caller's shard_map.
        devices = devices[:1]
    threads = cores() if platform == "cpu" and len(devices) == 1 and not alone else 1
    share = -(-math.prod(grid.shape) // len(devices))
    chunk = min(chunk_size or _chunk_size(jaxpr.jaxpr, platform), share)
    traced = tuple(not is_concrete(x) for x in fn.numbers)
    return _Plan(devices, threads, chunk, -(-share // chunk), traced)


@jax.jit
def _call(fn: Staged, member: Any) -> list[jax.Array]:
    return fn(member)


@functools.partial(jax.jit, static_argnums=0)
def _whole(plan: _Plan, fn: Staged, grid: Grid) -> list[jax.Array]:
    return _joined([_run(plan, fn, grid, 0)], grid)


def _run(plan: _Plan, fn: Staged, grid: Grid, start: Any) -> list[jax.Array]:
    """Run the plan's chunks on each device, from member `start`. The last member pads."""
    devices = len(plan.devices)

    def on_device(numbers: list[Any], grid: Grid, indices: jax.Array) -> list[jax.Array]:
        def one_chunk(index: jax.Array) -> list[jax.Array]:
            return jax.vmap(evolve(fn, numbers=numbers))(grid._members(index))

        if plan.chunks == 1:
            return one_chunk(indices)
        results = lax.map(jax.checkpoint(one_chunk), indices.reshape(plan.chunks, plan.chunk))
        return [x.reshape(len(indices), *x.shape[2:]) for x in results]

    last = math.prod(grid.shape) - 1
    indices = jnp.minimum(start + jnp.arange(devices * plan.chunks * plan.chunk), last)
    if devices == 1:
        return on_device(fn.numbers, grid, indices)

    def placed(tree: Any, *axes: str) -> Any:
        mesh = Mesh(plan.devices, "members")
        return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))

    # With a copy of the numbers on each device, a gradient sums across them only once.
    axes = [0 if traced else None for traced in plan.traced]
    copies = [
        lax.broadcast(x, [devices]) if traced else x
        for x, traced in zip(fn.numbers, plan.traced, strict=True)
    ]
    indices = placed(indices.reshape(devices, -1), "members")
    results = placed(jax.vmap(on_device, (axes, None, 0))(copies, grid, indices), "members")
    return placed([x.reshape(indices.size, *x.shape[2:]) for x in results])  # On every process.


_piece = jax.jit(_run, static_argnums=0)


def _in_pieces(plan: _Plan, fn: Staged, grid: Grid, progress: bool | None) -> list[jax.Array]:
    """Run from the host, which lets a CPU's cores share the work and a bar show progress."""
    pieces = max(min(plan.threads, plan.chunks), -(-plan.chunks // _CHUNKS_PER_PIECE))
    if pieces == 1:
        return _whole(plan, fn, grid)
    plan = plan._replace(chunks=-(-plan.chunks // pieces))
    count, size = math.prod(grid.shape), plan.chunks * plan.chunk * len(plan.devices)
    starts = range(0, count, size)
    fn = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, fn)

    # A context manager's settings do not reach other threads. So compile in this one, and stay
    # in it if there are settings that act while a program runs.
    threads = 1 if any(getattr(jax.config, name) for name in _RUN_TIME_SETTINGS) else plan.threads
    piece: Any = functools.partial(_piece, plan)
    if threads > 1:
        piece = _piece.lower(plan, fn, grid, np.int32(0)).compile()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(start: int) -> list[jax.Array]:
        with jax.enable_x64(x64):
            return jax.block_until_ready(piece(fn, grid, np.int32(start)))

    results = []
    with progress_bar("sweep", " members", count, progress) as bar:
        for start, result in zip(starts, _in_threads(run, starts, threads), strict=True):
            results.append(result)
            bar.update(min(size, count - start))
    return _joined(results, grid)


def _joined(pieces: list[list[jax.Array]], grid: Grid) -> list[jax.Array]:
    joined = (
        jnp.concatenate(parts)[: math.prod(grid.shape)] for parts in zip(*pieces, strict=True)
    )
    return [x.reshape(grid.shape + x.shape[1:]) for x in joined]


def _in_threads(function: Callable[[int], Any], items: range, threads: int) -> Iterator[Any]:
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _calls_out(jaxpr: Any) -> bool:
    """Whether a program calls LAPACK or Python, so that two copies must not run at once.

    A batched LAPACK call holds one of XLA's threads while it waits for the others. With a copy
    on every core, none is left, and the process hangs.
    """
    names = fingerprint(jaxpr, Derivatives.NONE).primitives
    return any(name in _CALLS_OUT or name.endswith("callback") for name in names)


def _chunk_size(jaxpr: Any, platform: str) -> int:
    """The largest power of two that respects the limits above."""
    held, widest = _footprint(jaxpr)
    limit = (_CHUNK_BYTES if platform == "cpu" else _ACCELERATOR_BYTES) // max(held, 1)
    if platform == "cpu":
        limit = min(limit, _CPU_CHUNK, (FUSED_TERMS - 1) // widest)
    return 2 ** int(math.log2(max(1, min(limit, _ACCELERATOR_CHUNK))))


def _footprint(jaxpr: Any, in_loop: bool = False) -> tuple[int, int]:
    """For one member: the bytes that its loops store, and the widest sum in an innermost loop."""
    held, widest = 0, 1
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if in_loop and name == "reduce_sum":
            widest = max(widest, eqn.invars[0].aval.size)
        if in_loop and eqn.primitive is product_p:
            widest = max(widest, terms(*(x.aval for x in eqn.invars)))
        if name == "scan":
            held += sum(x.aval.size * x.aval.dtype.itemsize for x in eqn.outvars)
        for inner in jaxprs_in_params(eqn.params):
            inner_held, inner_widest = _footprint(inner, in_loop or name == "scan")
            held, widest = held + inner_held, max(widest, inner_widest)
    return held, widest
