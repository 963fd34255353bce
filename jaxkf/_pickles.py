"""The modules that pickles of version 1 name, for classes that have moved since."""

import sys
import types

from jaxkf.inference._state import FilterState
from jaxkf.inference._steady_state import SteadyStateResult
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._ud import UD
from jaxkf.methods._ekf import EKF
from jaxkf.methods._gauss_hermite import GaussHermite
from jaxkf.methods._kf import KF
from jaxkf.methods._outliers import Gate, StudentT
from jaxkf.methods._parallel import ParallelKF
from jaxkf.methods._steady_state import SteadyState
from jaxkf.methods._ukf import CKF, UKF

_MOVED: dict[str, dict[str, type]] = {
    "inference._job": {"FilterState": FilterState},
    "inference._methods": {"KF": KF, "EKF": EKF},
    "inference._outliers": {"Gate": Gate, "StudentT": StudentT},
    "inference._parallel": {"ParallelKF": ParallelKF},
    "inference._steady": {"SteadyState": SteadyState, "SteadyStateResult": SteadyStateResult},
    "inference._system": {"Belief": Belief},
    "inference._unscented": {"UKF": UKF, "CKF": CKF, "GaussHermite": GaussHermite},
    "linalg._covariance": {"Factored": UD},
}


def register_old_modules() -> None:
    for name, classes in _MOVED.items():
        module = sys.modules[f"jaxkf.{name}"] = types.ModuleType(f"jaxkf.{name}")
        vars(module).update(classes)
