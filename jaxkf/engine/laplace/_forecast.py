"""Forecasts of readings that are not Gaussian, as mixtures over their signal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.lax import stop_gradient

from jaxkf.backend import Staged, attach, stage
from jaxkf.engine._density import at_row
from jaxkf.models._distributions import Counts, Distribution
from jaxkf.special._mixtures import least_float, quantile_tangent
from jaxkf.special._normal_integrals import mean_of_step, mixed_moments

_LATTICE_POINTS, _GOLDEN_RATIO = 2048, (5**0.5 - 1) / 2


class Mixture(NamedTuple):
    """y | θ follows the distribution, and θ ~ N(mean, cov), with a row for each step."""

    distribution: Distribution
    mean: jax.Array
    cov: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """Return the mean of y, and its covariance."""
        return self._each_row(lambda given, mean, cov: mixed_moments(given.moments, mean, cov))

    def quantiles(self, *shares: float) -> tuple[jax.Array, ...]:
        """Return for each share the least y with at least that chance of no larger a reading."""

        def of_row(given: Distribution, mean: jax.Array, cov: jax.Array) -> jax.Array:
            quantile = functools.partial(_quantile, given, mean, jnp.sqrt(jnp.diagonal(cov)))
            return jax.vmap(quantile)(jnp.array(shares, mean.dtype))

        return tuple(self._each_row(of_row).swapaxes(0, 1))

    def _each_row(self, function: Callable[..., Any]) -> Any:
        def call(row: jax.Array, mean: jax.Array, cov: jax.Array) -> Any:
            with jax.numpy_rank_promotion("allow"):
                return function(at_row(self.distribution, row, mean.dtype), mean, cov)

        rows = jnp.arange(len(self.mean)), self.mean, self.cov
        shapes = (jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows)
        return _mapped(stage(call, *shapes), rows)


class MixtureOfDraws(NamedTuple):
    """Equal shares of many `Mixture`s, which are stacked along a leading axis."""

    each: Mixture

    def quantiles(self, *shares: float) -> tuple[jax.Array, ...]:
        """Do as a `Mixture` does, with no derivative, and as roughly as the draws allow.

        A quadrature for each draw would take seconds, so one lattice covers draws and signals.
        """
        count, is_whole = len(self.each.mean), isinstance(self.each.distribution, Counts)
        index = np.arange(count * -(-_LATTICE_POINTS // count))
        given, mean, cov = jax.tree.map(lambda x: x[index % count], self.each)
        nodes = scipy.special.ndtri((0.5 + index * _GOLDEN_RATIO) % 1).astype(mean.dtype)
        signal = mean + jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1)) * nodes[:, None, None]

        def of_row(row: jax.Array) -> jax.Array:
            def cdf(y: jax.Array) -> jax.Array:
                each = jax.vmap(lambda given, at: at_row(given, row, y.dtype).cdf(y, at[row]))
                return each(given, signal).mean(0)

            def quantile(share: jax.Array) -> jax.Array:
                return least_float(cdf, jnp.full_like(mean[0, 0], share), is_whole / 2)

            with jax.numpy_rank_promotion("allow"):
                return jax.vmap(quantile)(jnp.array(shares, mean.dtype))

        rows = jnp.arange(mean.shape[1])
        y = _mapped(stage(of_row, rows[0]), (rows,)).swapaxes(0, 1)
        y = jnp.where(jnp.isfinite(signal).all(0)[None], y, jnp.nan)
        return tuple(jnp.round(y) + 0 if is_whole else y)


@jax.jit
def _mapped(function: Staged, rows: Any) -> Any:
    return jax.lax.map(lambda row: function(*row), rows)


class _MixtureRow(NamedTuple):
    """One row of a `Mixture`, component by component."""

    given: Distribution
    mean: jax.Array
    spread: jax.Array

    def cdf(self, y: jax.Array) -> jax.Array:
        return mean_of_step(lambda z: self.given.cdf(y, self.mean + self.spread * z), y)


def _quantile(given: Distribution, mean: jax.Array, spread: jax.Array, share: Any) -> jax.Array:
    reading, is_whole = _MixtureRow(given, mean, spread), isinstance(given, Counts)
    cdf = stop_gradient(reading).cdf
    y = least_float(cdf, jnp.full_like(mean, share), resolution=0.5 if is_whole else 0)
    y = jnp.where(jnp.isfinite(stop_gradient(spread)), y, jnp.nan)
    return jnp.round(y) + 0 if is_whole else attach(quantile_tangent, y, reading)
