"""Whether a Runge–Kutta step is too long, judged by a second one that is cut differently.

The two must agree on where the mean goes, and on where they take the spread and the noise about it.
The spread is needed too, as a step that is unstable still leaves a mean at rest where it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import Tensor, ops, own_jit, pytree, static
from jaxkf.engine._chart import BetweenCharts, Chart
from jaxkf.engine._equation import Step
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Point
from jaxkf.linalg._plain import scrambled
from jaxkf.linalg._ud import UD
from jaxkf.models._checks import size_of

_SHARE_OF_STD = 0.2  # An error of this many standard deviations changes a variance by 4%.
_SHARE_OF_MOVE = 1e-3  # A smaller error is put down to the model, however certain the state.
_SHARE_IF_CERTAIN = 1e-2  # Of the largest move, for a state with no variance to judge it by.
_SHARE_ON_LANDING = 0.05
_REACH = 3  # How many standard deviations from the mean the spread is probed.
_NOISE_PROBES = 3


@pytree
class StepCheck:
    """A model's staged f, and the same f with its integrators cut the other way."""

    f: Any
    recut: Any
    chart: Chart
    skipped: Any  # A flag, or None. A search has no use for the verdict.
    noises: int = static()  # The size of w, if f takes it.

    @classmethod
    def of(cls, model: Any, recut: Any, chart: Chart, skipped: Any) -> "StepCheck":
        """Make it from two staged models."""
        noises = 0 if model.additive else size_of(model.Q, 0)
        return cls(model.f, recut.f, chart, None if skipped is False else skipped, noises)

    def fails(self, step: Step, start: Point, *variances: Tensor) -> jax.Array:
        """Judge the step from `start`, given the variances before it and after it.

        A simulated state has none, and is judged by the noise of this one step.
        """
        equation = step.with_process_noise_at(start).transition
        noise = None if equation.additive else _any_root(equation.noise)
        added = None
        if equation.additive and not variances:
            added = equation.with_added_noise().added_noise
            added = added if covariance.is_independent(added) else added.variances()
        given = stop_gradient((start, variances, added, noise, step.u, step.k))

        def check() -> jax.Array:
            return stop_gradient(self)._fails(*ops.dense(given))

        if self.skipped is None:  # With no branch, it shares the filter's own call of f.
            return check()
        return lax.cond(self.skipped, lambda: jnp.array(False), check)

    @own_jit
    def _fails(
        self, start: Point, variances: Any, added: Any, noise: Any, u: Any, k: Any
    ) -> jax.Array:
        chart, n = self.chart, self.chart.geometry.size
        start, known = Point(start.values[:n], start.anchor), np.ones(n, bool)
        calm = [jnp.zeros(self.noises, start.values.dtype)] if self.noises else []

        def outcomes(x: jax.Array, *w: jax.Array) -> tuple[Any, Point]:
            point = Point(x, start.anchor)
            end, other = (_image(f, point, u, k, *w) for f in (self.f, self.recut))
            return (chart.difference(end, start, known), chart.difference(other, end, known)), end

        along = functools.partial(_changes, outcomes, (start.values, *calm))
        before, reached = variances or (jnp.zeros_like(start.values), added)
        probes = self._probes(jnp.sqrt(before[:n]), noise)
        (move, error), (moves, errors), end = jax.vmap(along, out_axes=(None, 0, None))(*probes)
        reached = (moves[1:] ** 2).mean(0) if reached is None else reached[:n]
        allowed, is_certain = _SHARE_OF_STD * jnp.sqrt(reached), (reached == 0) | (not variances)
        rounding = (1e-6 + 100 * jnp.finfo(move.dtype).eps) * chart.magnitudes(end)
        certain_floor = _SHARE_IF_CERTAIN * abs(move).max()
        floor = jnp.where(is_certain, certain_floor, _SHARE_OF_MOVE * abs(move))
        excused = _SHARE_OF_MOVE * (abs(moves) + abs(probes[0])) + rounding[None]
        excess = jnp.maximum(abs(errors) - excused, 0)
        of_spread = excess[0] ** 2 + (0 if noise is None else (excess[1:] ** 2).mean(0))
        is_off = (abs(error) > allowed + floor + rounding) | (of_spread > allowed**2)
        if not chart.bounded:
            return is_off.any()
        # No step is short enough for the kink where a state lands on a bound, so allow it more.
        beyond = end.values + move / 2
        lands = chart.clipped(beyond) != beyond
        gap = abs(chart.clipped(end.values + error) - chart.clipped(end.values))
        return (is_off & ~(lands & (gap <= allowed + _SHARE_ON_LANDING * abs(move)))).any()

    def _probes(self, std: jax.Array, noise: Any) -> list[jax.Array]:
        """Make rows of changes in x and in w: the first moves only x, and the others only w."""
        count, columns = (1, 0) if noise is None else (1 + _NOISE_PROBES, noise.shape[-1])
        moves = jnp.pad(_REACH * scrambled(std)[None], [(0, count - 1), (0, 0)])
        signs = np.random.default_rng(0).choice([-1, 1], (count, columns)).astype(std.dtype)
        signs[0] = 0
        kicks = 0 * signs if noise is None else covariance.scaled(noise, signs)
        return [moves, *([jnp.asarray(kicks)] if self.noises else [])]


def _changes(function: Callable[..., Any], at: tuple[jax.Array, ...], *probes: jax.Array) -> Any:
    """Take a `jvp` with aux, or a difference if there is none, as a UKF's f need not have one."""
    try:
        return jax.jvp(function, at, probes, has_aux=True)
    except (TypeError, ValueError, NotImplementedError):
        values, aux = function(*at)
        nearby = (x + probe / _REACH for x, probe in zip(at, probes, strict=True))
        changes = jax.tree.map(lambda a, b: _REACH * (b - a), values, function(*nearby)[0])
        return values, changes, aux


def _image(f: Any, point: Point, *arguments: Any) -> Point:
    if isinstance(f, BetweenCharts):
        return f.image(point, *arguments)
    return Point(f(point.values, *arguments))


def _any_root(noise: covariance.Noise) -> Tensor:
    """Take the root that needs no factoring."""
    return noise.square_root() if isinstance(noise, UD) else covariance.root(noise)
