"""Trace a function only when its program is lowered, since only then is the platform known.

Until then the call is one equation. Each transformation of that equation wraps the function, so
that lowering sees the whole of what is wanted, such as a batch of gradients.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxkf.backend._tracing import compiled_primitive
from jaxkf.backend.compat._internals import check_through, keep_whole


class Target(NamedTuple):
    """What a deferred function is being traced for."""

    platform: str = "cpu"  # Or "gpu", which stands for any accelerator.
    differentiated: bool = False
    transposed: bool = False  # Its linear part is about to be.
    chunk: int = 0  # For a sweep.


Function = Callable[[Target, Sequence[Any]], Sequence[Any]]  # It must compare by value.
Tuner = Callable[[Target, Callable[[Target], Any]], Target]  # It may look at any target's jaxpr.


def defer(
    function: Function,
    args: Sequence[Any],
    results: Sequence[Any],
    *,
    zero_on_cpu: bool = False,
    tuner: Tuner | None = None,
    part: Any = None,
    x64: bool | None = None,
) -> list[Any]:
    """Defer function(target, args), which has no side effects, and results like `results`.

    `part` is a jaxpr that it runs, for those who search a program for its devices or primitives.
    `x64` is the setting to trace it under, by default the present one.
    """
    avals = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in results)
    x64 = jax.enable_x64.value if x64 is None else x64
    options = {"zero_on_cpu": zero_on_cpu, "tuner": tuner, "part": part, "x64": x64}
    return deferred_p.bind(*args, function=function, avals=avals, **options)


def traced(function: Function, target: Target, avals: Sequence[Any]) -> Any:
    """Return the function's jaxpr for a target. JAX caches it."""
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return _call.trace(function, target, *shapes).jaxpr


def resolved(params: dict[str, Any], avals: Sequence[Any], platform: str) -> Any:
    """Return the jaxpr that an equation stands for, or None if it gives zeros."""
    if params["zero_on_cpu"] and platform == "cpu":
        return None
    trace, tuner = functools.partial(traced, params["function"], avals=avals), params["tuner"]
    with jax.enable_x64(params["x64"]):
        return trace(Target(platform) if tuner is None else tuner(Target(platform), trace))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Function, target: Target, *args: Any) -> list[Any]:
    return list(function(target, args))


