"""The continuous-time nonlinear model."""

# mypy: disable-error-code="assignment"
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from jaxkf.backend import assign, check_signature, private, pytree, static, transient
from jaxkf.base._inputs import checked_count
from jaxkf.base._types import Given, Keys, PyTree, Scalar
from jaxkf.models import _checks as checks
from jaxkf.models._distributions import Distribution
from jaxkf.models._nonlinear import store_nonlinear
from jaxkf.models._values import CovarianceEntry, Gaussian, MatrixEntry, ModelFunction, PerStep


@pytree
class ODEModel:
    """A nonlinear system in continuous time. Run it with `times=`, or `discretize` it.

        x′   = ode(x, u + e, params, t) + G w,      w white, of spectral density Q_density
        y[k] = h(x(t[k]), u[k], params, k) + v,     v ~ N(0, R)

    Each interval is cut into `substeps`. One of length s gets noise of covariance s·Q_density at
    its middle, between two Runge–Kutta steps, so the noise is right to second order in s.

    Args:
        ode: Returns shape (n,), or a rate for each named part: for a `Rotation`, the body's angular
            velocity. t is the time since y[0], whatever the stamps' origin.
        h: As for `NonlinearModel`, like R, `prior`, `params`, the angles and `state_bounds`.
        Q_density: Shape (q, q), or a function Q_density(x, u, params, t) that returns it, which is
            called along the path of each substep. It may be None if there is `input_noise`.
        G: Shape (n, q), or None for the identity.
        substeps: Enough to resolve the longest interval. If they are too few, a run's status
            says so.
        input_noise: (p, p), the covariance of e, which is held with each sample of u. If u has
            names, give it by name, for those inputs that have an error.

    Example:
        >>> decay = kf.ODEModel(
        ...     ode=lambda x, u, p, t: -x**3, h=lambda x, u, p, k: x,
        ...     Q_density=0.1, R=1, prior=kf.Gaussian(1, 1)
        ... )
        >>> kf.filter(decay, [1.0, 0.9, 0.7], times=[0, 0.1, 0.5]).mean.shape
        (3, 1)
    """

    ode: ModelFunction
    h: ModelFunction
    Q_density: Given[Annotated[CovarianceEntry | ModelFunction | None, "q q"]]
    R: Given[Annotated[CovarianceEntry | Distribution | ModelFunction, "m m"]]
    prior: Gaussian
    params: PyTree = None
    G: Given[Annotated[MatrixEntry | None, "n q"]] = None
    substeps: int = static(1)
    state_angles: Given[Keys] = static(())
    observation_angles: Given[Keys] = static(())
    input_noise: Given[Annotated[CovarianceEntry | None, "p p"]] = None
    state_bounds: Given[Mapping[Any, Sequence[Scalar | None]] | None] = None
    _readings: Any = private()
    _inputs: Any = private()  # The `Geometry` of an `input_noise` that has names.
    _by_name: Any = transient()  # The fields that were given by name, and now hold positions.
    _written_states: Any = private()

    def __post_init__(self) -> None:
        checks.require_prior(self.prior)
        store_nonlinear(self, "Q_density", self.G is None, Q_density=2, G=2, input_noise=2)
        check_signature("ode", self.ode, "x", "u", "params", "t")
        if callable(self.Q_density):
            check_signature("Q_density", self.Q_density, "x", "u", "params", "t")
        assign(self, substeps=checked_count("substeps", self.substeps))
        self._check()

    def _check(self) -> None:
        if any(isinstance(x, PerStep) for x in (self.Q_density, self.G, self.input_noise)):
            raise ValueError(
                "Q_density, G and input_noise must be constant. For uneven sampling, pass times=."
            )
        states = checks.check_prior(self.prior)
        if self.input_noise is not None:
            inputs = checks.size_of(self.input_noise, 0)
            checks.check_covariance("input_noise", self.input_noise, inputs, "as a covariance")
        if self.Q_density is not None or self.input_noise is None:
            checks.check_process_noise(self.Q_density, self.G, states, "Q_density")
        elif self.G is not None:
            raise ValueError("G is given without Q_density. Give the density of w, or drop G.")
