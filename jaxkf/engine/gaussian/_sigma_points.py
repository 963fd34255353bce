"""The recursions of the sigma-point filters, which take their points from the factors."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf.backend import Tensor, ops, pytree
from jaxkf.engine._equation import Equation, Step
from jaxkf.engine.gaussian._recursion import Linearization, Recursion
from jaxkf.engine.gaussian._winding import Winding
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief, Point, with_noise
from jaxkf.linalg._covariances import AnyCovariance, Noise


@pytree
class SigmaPoints(Recursion):
    rule: Any  # The method, whose `_transform` places the points.

    def compress(self, cov: AnyCovariance) -> AnyCovariance:
        return cov.triangularized()

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        states = equation.state_chart.geometry
        if equation.is_transition:
            winding = Winding.of_states(states, len(belief.mean))
            belief = Belief(belief.mean, self.compress(belief.cov))
        else:
            winding = Winding.of_readings(equation.chart.geometry, states)
        return self.rule._transform(equation.of_one_vector(), belief, (u, k), winding)


@pytree
class Augmented(SigmaPoints):
    """A recursion whose belief is over [x; h(x)], so the update is linear and draws no points."""

    may_use_matrix = False  # That belief is singular, or nearly.

    def start(self, step: Step, prior: Belief) -> Belief:
        def extend(x: jax.Array, u: Any, k: jax.Array) -> jax.Array:
            return jnp.concatenate([x, step.observation.function(x, u, k)])

        u, _ = step.observation.about(prior.point, step.u, step.k)
        value, slope, error = self._through(extend, step, len(prior.mean), prior, (u, step.k))
        cov = self.compress(covariance.add(covariance.transform(slope, prior.cov), error))
        return Belief(value, cov, anchor=prior.anchor)

    def observation(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        n = len(belief.mean) - self.extra_states
        return belief.mean[n:], ops.eye(len(belief.mean), belief.mean)[n:], step.observation.noise

    def transition(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        n, equation = len(belief.mean) - self.extra_states, step.transition
        f, h = equation.function, step.observation.function

        def advance(z: jax.Array, u: Any, k: jax.Array, next_u: Any, G: Any) -> jax.Array:
            x, w = z[:n], z[n:]
            if equation.additive:
                x = f(x, u, k) + (w if G is None else ops.matmul(G, w))
            else:
                x = f(x, u, k, w)
            return jnp.concatenate([x, h(x, next_u, k + 1)])

        joint = with_noise(belief.marginal(n), equation.noise)
        joint = Belief(joint.mean, self.compress(joint.cov))
        following = Point(None, getattr(step.u, "target", None))
        args = step.u, step.k, step.observation.about(following, step.next_u, None)[0], equation.G
        mean, slope, error = self._through(advance, step, n, joint, args)
        F = ops.concatenate([slope[:, :n], ops.zeros((len(mean), self.extra_states), mean)], 1)
        return mean, F, covariance.add(error, covariance.transform(slope[:, n:], equation.noise))

    def _through(self, fn: Any, step: Step, n: int, belief: Belief, args: Any) -> Linearization:
        """Linearise a function that returns n states, and then the outputs."""
        states, readings = step.transition.chart.geometry, step.observation.chart.geometry
        of_states = Winding.of_states(states, len(belief.mean))
        of_outputs = Winding.of_readings(readings, states, n)
        return self.rule._transform(fn, belief, args, of_states, of_outputs)
