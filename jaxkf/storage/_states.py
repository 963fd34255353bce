"""A `FilterState` as arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.data._clock import Clock
from jaxkf.inference._memory import Memory
from jaxkf.inference._state import FilterState
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.linalg._ensemble import Ensemble
from jaxkf.linalg._markov import Chances
from jaxkf.methods._mixing import Modes
from jaxkf.models._geometry import Geometry
from jaxkf.storage._archive import Arrays
from jaxkf.storage._trees import outline, rebuilt

_OF_MODES = tuple(
    f"modes/{name}" for name in ("mean", "anchor", "basis", "weights", "chances", "log_scales")
)


def state_to_arrays(state: FilterState) -> tuple[dict[str, Any], Arrays]:
    if np.ndim(state.step):
        raise ValueError("the state is a batch. Pick each member with jax.tree.map, and save it.")
    belief, memory = state._belief, state._memory
    arrays = {f"mean/{i}": x for i, x in enumerate(jax.tree.leaves(state.mean))} | {
        "step": state.step,
        **_spread(belief, state._states),
        "updated": memory.updated,
        "untimed_steps": memory.untimed,
        "elapsed": memory.numbers[:2],
        "input": memory.numbers[2:],
        "input_count": memory.input_count,
    }
    if state._modes is not None:
        each, chances = state._modes[:2]
        parts = each.mean, each.anchor, each.cov.basis, each.cov.weights, *chances
        arrays |= {name: x for name, x in zip(_OF_MODES, parts, strict=True) if x is not None}
    if state._clock is not None:
        arrays |= {
            f"clock/{name}": getattr(state._clock, name) for name in ("digits", "kind", "unread")
        }
    return {"structure": outline(state.mean)}, {name: np.asarray(x) for name, x in arrays.items()}


def _spread(belief: Belief | Ensemble, states: int) -> dict[str, Any]:
    if isinstance(belief, Ensemble):
        return {"ensemble/anomalies": belief.anomalies, "ensemble/draws": belief.draws}
    finite = belief.collapsed()
    cov = finite.cov if belief.diffuse is None else ud.compress(finite.cov)
    arrays = {
        "further_mean": finite.mean[states:],
        "cov/basis": cov.basis,
        "cov/weights": cov.weights,
    }
    if belief.diffuse is not None and belief.is_infinite().any():
        arrays["cov/infinite"] = belief.diffuse.infinite(belief.cov)
    return arrays


def state_from_arrays(header: dict[str, Any], arrays: dict[str, Any], like: Any) -> FilterState:
    count = sum(name.startswith("mean/") for name in arrays)
    mean = rebuilt(header["structure"], [arrays[f"mean/{i}"] for i in range(count)], like)
    states = Geometry.vector(len(mean)) if header["structure"] == "leaf" else Geometry.of(mean)
    belief = _belief(arrays, states, mean)
    counts = np.array([arrays[x] for x in ("updated", "input_count", "untimed_steps")], np.int32)
    memory = Memory(counts, np.concatenate([arrays["elapsed"], arrays["input"]]))
    clock = None
    if "clock/kind" in arrays:
        clock = Clock(*(np.asarray(arrays[f"clock/{x}"]) for x in ("digits", "kind", "unread")))
    return FilterState(
        arrays["step"], belief, states.size, memory, clock, states.if_named, _modes(arrays)
    )


def _belief(arrays: dict[str, Any], states: Geometry, mean: Any) -> Belief | Ensemble:
    anomalies, further = arrays.get("ensemble/anomalies"), arrays.get("further_mean", ())
    rows = arrays["cov/basis"] if anomalies is None else anomalies.T
    if states.size + len(further) != len(rows):
        raise ValueError("the state holds a manifold of your own. Pass like=, the prior's mean.")
    values, anchor = jax.tree.map(jnp.asarray, states.pack("mean", mean, rows.dtype))
    if anomalies is not None:
        return Ensemble(values, anomalies, anchor, arrays["ensemble/draws"])
    diffuse = DiffusePart.of(arrays["cov/infinite"]) if "cov/infinite" in arrays else None
    cov = ud.UD(rows, arrays["cov/weights"], jnp.zeros((len(rows),) * 2, rows.dtype))
    return Belief(jnp.concatenate([values, further]), cov, diffuse, anchor)


def _modes(arrays: dict[str, Any]) -> Modes | None:
    mean, anchor, basis, weights, *chances = (arrays.get(name) for name in _OF_MODES)
    if mean is None:
        return None
    cov = ud.UD(basis, weights, jnp.zeros((*mean.shape, mean.shape[1]), mean.dtype))
    return Modes(Belief(mean, cov, anchor=anchor), Chances(*chances))  # type: ignore[arg-type]
