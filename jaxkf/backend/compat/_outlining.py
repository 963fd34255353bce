"""Have XLA compile a loop as one kernel, by moving it into a call marked `xla_cpu_small_call`.

Before JAX 0.12, XLA otherwise does so only for a loop that touches under 1 KiB. It does not check
the mark there, so only a loop of nothing but small, plain operations may have it.
"""

import math
import os
from collections.abc import Iterator
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

func: Any = func_dialect  # Its type stubs lack the builders that are used here.

_MAX_ENTRIES = 2**11  # From twice this, XLA hands a reduction to a library.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# These only pass their arrays on, or write a part of one, so any size will do.
_PASSING = """
    call case dynamic_update_slice get_tuple_element optimization_barrier return tuple while
""".split()  # noqa: SIM905
# None of these becomes a call to a library, which such a kernel cannot make.
_PLAIN = """
    abs add and atan2 bitcast_convert broadcast_in_dim ceil clamp compare concatenate constant
    convert cosine divide dynamic_slice exponential exponential_minus_one floor iota is_finite log
    log_plus_one maximum minimum multiply negate not or pad power reduce reduce_precision remainder
    reshape reverse round_nearest_afz round_nearest_even rsqrt select sign sine slice sqrt square
    subtract tan tanh transpose xor
""".split()  # noqa: SIM905


def outline_if_small(context: Any, loop: Any) -> bool:
    """Mark a `while` loop if that is safe, and tell whether it was."""
    fuses_as_by_default = "nn_fusion_type" not in os.environ.get("XLA_FLAGS", "")
    if is_marked := fuses_as_by_default and _is_small(context, loop):
        outline(context, loop)
    return is_marked


def _is_small(context: Any, op: Any) -> bool:
    name = op.operation.name.partition(".")[2]
    if name in _PLAIN:
        read = op.operands if name == "reduce" else ()
        if any(math.prod(x.type.shape) > _MAX_ENTRIES for x in (*read, *op.results)):
            return False
    elif name not in _PASSING:
        return False
    return all(_is_small(context, inner) for inner in inside(context, op))


def outline(context: Any, loop: Any) -> None:
    """Move a loop into a call, with one tuple of operands, as XLA aborts on an unused parameter."""
    uses = _uses_from_outside(loop)
    with ir.InsertionPoint(loop), loop.location:
        packed = stablehlo.tuple([op.operands[i] for op, i in uses])
        signature = ir.FunctionType.get([packed.type], [x.type for x in loop.results])
        kernel = func.FuncOp("jaxkf_kernel", signature, visibility="private", ip=context.ip)
        context.symbol_table.insert(kernel)
        call = func.CallOp(kernel, [packed])
        call.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(_ONE_KERNEL)
        for old, new in zip(loop.results, call.results, strict=True):
            old.replace_all_uses_with(new)
        with ir.InsertionPoint(kernel.add_entry_block()):
            for place, (op, i) in enumerate(uses):
                op.operands[i] = stablehlo.get_tuple_element(kernel.arguments[0], place)
            loop.move_before(func.ReturnOp(list(loop.results)))


def _uses_from_outside(loop: Any) -> list[tuple[Any, int]]:
    """List the operands, of the loop or of any operation in it, that are made before it."""
    own, uses, pending = set(), [], [loop]
    while pending:
        op = pending.pop()
        uses += [(op, i) for i, value in enumerate(op.operands) if value not in own]
        own.update(op.results)
        for block in (block for region in op.regions for block in region):
            own.update(block.arguments)
            pending += list(block)[::-1]
    return uses


def inside(context: Any, op: Any) -> Iterator[Any]:
    """Yield the operations one level down, in its regions or in the function that it calls."""
    for region in (callee_of(context, op) if isinstance(op, func.CallOp) else op).regions:
        for block in region:
            yield from list(block)


def callee_of(context: Any, call: Any) -> Any:
    return context.symbol_table[call.callee.value]
