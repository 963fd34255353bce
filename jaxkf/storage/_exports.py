"""Let `jax.export` store programs that take or return these pytrees.

The names are part of stored programs, so they must not change.
"""

import dataclasses
import functools
import json
from typing import Any

from jax import export

from jaxkf.backend import assign
from jaxkf.base._status import Status
from jaxkf.inference._ensemble_result import EnsembleResult
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._forecast import EnsembleForecast, Forecast
from jaxkf.inference._simulation import Simulation
from jaxkf.inference._smoothing import SmoothResult
from jaxkf.inference._state import FilterState
from jaxkf.inference.records._results import RecordResults
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._linear import LinearModel
from jaxkf.models._switching import SwitchingModel
from jaxkf.models._values import Diagonal, Diffuse, Gaussian, PerStep
from jaxkf.storage._pickles import PARTS_OF_A_STATE
from jaxkf.sweeping._sweep import Best

_ESTIMATES = EnsembleForecast, EnsembleResult, FilterResult, Forecast, SmoothResult
_OTHER_RESULTS = Best, FilterState, RecordResults, Simulation, Status
_MODELS = ContinuousModel, Diagonal, Diffuse, Gaussian, LinearModel, PerStep, SwitchingModel


def register_for_export() -> None:
    for kind in (*_ESTIMATES, *_OTHER_RESULTS, *_MODELS):
        export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxkf.{kind.__name__}",
            serialize_auxdata=lambda fields: json.dumps(fields).encode(),
            deserialize_auxdata=lambda text: _with_tuples(json.loads(text)),
            from_children=functools.partial(_rebuilt, kind),
        )
    for part in PARTS_OF_A_STATE:
        export.register_namedtuple_serialization(part, serialized_name=f"jaxkf.{part.__name__}")


def _rebuilt(kind: Any, fixed: tuple[tuple[str, Any], ...], children: list[Any]) -> Any:
    """Make a node of a stored program. Fields that the class has gained keep their defaults."""
    assign(node := object.__new__(kind), **dict(fixed))
    names = [x.name for x in dataclasses.fields(kind) if "static" not in x.metadata]
    assign(node, **dict(zip([x for x in names if x not in vars(node)], children, strict=False)))
    return node


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
