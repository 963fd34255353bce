"""The distribution of a future reading that is not Gaussian: a mixture over its signal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.backend import attach, ops, stage
from jaxkf.linalg._normal_integrals import mean_of_step, mixed_moments
from jaxkf.linalg._search import least_float
from jaxkf.methods._density import at_row
from jaxkf.models._distributions import Counts, Distribution


class Mixture(NamedTuple):
    """y | θ follows the distribution, and θ ~ N(mean, cov), with a row for each step."""

    distribution: Distribution
    mean: jax.Array
    cov: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean of y, and its covariance."""
        return self._each_row(lambda given, mean, cov: mixed_moments(given.moments, mean, cov))

    def quantiles(self, *shares: float) -> tuple[jax.Array, ...]:
        """For each share, the least y with at least that chance of no larger a reading."""

        def of_row(given: Distribution, mean: jax.Array, cov: jax.Array) -> jax.Array:
            quantile = functools.partial(_quantile, given, mean, jnp.sqrt(jnp.diagonal(cov)))
            return jax.vmap(quantile)(jnp.array(shares, mean.dtype))

        return tuple(self._each_row(of_row).swapaxes(0, 1))

    def _each_row(self, function: Callable[..., Any]) -> Any:
        def call(row: jax.Array, mean: jax.Array, cov: jax.Array) -> Any:
            with jax.numpy_rank_promotion("allow"):
                return function(at_row(self.distribution, row, mean.dtype), mean, cov)

        rows = jnp.arange(len(self.mean)), self.mean, self.cov
        return _mapped(
            stage(call, *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows)), rows
        )


@jax.jit
def _mapped(function: Any, rows: Any) -> Any:
    return jax.lax.map(lambda row: function(*row), rows)


def _cdf(inputs: tuple[Distribution, jax.Array, jax.Array], y: jax.Array) -> jax.Array:
    given, mean, spread = inputs
    return mean_of_step(lambda z: given.cdf(y, mean + spread * z), y)


def _quantile(given: Distribution, mean: jax.Array, spread: jax.Array, share: Any) -> jax.Array:
    inputs, is_whole = (given, mean, spread), isinstance(given, Counts)
    cdf = functools.partial(_cdf, ops.frozen(inputs))
    y = least_float(cdf, jnp.full_like(mean, share), resolution=0.5 if is_whole else 0)
    y = jnp.where(jnp.isfinite(ops.frozen(spread)), y, jnp.nan)
    return jnp.round(y) + 0 if is_whole else attach(_quantile_tangent, y, inputs)


def _quantile_tangent(inputs: Any, y: jax.Array, tangents: Any) -> jax.Array:
    """It moves so that the cdf stays at its share."""
    leaves, structure = jax.tree.flatten(inputs)
    pairs = zip(leaves, structure.flatten_up_to(tangents), strict=True)
    changes = [jnp.zeros_like(x) if dx is None else dx for x, dx in pairs]
    rise = jax.jvp(lambda *xs: _cdf(structure.unflatten(xs), y), leaves, changes)[1]
    return -rise / jax.jvp(functools.partial(_cdf, inputs), (y,), (jnp.ones_like(y),))[1]
