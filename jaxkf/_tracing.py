"""Questions about the current JAX trace, and a way to step through a jaxpr."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

T = TypeVar("T")


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` is known now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(tree: Any) -> Any:
    """NumPy if `tree` is concrete, so that what is made from it stays so. Else `jax.numpy`."""
    return np if is_concrete(tree) else jax.numpy


def is_staging() -> bool:
    """Whether operations are being recorded for compilation, as inside `jit` or `scan`."""
    return not is_concrete(jax.lax.neg(np.float32(0)))


def is_batched(tree: Any) -> bool:
    """Whether a `vmap` directly around this call maps over `tree`. A hint, for speed only."""
    return any(type(leaf).__name__ == "BatchTracer" for leaf in jax.tree.leaves(tree))


@jax.custom_batching.custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """Under `vmap`, one flag for the whole batch, so that a `cond` on it runs only one branch."""
    return flag


@in_any_member.def_vmap
def _in_any_member_batched(_: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_member(flags.any()), False


def compiled(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, except inside a program that is already being compiled.

    There the function is traced in place, so that it sees which of its inputs are constants.
    """
    jitted = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return (function if is_staging() else jitted)(*args, **kwargs)

    return call


def bind(eqn: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one equation of a jaxpr to `inputs`."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def literal_value(literal: Literal) -> np.ndarray:
    """The number that a literal of a jaxpr stands for, in its own dtype."""
    return np.asarray(literal.val, literal.aval.dtype)  # type: ignore[attr-defined]


def evaluate(
    jaxpr: Any,
    consts: Sequence[Any],
    args: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]] = bind,
    literal: Callable[[Literal], Any] = literal_value,
) -> list[Any]:
    """Run `jaxpr`, with `apply` for each equation and `literal` for each literal in turn."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def through_jit(apply: Callable[[Any, list[Any]], Sequence[Any]]) -> Any:
    """An `apply` for `evaluate` that also reaches the equations inside each `jit`."""

    def reaching(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name != "jit":
            return apply(eqn, inputs)
        return evaluate(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, inputs, reaching)

    return reaching
