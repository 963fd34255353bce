"""An `AdaptState` as arrays."""

from typing import Any

import jax
import numpy as np

from jaxkf.backend import evolve
from jaxkf.fitting.online._learner import Learner
from jaxkf.fitting.online._results import Adaptation, AdaptState
from jaxkf.fitting.online._slopes import is_float
from jaxkf.inference._state import FilterState
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.storage._archive import Arrays, Header
from jaxkf.storage._fits import kept_of_space, space_from_arrays, space_to_arrays
from jaxkf.storage._states import kept_of_state, state_from_arrays, state_to_arrays


def adapted_to_arrays(state: AdaptState) -> tuple[Header, Arrays]:
    plain, (learner, slopes, rejections) = state._plain(), state._adaptation
    of_state, arrays = state_to_arrays(plain)
    header, of_space = space_to_arrays(state._space)
    # The slopes are those of the belief as it is held, which a state's own arrays simplify.
    own = _named("belief", plain._belief) | _named("learner", learner) | {"rejections": rejections}
    own |= dict(zip(_names_of_slopes(plain), slopes, strict=True))
    arrays |= of_space | {name: np.asarray(x) for name, x in own.items()}
    return header | {"state": of_state}, arrays


def adapted_from_arrays(header: Header, arrays: dict[str, Any], like: Any) -> AdaptState:
    params, mean = (like.params, like.mean) if isinstance(like, AdaptState) else (like, None)
    plain, loading = state_from_arrays(header["state"], arrays, mean), "belief/diffuse/loading"
    diffuse = DiffusePart.of(arrays[loading]) if loading in arrays else None
    belief = plain._belief._replace(diffuse=diffuse)
    belief = jax.tree.structure(belief).unflatten([arrays[x] for x in _named("belief", belief)])
    plain = evolve(plain, _belief=belief)
    learner = Learner(*(arrays[f"learner/{x}"] for x in Learner._fields))
    slopes = tuple(arrays[x] for x in _names_of_slopes(plain))
    adaptation = Adaptation(learner, slopes, arrays["rejections"])
    return AdaptState._of(plain, adaptation, space_from_arrays(header, arrays, params))


def kept_of_adapted(state: AdaptState) -> Any:
    """Pick all that must come back from a file, as a pytree of arrays."""
    learned = state._adaptation, kept_of_space(state._space)
    return kept_of_state(state._plain()), state._belief, learned


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    """Name each array by its path. So the names of these fields are in stored files."""
    found = jax.tree.leaves_with_path(tree)
    return {"/".join([prefix, *(key.name.lstrip("_") for key in path)]): x for path, x in found}


def _names_of_slopes(state: FilterState) -> list[str]:
    return [name for name, x in _named("slopes", state).items() if is_float(x)]
