"""From JAX 0.12.2, keep a loop over a long record one kernel, by taking its rows in a fixed order.

XLA splits a loop in which two operations that each touch 256 KiB could run side by side. It
counts a whole array as touched when a scan reads or writes one row of it. So each such access is
made to wait for the one before, through an index that depends on it in form but not in value.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo

from jaxkf.backend.compat._outlining import inside, outline

SPLITS_LOOPS = jax.__version_info__ >= (0, 12, 2)
_HEAVY_BYTES = 2**18
_LIGHT_BYTES = 2**14  # A smaller array is left out, as only 16 of them make a heavy kernel.
# Splitting costs some microseconds a step. That is little if a loop has fewer steps than these,
# or if each reads and writes more bytes than these.
_FEW_STEPS, _MANY_BYTES = 256, 2**15
_ROW_ACCESSES = "dynamic_index_in_dim", "dynamic_update_index_in_dim"  # As `lax.scan` calls them.
# XLA also splits a loop of about this many operations, unless it is marked. It checks the mark.
_MANY_OPERATIONS = 1400
_MOST_OPERATIONS = 10_000  # Beyond these, one kernel compiles too slowly.
_LIBRARY_CALLS = {"stablehlo.custom_call", "stablehlo.fft", "stablehlo.sort"}


def chain_if_long(context: Any, loop: Any) -> None:
    """Order a `while` loop's accesses to large arrays, if it can then be one kernel."""
    accesses = list(filter(_is_large_access, loop.body.blocks[0]))
    touched = sum(_bytes(x.operands[0]) + _bytes(x.result) for x in accesses)
    steps = max((x.operands[0].type.shape[0] for x in accesses), default=0)
    if steps < _FEW_STEPS or not 2 * _HEAVY_BYTES <= touched <= steps * _MANY_BYTES:
        return
    names = list(itertools.islice(_operations(context, loop), _MOST_OPERATIONS))
    if len(names) == _MOST_OPERATIONS or _LIBRARY_CALLS.intersection(names):
        return
    for access, earlier in zip(accesses[1:], list(map(_unfused, accesses)), strict=False):
        with ir.InsertionPoint(access), access.location:
            access.operands[-1] = _after(earlier, access.operands[-1])
    if len(names) >= _MANY_OPERATIONS:
        outline(context, loop)


def _is_large_access(op: Any) -> bool:
    if not isinstance(op, func.CallOp) or not op.callee.value.startswith(_ROW_ACCESSES):
        return False
    is_by_index = str(op.operands[-1].type) in ("tensor<i32>", "tensor<i64>")
    return is_by_index and _bytes(op.operands[0]) >= _LIGHT_BYTES


def _operations(context: Any, parent: Any) -> Iterator[str]:
    for op in inside(context, parent):
        yield op.operation.name
        yield from _operations(context, op)


def _unfused(access: Any) -> Any:
    """Put the result behind a barrier. Otherwise each kernel that uses it would make the access."""
    with ir.InsertionPoint.after(access), access.location:
        barrier = stablehlo.OptimizationBarrierOp([access.result])
    access.result.replace_all_uses_except(barrier.results[0], barrier.operation)
    return barrier.results[0]


def _after(array: Any, index: Any) -> Any:
    """Return the index as min(index, index | bit), with a bit that is read from the array."""
    rank, flag = array.type.rank, ir.IntegerType.get_signless(1)
    first = stablehlo.slice(array, [0] * rank, [1] * rank, [1] * rank)
    first = stablehlo.reshape(ir.RankedTensorType.get([], array.type.element_type), first)
    bit = stablehlo.convert(index.type, stablehlo.convert(ir.RankedTensorType.get([], flag), first))
    return stablehlo.minimum(index, stablehlo.or_(index, bit))


def _bytes(array: Any) -> int:
    """Return the size of an array of plain numbers, and 0 for any other or of unknown shape."""
    kind = array.type
    bits = getattr(kind.element_type, "width", 0) if kind.has_static_shape else 0
    return math.prod(kind.shape) * -(-bits // 8)
