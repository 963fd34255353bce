"""Keep the best members of a sweep, as a list of arrays: [costs, positions, *results]."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_NO_MEMBER = np.iinfo(np.int32).max


def ranked(results: Sequence[jax.Array], index: jax.Array, real: jax.Array) -> list[jax.Array]:
    """The first result is the score. NaN is the worst, and only a member not `real` is worse."""
    scores = lax.stop_gradient(results[0])
    costs = jnp.where(real & ~jnp.isnan(scores), -scores, jnp.inf)
    return [costs, jnp.where(real, index, _NO_MEMBER), *results[1:]]


def blank(count: int, results: Sequence[jax.ShapeDtypeStruct]) -> list[jax.Array]:
    """Places for `count` members, each of which has such `results`."""
    zeros = [jnp.zeros((count, *x.shape), x.dtype) for x in results]
    return ranked(zeros, jnp.zeros(count, np.int32), jnp.zeros(count, bool))


def best_of(count: int, *groups: Sequence[jax.Array]) -> list[jax.Array]:
    """The best `count` of all the groups, in order. In a tie the earlier member comes first."""
    joined = [jnp.concatenate(parts) for parts in zip(*groups, strict=True)]
    rows = jnp.arange(len(joined[0]), dtype=np.int32)
    order = lax.sort((joined[0], joined[1], rows), num_keys=2)[2][:count]
    return [x[order] for x in joined]
