"""Draws of the coordinates, from a posterior or from a fit's normal approximation."""

import jax
import numpy as np

from jaxkf.backend import Host, is_concrete, is_transforming
from jaxkf.base._inputs import checked_count
from jaxkf.fitting._result import Fit
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.posterior._result import Posterior

_NORMAL_DRAWS = 256


def draws_of(source: Posterior | Fit, count: int | None) -> tuple[ParameterSpace, np.ndarray]:
    """Return the space, and `count` rows of coordinates, or the default number."""
    if not isinstance(source, (Posterior, Fit)):
        raise ValueError(
            f"posterior must come from kf.posterior or kf.fit, but is a {type(source).__name__}."
        )
    if is_transforming() or not is_concrete(source) or source.status.code.ndim:
        raise ValueError(
            "this takes one posterior or fit, outside jit, vmap and sweep. Use a loop."
        )
    if (space := source._space).varying:
        raise ValueError(
            "the records of this fit have parameters of their own, of which it holds no draws. Use "
            "kf.smooth or kf.forecast with fit.model, or fit the one record by itself."
        )
    count = None if count is None else checked_count("draws", count)
    if isinstance(source, Fit):
        return space, _normal_draws(source, count or _NORMAL_DRAWS)
    z = np.asarray(source._coordinates).reshape(-1, len(source.names))
    if np.isnan(z).any():
        raise ValueError(f"the posterior has no draws: {source.status.message}")
    count = min(count or len(z), len(z))
    return space, z[np.arange(count) * len(z) // count]


def _normal_draws(fit: Fit, count: int) -> np.ndarray:
    """Draw in the coordinates, so that constraints hold. What is on a bound or held stays put.

    They come in opposite pairs, and if there are enough, have exactly the fit's covariance.
    """
    space, covariance = jax.tree.map(np.asarray, fit._space), np.asarray(fit.covariance, float)
    is_fixed = np.asarray(fit.status.on_bound) | np.asarray(
        False if fit.status.held is None else fit.status.held
    )
    if (
        not fit.status.ok
        or not covariance.size
        or np.isnan(np.diagonal(covariance)[~is_fixed]).any()
    ):
        raise ValueError(
            "the fit has no standard errors to draw from. Use one that maximises a likelihood and "
            f"is diagnosed and ok, or use kf.posterior. Its status is: {fit.status.message}"
        )
    with np.errstate(all="ignore"):
        z = np.asarray(space.encode(list(map(np.asarray, space.values_of(fit.params)))))
    chart, free = space.chart(), np.ix_(~is_fixed, ~is_fixed)
    z = np.clip(np.nan_to_num(z), chart.low, chart.high)  # A value may have rounded to its bound.
    errors = np.sqrt(np.diagonal(covariance[free]))
    values, vectors = np.linalg.eigh(covariance[free] / np.outer(errors, errors))
    slopes = Host().tangents(space.natural, z, np.eye(len(z))).astype(float)[free] / errors[None]
    root = np.linalg.solve(slopes.T, vectors * np.sqrt(values.clip(0))[None]).T

    normal = np.random.default_rng(0).normal(size=(-(-count // 2), len(root)))
    if len(normal) >= len(root):
        normal = np.linalg.qr(normal)[0] * len(normal) ** 0.5
    shifts = np.zeros((2 * len(normal), len(z)))
    shifts[:, ~is_fixed] = np.concatenate([normal, -normal]) @ root
    return (z[None] + shifts).astype(z.dtype)
