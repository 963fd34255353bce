"""The Laplace approximation, and the iterated smoother."""

import dataclasses
from typing import Any

import jax

from jaxkf._inputs import checked_count
from jaxkf.backend import evolve, pytree, static
from jaxkf.methods._density import Density
from jaxkf.methods._ekf import EKF
from jaxkf.methods._kf import KF
from jaxkf.methods._method import Method
from jaxkf.methods._recursion import Recursion
from jaxkf.models._kinds import Model
from jaxkf.models._linear import LinearModel


@pytree
class Laplace(Method):
    """The most probable path, and a Gaussian about it. It is the default if R is a distribution.

        log p(y) ≈ log p(y, x̂) − log det(−∇² log p(y, x̂) / 2π) / 2

    `smooth` gives the joint mode x̂, and covariances from that Hessian. `log_likelihood` and `fit`
    use the approximation above, with exact derivatives. Newton's method finds the mode, in time
    linear in T. So on a nonlinear model this is an iterated smoother. `filter`, `forecast` and the
    online steps make one pass, in which each update goes to the mode of its own reading.

    Args:
        max_steps: The most Newton steps. A run that needs more fails.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=0.1, R=kf.Poisson(), prior=kf.Gaussian(0, 1))
        >>> kf.smooth(model, [1, 1], method=kf.Laplace()).mean.round(6).tolist()
        [[0.0], [0.0]]
    """

    max_steps: int = static(200)
    outliers: dataclasses.InitVar[Any] = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self, outliers: Any) -> None:
        if outliers is not None:
            raise ValueError("Laplace() takes no outliers. Use R=kf.StudentTNoise(dof, scale).")

    def linearize(self, fn: Any, mean: jax.Array, cov: Any) -> tuple[jax.Array, jax.Array, None]:
        """The value (m,) and the Jacobian (m, n) at the mean, as in the EKF."""
        return KF().linearize(fn, mean, cov)

    def _recursion(self, model: Model, dtype: Any) -> Recursion:
        steps = checked_count("max_steps", self.max_steps)
        recursion = EKF()._recursion(model, dtype)
        is_exact = isinstance(model, LinearModel) and not isinstance(model.R, Density)
        return recursion if is_exact else evolve(recursion, newton_steps=steps)
