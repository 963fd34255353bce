"""The unscented Kalman filter, and the other sigma-point methods."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import as_floats, cast, checked_count
from jaxkf._pytree import pytree, static
from jaxkf._status import Cause
from jaxkf._tracing import is_concrete
from jaxkf.inference._methods import KF, Linearization, Method, Step, as_function
from jaxkf.inference._sigma_points import Angles, by_rule, unscented
from jaxkf.inference._system import Belief, Converter, Equation, System, with_noise
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._unrolled import Unrolled, is_unrolled
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model
from jaxkf.models._linear import LinearModel

# The centre weight, about −1/α², may magnify rounding to at most this share of a value.
_MAX_MAGNIFIED_ROUNDOFF = 1e-3
_MAX_POINTS = 100_000


class _SigmaPointMethod(Method):
    @abc.abstractmethod
    def _transform(
        self, function: Any, belief: Belief, args: Any, *angles: Angles
    ) -> Linearization:
        """Linearise function(x, *args) over a triangularized belief."""

    def _tidy(self, cov: Factored) -> Factored:
        return covariance.triangularize(cov)

    def _linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        winding = equation.state_angles
        if equation.is_transition:
            winding = tuple(range(len(belief.mean)))
            belief = Belief(belief.mean, self._tidy(belief.cov))
        return self._transform(
            as_function(equation), belief, (u, k), Angles(equation.angles, winding)
        )


@pytree
class UKF(_SigmaPointMethod):
    """The unscented Kalman filter. It needs no derivative of f or h.

    Moments come from the 2n + 1 points  mean  and  mean ± α √(n + κ) Sⱼ, where S is the lower
    Cholesky factor of P. Each outer point weighs 1 / (2 α² (n + κ)). In covariances, the centre
    weighs 1 − α² + β more than in means. Non-additive noise joins the state in the transform.

    Args:
        alpha: The spread of the points. One too small for the dtype is refused.
        beta: 2 suits a Gaussian. With β + α² κ / n ≥ 0, covariances cannot turn indefinite.
        kappa: n + κ must be positive.
        augmented: Send one set of points for [x; w] through f and on through h, in place of
            drawing new points for h.
        outliers: As for `KF`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, u, p, k: x**2, h=lambda x, u, p, k: x, Q=0, R=1, prior=kf.Gaussian(0, 1)
        ... )
        >>> run = kf.filter(model, [jnp.nan, jnp.nan], method=kf.UKF())
        >>> run.mean[1].item(), run.cov[1].item()  # The moments of a squared standard normal.
        (1.0, 2.0)
    """

    alpha: Any = 1.0
    beta: Any = 2.0
    kappa: Any = 0.0
    augmented: bool = static(False)
    outliers: Any = dataclasses.field(default=None, kw_only=True)

    def _for(self, model: Model, dtype: Any) -> Method:
        values = {
            name: as_floats(name, getattr(self, name), dtype) for name in ("alpha", "beta", "kappa")
        }
        for name, value in values.items():
            if value.shape or (is_concrete(value) and not np.isfinite(value)):
                raise ValueError(
                    f"{name} must be one finite number, but is {value}. Use kf.sweep for many."
                )
        if isinstance(model, LinearModel):
            return KF(outliers=self.outliers)  # The transform is exact there.
        kind = _AugmentedUKF if self.augmented else UKF
        method = kind(
            **{name: cast(x, dtype) for name, x in values.items()}, outliers=self.outliers
        )
        if is_concrete((method.alpha, method.kappa)) and not method._resolves(model, dtype):
            states = len(model.prior.mean)
            raise ValueError(
                f"alpha={self.alpha} with kappa={self.kappa} puts the sigma points of {states} "
                f"states too close for {np.dtype(dtype)}: alpha² (n + kappa) / n must be at least "
                f"{np.finfo(dtype).eps / _MAX_MAGNIFIED_ROUNDOFF:.1e}. Raise alpha (1 is safe), "
                "keep n + kappa positive, or use float64."
            )
        return method

    def _resolves(self, model: Model, dtype: Any) -> Any:
        spread = self.alpha**2 * (1 + self.kappa / len(model.prior.mean))
        return spread >= np.finfo(dtype).eps / _MAX_MAGNIFIED_ROUNDOFF

    def _bound(self, model: Model, system: System, convert: Converter) -> Method:
        if not is_concrete((self.alpha, self.kappa)):
            convert.faults.append((Cause.BAD_SPREAD, ~self._resolves(model, convert.dtype)))
        return self

    def _transform(
        self, function: Any, belief: Belief, args: Any, *angles: Angles
    ) -> Linearization:
        split: Any = Unrolled.of if is_unrolled(belief.mean) else jnp.asarray
        parameters = [split(x) for x in (self.alpha, self.beta, self.kappa)]
        return unscented(function, belief, args, parameters, angles)


@pytree
class CKF(UKF):
    """The cubature filter: the 2n points  mean ± √n Sⱼ,  of equal weight. It is `UKF(1, 0, 0)`.

    Args:
        outliers: As for `KF`.

    Example:
        >>> kf.filter(kf.systems.growth(), [1.0, 2.0], method=kf.CKF()).mean.shape
        (2, 1)
    """

    alpha: Any = dataclasses.field(default=1.0, init=False, repr=False)
    beta: Any = dataclasses.field(default=0.0, init=False, repr=False)
    kappa: Any = dataclasses.field(default=0.0, init=False, repr=False)


@pytree
class GaussHermite(_SigmaPointMethod):
    """The Gauss–Hermite filter, on a grid of orderⁿ points along the Cholesky axes of P.

    Its means are exact for polynomials of degree up to 2·order − 1 in each state. The cost
    grows exponentially with n, and more than 100,000 points are refused.

    Args:
        order: Points per axis, 2 or more.
        outliers: As for `KF`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, u, p, k: x**3, h=lambda x, u, p, k: x, Q=0, R=1, prior=kf.Gaussian(0, 1)
        ... )
        >>> round(kf.filter(model, [jnp.nan] * 2, method=kf.GaussHermite(4)).cov[1].item(), 9)
        15.0
    """

    order: int = static(3)
    outliers: Any = dataclasses.field(default=None, kw_only=True)
    _may_unroll = False

    def _for(self, model: Model, dtype: Any) -> Method:
        if checked_count("order", self.order) < 2:
            raise ValueError("order must be 2 or more: a single point has no spread.")
        return Method._for(self, model, dtype)

    def _transform(
        self, function: Any, belief: Belief, args: Any, *angles: Angles
    ) -> Linearization:
        size = len(belief.mean)
        if self.order**size > _MAX_POINTS:
            raise ValueError(
                f"GaussHermite(order={self.order}) on {size} states and noise inputs needs "
                f"{self.order}^{size} points, over the limit of {_MAX_POINTS}. Use kf.CKF() or "
                "kf.UKF()."
            )
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.order)
        picks = np.indices((self.order,) * size).reshape(size, -1).T
        return by_rule(
            function, belief, args, nodes[picks], (weights / weights.sum())[picks].prod(1), angles
        )


@pytree
class _AugmentedUKF(UKF):
    """Its belief is over [x; h(x)], so the update is linear and draws no points."""

    def _extra_states(self, model: Model) -> int:
        return size_of(model.R, 0)

    def _start(self, step: Step) -> Belief:
        h = step.system.observation.function

        def extend(x: jax.Array, u: Any, k: jax.Array) -> jax.Array:
            return jnp.concatenate([x, h(x, u, k)])

        prior = Belief(step.system.prior.mean, self._tidy(step.system.prior.cov))
        value, slope, error = self._through(extend, step, prior, (step.u, step.k))
        return Belief(
            value, self._tidy(covariance.add(covariance.transform(slope, prior.cov), error))
        )

    def _expect(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        states = len(step.system.prior.mean)
        slope = xp.eye(len(belief.mean), belief.mean)[states:]
        return belief.mean[states:], slope, step.system.observation.noise

    def _advance(self, step: Step, belief: Belief) -> tuple[Tensor, Tensor, Noise]:
        states, transition = len(step.system.prior.mean), step.system.transition
        f, h = transition.function, step.system.observation.function

        def advance(z: jax.Array, u: Any, k: jax.Array, next_u: Any, loading: Any) -> jax.Array:
            x, w = z[:states], z[states:]
            if transition.additive:
                x = f(x, u, k) + (w if loading is None else xp.matmul(loading, w))
            else:
                x = f(x, u, k, w)
            return jnp.concatenate([x, h(x, next_u, k + 1)])

        point = with_noise(belief.marginal(states), transition.noise)
        args = step.u, step.k, step.next_u, transition.loading
        value, slope, error = self._through(
            advance, step, Belief(point.mean, self._tidy(point.cov)), args
        )
        unused = xp.zeros((len(value), len(value) - states), value)
        noise = covariance.add(error, covariance.transform(slope[:, states:], transition.noise))
        return value, xp.concatenate([slope[:, :states], unused], 1), noise

    def _through(self, function: Any, step: Step, belief: Belief, args: Any) -> Linearization:
        states, observation = len(step.system.prior.mean), step.system.observation
        state_angles = Angles(observation.state_angles, tuple(range(len(belief.mean))))
        output_angles = Angles(
            tuple(states + i for i in observation.angles), observation.state_angles
        )
        return self._transform(function, belief, args, state_angles, output_angles)
