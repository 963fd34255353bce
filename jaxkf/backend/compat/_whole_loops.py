"""Have XLA compile each of a CPU's small loops as one kernel.

Otherwise it runs one operation at a time, 10 to 100 times more slowly. Whether it would depends on
what a loop holds after `vmap` and `grad`, so the remedy is applied to the lowered program. That is
`_outlining.py` before JAX 0.12, and `_chaining.py` from 0.12.2.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from jaxkf.backend._tangents import with_value
from jaxkf.backend._tracing import identity_primitive
from jaxkf.backend.compat import _jax_0_10 as old_jax
from jaxkf.backend.compat._chaining import SPLITS_LOOPS, chain_if_long
from jaxkf.backend.compat._outlining import callee_of, inside, outline_if_small

T = TypeVar("T")

_NAME, _SEEN = "jaxkf_cpu_loops", "jaxkf.seen"


def with_whole_loops(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that its loops, and its derivatives' loops, become kernels if they can."""

    def loops(*args: Any) -> T:
        return function(*args)

    loops.__name__ = _NAME
    marked = functools.partial(jax.tree.map, _mark_p.bind)
    # In reverse mode, the marks on the arguments come after the loops.
    return lambda *args: marked(jax.jit(loops)(*marked(args)))


def kernel_boundary(number: jax.Array) -> jax.Array:
    """Return the number, and keep XLA from compiling the loops around this call as one kernel.

    A CPU compiles each kernel on one core, and many small ones side by side. None holds a sort.
    """
    return with_value(number, jax.lax.sort(jnp.stack([number, number]))[0])


def _lower_mark(ctx: Any, x: Any) -> list[Any]:
    """Mend the loops of the functions called `_NAME` that have been lowered so far."""
    context, call = ctx.module_context, x.owner
    if isinstance(call, func.CallOp) and _is_new(callee_of(context, call)) and _is_local(context):
        for function in filter(_is_new, list(context.module.body)):
            _mend_loops(context, function)
    return [x]


_mark_p: Any = identity_primitive("jaxkf_after_loops", lambda ct, _: [_mark_p.bind(ct)])
mlir.register_lowering(_mark_p, _lower_mark, cacheable=False)


def _is_local(context: Any) -> bool:
    """Tell whether this XLA will compile the program, and for one CPU device."""
    return (
        tuple(context.platforms) == ("cpu",)
        and getattr(context.axis_context, "num_devices", 0) == 1
        and not context.lowering_parameters.for_export
    )


def _is_new(function: Any) -> bool:
    if not function.sym_name.value.startswith(_NAME) or _SEEN in function.attributes:
        return False
    body = function.entry_block.operations
    return len(body) > 0 and isinstance(body[len(body) - 1], func.ReturnOp)


def _mend_loops(context: Any, parent: Any) -> None:
    """Visit the loops in an operation, and each function only once."""
    if isinstance(parent, func.CallOp):
        parent = callee_of(context, parent)
    if isinstance(parent, func.FuncOp):
        if _SEEN in parent.attributes:
            return
        parent.attributes[_SEEN] = ir.UnitAttr.get()
    is_loop = isinstance(parent, stablehlo.WhileOp)
    if is_loop and old_jax.HAS_SLOW_LOOPS and outline_if_small(context, parent):
        return
    for op in inside(context, parent):
        _mend_loops(context, op)
    if is_loop and SPLITS_LOOPS:
        chain_if_long(context, parent)
