"""`sweep`: one function over many members, in chunks, on every core and device."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxkf._calling import check_signature, explaining
from jaxkf._inputs import checked_count
from jaxkf._reuse import reuse
from jaxkf._setup import cores
from jaxkf._tracing import evaluate, is_concrete, is_staging
from jaxkf.linalg._product import FUSED_TERMS, product_p, terms
from jaxkf.tuning._grid import Grid, stacked
from jaxkf.tuning._progress import progress_bar

_CHUNK_BYTES = 2**27  # What the members of one chunk may hold between them.
_CPU_CHUNK = 64  # Long enough to fill vector registers, short enough to stay in the L1 cache.
_ACCELERATOR_CHUNK, _ACCELERATOR_BYTES = 2**16, 2**30
_CHUNKS_PER_PIECE = 64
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
    leaves, tree = jax.tree.flatten(grid)

    def member(picked: Any) -> Any:
        picked = picked if grid is members else picked[""]
        with explaining("fn", picked):
            return fn(picked)

    key = "sweep", tree, tuple(map(jax.typeof, leaves)), chunk_size, grid is members
    plan = reuse(key, fn, lambda: _Plan(member, grid, chunk_size))
    if is_staging() or not is_concrete((grid, plan.consts)):
        return plan.whole(plan.consts, grid)
    return plan.in_pieces(grid, progress)


class _Plan:
    """A traced member function, and how to cut its members into chunks and pieces."""

    def __init__(self, fn: Callable[[Any], Any], grid: Grid, chunk_size: int | None) -> None:
        one = jax.eval_shape(Grid._members, grid, 0)
        closed, result = jax.make_jaxpr(fn, return_shape=True)(one)
        self.jaxpr, self.consts, self.tree = closed.jaxpr, closed.consts, jax.tree.structure(result)
        self.shape, self.count = grid.shape, math.prod(grid.shape)
        self.devices = jax.devices()
        on_cpu = self.devices[0].platform == "cpu"
        alone = on_cpu and jax.process_count() == 1 and _calls_out(self.jaxpr)
        if alone or jax.sharding.get_abstract_mesh().manual_axes:  # Or in the caller's shard_map.
            self.devices = self.devices[:1]
        self.threads = cores() if on_cpu and len(self.devices) == 1 and not alone else 1
        share = -(-self.count // len(self.devices))
        self.chunk = min(chunk_size or _chunk_size(self.jaxpr, self.devices[0].platform), share)
        self.chunks = -(-share // self.chunk)  # On each device.
        self.whole = jax.jit(
            lambda consts, grid: self._finish([self._run(consts, grid, 0, self.chunks)])
        )
        self._piece = jax.jit(self._run, static_argnums=3)

    def _run(self, consts: Any, grid: Grid, start: Any, chunks: int) -> list[jax.Array]:
        """Run `chunks` chunks on each device, from member `start`. The last member pads."""

        def on_device(consts: Any, grid: Grid, indices: jax.Array) -> list[jax.Array]:
            def one_chunk(index: jax.Array) -> list[jax.Array]:
                members = jax.tree.leaves(grid._members(index))
                return jax.vmap(lambda *member: evaluate(self.jaxpr, consts, member))(*members)

            if chunks == 1:
                return one_chunk(indices)
            results = lax.map(jax.checkpoint(one_chunk), indices.reshape(chunks, self.chunk))
            return [x.reshape(len(indices), *x.shape[2:]) for x in results]

        indices = jnp.minimum(
            start + jnp.arange(len(self.devices) * chunks * self.chunk), self.count - 1
        )
        if len(self.devices) == 1:
            return on_device(consts, grid, indices)

        def placed(tree: Any, *axes: str) -> Any:
            mesh = Mesh(self.devices, "members")
            return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))

        # With a copy of the constants on each device, a gradient sums across them only once.
        axes = [None if is_concrete(x) else 0 for x in self.consts]
        copies = [
            x if axis is None else lax.broadcast(x, [len(self.devices)])
            for x, axis in zip(consts, axes, strict=True)
        ]
        indices = placed(indices.reshape(len(self.devices), -1), "members")
        results = placed(jax.vmap(on_device, (axes, None, 0))(copies, grid, indices), "members")
        return placed([x.reshape(indices.size, *x.shape[2:]) for x in results])  # On every process.

    def in_pieces(self, grid: Grid, progress: bool | None) -> Any:
        """Run from the host, which lets a CPU's cores share the work and a bar show progress."""
        pieces = max(min(self.threads, self.chunks), -(-self.chunks // _CHUNKS_PER_PIECE))
        if pieces == 1:
            return self.whole(self.consts, grid)
        chunks = -(-self.chunks // pieces)
        size = chunks * self.chunk * len(self.devices)
        starts = range(0, self.count, size)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        # Compile now, or each thread would do it for itself.
        self._piece.lower(self.consts, grid, 0, chunks).compile()

        def run(start: int) -> list[jax.Array]:
            with jax.enable_x64(x64):  # A context manager's setting does not reach other threads.
                return jax.block_until_ready(self._piece(self.consts, grid, start, chunks))

        results = []
        with progress_bar("sweep", " members", self.count, progress) as bar:
            for start, result in zip(starts, _in_threads(run, starts, self.threads), strict=True):
                results.append(result)
                bar.update(min(size, self.count - start))
        return self._finish(results)

    def _finish(self, pieces: list[list[jax.Array]]) -> Any:
        joined = (jnp.concatenate(parts)[: self.count] for parts in zip(*pieces, strict=True))
        return self.tree.unflatten([x.reshape(self.shape + x.shape[1:]) for x in joined])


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
    return any(
        eqn.primitive.name in _CALLS_OUT
        or eqn.primitive.name.endswith("callback")
        or any(map(_calls_out, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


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
