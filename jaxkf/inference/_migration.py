"""Beliefs as older releases stored them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.linalg._belief import Belief
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.linalg._ensemble import Ensemble
from jaxkf.linalg._ud import UD


def migrated(belief: Belief | Ensemble) -> Belief | Ensemble:
    """Fill in what an older belief lacks."""
    if isinstance(belief, Ensemble):
        return belief.with_growth()
    # Version 1 held the infinite part of a covariance as factors. Their columns load a new δ.
    infinite = belief.diffuse
    if not isinstance(infinite, UD):
        return belief
    loading = np.asarray(infinite.basis) * np.sqrt(np.asarray(infinite.weights))[..., None, :]
    if not loading.any():
        return belief._replace(diffuse=None)
    part = DiffusePart.of
    for _ in loading.shape[:-2]:
        part = jax.vmap(part)
    return belief._replace(diffuse=part(jnp.asarray(loading)))
