"""A nonlinear model's f and h, made ready for a compiled loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkf._pytree import evolve
from jaxkf._reuse import reuse
from jaxkf._staging import stage
from jaxkf._tracing import is_staging
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import NonlinearModel, call_checked


def bind_functions(model: Model, u: Any, dtype: Any) -> Model:
    """Fold `params` into f and h, which then take (x, u, k[, w]) and check what they return.

    Outside a trace they are also staged, so that new parameters or closures do not recompile.
    """
    if isinstance(model, LinearModel):
        return model
    states, outputs = len(model.prior.mean), size_of(model.R, 0)

    def checked(parts: tuple[Any, ...], name: str, x: Any, u: Any, k: Any, *w: Any) -> jax.Array:
        f, h, params = parts
        function, size = (f, states) if name == "f" else (h, outputs)
        return call_checked(name, function, size, x, u, params, k, *w)

    parts = model.f, model.h, model.params
    if is_staging():
        f, h = (functools.partial(checked, parts, name) for name in "fh")
    else:
        f, h = _staged(model, checked, parts, u, dtype)
    return evolve(model, f=f, h=h, params=None)


def _staged(model: NonlinearModel, call: Callable[..., Any], parts: Any, u: Any, dtype: Any) -> Any:
    """Trace f and h with the arrays and floats in `parts` as arguments, or reuse that trace."""
    tree: Any
    leaves, tree = jax.tree.flatten(parts)
    is_array = [
        isinstance(x, (jax.Array, float))
        or (isinstance(x, (np.ndarray, np.generic)) and x.dtype.kind in "fiub")
        for x in leaves
    ]
    arrays = [x if flag else None for x, flag in zip(leaves, is_array, strict=True)]
    others = [None if flag else x for x, flag in zip(leaves, is_array, strict=True)]

    def vector(size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), dtype)

    k = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    shapes = vector(len(model.prior.mean)), None if u is None else vector(u.shape[1]), k
    noise = () if model.additive else (vector(size_of(model.Q, 0)),)

    def rebuilt(name: str, arrays: list[Any], *args: Any) -> jax.Array:
        merged = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
        return call(tree.unflatten(merged), name, *args)

    def trace() -> Any:
        f = stage(functools.partial(rebuilt, "f"), arrays, *shapes, *noise)
        return f, stage(functools.partial(rebuilt, "h"), arrays, *shapes)

    types = tuple(None if x is None else jax.typeof(x) for x in arrays)
    traced = reuse((tree, types, shapes, noise, size_of(model.R, 0)), others, trace)
    return [jax.tree_util.Partial(_call, function, arrays) for function in traced]


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)
