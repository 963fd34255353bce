"""The moments of f(x) or h(x), for a filter that carries its covariance as a matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxkf.backend import matmul, ops
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._ldl import ldl
from jaxkf.methods._chart import Charts
from jaxkf.methods._density import Density
from jaxkf.methods._ekf import Extended
from jaxkf.methods._equation import Equation
from jaxkf.methods._kf import Linear
from jaxkf.methods._noise import StateNoise
from jaxkf.methods._recursion import Recursion
from jaxkf.methods._sigma_points import SigmaPoints
from jaxkf.methods._ukf import UKF
from jaxkf.models._kinds import Model


class Moments(NamedTuple):
    """Of an equation's output, before any additive noise."""

    mean: jax.Array
    cov: jax.Array
    cross: jax.Array  # (outputs, states): its covariance with x.
    sizes: jax.Array  # The size of the terms in each variance, which sets its rounding error.


def has_moments(recursion: Recursion, model: Model, charts: Charts) -> bool:
    """Whether `moments` gives what this recursion would."""
    if recursion.outliers is not None or recursion.iterations > 1:
        return False
    if not (charts.states.is_free and charts.readings.is_free) or isinstance(
        model.R, (StateNoise, Density)
    ):
        return False
    if type(recursion) is SigmaPoints:
        plain: Any = model
        has_angles = plain.state_angles or plain.observation_angles
        return isinstance(recursion.rule, UKF) and plain.additive and not has_angles
    return type(recursion) in (Linear, Extended)


def moments(
    recursion: Recursion, equation: Equation, mean: jax.Array, cov: jax.Array, u: Any, k: Any
) -> Moments:
    """For x ~ N(mean, cov)."""
    if isinstance(recursion, SigmaPoints):
        return _unscented(recursion.rule, equation, mean, cov, u, k)
    n = len(mean)
    if not equation.additive:
        cov = block_diag(cov, ud.matrix(equation.noise))
        mean = jnp.pad(mean, (0, len(cov) - n))
    value, slope, _ = recursion.linearize(equation, Belief(mean, None), u, k)  # type: ignore[arg-type]
    cross = matmul(slope, cov)
    sizes = (slope * slope * ops.diagonal(cov)[None, :]).sum(1)
    return Moments(value, matmul(slope, cross.T), cross[:, :n], sizes)


def _unscented(
    rule: Any, equation: Equation, mean: jax.Array, cov: jax.Array, u: Any, k: Any
) -> Moments:
    """The sums of `_quadrature.unscented`, on the columns of the Cholesky factor."""
    n, (lower, pivots, _) = len(mean), ldl(cov)
    spread = rule.alpha**2 * (n + rule.kappa)
    root = lower.T * jnp.sqrt(pivots)[:, None]
    offsets = jnp.sqrt(spread) * root
    centre = equation.function(mean, u, k)
    values = jax.vmap(lambda offset: equation.function(mean + offset, u, k) - centre)
    ahead, behind = values(offsets), values(-offsets)
    rises, bends = (ahead - behind) / (2 * jnp.sqrt(spread)), (ahead + behind) / (2 * spread)
    shift = bends.sum(0)
    weight = rule.beta + rule.alpha**2 * rule.kappa / n
    columns = jnp.concatenate([rises, jnp.sqrt(spread) * (bends - shift[None] / n)])
    out = matmul(columns.T, columns) + weight * ops.outer(shift, shift)

    # Differences carry the rounding of the points and the values, which a small spread magnifies.
    variances = ops.diagonal(out)
    sizes = variances * (abs(mean) / jnp.sqrt(pivots)).max() + abs(centre) * jnp.sqrt(variances)
    sizes = variances + sizes / jnp.minimum(spread, 1)
    return Moments(
        centre + shift, out, matmul(rises.T, root), jnp.where(weight < 0, jnp.inf, sizes)
    )
