"""A model's two equations as a filter reads them: tensors of one layout, with factored noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.backend import Tensor, assign, evolve, lift, ops, pytree, static
from jaxkf.base._status import Cause, Fault
from jaxkf.engine._chart import Anchored, BetweenCharts, Chart, Charts
from jaxkf.engine._density import Density
from jaxkf.engine._noise import StateNoise, factored_noise, may_be_singular
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Point
from jaxkf.linalg._covariances import Noise
from jaxkf.linalg._ud import UD
from jaxkf.models._kinds import Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import PerStep


@pytree
class Equation:
    """One of a model's two equations: out = function(x, u, k) + G · noise.

    A linear one has no `function`: out = matrix x + input_matrix u + offset + G · noise.
    """

    noise: Noise
    chart: Chart  # Of the output,
    state_chart: Chart  # and of x.
    G: Tensor = None
    added_noise: Noise = None  # The covariance of G · noise.
    matrix: Tensor = None
    input_matrix: Tensor = None
    offset: Tensor = None
    function: Any = None
    between: BetweenCharts | None = None  # The model's own function, if that takes anchors.
    state_noise: StateNoise | None = None  # It gives `noise` at each step.
    density: Density | None = None  # It stands in place of `noise`, which is then 0.
    may_be_exact: bool = static(False)  # The noise is singular, or traced.
    is_transition: bool = static(False)
    additive: bool = static(True)

    def __call__(self, x: Tensor, u: Tensor, k: Any, *w: Tensor) -> Tensor:
        """Return the output without additive noise."""
        if self.function is not None:
            return lift(self.function, x, u, k, *w)
        out = ops.matmul(self.matrix, x)
        if self.input_matrix is not None:
            out = out + ops.matmul(self.input_matrix, u)
        return out if self.offset is None else out + self.offset

    def about(self, point: Point, u: Tensor, k: Any) -> tuple[Any, Tensor]:
        """Return what to pass for u when x is near `point`, and the anchor of the output then."""
        if self.between is None:
            return u, None
        target = self.between.anchor_at(point, u, k) if self.chart.is_curved else None
        return Anchored(u, point.anchor, target), target

    def with_noise_at(self, point: Point, u: Tensor, k: Any) -> "Equation":
        """Fix any noise that is a function of the state. A later call then changes nothing."""
        if self.state_noise is None:
            return self
        noise = self.state_noise.at(self.state_chart.argument(point), u, k)
        return evolve(self, noise=noise, state_noise=None)

    def has_bad_noise_at(self, point: Point, u: Tensor, k: Any) -> jax.Array | bool:
        """Tell whether a function gives no covariance at a point that is itself finite."""
        if self.state_noise is None:
            return False
        noise = self.with_noise_at(point, u, k).noise
        variances = noise if covariance.is_independent(noise) else noise.weights
        return ops.dense(ops.isfinite(point.values.sum(0)) & ~ops.isfinite(variances.sum(0)))

    @property
    def noise_size(self) -> int:
        return self.state_noise.shape[0] if self.state_noise else covariance.size_of(self.noise)

    def of_one_vector(self) -> Callable[..., jax.Array]:
        """Return `function` on (z, u, k), where z is x, or [x; w] if w is not additive."""
        if self.additive:
            return self.function
        function, split = self.function, -covariance.factored(self.noise).size
        return lambda z, u, k: function(z[:split], u, k, z[split:])

    def given_noise(self, x: Tensor, u: Tensor, k: Any, noise: Tensor) -> Tensor:
        if not self.additive:
            return self(x, u, k, noise)
        return self(x, u, k) + (noise if self.G is None else ops.matmul(self.G, noise))

    def output(self, x: Point, u: Tensor, k: Any, noise: Tensor) -> Point:
        """Apply `given_noise` to a point, and return a point."""
        u, anchor = self.about(x, u, k)
        return self.chart.settled(self.given_noise(x.values, u, k, noise), anchor)

    @property
    def exact(self) -> Tensor | None:
        """Which components may hold no noise of their own. None if it is known that none do."""
        if not self.may_be_exact:
            return None
        if isinstance(self.noise, UD):
            return ops.stack([(self.noise.weights == 0).any()] * self.noise.size)
        return self.noise == 0

    def with_added_noise(self) -> "Equation":
        """Return the same equation, with `added_noise` filled in if the noise is known."""
        if self.added_noise is not None or self.state_noise is not None:
            return self
        if self.G is None:
            return evolve(self, added_noise=self.noise)
        return evolve(self, added_noise=covariance.transform(self.G, self.noise))


class Step(NamedTuple):
    """The equations and the data at one step. `next_u` is there for methods that look ahead."""

    transition: Equation
    observation: Equation
    y: Tensor
    observed: Tensor  # Which components of y are not missing.
    u: Tensor
    k: Any
    next_u: Tensor
    y_anchor: Tensor = None

    def with_noise_at(self, point: Point) -> "Step":
        return self._replace(observation=self.observation.with_noise_at(point, self.u, self.k))

    def with_process_noise_at(self, point: Point) -> "Step":
        if self.transition.state_noise is None:
            return self
        transition = self.transition.with_noise_at(point, self.u, self.k)
        return self._replace(transition=transition.with_added_noise())


def equations_of(
    model: Model, given: Model, charts: Charts, layout: ops.Layout
) -> tuple[Equation, Equation, list[Fault]]:
    """Build the transition and the observation. Entries that vary in time are still `PerStep`.

    `model` is the one that was `given`, decorrelated.
    """

    def entry(value: Any) -> Any:
        if isinstance(value, PerStep):
            return evolve(value, values=layout.tensor(value.values, varying=True))
        return layout.tensor(value)

    def linear(equation: Equation, *entries: Any) -> Equation:
        matrix, input_matrix, offset = map(entry, entries)
        return evolve(equation, matrix=matrix, input_matrix=input_matrix, offset=offset)

    is_function = isinstance(model.Q, StateNoise)
    Q, faults = (None, []) if is_function else factored_noise(model.Q, layout, Cause.BAD_Q)
    transition = Equation(Q, charts.states, charts.states, entry(model.G), is_transition=True)
    if is_function:
        transition = evolve(transition, state_noise=model.Q)
    may_be_exact = may_be_singular(model.R)
    observation = Equation(None, charts.readings, charts.states, may_be_exact=may_be_exact)
    if isinstance(model.R, StateNoise):
        observation = evolve(observation, state_noise=model.R)
    elif isinstance(model.R, Density):
        silent = layout.tensor(np.zeros(model.R.shape[0]))
        observation = evolve(observation, noise=silent, density=model.R)
    else:
        R, bad_R = factored_noise(model.R, layout, Cause.BAD_R)
        observation, faults = evolve(observation, noise=R), faults + bad_R
    if isinstance(model, LinearModel):
        transition = linear(transition, model.F, model.B, model.state_offset)
        observation = linear(observation, model.H, model.D, model.observation_offset)
    else:
        f, h = (x if isinstance(x, BetweenCharts) else None for x in (given.f, given.h))  # type: ignore[union-attr]
        assign(transition, function=model.f, between=f, additive=model.additive)
        assign(observation, function=model.h, between=h)
    return transition, observation, faults
