"""The uses of JAX's private modules and attributes, where no public interface will do.

`tests/backend/test_jax_internals.py` checks each of them, and also the names of primitives and of
their parameters, which the files that read jaxprs rely on.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax._src import checkify, config
from jax._src.state import discharge
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive

# Each of these swaps a primitive that staging reads for an object that cannot be compared.
OPAQUE_PRIMITIVE_FLAGS = ("remat3", "custom_jvp3", "custom_vjp3", "scan3")


@contextlib.contextmanager
def classic_primitives() -> Iterator[None]:
    """Trace `checkpoint`, `scan` and custom rules to the primitives that staging can read."""
    with contextlib.ExitStack() as stack:
        for flag in (getattr(config, name, None) for name in OPAQUE_PRIMITIVE_FLAGS):
            if flag is not None and flag.value:
                stack.enter_context(flag(False))
        yield


def checking_indices() -> contextlib.AbstractContextManager[None]:
    """Refuse x[n], which JAX reads as x[n − 1]. The public switch would reach every thread."""
    return config.check_static_indices(True)


def equations_so_far(trace: Any) -> Sequence[JaxprEqn]:
    """Return the equations of a jaxpr that is still being traced."""
    return trace.frame.get_eqns()


def origin_of(tracer: Any) -> tuple[Any, Any]:
    """Return the constant that a tracer of `jit` stands for, and the equation that made it.

    Either may be None. The equation has its operands as `in_tracers`, and the tracer is its `val`.
    """
    if type(tracer).__name__ != "DynamicJaxprTracer":
        return None, None
    if isinstance(tracer.val, Literal):
        return tracer.val.val, None
    return tracer._trace.frame.constvar_to_val.get(tracer.val), tracer.parent


def is_batch_tracer(value: object) -> bool:
    """Tell whether the innermost transformation of a value is a `vmap`."""
    return type(value).__name__ == "BatchTracer"


def writes_to_ref(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr changes a ref that it did not make."""
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


def read_as_ref(get: JaxprEqn, array: Any, *indices: Any) -> jax.Array:
    """Take from an array what the equation `get` takes from a ref."""
    transforms = get.params["tree"].unflatten(indices)
    return discharge.transform_array(jax.numpy.asarray(array), transforms)


def rotation_method(eqn: JaxprEqn) -> str | None:
    """Name the method of JAX's `Rotation` that took this equation's norm, if one did."""
    traceback = eqn.source_info.traceback
    frames: Sequence[Any] = [] if traceback is None else traceback.frames
    for frame in frames:
        is_known = frame.function_name in ("_from_rotvec", "_as_rotvec", "_magnitude")
        if is_known and "spatial" in frame.file_name:
            return frame.function_name[1:]
    return None


def check_through(primitive: Primitive, expansion: Callable[..., Sequence[Any]]) -> None:
    """Have `checkify` check `expansion(*operands, **params)` in place of a primitive.

    If JAX has a rule for the primitive, that is tried first.
    """
    own = checkify.error_checks.get(primitive)

    def rule(*args: Any, **params: Any) -> Any:
        if own is not None:
            with contextlib.suppress(ValueError):
                return own(*args, **params)
        at = next(i for i, x in enumerate(args) if isinstance(x, checkify.Error))
        context, (error, enabled, *operands) = args[:at], args[at:]  # JAX 0.10 has no context.
        closed = jax.make_jaxpr(lambda *xs: expansion(*xs, **params))(*operands)
        return checkify.checkify_jaxpr(*context, closed, enabled, error, *operands)  # type: ignore

    checkify.error_checks[primitive] = rule


def keep_whole(primitive: Primitive) -> None:
    """Stop JAX from expanding a primitive for what its jaxprs hold, as it would for `ldexp`."""
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def scopes_of(eqn: Any) -> list[str]:
    """List the names of the `jax.named_scope`s in which an equation was traced."""
    return [x.name for x in eqn.source_info.name_stack.stack]
