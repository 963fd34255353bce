"""`max` and `min`, and so `hypot` and `clip`, with derivatives that rounding cannot lose.

JAX 0.10 finds the derivative of max(a, b) by asking which operand equals the result. XLA may
compute an operand twice, once with a fused multiply–add. Then neither is equal, and an entry of
the Jacobian is silently 0. Later versions compare the operands, as is done here.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf._tracing import bind, evaluate, through_jit


def with_sound_extremes(function: Callable[[], Any]) -> Any:
    """`function()`, with each max and min that it takes written as a comparison."""
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.structure(result).unflatten(evaluate(closed.jaxpr, closed.consts, [], _apply))


@through_jit
def _apply(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if name not in ("max", "min") or not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return bind(eqn, inputs)
    a, b = (jnp.broadcast_to(x, eqn.outvars[0].aval.shape) for x in inputs)
    if_above, if_below = (a, b) if name == "max" else (b, a)
    return [lax.select(a > b, if_above, lax.select(a < b, if_below, 0.5 * a + 0.5 * b))]
