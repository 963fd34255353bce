"""One loop, compiled one way for a CPU and another for an accelerator.

The platform is that for which the program is lowered. The CPU's version is traced at once, and an
accelerator's only if it is lowered for one. Each gives zeros on the other's platform.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir

from jaxkf.backend._deferred import Target, defer
from jaxkf.backend._tracing import blank_like, compiled_primitive, identity_primitive
from jaxkf.backend.compat._whole_loops import with_whole_loops
from jaxkf.backend.unrolled._array import is_unrolled

T = TypeVar("T")

_target = contextvars.ContextVar("target", default=Target())  # noqa: B039


def current_target() -> Target:
    """Return what the loop being traced is for. It may change the speed, and nothing else."""
    return _target.get()


def with_kept_trace(function: Callable[..., T]) -> Callable[..., T]:
    """Trace a part of a step once for each shape and target, and copy that into every program."""
    jitted = jax.jit(lambda _, *args: function(*args), static_argnums=0, inline=True)
    return functools.wraps(function)(lambda *args: jitted(current_target(), *args))


def for_each_platform(function: Callable[..., T], settings: Any, tree: Any) -> T:
    """Call function(settings, tree), which may read `current_target` but closes over no array."""
    args, structure = jax.tree.flatten(tree)
    loop = _PlatformLoop(function, settings, structure)
    on_cpu = jax.jit(lambda *args: loop.whole(Target(), args), inline=True)
    if jax.config.jax_disable_jit or on_cpu.trace(*args).jaxpr.effects:  # type: ignore[attr-defined]
        return on_cpu(*args)
    shapes = on_cpu.eval_shape(*args)
    cpu = with_whole_loops(on_cpu)
    cpu_or_zeros = lax.platform_dependent(*args, cpu=cpu, default=lambda *_: blank_like(shapes))
    results, structure = jax.tree.flatten(cpu_or_zeros)
    elsewhere = defer(loop, args, results, zero_on_cpu=True)
    return structure.unflatten(map(either_p.bind, results, elsewhere))


@dataclasses.dataclass(frozen=True)
class _PlatformLoop:
    function: Callable[..., Any]
    settings: Any
    structure: Any

    def whole(self, target: Target, args: Sequence[Any]) -> Any:
        token = _target.set(target)
        try:
            return self.function(self.settings, self.structure.unflatten(args))
        finally:
            _target.reset(token)

    def __call__(self, target: Target, args: Sequence[Any]) -> Sequence[Any]:
        return jax.tree.leaves(self.whole(target, args))


# The CPU's result on a CPU, and the other elsewhere. They are equal but for rounding, so what is
# known of the first holds for both: that it has no derivative, or is the same across a batch.
either_p = compiled_primitive("jaxkf_either", lambda first, _: first, multiple=False)


def _either_jvp(primals: Any, tangents: Any) -> Any:
    if isinstance(tangents[0], ad.Zero):
        return either_p.bind(*primals), tangents[0]
    return either_p.bind(*primals), either_p.bind(*map(ad.instantiate_zeros, tangents))


def _either_batch(operands: Any, axes: Any) -> Any:
    (first, second), (axis, other) = operands, axes
    if axis is None:
        if second.shape[other] == 0:
            return first, None
        return either_p.bind(first, lax.index_in_dim(second, 0, other, keepdims=False)), None
    second = batching.bdim_at_front(second, other, first.shape[axis])
    return either_p.bind(first, jnp.moveaxis(second, 0, axis)), axis


mlir.register_lowering(either_p, lambda _, first, second: [second])
mlir.register_lowering(either_p, lambda _, first, second: [first], platform="cpu")
ad.primitive_jvps[either_p] = _either_jvp
ad.primitive_transposes[either_p] = lambda cotangent, *operands: [
    cotangent if ad.is_undefined_primal(x) else None for x in operands
]
batching.primitive_batchers[either_p] = _either_batch


def cpu_barrier(x: jax.Array) -> jax.Array:
    """Apply `lax.optimization_barrier` on a CPU. On an accelerator it would only stop fusion."""
    return _barrier_p.bind(x)


_barrier_p = identity_primitive("jaxkf_cpu_barrier", lambda cotangent, _: [cpu_barrier(cotangent)])
_lower_barrier = mlir.lower_fun(lax.optimization_barrier, multiple_results=False)
mlir.register_lowering(_barrier_p, _lower_barrier, platform="cpu")


def copier_for_members(like: Any) -> Callable[[T], T]:
    """Return an identity function that, on an accelerator, gives each member of a batch a copy.

    In scalar code there, any work on a value that the members share takes a kernel of its own.
    """
    if current_target().platform == "cpu" or not is_unrolled(like):
        return lambda tree: tree
    zero = lax.optimization_barrier(_spread_p.bind(jnp.zeros((), like.dtype)))
    return lambda tree: jax.tree.map(lambda x: x + zero.astype(x.dtype), tree)


_spread_p = identity_primitive("jaxkf_spread")
batching.fancy_primitive_batchers[_spread_p] = lambda axis, xs, axes: (
    _spread_p.bind(batching.bdim_at_front(xs[0], axes[0], axis.size)),
    0,
)
