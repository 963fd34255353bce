"""The noise of late readings, where R is a function of the state that was measured."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxkf.backend import entries_read, matmul
from jaxkf.base._status import warn
from jaxkf.models._geometry import Geometry
from jaxkf.models._noise_functions import checked_root
from jaxkf.models._signatures import argument_shapes
from jaxkf.models._values import Diagonal


def states_in_noise(model: Any, states: Geometry, u: Any, dtype: np.dtype) -> tuple[int, ...]:
    """Find the coordinates that R may read, whose past must then be kept."""
    if not callable(model.R):
        return ()
    parts = [states.unpack(np.zeros(states.size, dtype), np.ones(states.anchor_size, dtype))]
    parts = states.tree.flatten_up_to(parts[0]) if states.is_named else parts
    leaves = [jax.tree.leaves(part) for part in parts]
    read = [np.ones(x.shape, bool) for own in leaves for x in own]

    def noise(parts: list[Any], u: Any, k: Any) -> Any:
        x = states.tree.unflatten(parts) if states.is_named else parts[0]
        return model.R(x, u, model.params, k)

    for inputs in (u, np.zeros((1, 1))):  # Only h had to be given its inputs.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            closed = jax.make_jaxpr(noise)(parts, *argument_shapes(states, inputs, dtype)[1:])
            read = entries_read(closed)
            break
    found, masks = [], iter(read)
    for part, own in zip(states.parts, leaves, strict=True):
        mask = np.concatenate([next(masks).ravel() for _ in own])
        if not part.kind:
            found += (part.start + np.flatnonzero(mask)).tolist()
        elif mask.any():
            warn(
                f"R reads {part.name!r}, of which a delay line keeps no past, so a late reading's "
                "noise is taken at its present value.",
                UserWarning,
            )
    return tuple(found)


def spliced_noise(stacked: Any, sources: np.ndarray) -> Any:
    """Make one covariance, in which reading i has its noise from `stacked[sources[i]]`.

    Each reading takes its row of its own Cholesky factor, so the result is always a covariance.
    """
    rows = sources, np.arange(len(sources))
    if isinstance(stacked, Diagonal):
        return Diagonal(stacked.variances[rows])

    joint = jax.vmap(checked_root)(stacked)[rows]
    return matmul(joint, joint.T)
