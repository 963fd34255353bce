"""Kalman filtering in JAX: filter, sweep and fit.

The public interface is what this module exports, with `series`, `systems`, `ud` and `plot` in it.
"""

import importlib as _importlib
from typing import Any as _Any

from jaxkf import series, systems, ud
from jaxkf.base._settings import configure_cpu, covariance_form
from jaxkf.base._status import PrecisionWarning, Status, StatusWarning
from jaxkf.base._tables import LabelWarning
from jaxkf.control._closed_loop import (
    ClosedLoopRun,
    closed_loop_matrix,
    lqg_cost,
    simulate_closed_loop,
)
from jaxkf.control._design import Controller, Regulator, dlqr, lqg, lqr
from jaxkf.control._solvers import (
    solve_care,
    solve_continuous_lyapunov,
    solve_dare,
    solve_discrete_lyapunov,
)
from jaxkf.data._streams import intervals, merge_streams
from jaxkf.diagnostics._backtest import Backtest, backtest
from jaxkf.diagnostics._consistency import Consistency, Whiteness, nees, nis, whiteness
from jaxkf.diagnostics._observability import RankTest, controllability, observability
from jaxkf.engine.ensemble._localization import Localization
from jaxkf.engine.gaussian._outliers import Gate, StudentT
from jaxkf.fitting._fit import fit, score
from jaxkf.fitting._profile import Profile, profile
from jaxkf.fitting._result import Fit, FitStatus, History
from jaxkf.fitting.objectives._errors import (
    NEESConsistency,
    NISConsistency,
    PredictionError,
    TruthError,
)
from jaxkf.fitting.objectives._objective import Likelihood
from jaxkf.fitting.online._adapt import adapt, adapt_step
from jaxkf.fitting.online._results import AdaptResult, AdaptState
from jaxkf.fitting.params._constraints import Bounded, Covariance, Positive
from jaxkf.fitting.params._probabilities import Probabilities
from jaxkf.fitting.params._stable import Invertible, Stable, Stationary
from jaxkf.fitting.params._varying import PerRecord, Pooled
from jaxkf.fitting.posterior._averaging import posterior_forecast, posterior_smooth
from jaxkf.fitting.posterior._posterior import posterior
from jaxkf.fitting.posterior._result import Posterior, PosteriorStatus
from jaxkf.inference._ensemble_result import EnsembleResult
from jaxkf.inference._filtering import FilterResult, filter, log_likelihood
from jaxkf.inference._forecast import EnsembleForecast, Forecast, forecast
from jaxkf.inference._kalman_bucy import KalmanBucyResult, kalman_bucy
from jaxkf.inference._online import initial_state, predict, update
from jaxkf.inference._simulation import Simulation, simulate
from jaxkf.inference._smoothing import SmoothResult, sample_paths, smooth
from jaxkf.inference._state import FilterState
from jaxkf.inference._steady_state import SteadyStateResult, steady_state
from jaxkf.inference.records._models import RecordModels
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._ekf import EKF
from jaxkf.methods._enkf import EnKF
from jaxkf.methods._gauss_hermite import GaussHermite
from jaxkf.methods._kf import KF
from jaxkf.methods._laplace import Laplace
from jaxkf.methods._method import Method
from jaxkf.methods._parallel import ParallelKF
from jaxkf.methods._steady_state import SteadyState
from jaxkf.methods._ukf import CKF, UKF
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._delays import with_delays
from jaxkf.models._discretize import discretize
from jaxkf.models._distributions import (
    Binomial,
    Distribution,
    LogDensity,
    NegativeBinomial,
    Poisson,
    StudentTNoise,
)
from jaxkf.models._integration import rk4
from jaxkf.models._linear import LinearModel
from jaxkf.models._manifolds import boxminus, boxplus, register_manifold
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._stationary import stationary_prior
from jaxkf.models._switching import SwitchingModel
from jaxkf.models._values import Diagonal, Diffuse, Gaussian, PerStep
from jaxkf.storage import _exports, _pickles
from jaxkf.storage._files import load, save
from jaxkf.sweeping._grid import Grid, grid
from jaxkf.sweeping._sweep import Best, sweep

__all__ = [
    "CKF",
    "EKF",
    "KF",
    "UKF",
    "AdaptResult",
    "AdaptState",
    "Backtest",
    "Best",
    "Binomial",
    "Bounded",
    "ClosedLoopRun",
    "Consistency",
    "ContinuousModel",
    "Controller",
    "Covariance",
    "Diagonal",
    "Diffuse",
    "Distribution",
    "EnKF",
    "EnsembleForecast",
    "EnsembleResult",
    "FilterResult",
    "FilterState",
    "Fit",
    "FitStatus",
    "Forecast",
    "Gate",
    "GaussHermite",
    "Gaussian",
    "Grid",
    "History",
    "Invertible",
    "KalmanBucyResult",
    "LabelWarning",
    "Laplace",
    "Likelihood",
    "LinearModel",
    "Localization",
    "LogDensity",
    "Method",
    "NEESConsistency",
    "NISConsistency",
    "NegativeBinomial",
    "NonlinearModel",
    "ODEModel",
    "ParallelKF",
    "PerRecord",
    "PerStep",
    "Poisson",
    "Pooled",
    "Positive",
    "Posterior",
    "PosteriorStatus",
    "PrecisionWarning",
    "PredictionError",
    "Probabilities",
    "Profile",
    "RankTest",
    "RecordModels",
    "RecordResults",
    "Regulator",
    "Sequences",
    "Simulation",
    "SmoothResult",
    "Stable",
    "Stationary",
    "Status",
    "StatusWarning",
    "SteadyState",
    "SteadyStateResult",
    "StudentT",
    "StudentTNoise",
    "SwitchingModel",
    "TruthError",
    "Whiteness",
    "adapt",
    "adapt_step",
    "backtest",
    "boxminus",
    "boxplus",
    "closed_loop_matrix",
    "configure_cpu",
    "controllability",
    "covariance_form",
    "discretize",
    "dlqr",
    "filter",
    "fit",
    "forecast",
    "grid",
    "initial_state",
    "intervals",
    "kalman_bucy",
    "load",
    "log_likelihood",
    "lqg",
    "lqg_cost",
    "lqr",
    "merge_streams",
    "nees",
    "nis",
    "observability",
    "posterior",
    "posterior_forecast",
    "posterior_smooth",
    "predict",
    "profile",
    "register_manifold",
    "rk4",
    "sample_paths",
    "save",
    "score",
    "series",
    "simulate",
    "simulate_closed_loop",
    "smooth",
    "solve_care",
    "solve_continuous_lyapunov",
    "solve_dare",
    "solve_discrete_lyapunov",
    "stationary_prior",
    "steady_state",
    "sweep",
    "systems",
    "ud",
    "update",
    "whiteness",
    "with_delays",
]

_pickles.register_names(_importlib.import_module(__name__), series, systems)
_exports.register_for_export()


def __getattr__(name: str) -> _Any:
    if name == "plot":  # Loaded on first use, as matplotlib is optional.
        return _importlib.import_module("jaxkf.plot")
    raise AttributeError(f"module 'jaxkf' has no attribute {name!r}")
