"""From JAX 0.12, keep a loop over a long record one kernel, by taking its rows in a fixed order.

XLA 0.12.2 splits a loop in which two operations that each touch 256 KiB could run side by side. It
counts a whole array as touched when a scan reads or writes one row of it. So each such access is
made to wait for the one before, through an index that depends on it in form but not in value.
"""

import math
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo

_HEAVY_BYTES = 2**18
_LIGHT_BYTES = (
    2**14
)  # A smaller array is left out, as it takes 16 of them to make one heavy kernel.
_ROW_ACCESSES = "dynamic_index_in_dim", "dynamic_update_index_in_dim"  # As `lax.scan` calls them.


def chain_rows(loop: Any) -> None:
    """Order the reads and writes of a `while` loop's large arrays."""
    calls = (op for op in loop.body.blocks[0] if isinstance(op, func.CallOp))
    accesses = [x for x in calls if x.callee.value.startswith(_ROW_ACCESSES)]
    accesses = [x for x in accesses if _bytes(x.operands[0]) >= _LIGHT_BYTES]
    if sum(_bytes(x.operands[0]) + _bytes(x.result) for x in accesses) < 2 * _HEAVY_BYTES:
        return
    for access, earlier in zip(accesses[1:], list(map(_unfused, accesses)), strict=False):
        with ir.InsertionPoint(access), access.location:
            index = access.operands[-1]
            access.operands[-1] = stablehlo.maximum(index, _at_most_zero(earlier, index.type))


def _unfused(access: Any) -> Any:
    """Put the result behind a barrier. Otherwise each kernel that uses it would make the access."""
    with ir.InsertionPoint.after(access), access.location:
        barrier = stablehlo.OptimizationBarrierOp([access.result])
    access.result.replace_all_uses_except(barrier.results[0], barrier.operation)
    return barrier.results[0]


def _at_most_zero(array: Any, integer: Any) -> Any:
    """Return 0 or −1, by whether the first entry is 0."""
    rank, flag = array.type.rank, ir.IntegerType.get_signless(1)
    first = stablehlo.slice(array, [0] * rank, [1] * rank, [1] * rank)
    first = stablehlo.reshape(ir.RankedTensorType.get([], array.type.element_type), first)
    is_nonzero = stablehlo.convert(ir.RankedTensorType.get([], flag), first)
    return stablehlo.negate(stablehlo.convert(integer, is_nonzero))


def _bytes(array: Any) -> int:
    """Return the size of an array of plain numbers, and 0 for any other or of unknown shape."""
    kind = array.type
    bits = getattr(kind.element_type, "width", 0) if kind.has_static_shape else 0
    return math.prod(kind.shape) * -(-bits // 8)
