"""The continuous-time nonlinear model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkf._calling import check_signature
from jaxkf._inputs import checked_count
from jaxkf._pytree import assign, pytree, static
from jaxkf.models import _checks as checks
from jaxkf.models._values import Gaussian, PerStep, store


@pytree
class ODEModel:
    """A nonlinear system in continuous time. `discretize` turns it into a `NonlinearModel`.

        x′   = ode(x, u, params, t) + G w,          w white, of spectral density Q_density
        y[k] = h(x(t[k]), u[k], params, k) + v,     v ~ N(0, R)

    Each interval is cut into `substeps`. One of length s gets noise of covariance s·Q_density at
    its middle, between two Runge–Kutta steps, so the noise is right to second order in s.

    Args:
        ode: Returns shape (n,). Time starts at 0 at y[0].
        h: As for `NonlinearModel`, like R, `prior`, `params` and the angles.
        Q_density: Shape (q, q).
        G: Shape (n, q), or None for the identity.
        substeps: Raise it until the longest interval is resolved.

    Example:
        >>> decay = kf.ODEModel(
        ...     ode=lambda x, u, p, t: -x**3, h=lambda x, u, p, k: x,
        ...     Q_density=0.1, R=1, prior=kf.Gaussian(1, 1)
        ... )
        >>> kf.filter(kf.discretize(decay, kf.intervals([0, 0.1, 0.5])), [1.0, 0.9, 0.7]).mean.shape
        (3, 1)
    """

    ode: Callable[..., Any]
    h: Callable[..., Any]
    Q_density: Any
    R: Any
    prior: Gaussian
    params: Any = None
    G: Any = None
    substeps: int = static(1)
    state_angles: Any = static(())
    observation_angles: Any = static(())

    def __post_init__(self) -> None:
        checks.require_prior(self.prior)
        store(self, prior=0, Q_density=2, R=2, G=2)
        check_signature("ode", self.ode, "x", "u", "params", "t")
        angles = {
            name: tuple(np.atleast_1d(getattr(self, name)).tolist())
            for name in ("state_angles", "observation_angles")
        }
        assign(self, substeps=checked_count("substeps", self.substeps), **angles)
        self._check()

    def _check(self) -> None:
        if any(isinstance(x, PerStep) for x in (self.Q_density, self.G)):
            raise ValueError(
                "Q_density and G must be constant. For uneven sampling, give discretize one dt "
                "per step."
            )
        checks.check_process_noise(
            self.Q_density, self.G, checks.check_prior(self.prior), "Q_density"
        )
