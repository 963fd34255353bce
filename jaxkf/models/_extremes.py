"""`max` and `min`, and so `hypot` and `clip`, with derivatives that rounding cannot lose.

JAX 0.10 finds the derivative of max(a, b) by asking which operand equals the result. XLA may
compute an operand twice, once with a fused multiply–add. Then neither is equal, and an entry of
the Jacobian is silently 0. Later versions compare the operands, as is done here.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxkf._staging import Rewrite
from jaxkf._tracing import bind


def _pairwise(a: Any, b: Any, largest: bool) -> Any:
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape)
    if_above, if_below = (a, b) if largest else (b, a)
    return lax.select(a > b, if_above, lax.select(a < b, if_below, 0.5 * a + 0.5 * b))


def _of_two(eqn: Any, inputs: list[Any]) -> list[Any]:
    return [_pairwise(inputs[0], inputs[1], eqn.primitive.name == "max")]


def _cumulative(eqn: Any, inputs: list[Any]) -> list[Any]:
    largest = eqn.primitive.name == "cummax"
    x = jnp.asarray(inputs[0])
    return [lax.associative_scan(lambda a, b: _pairwise(a, b, largest), x, **eqn.params)]


def _reduced(eqn: Any, inputs: list[Any]) -> list[Any]:
    """Pick the extreme by its index. Entries that tie with it share the derivative, as in JAX."""
    axes = eqn.params["axes"]
    x = jnp.moveaxis(inputs[0], axes, range(len(axes)))
    x = x.reshape(-1, *x.shape[len(axes) :])
    index = (jnp.argmax if eqn.primitive.name == "reduce_max" else jnp.argmin)(x, 0, keepdims=True)
    chosen = lax.broadcasted_iota(index.dtype, x.shape, 0) == index
    extreme = jnp.where(chosen, x, 0).sum(0, keepdims=True)
    tied = ~chosen & (x == extreme) & jnp.isfinite(x)
    count = 1 + tied.astype(x.dtype).sum(0)
    return [extreme[0] + jnp.where(tied, x - extreme, 0).sum(0) / count]


_SOUND = {
    "max": _of_two,
    "min": _of_two,
    "cummax": _cumulative,
    "cummin": _cumulative,
    "reduce_max": _reduced,
    "reduce_min": _reduced,
}


def _equations(eqns: Sequence[Any]) -> Iterator[tuple[Any, Callable[..., Any]]]:
    extremes: dict[Any, Any] = {}  # The equation that gave each result of max or min.
    for eqn in eqns:
        name = eqn.primitive.name
        if name in _SOUND and _is_real(eqn.invars[0].aval):
            if name in ("max", "min"):
                extremes[eqn.outvars[0]] = eqn
            yield eqn, _SOUND[name]
        elif name == "eq" and not isinstance(eqn.invars[1], Literal) and eqn.invars[1] in extremes:
            yield _compared(eqn, extremes[eqn.invars[1]]), bind
        else:
            yield eqn, bind


def _compared(test: Any, extreme: Any) -> Any:
    """a == max(a, b) as a ≥ b. A function holds that test if it takes a derivative itself."""
    for a, b in (extreme.invars, extreme.invars[::-1]):
        if a is test.invars[0]:
            primitive = lax.ge_p if extreme.primitive.name == "max" else lax.le_p
            return test.replace(primitive=primitive, invars=[a, b])
    return test


def _is_real(aval: Any) -> bool:
    return aval.size > 0 and jnp.issubdtype(aval.dtype, jnp.floating)


SOUND_EXTREMES = Rewrite(frozenset(_SOUND), _equations)
