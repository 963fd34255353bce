"""Give computed values a derivative rule of their own, to every order."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxkf.linalg._unrolled import Entry, Unrolled, is_known, is_unrolled

# (inputs, outputs, tangents of the inputs) -> tangents of the outputs, on flat lists.
# None stands for a tangent that is known to be zero.
FlatRule = Callable[[Sequence[Any], Sequence[Any], Sequence[Any]], list[Any]]


def attach(rule: Callable[..., Any], outputs: Any, inputs: tuple[Any, ...]) -> Any:
    """Return `outputs`, with the tangents `rule(inputs, outputs, input_tangents)`.

    `outputs` are computed from frozen inputs, by whatever algorithm is most accurate. The rule
    is traced only under differentiation, and the outputs that it sees carry the same rule, so
    higher derivatives follow. It gets None for each tensor whose tangent is zero throughout.
    """
    flat_inputs, input_tree = jax.tree.flatten(inputs)
    flat_outputs, output_tree = jax.tree.flatten(outputs)
    if not flat_inputs or not flat_outputs:
        return outputs

    def flat_rule(xs: Sequence[Any], ys: Sequence[Any], dxs: Sequence[Any]) -> list[Any]:
        inputs, outputs = input_tree.unflatten(xs), output_tree.unflatten(ys)
        remaining = iter(dxs)
        tangents = jax.tree.map(lambda x: _gather(x, remaining), inputs, is_leaf=is_unrolled)
        tensors, tree = jax.tree.flatten(outputs, is_leaf=is_unrolled)
        results = tree.flatten_up_to(rule(inputs, outputs, tangents))
        return [leaf for pair in zip(tensors, results, strict=True) for leaf in _scatter(*pair)]

    return output_tree.unflatten(_identity(flat_rule, flat_outputs, flat_inputs))


def _gather(tensor: Any, tangents: Any) -> Any:
    """Take the tangent of one tensor from an iterator over the tangents of all leaves."""
    if not is_unrolled(tensor):
        return next(tangents)

    def entry(index: tuple[int, ...]) -> Entry:
        tangent = None if is_known(tensor.entries[index]) else next(tangents)
        return 0.0 if tangent is None else tangent

    tangent = Unrolled.from_function(entry, tensor.shape, tensor.dtype)
    return None if tangent.is_known else tangent


def _scatter(tensor: Any, tangent: Any) -> list[Any]:
    """The tangents of the leaves of one tensor."""
    if tangent is None:
        return [None] * len(jax.tree.leaves(tensor))
    if not is_unrolled(tensor):
        return [tangent]
    pairs = zip(tensor.entries.flat, tangent.entries.flat, strict=True)
    return [None if is_known(dx) else dx for x, dx in pairs if not is_known(x)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _custom_identity(rule: FlatRule, outputs: list[Any], inputs: list[Any]) -> list[Any]:
    return outputs


@functools.partial(_custom_identity.defjvp, symbolic_zeros=True)
def _custom_identity_jvp(rule: FlatRule, primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs = _custom_identity(rule, *primals)
    given = [None if isinstance(dx, SymbolicZero) else dx for dx in tangents[1]]
    results = zip(outputs, rule(primals[1], outputs, given), strict=True)
    return outputs, [jnp.zeros_like(y) if dy is None else dy for y, dy in results]


def _primitive_identity() -> Callable[[FlatRule, list[Any], list[Any]], list[Any]]:
    """`_custom_identity` as a primitive, for JAX before 0.12.

    There, reverse mode through `scan` inlines a `custom_jvp` and forgets its rule, which
    makes Hessians silently wrong. A primitive is never inlined.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("jaxkf_attach")
    primitive.multiple_results = True

    def identity(rule: FlatRule, outputs: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        return list(primitive.bind(*outputs, *inputs, rule=rule, count=len(outputs)))

    def first(*operands: Any, rule: FlatRule, count: int) -> list[Any]:
        return list(operands[:count])

    def jvp(primals: Any, tangents: Any, *, rule: FlatRule, count: int) -> tuple[Any, Any]:
        outputs = identity(rule, primals[:count], primals[count:])
        given = [None if isinstance(dx, ad.Zero) else dx for dx in tangents[count:]]
        results = zip(outputs, rule(primals[count:], outputs, given), strict=True)
        return outputs, [jnp.zeros_like(y) if dy is None else dy for y, dy in results]

    def batch(operands: Any, axes: Any, *, rule: FlatRule, count: int) -> tuple[Any, Any]:
        size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
        pairs = zip(operands[:count], axes[:count], strict=True)
        outputs = [batching.bdim_at_front(y, axis, size) for y, axis in pairs]
        input_axes = list(axes[count:])

        def batched_rule(xs: Any, ys: Any, dxs: Any) -> list[Any]:
            return jax.vmap(rule, (input_axes, 0, input_axes))(list(xs), ys, list(dxs))

        return identity(batched_rule, outputs, operands[count:]), [0] * count

    primitive.def_impl(first)
    primitive.def_abstract_eval(first)
    mlir.register_lowering(primitive, lambda _, *operands, **params: first(*operands, **params))
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch
    return identity


_identity = _primitive_identity() if jax.__version_info__ < (0, 12) else _custom_identity
