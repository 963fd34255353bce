"""The Kalman filter."""

import dataclasses
from typing import Any

import jax

from jaxkf.backend import Tensor, pytree
from jaxkf.linalg._belief import Belief
from jaxkf.methods._equation import Equation
from jaxkf.methods._method import Method
from jaxkf.methods._recursion import Linearization, Recursion
from jaxkf.models._kinds import Model
from jaxkf.models._linear import LinearModel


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

    def linearize(self, fn: Any, mean: jax.Array, cov: Any) -> tuple[jax.Array, jax.Array, None]:
        """The value (m,) and the Jacobian (m, n) at the mean, which are exact for a linear `fn`."""
        slope, value = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(mean)
        return value, slope, None

    def _recursion(self, model: Model, dtype: Any) -> Recursion:
        require_linear(self, model)
        return Linear(outliers=self.outliers)


@pytree
class Linear(Recursion):
    """It reads F and H from the model. Every built-in method runs this on a linear model."""

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        return Linearization(equation(belief.mean, u, k), equation.matrix)


def require_linear(method: Method, model: Model) -> None:
    if not isinstance(model, LinearModel):
        raise ValueError(
            f"method {type(method).__name__}() needs a LinearModel. Use kf.EKF() or kf.UKF() here."
        )
