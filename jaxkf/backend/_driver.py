"""Who will run the program that is being traced: how often, and whether they can try again.

A filter on a covariance matrix may refuse a run, which then needs factors. If the host drives the
program, it compiles those only once that happens. Any other program must hold both filters.
"""

import contextlib
import contextvars
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxkf.backend._tracing import current_trace, is_staging, is_transforming
from jaxkf.backend.compat._whole_loops import with_whole_loops

T = TypeVar("T")

# The user's choice: "auto", "matrix" or "factors". JAX keeps a trace for each.
chosen_form = jax.make_user_context("auto")
# A plain call counts as this many runs, and one in a user's own transformation as this many.
_RUNS_OF_A_CALL, _RUNS_OF_A_PROGRAM = 1e3, 1e4


@dataclasses.dataclass
class Driver:
    """The caller of one trace, and not of a `jit`, `vmap` or `grad` inside that."""

    runs: float
    retries: bool  # It reads `refusal`, and then traces again `on_factors`.
    flags: list[jax.Array] = dataclasses.field(default_factory=list)

    def refusal(self) -> jax.Array | None:
        """Return whether any filter refused its run, or None if none can."""
        return functools.reduce(operator.or_, self.flags) if self.flags else None


_driven: contextvars.ContextVar[Any] = contextvars.ContextVar("driven", default=(None, None))


def current_driver() -> Driver:
    trace, driver = _driven.get()
    return driver if trace is current_trace() else Driver(_RUNS_OF_A_PROGRAM, retries=False)


@contextlib.contextmanager
def driving(runs: float, retries: bool) -> Iterator[Driver]:
    """Set the driver of the filters that are called directly in the present trace."""
    driver = Driver(runs, retries)
    token = _driven.set((current_trace(), driver))
    try:
        yield driver
    finally:
        _driven.reset(token)


def on_factors() -> contextlib.AbstractContextManager[Any]:
    return chosen_form("factors")


def compiled(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """Apply `jax.jit`, with a second call `on_factors` if a filter in it refuses the first.

    Inside a program that is already being compiled, the function is traced in place, so that it
    sees which of its inputs are constants.
    """

    @functools.wraps(function)
    def attempt(*args: Any, **kwargs: Any) -> tuple[T, jax.Array | None]:
        def driven(*args: Any) -> tuple[T, jax.Array | None]:
            with driving(_RUNS_OF_A_CALL, retries=True) as driver:
                return function(*args, **kwargs), driver.refusal()

        return with_whole_loops(driven)(*args)

    transformed, plain = (jax.jit(x, static_argnames=static) for x in (function, attempt))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        if is_transforming():
            return (function if is_staging() else transformed)(*args, **kwargs)
        result, refused = plain(*args, **kwargs)
        if refused is None or not refused.block_until_ready():
            return result
        with on_factors():
            return plain(*args, **kwargs)[0]

    return call
