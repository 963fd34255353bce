"""`max` and `min`, and so `hypot` and `clip`, with derivatives that rounding cannot lose.

JAX 0.10 finds the derivative of max(a, b) by asking which operand equals the result. XLA may
compute an operand twice, once with a fused multiply–add. Then neither is equal, and an entry of
the Jacobian is silently 0. Later versions compare the operands, as is done here. But they still ask
so of a maximum over an array.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._conversion import Rewrite
from jaxkf._setup import has_old_xla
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


def _chosen(eqn: Any, x: Any) -> Any:
    """Marks one extreme of each set that is reduced. It is found by index, so there is one."""
    axes = eqn.params["axes"]
    front = jnp.moveaxis(x, axes, range(len(axes)))
    flat = front.reshape(-1, *front.shape[len(axes) :])
    find = jnp.argmax if eqn.primitive.name == "reduce_max" else jnp.argmin
    index = find(flat, 0, keepdims=True)
    chosen = lax.broadcasted_iota(index.dtype, flat.shape, 0) == index
    return jnp.moveaxis(chosen.reshape(front.shape), range(len(axes)), axes)


def _reduced(eqn: Any, inputs: list[Any]) -> list[Any]:
    """Entries that tie with the extreme share its derivative, as in JAX."""
    x, axes = jnp.asarray(inputs[0]), eqn.params["axes"]
    chosen = _chosen(eqn, x)
    extreme = jnp.where(chosen, x, 0).sum(axes, keepdims=True)
    tied = ~chosen & (x == extreme) & jnp.isfinite(x)
    count = 1 + tied.astype(x.dtype).sum(axes)
    return [extreme.squeeze(axes) + jnp.where(tied, x - extreme, 0).sum(axes) / count]


def _is_extreme(eqn: Any, inputs: list[Any]) -> list[Any]:
    x, extreme = inputs
    return [(x == extreme) | (_chosen(eqn, x) & ~jnp.isnan(x))]


_SOUND = {
    "max": _of_two,
    "min": _of_two,
    "cummax": _cumulative,
    "cummin": _cumulative,
    "reduce_max": _reduced,
    "reduce_min": _reduced,
}


def _equations(
    names: frozenset[str], eqns: Sequence[Any]
) -> Iterator[tuple[Any, Callable[..., Any]]]:
    sources: dict[int, Any] = {}  # By the identity of each extreme, the equation that took it.
    for eqn in eqns:
        name = eqn.primitive.name
        source = sources.get(id(eqn.invars[-1])) if eqn.invars else None
        if name in names and _is_real(eqn.invars[0].aval):
            sources[id(eqn.outvars[0])] = eqn
            yield eqn, _SOUND[name]
        elif name == "eq" and source:
            yield _sound_test(eqn, source)
        else:
            if name == "reshape" and source and _restores_axes(eqn, source):
                sources[id(eqn.outvars[0])] = source
            yield eqn, bind


def _restores_axes(reshape: Any, source: Any) -> bool:
    """Whether a reduction's result gets back the reduced axes, with length 1."""
    axes, shape = source.params.get("axes", ()), source.invars[0].aval.shape
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    return reshape.params["dimensions"] is None and reshape.outvars[0].aval.shape == kept


def _sound_test(test: Any, source: Any) -> tuple[Any, Callable[..., Any]]:
    """a == max(a, b) as a ≥ b. A function holds that test if it takes a derivative itself."""
    name, (operand, extreme) = source.primitive.name, test.invars
    if name in ("max", "min") and extreme is source.outvars[0]:
        for a, b in (source.invars, source.invars[::-1]):
            if a is operand:
                primitive = lax.ge_p if name == "max" else lax.le_p
                return test.replace(primitive=primitive, invars=[a, b]), bind
    if name.startswith("reduce") and operand is source.invars[0]:
        return test.replace(primitive=source.primitive, params=source.params), _is_extreme
    return test, bind


def _is_real(aval: Any) -> bool:
    return aval.size > 0 and jnp.issubdtype(aval.dtype, jnp.floating)


_UNSOUND = frozenset(name for name in _SOUND if has_old_xla() or name.startswith("reduce"))
SOUND_EXTREMES = Rewrite(_UNSOUND, functools.partial(_equations, _UNSOUND))
