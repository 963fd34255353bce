"""`lax.scan` for carries that hold `Unrolled` arrays, with a bound on reverse-mode memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._setup import dispatches_each_operation, has_old_xla
from jaxkf.linalg._arrays import LARGE
from jaxkf.linalg._unrolled import Entry, Unrolled, each, is_known, is_unrolled

# Past this many bytes of carries, reverse mode stores √T of them and recomputes the others.
_CHECKPOINT_BYTES = 2**23
# Where XLA dispatches each operation, a loop is twice as fast with no array over 512 bytes.
_MANY_OPERATIONS, _SHORT_BLOCK = 400, 32

Body = Callable[[Any, Any], tuple[Any, Any]]


def scan(body: Body, carry: Any, xs: Any, length: Any = None) -> tuple[Any, Any]:
    """Run `body` over the leading axis of `xs`. After `length` steps, the carry stays as it is.

    An entry of the carry stays known only if the body never changes it, so zeros that the
    model preserves, such as those between uncoupled states, are skipped at every step.
    """
    steps = len(jax.tree.leaves(xs)[0])
    unrolled = any(map(is_unrolled, jax.tree.leaves(carry, is_leaf=is_unrolled)))
    operations = 0
    if unrolled:
        body, carry, operations = _fix_pattern(body, carry, xs)
    if _recomputing_is_faster(carry, unrolled):
        body = jax.checkpoint(body, prevent_cse=False)
    carry_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(carry))
    run = functools.partial(scan_up_to, body)
    if operations > _MANY_OPERATIONS and steps > 8 * _SHORT_BLOCK and dispatches_each_operation():
        run = functools.partial(scan_blocks, run, size=_SHORT_BLOCK)
    if steps * carry_bytes <= _CHECKPOINT_BYTES:
        return run(carry, xs, length)
    return scan_blocks(jax.checkpoint(run), carry, xs, length, math.isqrt(steps - 1) + 1)


def _recomputing_is_faster(carry: Any, unrolled: bool) -> bool:
    """Whether reverse mode should do each step again, in place of storing what it needs of it.

    Every stored value is a kernel of its own, to compile and to run. That outweighs a second pass
    unless the step is in LAPACK's hands, or is scalar code under the newer XLA.
    """
    if unrolled:
        return has_old_xla()
    return all(size < LARGE for x in jax.tree.leaves(carry) for size in x.shape)


def scan_up_to(body: Body, carry: Any, xs: Any, length: Any) -> tuple[Any, Any]:
    """One loop, whose carry stays as it is after `length` steps, if that is not None."""
    if length is None:
        return lax.scan(body, carry, xs)

    def step(counted: Any, row: Any) -> tuple[Any, Any]:
        k, carry = counted
        new, output = body(carry, row)
        kept = jax.tree.map(lambda a, b: b if a is b else lax.select(k < length, a, b), new, carry)
        return (k + 1, kept), output

    (_, carry), outputs = lax.scan(step, (0, carry), xs)
    return carry, outputs


def scan_blocks(
    block: Callable[[Any, Any, Any], tuple[Any, Any]], carry: Any, xs: Any, length: Any, size: int
) -> tuple[Any, Any]:
    """Run `block(carry, rows, length left)` on `size` rows at a time. The last row pads."""
    steps = len(jax.tree.leaves(xs)[0])
    if length is None and steps % size:
        length = steps

    def cut(x: Any) -> jax.Array:
        padding = [(0, -steps % size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(-1, size, *x.shape[1:])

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
