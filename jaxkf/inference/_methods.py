"""What a method is, and the two that linearise at the mean."""

import abc
from typing import Any, NamedTuple

import jax

from jaxkf._pytree import pytree
from jaxkf._status import Fault
from jaxkf.inference._system import Belief, Converter, Equation, System, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned, condition
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._lifting import lift
from jaxkf.models._data import Model
from jaxkf.models._linear import LinearModel


class Step(NamedTuple):
    """The system and its inputs at one step. `next_u` is there for methods that look ahead."""

    system: System
    u: Tensor
    k: Any
    next_u: Tensor = None


class Linearization(NamedTuple):
    """out ≈ value + slope (x − mean) + e, where e ~ N(0, error) is what the line leaves out."""

    value: Tensor
    slope: Tensor
    error: Factored | None = None


class Method(abc.ABC):
    """The time loop's view of a filter. A method usually says only how to linearise."""

    def _for(self, model: Model, dtype: Any) -> "Method":
        """Check that this method suits the model, and return the one to run."""
        return self

    def _faults(self, model: Model, dtype: Any) -> list[Fault]:
        """What `_for` could not check because it is traced."""
        return []

    def _bound(self, model: Model, system: System, convert: Converter) -> "Method":
        """The method, with whatever it computes once before the loop."""
        return self

    def _extra_states(self, model: Model) -> int:
        """How many components the method adds to the belief. Then `Step.next_u` is given."""
        return 0

    @abc.abstractmethod
    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        """With non-additive noise, `belief` is over the state and the noise together."""

    def _tidy(self, cov: Factored) -> Factored:
        """Bring a covariance to the square form that is carried to the next step."""
        return covariance.compress(cov)

    def _start(self, step: Step) -> Belief:
        prior = step.system.prior
        return Belief(prior.mean, self._tidy(prior.cov))

    def _expect(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        """The reading as y = value + H (x − mean) + noise."""
        equation = step.system.observation
        value, slope, error = self._linearize(equation, belief, step.u, step.k)
        if error is None:
            return value, slope, equation.noise
        if error.size == 1:
            return value, slope, equation.noise + covariance.matrix(error)[0]
        return value, slope, self._tidy(covariance.add(equation.noise, error))

    def _condition(
        self,
        step: Step,
        cov: Factored,
        slope: Tensor,
        noise: Noise,
        observed: Tensor,
        columns: Tensor,
    ) -> Conditioned:
        return condition(cov, slope, noise, observed, step.system.observation.exact, columns)

    def _predict(self, step: Step, belief: Belief) -> Belief:
        equation = step.system.transition
        if not equation.additive:
            belief = with_noise(belief, equation.noise)
        value, slope, error = self._linearize(equation, belief, step.u, step.k)
        cov = covariance.transform(slope, belief.cov)
        for noise in (error, equation.loaded_noise if equation.additive else None):
            cov = cov if noise is None else covariance.add(cov, noise)
        return Belief(wrap(value, equation.angles), self._tidy(cov))


def with_noise(belief: Belief, noise: Noise) -> Belief:
    """The belief over [x; w]."""
    cov = covariance.join(belief.cov, noise)
    padding = xp.zeros((cov.size - len(belief.mean),), belief.mean)
    return Belief(xp.concatenate([belief.mean, padding]), cov)


def as_function(equation: Equation) -> Any:
    """A nonlinear equation as a function of one vector: x, or [x; w] if w is not additive."""
    if equation.additive:
        return equation.function
    split = -covariance.factored(equation.noise).size
    return lambda z, u, k: equation.function(z[:split], u, k, z[split:])


@pytree
class KF(Method):
    """The Kalman filter: exact for a `LinearModel`, and its default.

        K = P Hᵀ (H P Hᵀ + R)⁻¹,    x ← x + K (y − ŷ),    P ← P − K H P

    P is carried as factors, and that subtraction is never made.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=1, prior=kf.Gaussian(0, 1))
        >>> kf.filter(model, [2.0], method=kf.KF()).mean.tolist()
        [[1.0]]
    """

    def _for(self, model: Model, dtype: Any) -> Method:
        if not isinstance(model, LinearModel):
            raise ValueError("method KF() needs a LinearModel. Use kf.EKF() or kf.UKF() here.")
        return self

    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        return Linearization(equation(belief.mean, u, k), equation.matrix)


@pytree
class EKF(Method):
    """The extended Kalman filter, and the default for a `NonlinearModel`.

    It is the KF with F = ∂f/∂x and H = ∂h/∂x, from `jax.jacfwd` at the current mean.

    Example:
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, u, p, k: x, h=lambda x, u, p, k: x**2, Q=0, R=4, prior=kf.Gaussian(1, 1)
        ... )
        >>> kf.filter(model, [3.0], method=kf.EKF()).mean.tolist()
        [[1.5]]
    """

    def _for(self, model: Model, dtype: Any) -> Method:
        return KF() if isinstance(model, LinearModel) else self

    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        function = as_function(equation)

        def twice(*args: Any) -> tuple[jax.Array, jax.Array]:
            value = function(*args)
            return value, value

        slope, value = lift(jax.jacfwd(twice, has_aux=True), belief.mean, u, k)
        return Linearization(value, slope)
