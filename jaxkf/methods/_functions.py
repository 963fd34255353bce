"""A nonlinear model's f and h, traced for a compiled loop."""

from typing import Any

import jax
import numpy as np

from jaxkf.backend import (
    SOUND_EXTREMES,
    Derivatives,
    Options,
    Staged,
    evolve,
    is_staging,
    may_be_differentiated,
    stage,
)
from jaxkf.data._record import Record
from jaxkf.models import _checks as checks
from jaxkf.models._kinds import Model, output_count
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import call_checked


def staged_functions(model: Model, data: Record, needed: str, reverse_mode: bool) -> Model:
    """Fold `params` into f and h, which then take (x, u, k[, w]) and check what they return.

    They become pytrees whose structures are equal if they do the same operations. One whose name
    is not in `needed` becomes None: an `update` needs no f, and so no u for f.
    """
    if isinstance(model, LinearModel):
        return model
    states, inside = len(model.prior.mean), is_staging()

    def vector(size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), data.y.dtype)

    def staged(name: str, size: int, *noise: Any) -> Staged | None:
        if name not in needed:
            return None
        # Inside a trace, f and h get `params` as they are. Outside, they get them traced.
        tree: Any
        leaves, tree = jax.tree.flatten((getattr(model, name), model.params))
        arrays = [x if _is_array(x) and not inside else None for x in leaves]

        def call(arrays: list[Any], x: Any, u: Any, k: Any, *w: Any) -> jax.Array:
            merged = [b if a is None else a for a, b in zip(arrays, leaves, strict=True)]
            function, params = tree.unflatten(merged)
            return call_checked(name, function, size, x, u, params, k, *w)

        shapes = vector(states), *row_shapes(data), *noise
        return stage(call, *shapes, given=[arrays], options=function_options(reverse_mode))

    noise = () if model.additive else (vector(checks.size_of(model.Q, 0)),)
    f, h = staged("f", states, *noise), staged("h", output_count(model))
    return evolve(model, f=f, h=h, params=None)


def row_shapes(data: Record) -> tuple[Any, Any]:
    """Of the u and the k of one step."""
    u = None if data.u is None else jax.ShapeDtypeStruct(data.u.shape[1:], data.y.dtype)
    return u, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))


def function_options(reverse_mode: bool) -> Options:
    """Inside a program that is being compiled, a function's zeros and ones are part of it."""
    any_mode = reverse_mode or may_be_differentiated()
    derivatives = Derivatives.ANY if any_mode else Derivatives.FORWARD
    return Options(derivatives, keep_sparsity=is_staging(), rewrite=SOUND_EXTREMES)


def _is_array(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "fiub"
    return isinstance(value, (jax.Array, float))
