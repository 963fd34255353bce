"""The extended Kalman filter."""

import dataclasses
from typing import Any

import jax

from jaxkf._inputs import checked_count
from jaxkf.backend import Tensor, lift, pytree, static
from jaxkf.linalg._belief import Belief
from jaxkf.methods._equation import Equation
from jaxkf.methods._kf import KF, Linear
from jaxkf.methods._method import Method
from jaxkf.methods._recursion import Linearization, Recursion
from jaxkf.models._kinds import Model
from jaxkf.models._linear import LinearModel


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

    def linearize(self, fn: Any, mean: jax.Array, cov: Any) -> tuple[jax.Array, jax.Array, None]:
        """The value (m,) and the Jacobian (m, n) at the mean."""
        return KF().linearize(fn, mean, cov)

    def _recursion(self, model: Model, dtype: Any) -> Recursion:
        if isinstance(model, LinearModel):
            return Linear(outliers=self.outliers)
        iterations = checked_count("iterations", self.iterations)
        return Extended(outliers=self.outliers, iterations=iterations)


@pytree
class Extended(Recursion):
    """`EKF.linearize` reads nothing of a user's, so it need not be traced on every call."""

    shifts_mean = False

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        function = equation.of_one_vector()

        def at(mean: jax.Array, u: Any, k: Any) -> Any:
            return EKF().linearize(lambda x: function(x, u, k), mean, None)

        return Linearization(*lift(at, belief.mean, u, k))
