"""The Kalman recursion, into which every method is turned before it runs."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxkf.backend import Tensor, lift, ops, pytree, static
from jaxkf.base._status import Fault
from jaxkf.engine._equation import Equation, Step
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief, Point, with_noise
from jaxkf.linalg._conditioning import Conditioned, Sensor, condition
from jaxkf.linalg._covariances import AnyCovariance, Noise
from jaxkf.models._kinds import Model


class Linearization(NamedTuple):
    """out ≈ value + slope (x − mean) + e, where e ~ N(0, noise)."""

    value: Tensor
    slope: Tensor
    noise: Noise | None = None


@pytree
class Recursion(abc.ABC):
    """What the loop runs. Most filters differ only in `linearize`."""

    _: dataclasses.KW_ONLY
    outliers: Any = None
    faults: list[Fault] = dataclasses.field(default_factory=list)  # Of settings that are traced.
    iterations: int = static(1)  # How often an update linearises h.
    newton_steps: int = static(0)  # The most that a search for the joint mode may take.
    extra_states: int = static(0)  # That it appends to the belief. `Step.next_u` is then given.
    may_unroll: bool = static(True)
    needs_factors: bool = static(False)  # A covariance matrix would plainly refuse this run.
    is_plain_kf = False  # Only that can carry a diffuse part, or settle.
    holds_covariance = False  # It has one of its own, which never changes.
    may_use_matrix = True  # It can carry a `CovarianceMatrix`.
    shifts_mean = True  # Its predicted mean may differ from f at the last one.

    @abc.abstractmethod
    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        """Linearise f or h alone. With noise that is not additive, `belief` is over [x; w]."""

    def observation(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        """Return ŷ, H and R, such that  y ≈ ŷ + H (x − mean) + v.  R includes the error of that."""
        expected, H, error = self.linearize(step.observation, belief, step.u, step.k)
        R = step.observation.noise
        if error is None:
            return expected, H, R
        if len(expected) == 1:
            return expected, H, R + covariance.matrix(error)[0]
        return expected, H, self.compress(covariance.add(covariance.like(belief.cov, R), error))

    def transition(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        """Return x̂, F and Q, such that  x[k+1] ≈ x̂ + F (x − mean) + w.  Q includes its error."""
        equation, n = step.transition, len(belief.mean)
        if equation.additive:
            mean, F, error = self.linearize(equation, belief, step.u, step.k)
            Q = equation.added_noise
        else:
            joint = with_noise(belief, equation.noise)
            mean, slope, error = self.linearize(equation, joint, step.u, step.k)
            F, Q = slope[:, :n], covariance.transform(slope[:, n:], equation.noise)
        Q = covariance.like(belief.cov, Q)
        return mean, F, Q if error is None else covariance.add(error, Q)

    def linearized_h(self, step: Step, belief: Belief) -> tuple[Point, Tensor, Noise]:
        """Return `observation`, in coordinates about the anchor of h at the mean."""
        u, anchor = step.observation.about(belief.point, step.u, step.k)
        expected, H, R = self.observation(step._replace(u=u), belief)
        return Point(expected, anchor), H, R

    def linearized_f(self, step: Step, belief: Belief) -> tuple[Point, Tensor, Noise]:
        """Return `transition` with Q at the mean, in coordinates about the anchor of f there."""
        step = step.with_process_noise_at(belief.point)
        u, anchor = step.transition.about(belief.point, step.u, step.k)
        mean, F, Q = self.transition(step._replace(u=u), belief)
        return Point(mean, anchor), F, Q

    def predict(self, step: Step, belief: Belief) -> Belief:
        """Predict one step on:  x ← f(x),    P ← F P Fᵀ + Q"""
        (mean, anchor), F, Q = self.linearized_f(step, belief)
        cov = covariance.add(covariance.transform(F, belief.cov), Q)
        diffuse = belief.diffuse and belief.diffuse.moved(F)
        chart = step.transition.chart
        moved = chart.confined(Belief(mean, cov, diffuse, anchor))
        if self.shifts_mean or chart.bounded or len(mean) > chart.geometry.size:
            moved, _ = chart.reset(moved)
        return moved._replace(cov=self.compress(moved.cov))

    def condition(self, belief: Belief, sensor: Sensor, innovations: Tensor) -> Conditioned:
        """Return P − K S Kᵀ, and K times each column of `innovations`."""
        return condition(belief.cov, sensor, innovations)

    def compress(self, cov: AnyCovariance) -> AnyCovariance:
        """Return the covariance in the form that is carried to the next step."""
        return cov.compressed()

    def start(self, step: Step, prior: Belief) -> Belief:
        """Return the belief before the first reading, given a prior that is compressed."""
        return prior

    def bound_to(self, model: Model, observation: Equation, layout: ops.Layout) -> "Recursion":
        """Return the recursion with whatever it computes or checks once, before the loop."""
        return self


@pytree
class Linear(Recursion):
    """The KF's recursion, on the model's F and H. All built-in methods run it on linear models."""

    is_plain_kf = True

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        return Linearization(equation(belief.mean, u, k), equation.matrix)


@pytree
class Extended(Recursion):
    """The EKF's recursion. It reads nothing of a user's, so need not be traced on every call."""

    shifts_mean = False

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        function = equation.of_one_vector()

        def at(mean: jax.Array, u: Any, k: Any) -> Any:
            return by_jacobian(lambda x: function(x, u, k), mean)

        return Linearization(*lift(at, belief.mean, u, k))


def by_jacobian(
    function: Callable[[jax.Array], jax.Array], mean: jax.Array
) -> tuple[jax.Array, jax.Array, None]:
    """Return the value and the Jacobian at the mean, and no error covariance."""
    slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(mean)
    return value, slope, None
