"""What a loss looks like around a point: its curvature, and its values far along each axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._doubling import symmetrized
from jaxkf.tuning._space import decades

Loss = Callable[[jax.Array], jax.Array]


class Problem(NamedTuple):
    """A loss over unconstrained coordinates, which is constant outside `low` and `high`."""

    loss: Loss
    low: jax.Array
    high: jax.Array
    tolerance: jax.Array  # The decrease that is not worth having, in multiples of `unit`.
    absolute: bool  # Whether the loss is a log-density, whose differences have a meaning.

    @property
    def has_ends(self) -> jax.Array:
        return jnp.isfinite(self.low)

    def unit(self, value: jax.Array) -> jax.Array:
        """The size of a change in the loss that matters."""
        return jnp.ones_like(value) if self.absolute else jnp.abs(value)

    def negligible(self, value: jax.Array) -> jax.Array:
        info = jnp.finfo(value.dtype)
        return (
            jnp.maximum(self.tolerance * self.unit(value), 16 * info.eps * jnp.abs(value))
            + info.tiny
        )


class Curvature(NamedTuple):
    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


def curvature(loss: Loss, z: jax.Array) -> Curvature:
    """One column at a time, so that memory is that of a gradient."""

    def column(direction: jax.Array) -> tuple[jax.Array, ...]:
        (value, gradient), (_, change) = jax.jvp(jax.value_and_grad(loss), (z,), (direction,))
        return value, gradient, change

    values, gradients, hessian = lax.map(column, jnp.eye(len(z), dtype=z.dtype))
    return Curvature(values[0], gradients[0], symmetrized(hessian))


def newton_basis(problem: Problem, local: Curvature) -> jax.Array:
    """T such that −T Tᵀ g is a safe Newton step.

    Negative curvature counts as positive. Along an axis that flattens out towards a bound,
    |g| is added to the curvature, which keeps the step there within a factor of e.
    """
    hessian = jnp.where(jnp.isfinite(local.hessian), local.hessian, 0)
    damping = jnp.where(
        problem.has_ends, jnp.abs(local.gradient) + problem.negligible(local.value), 0
    )
    diagonal = jnp.abs(jnp.diagonal(hessian)) + damping
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    positive = xp.matmul(vectors * jnp.abs(values)[None, :], vectors.T)
    values, vectors = jnp.linalg.eigh(
        positive + jnp.diag(jnp.where(diagonal > 0, damping * scale**2, 1))
    )
    floor = jnp.finfo(scale.dtype).eps ** 0.6
    return scale[:, None] * vectors * lax.rsqrt(jnp.maximum(values, floor))[None, :]


def expected_gain(problem: Problem, z: jax.Array, local: Curvature, basis: jax.Array) -> jax.Array:
    """How much a Newton step would lower the loss, or 0 if the step is lost in rounding."""
    slope = xp.matmul(local.gradient, basis)
    resolution = jnp.where(problem.has_ends, 1, jnp.abs(z)) * jnp.finfo(z.dtype).eps ** 0.75
    return jnp.where(
        jnp.all(jnp.abs(xp.matmul(basis, slope)) <= resolution), 0, (slope**2).sum() / 2
    )


class Survey(NamedTuple):
    """What the loss does, decade by decade, along each axis that the data hold only loosely."""

    best_z: jax.Array
    best_value: jax.Array
    on_bound: jax.Array  # The loss is no worse at one end of the axis.
    no_effect: jax.Array  # The loss is the same all along it.
    runaway: jax.Array  # The loss is still falling steeply at the end.

    @classmethod
    def blank(cls, z: jax.Array, value: jax.Array) -> "Survey":
        nowhere = jnp.zeros(len(z), bool)
        return cls(z, value, nowhere, nowhere, jnp.zeros((), bool))


def survey(problem: Problem, z: jax.Array, local: Curvature, wanted: jax.Array) -> Survey:
    """Look along those axes, if `wanted`. No derivative can tell a plateau from a minimum."""
    value, unit = local.value, problem.unit(local.value)
    ends = (z <= problem.low) | (z >= problem.high)
    loose = wanted & problem.has_ends & (ends | ~(jnp.diagonal(local.hessian) > unit))
    order = jnp.argsort(~loose)
    fractions = jnp.linspace(0, 1, 2 * decades(z.dtype) + 1, dtype=z.dtype)
    slack = 10 * problem.negligible(value)

    def look(count: jax.Array, found: Survey) -> Survey:
        i = order[count]
        places = problem.low[i] + fractions * (problem.high[i] - problem.low[i])
        points = jnp.where((jnp.arange(len(z)) == i)[None, :], places[:, None], z[None, :])
        values = lax.map(problem.loss, points)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        best, harmless = jnp.argmin(values), values <= value + slack
        better = values[best] < found.best_value
        inward = jnp.where(z[i] <= problem.low[i], values[1], values[-2])
        flat = jnp.all(harmless | jnp.isinf(values)) & harmless[0] & harmless[-1]
        return Survey(
            jnp.where(better, points[best], found.best_z),
            jnp.where(better, values[best], found.best_value),
            found.on_bound.at[i].set((harmless[0] | harmless[-1]) & ~flat),
            found.no_effect.at[i].set(flat),
            found.runaway | (ends[i] & jnp.isfinite(inward) & (inward > value + 0.1 * unit)),
        )

    return lax.fori_loop(0, loose.sum(), look, Survey.blank(z, value))
