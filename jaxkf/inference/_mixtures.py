"""The distribution of a future reading that is not Gaussian: a mixture over its signal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpy.polynomial.hermite_e import hermegauss

from jaxkf.backend import matmul
from jaxkf.methods._density import at_row
from jaxkf.models._distributions import Counts, Distribution

_REACH, _POINTS = 12, 1201  # The signal's grid, in its standard deviations.


class Mixture(NamedTuple):
    """y | θ follows the distribution, and θ ~ N(mean, cov), with a row for each step."""

    distribution: Distribution
    mean: jax.Array
    cov: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean of y, and its covariance."""

        def of_row(given: Distribution, mean: jax.Array, cov: jax.Array) -> Any:
            nodes, weights = (jnp.asarray(x, mean.dtype) for x in hermegauss(40))
            weights /= weights.sum()
            spread = jnp.sqrt(jnp.diagonal(cov))
            means, variances = jax.vmap(lambda z: given.moments(mean + spread * z))(nodes)
            total = matmul(weights, means)

            def with_signal(loading: jax.Array) -> jax.Array:
                """The mean of all of y at each node of one signal."""
                left = jnp.sqrt(jnp.maximum(spread**2 - loading**2, 0))

                def at_node(a: jax.Array) -> jax.Array:
                    each = jax.vmap(lambda b: given.moments(mean + loading * a + left * b)[0])
                    return matmul(weights, each(nodes))

                return jax.vmap(at_node)(nodes)

            inner = jax.vmap(with_signal)(cov / jnp.where(spread > 0, spread, 1)[:, None])
            own = (means - total[None]).T * weights[None]
            between = jax.vmap(matmul)(own, inner - total[None, None])
            return total, (between + between.T) / 2 + jnp.diag(matmul(weights, variances))

        return self._each_row(of_row)

    def quantiles(self, *shares: float) -> tuple[jax.Array, ...]:
        """For each share, the least y with at least that chance of no larger a reading."""

        def of_row(given: Distribution, mean: jax.Array, cov: jax.Array) -> jax.Array:
            nodes = jnp.linspace(-_REACH, _REACH, _POINTS, dtype=mean.dtype)
            weights, spread = jax.nn.softmax(-(nodes**2) / 2), jnp.sqrt(jnp.diagonal(cov))

            def cdf(y: jax.Array) -> jax.Array:
                return matmul(weights, jax.vmap(lambda z: given.cdf(y, mean + spread * z))(nodes))

            centre = jnp.nan_to_num(given.moments(mean)[0])
            ends = jax.vmap(lambda p: _inverse(cdf, p, centre))(jnp.array(shares, mean.dtype))
            return jnp.round(ends) + 0 if isinstance(given, Counts) else ends

        return tuple(self._each_row(of_row).swapaxes(0, 1))

    def _each_row(self, function: Any) -> Any:
        def call(row: Any) -> Any:
            return function(at_row(self.distribution, row[0], self.mean.dtype), *row[1:])

        with jax.numpy_rank_promotion("allow"):
            return lax.map(call, (jnp.arange(len(self.mean)), self.mean, self.cov))


def _inverse(cdf: Any, share: jax.Array, centre: jax.Array) -> jax.Array:
    """By bisection, within a bracket that is widened until it holds."""
    info = jnp.finfo(centre.dtype)

    def misses(reach: jax.Array) -> jax.Array:
        outside = (cdf(centre - reach) >= share) | (cdf(centre + reach) < share)
        return outside & (reach < info.max**0.9)

    def widened(carry: Any) -> Any:
        reach = jnp.where(carry[1], 16 * carry[0], carry[0])
        return reach, misses(reach)

    def halved(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        is_high = cdf(middle) >= share
        return jnp.where(is_high, ends[0], middle), jnp.where(is_high, middle, ends[1])

    start = jnp.where(centre == 0, 1, abs(centre)) / 16, jnp.ones(len(centre), bool)
    reach = lax.while_loop(lambda carry: carry[1].any(), widened, start)[0]
    high = lax.fori_loop(0, info.nmant + 4, halved, (centre - reach, centre + reach))[1]
    return jnp.where(jnp.isnan(cdf(high)), jnp.nan, high)
