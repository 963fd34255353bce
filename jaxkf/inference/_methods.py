"""What a method is, and the two that linearise at the mean."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax

from jaxkf._inputs import checked_count
from jaxkf._pytree import pytree, static
from jaxkf.inference._system import Belief, Converter, Equation, System, with_noise, wrap
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned, Reading, condition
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

    outliers: Any = None
    _iterations = 1  # How often the update linearises h.

    @abc.abstractmethod
    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        """With non-additive noise, `belief` is over the state and the noise together."""

    def _for(self, model: Model, dtype: Any) -> "Method":
        """Check that this method suits the model, and return the one to run."""
        return KF(outliers=self.outliers) if isinstance(model, LinearModel) else self

    def _bound(self, model: Model, system: System, convert: Converter) -> "Method":
        """The method, with whatever it computes or checks once before the loop."""
        return self

    @property
    def _may_unroll(self) -> bool:
        return self.outliers is None

    def _extra_states(self, model: Model) -> int:
        """How many components the method adds to the belief. Then `Step.next_u` is given."""
        return 0

    def _tidy(self, cov: Factored) -> Factored:
        """Bring a covariance to the square form that is carried to the next step."""
        return covariance.compress(cov)

    def _start(self, step: Step) -> Belief:
        return step.system.prior._replace(cov=self._tidy(step.system.prior.cov))

    def _all_predictions(self, system: System, rows: Any, start: Belief) -> Belief | None:
        """The belief before every reading, for a method that needs no loop to find them."""
        return None

    def _expect(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        """The reading, as value + slope (x − mean) + noise."""
        equation = step.system.observation
        value, slope, error = self._linearize(equation, belief, step.u, step.k)
        if error is None:
            return value, slope, equation.noise
        if error.size == 1:
            return value, slope, equation.noise + covariance.matrix(error)[0]
        return value, slope, self._tidy(covariance.add(equation.noise, error))

    def _condition(self, belief: Belief, reading: Reading, columns: Tensor) -> Conditioned:
        return condition(belief.cov, reading, columns)

    def _advance(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        """The next state, as value + slope (x − mean) + noise."""
        equation, size = step.system.transition, len(belief.mean)
        point = belief if equation.additive else with_noise(belief, equation.noise)
        value, slope, error = self._linearize(equation, point, step.u, step.k)
        noise = (
            equation.loaded_noise
            if equation.additive
            else covariance.transform(slope[:, size:], equation.noise)
        )
        return value, slope[:, :size], noise if error is None else covariance.add(error, noise)

    def _predict(self, step: Step, belief: Belief) -> Belief:
        value, slope, noise = self._advance(step, belief)
        cov = self._tidy(covariance.add(covariance.transform(slope, belief.cov), noise))
        diffuse = belief.diffuse and belief.diffuse.moved(slope)
        return Belief(wrap(value, step.system.transition.angles), cov, diffuse)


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

    Args:
        outliers: A `Gate` or a `StudentT`. By default every reading is taken at its word.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=1, prior=kf.Gaussian(0, 1))
        >>> kf.filter(model, [2.0], method=kf.KF()).mean.tolist()
        [[1.0]]
    """

    outliers: Any = dataclasses.field(default=None, kw_only=True)

    def _for(self, model: Model, dtype: Any) -> Method:
        if not isinstance(model, LinearModel):
            raise ValueError(
                f"method {type(self).__name__}() needs a LinearModel. Use kf.EKF() or kf.UKF() "
                "here."
            )
        return self

    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        return Linearization(equation(belief.mean, u, k), equation.matrix)


@pytree
class EKF(Method):
    """The extended Kalman filter, and the default for a `NonlinearModel`.

    It is the KF with F = ∂f/∂x and H = ∂h/∂x, from `jax.jacfwd` at the current mean.

    Args:
        iterations: With more than 1, each update linearises h again about its own result: the
            Gauss–Newton steps of the iterated EKF. The reading still counts once.
        outliers: As for `KF`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, u, p, k: x, h=lambda x, u, p, k: x**2, Q=0, R=4, prior=kf.Gaussian(1, 1)
        ... )
        >>> kf.filter(model, [3.0], method=kf.EKF()).mean.tolist()
        [[1.5]]
    """

    iterations: int = static(1)
    outliers: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def _iterations(self) -> int:  # type: ignore[override]
        return checked_count("iterations", self.iterations)

    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        function = as_function(equation)

        def twice(*args: Any) -> tuple[jax.Array, jax.Array]:
            value = function(*args)
            return value, value

        slope, value = lift(jax.jacfwd(twice, has_aux=True), belief.mean, u, k)
        return Linearization(value, slope)
