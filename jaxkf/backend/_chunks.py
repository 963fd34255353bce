"""A `vmap` in chunks, on every core and device."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxkf.backend._fingerprint import Derivatives, fingerprint
from jaxkf.backend._plan import CHUNKS_PER_PIECE, Workload, choose_plan
from jaxkf.backend._product import product_p, terms
from jaxkf.backend._pytree import evolve
from jaxkf.backend._staging import Staged
from jaxkf.backend._tracing import is_concrete, is_staging

_RUN_TIME_SETTINGS = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
_CALLS_OUT = {"ffi_call"} | {
    value.name for name, value in vars(lax.linalg).items() if name.endswith("_p")
}


class Members(Protocol):
    """A pytree that makes the members of a sweep on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def _members(self, index: jax.Array) -> Any: ...


def map_in_chunks(
    fn: Staged, grid: Members, member: Any, chunk: int | None, progress: Callable[[int], Any]
) -> list[jax.Array]:
    """`fn` on all members, which are like `member`. `progress(total)` opens a progress bar."""
    placement = _place(fn, member, grid, chunk)
    if is_staging() or not is_concrete((grid, fn)):
        return _whole(placement, fn, grid)
    with progress(math.prod(grid.shape)) as show:
        return _in_pieces(placement, fn, grid, show)


class _Placement(NamedTuple):
    """How to cut the members into chunks, and where to run them."""

    devices: tuple[Any, ...]
    threads: int
    chunk: int
    chunks: int  # On each device.
    traced: tuple[bool, ...]  # Which of the function's numbers a gradient may reach.


def _place(fn: Staged, member: Any, grid: Members, chunk_size: int | None) -> _Placement:
    jaxpr = _call.trace(fn, member).jaxpr
    devices = tuple(jax.devices())
    platform = devices[0].platform
    alone = platform == "cpu" and jax.process_count() == 1 and _calls_out(jaxpr)
    if alone or jax.sharding.get_abstract_mesh().manual_axes:  # Or in the caller's shard_map.
        devices = devices[:1]
    threads = cores() if platform == "cpu" and len(devices) == 1 and not alone else 1
    share = -(-math.prod(grid.shape) // len(devices))
    held, widest = _footprint(jaxpr.jaxpr)
    plan = choose_plan(Workload(held_bytes=max(held, 1), widest_sum=widest), platform)
    chunk = min(chunk_size or plan.chunk, share)
    traced = tuple(not is_concrete(x) for x in fn.numbers)
    return _Placement(devices, threads, chunk, -(-share // chunk), traced)


@jax.jit
def _call(fn: Staged, member: Any) -> list[jax.Array]:
    return fn(member)


@functools.partial(jax.jit, static_argnums=0)
def _whole(placement: _Placement, fn: Staged, grid: Members) -> list[jax.Array]:
    return _joined([_run(placement, fn, grid, 0)], grid)


def _run(placement: _Placement, fn: Staged, grid: Members, start: Any) -> list[jax.Array]:
    """Run the placement's chunks on each device, from member `start`. The last member pads."""
    devices = len(placement.devices)

    def on_device(numbers: list[Any], grid: Members, indices: jax.Array) -> list[jax.Array]:
        def one_chunk(index: jax.Array) -> list[jax.Array]:
            return jax.vmap(evolve(fn, numbers=numbers))(grid._members(index))

        if placement.chunks == 1:
            return one_chunk(indices)
        by_chunk = indices.reshape(placement.chunks, placement.chunk)
        results = lax.map(jax.checkpoint(one_chunk), by_chunk)
        return [x.reshape(len(indices), *x.shape[2:]) for x in results]

    last = math.prod(grid.shape) - 1
    indices = jnp.minimum(start + jnp.arange(devices * placement.chunks * placement.chunk), last)
    if devices == 1:
        return on_device(fn.numbers, grid, indices)

    def placed(tree: Any, *axes: str) -> Any:
        mesh = Mesh(placement.devices, "members")
        return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))

    # With a copy of the numbers on each device, a gradient sums across them only once.
    axes = [0 if traced else None for traced in placement.traced]
    copies = [
        lax.broadcast(x, [devices]) if traced else x
        for x, traced in zip(fn.numbers, placement.traced, strict=True)
    ]
    indices = placed(indices.reshape(devices, -1), "members")
    results = placed(jax.vmap(on_device, (axes, None, 0))(copies, grid, indices), "members")
    return placed([x.reshape(indices.size, *x.shape[2:]) for x in results])  # On every process.


_piece = jax.jit(_run, static_argnums=0)


def _in_pieces(placement: _Placement, fn: Staged, grid: Members, show: Any) -> list[jax.Array]:
    """Run from the host, which lets a CPU's cores share the work and a bar show progress."""
    pieces = max(min(placement.threads, placement.chunks), -(-placement.chunks // CHUNKS_PER_PIECE))
    if pieces == 1:
        return _whole(placement, fn, grid)
    placement = placement._replace(chunks=-(-placement.chunks // pieces))
    count, size = math.prod(grid.shape), placement.chunks * placement.chunk * len(placement.devices)
    starts = range(0, count, size)
    fn = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, fn)

    # A context manager's settings do not reach other threads. So compile in this one, and stay
    # in it if there are settings that act while a program runs.
    debugging = any(getattr(jax.config, name) for name in _RUN_TIME_SETTINGS)
    threads = 1 if debugging else placement.threads
    piece: Any = functools.partial(_piece, placement)
    if threads > 1:
        piece = _piece.lower(placement, fn, grid, np.int32(0)).compile()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(start: int) -> list[jax.Array]:
        with jax.enable_x64(x64):
            return jax.block_until_ready(piece(fn, grid, np.int32(start)))

    results = []
    for start, result in zip(starts, _in_threads(run, starts, threads), strict=True):
        results.append(result)
        show(min(start + size, count))
    return _joined(results, grid)


def _joined(pieces: list[list[jax.Array]], grid: Members) -> list[jax.Array]:
    count = math.prod(grid.shape)
    joined = (jnp.concatenate(parts)[:count] for parts in zip(*pieces, strict=True))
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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
