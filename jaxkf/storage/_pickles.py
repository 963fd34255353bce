"""The names under which pickles find classes and functions, today's and those of earlier releases.

What is public goes by its public name, and a private part by its name in this module. So a file can
move and no pickle notices.
"""

import sys
import types
from typing import Any

from jaxkf.data._clock import Clock
from jaxkf.data._labels import Labels
from jaxkf.engine.ensemble._localization import Neighbours
from jaxkf.engine.ensemble._members import Ensemble
from jaxkf.engine.laplace._forecast import Mixture, MixtureOfDraws
from jaxkf.engine.switching._modes import Chances, Modes
from jaxkf.fitting.online._learner import Learner
from jaxkf.fitting.online._results import Adaptation
from jaxkf.fitting.params._constraints import Free
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._estimates import Population
from jaxkf.fitting.population._models import RecordBuilder
from jaxkf.inference._memory import Memory
from jaxkf.inference._state import FilterState
from jaxkf.inference.calls._continuation import PerStepDigest
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.linalg._least_squares import Information, Solution
from jaxkf.linalg._ud import UD
from jaxkf.models._delays import LateOutput, _Line
from jaxkf.models._geometry import Geometry, Part
from jaxkf.models._integration import RungeKutta, SampledODE, SampledOutput, _confined
from jaxkf.models._order import Reordering
from jaxkf.series._terms import ReadingTerm
from jaxkf.special._mixtures import NormalMixture
from jaxkf.storage._json import Unsaved
from jaxkf.storage._migrations import restore_state
from jaxkf.systems._orientation import _R, _f, _h

PARTS_OF_A_STATE = (
    *(Belief, Chances, Clock, DiffusePart, Ensemble, Information, Memory, Modes, Solution, UD),
)
_PARTS_OF_RESULTS = PerStepDigest, Labels, Mixture, MixtureOfDraws, NormalMixture, Unsaved
_PARTS_OF_FITS = Adaptation, Free, Learner, ParameterSpace, Population, RecordBuilder
_PARTS_OF_MODELS = Geometry, LateOutput, _Line, Neighbours, Part, Reordering, ReadingTerm
_FUNCTIONS_OF_MODELS = RungeKutta, SampledODE, SampledOutput, _confined, _f, _h, _R
_OTHER_PARTS = *_PARTS_OF_RESULTS, *_PARTS_OF_FITS, *_PARTS_OF_MODELS, *_FUNCTIONS_OF_MODELS
_RENAMED: dict[str, type] = {"Factored": UD, "Space": ParameterSpace, "Term": ReadingTerm}

# The modules that the pickles of versions 1 and 2 may name, by package.
_OLD_MODULES = {
    "": "_orientation _setup _status _tables tuning",
    "control.": "_closed_loop _design _solvers",
    "data.": "_clock _labels _streams",
    "diagnostics.": "_backtest _consistency _observability",
    "inference.": """_ensemble_result _filtering _forecast _job _kalman_bucy _memory _methods
        _mixtures _online _outliers _parallel _simulation _smoothing _state _steady _steady_state
        _system _unscented""",
    "linalg.": "_belief _covariance _diffuse _ensemble _least_squares _markov _ud",
    "methods.": """_ekf _enkf _gauss_hermite _kf _laplace _localization _method _mixing _outliers
        _parallel _steady_state _ukf""",
    "models.": """_continuous _delays _discretize _distributions _geometry _integration _linear
        _manifolds _nonlinear _ode _stationary _streams _switching _values""",
    "series.": "_autoregressive _decomposition _structural _template _terms",
    "storage.": "_files",
    "tuning.": """_constraints _error_objectives _fit _grid _objectives _probabilities _profile
        _result _sequences _space _stable _sweep""",
}


def register_names(*public: types.ModuleType) -> None:
    """Give the exports of the `public` modules and all parts their names, and answer old ones."""
    parts: tuple[Any, ...] = *PARTS_OF_A_STATE, *_OTHER_PARTS
    homes = dict.fromkeys(parts, __name__)
    for module in public:
        exports = (getattr(module, name) for name in module.__all__)
        homes |= {x: module.__name__ for x in exports if callable(x)}
    for value, home in homes.items():
        for x in (value, *_own_methods(value)):
            x.__module__ = home
    FilterState.__setstate__ = restore_state  # type: ignore[attr-defined]
    known = {x.__name__: x for x in reversed(homes)} | _RENAMED

    def by_name(name: str) -> Any:
        if name not in known:
            raise AttributeError(name)
        return known[name]

    for package, names in _OLD_MODULES.items():
        for name in (f"jaxkf.{package}{x}" for x in names.split()):
            vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = by_name


def _own_methods(value: Any) -> list[Any]:
    members = (getattr(x, "__func__", x) for x in vars(value).values())
    functions = (x for x in members if isinstance(x, types.FunctionType))
    return [x for x in functions if x.__qualname__.startswith(f"{value.__name__}.")]
