"""`lax.scan` for carries that hold `Unrolled` arrays, with a bound on reverse-mode memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from jaxkf.backend import _ops as ops
from jaxkf.backend._calling import full_precision
from jaxkf.backend._plan import Plan
from jaxkf.backend._platforms import copier_for_members, for_each_platform
from jaxkf.backend._tangents import with_value
from jaxkf.backend._tracing import own_jit
from jaxkf.backend.compat._internals import checking_indices
from jaxkf.backend.unrolled._array import Entry, Unrolled, each, is_known, is_unrolled

T = TypeVar("T")
Body = Callable[[Any, Any], tuple[Any, Any]]
Block = Callable[[Any, Any, Any], tuple[Any, Any]]  # Of the carry, some rows and the length left.

_STORED = "jaxkf_stored"


def stored(array: jax.Array) -> jax.Array:
    """Mark a value of a step that reverse mode should store, even if it recomputes the rest."""
    return checkpoint_name(array, _STORED)


def _is_stored(primitive: Any, /, *_: Any, **params: Any) -> bool:
    """Recognise `stored`. JAX's own policy of names fails on equinox's parameter `prim`."""
    return primitive.name == "name" and params["name"] == _STORED


def scan(plan: Plan, body: Body, carry: Any, xs: Any, length: Any = None) -> tuple[Any, Any]:
    """Run `body` over the leading axis of `xs`. After `length` steps, the carry stays as it is.

    An entry of the carry stays known only if the body never changes it, so zeros that the
    model preserves, such as those between uncoupled states, are skipped at every step.
    """
    plan, steps, unroll = plan.for_target(), len(jax.tree.leaves(xs)[0]), 1
    if plan.unrolled:
        body, carry, operations = _fix_pattern(body, carry, xs)
        unroll = plan.fused_steps(operations)
    run: Block
    if packs := plan.unrolled and plan.packs:
        fused = _checkpoint_packed(_as_one_kernel(body, carry))
        run = functools.partial(scan_blocks, fused, size=unroll)
    else:
        if plan.recomputes:
            body = jax.checkpoint(body, prevent_cse=False, policy=_is_stored)
        run = functools.partial(scan_up_to, body, unroll=unroll)
    carries = steps * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(carry))
    if carries <= plan.stored_bytes:
        return run(carry, xs, length)
    run = _checkpoint_packed(run) if packs else jax.checkpoint(run)
    size = -(-(math.isqrt(steps - 1) + 1) // unroll) * unroll
    if not packs:  # A divisor spares the padding, without which packed steps take more launches.
        size = next((n for n in range(size, 2 * size, unroll) if steps % n == 0), size)
    return scan_blocks(run, carry, xs, length, size)


def scan_backwards(plan: Plan, body: Body, carry: Any, xs: Any) -> Any:
    """Scan from the last row to the first, and return the outputs in the order of the rows."""
    flipped = functools.partial(jax.tree.map, lambda x: x[::-1])
    return flipped(scan(plan, body, carry, flipped(xs))[1])


def _as_one_kernel(body: Body, carry: Any) -> Block:
    own_copy = copier_for_members(jax.tree.leaves(carry, is_leaf=is_unrolled)[0])
    return lambda carry, rows, length: scan_up_to(body, carry, rows, own_copy(length), True)


def _checkpoint_packed(block: Block) -> Block:
    """Checkpoint a block, with the carry's numbers stored as one array, and so by one kernel."""

    def is_number(x: Any) -> bool:
        return x.shape == () and x.dtype.kind == "f"

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def unpacking(packed: jax.Array, carry: Any, *rest: Any) -> tuple[Any, Any]:
        values = iter(packed)
        carry = jax.tree.map(lambda x: with_value(x, next(values)) if is_number(x) else x, carry)
        return block(carry, *rest)

    def packing(carry: Any, *rest: Any) -> tuple[Any, Any]:
        numbers = stop_gradient(list(filter(is_number, jax.tree.leaves(carry))))
        packed = lax.optimization_barrier(jnp.stack(numbers)) if numbers else ()
        return unpacking(packed, carry, *rest)

    return packing


def traced_once(loop: Callable[..., T]) -> Callable[..., T]:
    """Keep the trace of `loop(tensors, *settings, **arrays)`, for calls with other numbers.

    A user's function is traced on every call. This makes the filter inside it cheap to trace.
    The loop is traced again if its program is lowered for an accelerator.
    """

    def version(settings: Any, given: Any) -> T:
        return loop(given[0], *settings, **given[1])

    @functools.partial(own_jit, static_argnums=1)
    def jitted(tensors: Any, settings: Any, arrays: Any) -> T:
        return for_each_platform(version, settings, (tensors, arrays))

    @functools.wraps(loop)
    def call(tensors: Any, *settings: Any, **arrays: Any) -> T:
        # JAX keeps traces for each setting, and a fit or a sweep would come here with these two.
        with full_precision(), checking_indices():
            return jitted(ops.pattern_only(tensors), settings, arrays)

    return call


def scan_up_to(body: Body, carry: Any, xs: Any, length: Any, unroll: int = 1) -> tuple[Any, Any]:
    """Run one loop, whose carry stays as it is after `length` steps, if that is not None."""
    if length is None:
        return lax.scan(body, carry, xs, unroll=unroll)

    def step(counted: Any, row: Any) -> tuple[Any, Any]:
        k, carry = counted
        new, output = body(carry, row)
        kept = jax.tree.map(lambda a, b: b if a is b else lax.select(k < length, a, b), new, carry)
        return (k + 1, kept), output

    (_, carry), outputs = lax.scan(step, (0, carry), xs, unroll=unroll)
    return carry, outputs


def scan_blocks(block: Block, carry: Any, xs: Any, length: Any, size: int) -> tuple[Any, Any]:
    """Run `block(carry, rows, length left)` on `size` rows at a time. The last row pads."""
    steps = len(jax.tree.leaves(xs)[0])
    if length is None and steps % size:
        length = steps

    def cut(x: Any) -> jax.Array:
        padding = [(0, -steps % size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(-(-steps // size), size, *x.shape[1:])

    left = None if length is None else length - jnp.arange(0, steps, size)
    carry, outputs = lax.scan(lambda c, x: block(c, *x), carry, (jax.tree.map(cut, xs), left))
    return carry, jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:steps], outputs)


def _fix_pattern(body: Body, carry: Any, xs: Any) -> tuple[Body, Any, int]:
    """Find the pattern of known entries that `body` maps into itself, and count its operations."""
    traced = jax.jit(body, inline=True)  # The last trial's trace is reused by the loop.
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    while True:
        widened = _widen(carry, traced.eval_shape(carry, row)[0])
        if jax.tree.structure(widened) == jax.tree.structure(carry):
            break
        carry = widened

    def fixed(carry: Any, row: Any) -> tuple[Any, Any]:
        new, output = traced(carry, row)
        return _widen(new, carry), output

    return fixed, carry, len(traced.trace(carry, row).jaxpr.eqns)


def _widen(tree: Any, other: Any) -> Any:
    """Make a leaf of each known entry in `tree` that is different in `other`."""

    def widen(a: Any, b: Any) -> Any:
        def entry(x: Entry, y: Entry) -> Entry:
            same = is_known(y) and is_known(x) and (x == y or (math.isnan(x) and math.isnan(y)))
            return np.asarray(x, a.dtype) if is_known(x) and not same else x

        return each(entry, a, b) if isinstance(a, Unrolled) else a

    return jax.tree.map(widen, tree, other, is_leaf=is_unrolled)
