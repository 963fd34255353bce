"""From the shared coordinates z and a record's own v to that record's values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._marginal import Coordinates


def parts_of(space: ParameterSpace, vector: jax.Array) -> dict[int, jax.Array]:
    """Split a vector like v among the leaves that vary."""
    ends = np.cumsum([0, *(leaf._size() for leaf in space.varying.values())])
    return {i: vector[a:b] for i, a, b in zip(space.varying, ends, ends[1:], strict=False)}


def record_values(space: ParameterSpace, z: jax.Array, v: jax.Array) -> list[Any]:
    """Decode every leaf. A pooled one lies at typical + spread · effect, so a spread may vanish."""
    shared, own, values = [x for _, x in space.split(z)], parts_of(space, v), space.decode(z)
    for i, spread in zip(space.pooled, space.spreads, strict=True):
        own[i] = shared[i] + values[spread].ravel() * own[i]
    return [space.varying[i]._decode(own[i]) if i in own else x for i, x in enumerate(values)]


def record_coordinates(space: ParameterSpace, z: jax.Array) -> Coordinates:
    """Describe v, which starts at no effect and at the starting values of the free leaves."""
    values = space.decode(z)
    spreads = {i: values[j].ravel() for i, j in zip(space.pooled, space.spreads, strict=True)}
    starts, logarithms = [], []
    for i, leaf in space.varying.items():
        starts.append(jnp.zeros_like(spreads[i]) if i in spreads else leaf._encode(leaf.value))
        logarithms.append(jnp.where(leaf._has_ends(), spreads.get(i, 1), 0))
    start, moves = (jnp.concatenate(x, dtype=z.dtype) for x in (starts, logarithms))
    return Coordinates(start, sum(x.size for x in spreads.values()), moves)


def sample_values(space: ParameterSpace, z: jax.Array) -> list[Any]:
    """Decode every leaf for a record that lies one spread above each typical value."""
    coordinates = record_coordinates(space, z)
    return record_values(space, z, coordinates.start + coordinates.is_effect)
