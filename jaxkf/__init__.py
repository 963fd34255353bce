"""Kalman filtering in JAX: filter, sweep and fit."""

from jaxkf._status import Status, StatusWarning
from jaxkf.inference._filtering import FilterResult, filter, log_likelihood
from jaxkf.inference._methods import EKF, KF
from jaxkf.inference._simulation import Simulation, simulate
from jaxkf.inference._unscented import UKF
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._values import Diagonal, Gaussian, PerStep
