"""What follows from the smoothed states: the readings, and the noises that were in them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf.backend import compiled, evolve, matmul
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import Row
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.gaussian._recursion import Extended, by_jacobian
from jaxkf.linalg._belief import Point
from jaxkf.linalg._plain import product, symmetrized


@compiled
def disturbances(
    arguments: Arguments, mean: jax.Array, cov: jax.Array, lag_cov: jax.Array
) -> dict[str, Any]:
    """Return a `SmoothResult`'s further fields, with f and h linearised at the smoothed mean."""
    plain = arguments._replace(model=evolve(arguments.model, cross_cov=None), recursion=Extended())
    estimator = GaussianFilter.of(plain, may_unroll=False)
    states, readings = estimator.geometries

    def of_reading(row: Row, x: jax.Array, P: jax.Array) -> tuple[jax.Array, ...]:
        step = estimator.step(row)
        signal, H, _ = by_jacobian(lambda x: step.observation(x, row.u, row.k), x)
        chart = step.observation.chart
        noise = chart.difference(Point(step.y), Point(signal), step.observed)
        known = step.observed & (step.observation.density is None)
        return chart.wrap(signal), symmetrized(product(H, P, H.T)), jnp.where(known, noise, jnp.nan)

    def of_step(
        row: Row, x: jax.Array, P: jax.Array, later: jax.Array, P_later: jax.Array, C: jax.Array
    ) -> tuple[jax.Array, ...]:
        equation = estimator.step(row).transition
        calm = [] if equation.additive else [jnp.zeros(equation.noise_size, x.dtype)]
        moved, F, _ = by_jacobian(lambda x: equation(x, row.u, row.k, *calm), x)
        spread = P_later + product(F, P, F.T) - 2 * matmul(C, F.T)
        return equation.chart.wrap(later - moved), symmetrized(spread)

    signal, signal_cov, noise = jax.vmap(of_reading)(estimator.rows, mean, cov)
    rows = jax.tree.map(lambda x: x[:-1], estimator.rows)
    push, push_cov = jax.vmap(of_step)(rows, mean[:-1], cov[:-1], mean[1:], cov[1:], lag_cov)
    return {
        "output_mean": readings.unpack(signal),
        "output_cov": signal_cov,
        "observation_disturbance": readings.split(noise),
        "state_disturbance": states.split(push),
        "state_disturbance_cov": push_cov,
    }
