"""How a failure passes from a run to its state, and from there to the next run.

A state holds the code and the step of its first failure in one array, as each array adds to the
cost of calling a compiled step.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Status
from jaxkf.backend import cast, numpy_for, ops
from jaxkf.inference._estimates import has_rows

OK = Status(np.int32(0), np.int32(-1))  # type: ignore[arg-type]


def packed(status: Status) -> jax.Array:
    """Put a status into one array of shape (..., 2)."""
    return numpy_for(status).stack([cast(x, np.int32) for x in (status.code, status.step)], -1)


def unpacked(failure: jax.Array | None) -> Status:
    """Undo `packed`. A program that was exported without the array gives None for it."""
    if failure is None:
        return OK
    failure = cast(jax.block_until_ready(failure), np.int32)  # See `codes_of`.
    return Status(failure[..., 0], failure[..., 1])


def first_failure(earlier: Status, later: Status) -> Status:
    """Judge two pieces as one record, where a fault that leaves no numbers outranks the others."""
    return ops.choose(earlier.ok | (has_rows(earlier) & ~has_rows(later)), later, earlier)


def at_step(status: Status, step: jax.Array | int) -> Status:
    """Move a failure to another step."""
    return Status(status.code, jnp.where(status.ok, -1, step).astype(jnp.int32))
