"""A nonlinear model's f and h, made ready for a compiled loop."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkf._fingerprint import Derivatives
from jaxkf._pytree import evolve
from jaxkf._staging import Options, may_be_differentiated, stage
from jaxkf._tracing import is_staging
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model
from jaxkf.models._extremes import SOUND_EXTREMES
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import call_checked


def bind_functions(model: Model, u: Any, dtype: Any) -> Model:
    """Fold `params` into f and h, which then take (x, u, k[, w]) and check what they return.

    Both are traced here, into pytrees whose structures are equal if they do the same operations.
    Inside a program that is being compiled, their zeros and ones are part of that structure.
    """
    if isinstance(model, LinearModel):
        return model
    states, outputs, inside = len(model.prior.mean), size_of(model.R, 0), is_staging()
    options = Options(
        derivatives=Derivatives.ANY if may_be_differentiated() else Derivatives.FORWARD,
        keep_sparsity=inside,
        rewrite=SOUND_EXTREMES,
    )

    def vector(size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), dtype)

    k = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    shapes = vector(states), None if u is None else vector(u.shape[1]), k
    noise = () if model.additive else (vector(size_of(model.Q, 0)),)

    def bound(name: str, size: int, *shapes: Any) -> Callable[..., jax.Array]:
        # Inside a trace, f and h get `params` as they are. Outside, they get them traced.
        tree: Any
        leaves, tree = jax.tree.flatten((getattr(model, name), model.params))
        arrays = [x if _is_array(x) and not inside else None for x in leaves]

        def call(arrays: list[Any], x: Any, u: Any, k: Any, *w: Any) -> jax.Array:
            merged = [b if a is None else a for a, b in zip(arrays, leaves, strict=True)]
            function, params = tree.unflatten(merged)
            return call_checked(name, function, size, x, u, params, k, *w)

        try:
            return stage(call, *shapes, given=[arrays], options=options)
        except Exception:
            if not inside:
                raise
            return _Unstaged(functools.partial(call, arrays))

    f, h = bound("f", states, *shapes, *noise), bound("h", outputs, *shapes)
    return evolve(model, f=f, h=h, params=None)


def _is_array(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "fiub"
    return isinstance(value, (jax.Array, float))


@jax.tree_util.register_pytree_node_class
class _Unstaged:
    """A function that failed to trace, and fails again only if it is called.

    An `update` inside `jit` needs no f, and so no u for f. JAX keeps the structures of arguments,
    so this one refers to the function weakly.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *args: Any) -> jax.Array:
        self.function(*args)
        raise RuntimeError("f or h failed when it was first traced, but not now. It must be pure.")

    def tree_flatten(self) -> tuple[tuple[()], "_Uncompared"]:
        return (), _Uncompared(self.function)

    @classmethod
    def tree_unflatten(cls, reference: "_Uncompared", _: Any) -> "_Unstaged":
        return cls(reference.function())


class _Uncompared:
    """A weak reference that equals any other: a program that traced without fault never used it."""

    def __init__(self, function: Any) -> None:
        self.function = weakref.ref(function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Uncompared)

    def __hash__(self) -> int:
        return 0
