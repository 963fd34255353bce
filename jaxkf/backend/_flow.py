"""Loops and branches that run in NumPy outside a trace, and in `lax` inside one.

The search is written once, for either. On the host it compiles nothing but the loss and its
derivatives, and a branch that is not taken costs nothing.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

# Under `vmap` a loop's body runs for every member, and those that have left the loop discard its
# result. This flag keeps them out of the loops inside it, where the others would wait for them.
_in_loop: contextvars.ContextVar[Any] = contextvars.ContextVar("in_loop", default=np.True_)


@contextlib.contextmanager
def _only_for(members: Any) -> Iterator[None]:
    token = _in_loop.set(members)
    try:
        yield
    finally:
        _in_loop.reset(token)


class Host:
    """Python's control flow, on NumPy arrays."""

    numpy: Any = np

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        while going(carry):
            carry = body(carry)
        return carry

    def fold(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        """Apply body(i, carry) for i = 0 … count − 1."""
        return self.loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (0, carry))[1]

    def when(self, flag: Any, body: Callable[[T], T], carry: T) -> T:
        return body(carry) if flag else carry

    def choose(self, flag: Any, if_true: T, if_false: T) -> T:
        return if_true if flag else if_false

    def put(self, array: Any, index: Any, value: Any) -> Any:
        array = array.copy()
        array[index] = value
        return array

    def call(self, compiled: Callable[..., Any], *args: Any) -> Any:
        """Wait before reading: NumPy's own wait is deaf to Ctrl-C, and to a lack of memory."""
        return jax.tree.map(lambda x: np.asarray(x)[()], jax.block_until_ready(compiled(*args)))


class Traced(Host):
    """The same operations, recorded for compilation."""

    numpy = jnp

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        in_outer_loop = _in_loop.get()

        def in_this_loop(carry: T) -> Any:
            return going(carry) & in_outer_loop

        def one_pass(carry: T) -> T:
            with _only_for(in_this_loop(carry)):
                new = body(carry)
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, carry)

        return lax.while_loop(in_this_loop, one_pass, jax.tree.map(jnp.asarray, carry))

    def when(self, flag: Any, body: Callable[[T], T], carry: T) -> T:
        """A loop of at most one pass, which `vmap` skips too if no member needs it."""
        return self.fold(jnp.where(flag, 1, 0), lambda _, carry: body(carry), carry)

    def choose(self, flag: Any, if_true: T, if_false: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)

    def put(self, array: Any, index: Any, value: Any) -> Any:
        return jnp.asarray(array).at[index].set(jnp.asarray(value, array.dtype))

    def call(self, compiled: Callable[..., Any], *args: Any) -> Any:
        with _only_for(np.True_):  # JAX keeps its trace, which must not close over the flag.
            return compiled(*args)


def flow_for(array: Any) -> Host:
    """`Host` for a NumPy array, and `Traced` for a tracer."""
    return Host() if isinstance(array, np.ndarray) else Traced()


def forward_mode_only(array: jax.Array, message: str) -> jax.Array:
    """Mark a result of such loops, so that reverse mode raises `message` in place of JAX's own."""
    return _forward_only_p.bind(array, message=message)


def _refuse(*_: Any, message: str) -> Any:
    raise ValueError(message)


_forward_only_p = Primitive("jaxkf_forward_only")
_forward_only_p.def_impl(lambda x, message: x)
_forward_only_p.def_abstract_eval(lambda x, message: x)
mlir.register_lowering(_forward_only_p, lambda _, x, message: [x])
ad.deflinear2(_forward_only_p, _refuse)
batching.defvectorized(_forward_only_p)