def _merged(flags: Sequence[bool], flagged: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(flagged)
    return [next(sources[flag]) for flag in flags]


def _picked(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(values, flags))


@dataclasses.dataclass(frozen=True)
class _Pruned:
    """A function with only the `wanted` results."""

    function: Function
    wanted: tuple[bool, ...]

    def __call__(self, target: Target, args: Sequence[Any]) -> Sequence[Any]:
        return _picked(self.function(target, args), self.wanted)


@dataclasses.dataclass(frozen=True)
class _Batched:
    function: Function
    axes: tuple[int | None, ...]

    def __call__(self, target: Target, args: Sequence[Any]) -> Sequence[Any]:
        return jax.vmap(lambda *xs: self.function(target, xs), self.axes)(*args)


@dataclasses.dataclass(frozen=True)
class _Tangent:
    """A function's JVP. It takes the arguments, then the tangents of those that are `moving`."""

    function: Function
    moving: tuple[bool, ...]

    def __call__(self, target: Target, args: Sequence[Any]) -> Sequence[Any]:
        primals, tangents = args[: len(self.moving)], args[len(self.moving) :]
        fixed = _picked(primals, [not flag for flag in self.moving])

        def of_moving(*xs: Any) -> Sequence[Any]:
            inner = target._replace(differentiated=True, transposed=False)
            return self.function(inner, _merged(self.moving, xs, fixed))

        if target.transposed:
            return jax.linearize(of_moving, *_picked(primals, self.moving))[1](*tangents)
        return jax.jvp(of_moving, _picked(primals, self.moving), list(tangents))[1]


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """A function's transpose. It takes the arguments that are not `linear`, then the cotangents."""

    function: Function
    linear: tuple[bool, ...]
    avals: tuple[Any, ...]  # Of the linear arguments.

    def __call__(self, target: Target, args: Sequence[Any]) -> Sequence[Any]:
        fixed, cotangents = args[: self.linear.count(False)], args[self.linear.count(False) :]

        def of_linear(*xs: Any) -> list[Any]:
            inner = target._replace(transposed=True)
            return list(self.function(inner, _merged(self.linear, xs, fixed)))

        return jax.linear_transpose(of_linear, *self.avals)(list(cotangents))


def _jvp(primals: Any, tangents: Any, *, function: Function, avals: Any, **options: Any) -> Any:
    moving = tuple(not isinstance(x, ad.Zero) for x in tangents)
    smooth = tuple(jnp.issubdtype(x.dtype, jnp.inexact) for x in avals)
    tangent = _Tangent(_Pruned(function, smooth), moving)
    args = [*primals, *_picked(tangents, moving)]
    changes = defer(tangent, args, _picked(avals, smooth), **options)
    zeros = [ad.Zero(x.to_tangent_aval()) for x in _picked(avals, [not flag for flag in smooth])]
    return defer(function, primals, avals, **options), _merged(smooth, changes, zeros)


def _transpose(cotangents: Any, *args: Any, function: Function, avals: Any, **options: Any) -> Any:
    linear = tuple(map(ad.is_undefined_primal, args))
    wanted = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    if not any(wanted):
        return [None] * len(args)
    avals = tuple(x.aval for x in _picked(args, linear))
    fixed = _picked(args, [not flag for flag in linear])
    transposed = _Transposed(_Pruned(function, wanted), linear, avals)
    results = defer(transposed, [*fixed, *_picked(cotangents, wanted)], avals, **options)
    return _merged(linear, results, [None] * len(fixed))


def _batch(args: Any, axes: Any, *, function: Function, avals: Any, **options: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    results = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in avals]
    return defer(_Batched(function, tuple(axes)), args, results, **options), [0] * len(avals)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # What comes before it depends on JAX's version.
    if any(used) and not all(used):
        function, avals = _Pruned(eqn.params["function"], tuple(used)), eqn.params["avals"]
        params = eqn.params | {"function": function, "avals": tuple(_picked(avals, used))}
        eqn = eqn.replace(params=params, outvars=_picked(eqn.outvars, used))
    return [any(used)] * len(eqn.invars), eqn if any(used) else None


def _run(platform: str, params: dict[str, Any], *args: Any) -> list[Any]:
    closed = resolved(params, list(map(jax.typeof, args)), platform)
    with jax.enable_x64(params["x64"]):
        if closed is None:
            return [ad.zeros_like_aval(x) for x in params["avals"]]
        used = [True] * len(closed.out_avals)
        jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, closed.consts))(*args)


def _lower(platform: str, ctx: Any, *operands: Any, **params: Any) -> Any:
    return mlir.lower_fun(functools.partial(_run, platform, params))(ctx, *operands)


def _on_every_platform(*args: Any, **params: Any) -> list[Any]:
    """Trace it now for each platform, as `checkify` must see inside before it is lowered."""
    cpu, other = (functools.partial(_run, platform, params) for platform in ("cpu", "gpu"))
    return lax.platform_dependent(*args, cpu=cpu, default=other)


deferred_p = compiled_primitive("jaxkf_deferred", lambda *_, avals, **__: [*avals], multiple=True)
mlir.register_lowering(deferred_p, functools.partial(_lower, "gpu"))
mlir.register_lowering(deferred_p, functools.partial(_lower, "cpu"), platform="cpu")
ad.primitive_jvps[deferred_p] = _jvp
ad.primitive_transposes[deferred_p] = _transpose
batching.primitive_batchers[deferred_p] = _batch
partial_eval.dce_rules[deferred_p] = _prune
check_through(deferred_p, _on_every_platform)
keep_whole(deferred_p)
