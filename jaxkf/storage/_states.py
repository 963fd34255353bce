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
from jaxkf.models._geometry import Geometry
from jaxkf.storage._archive import Arrays
from jaxkf.storage._trees import outline, rebuilt


def state_to_arrays(state: FilterState) -> tuple[dict[str, Any], Arrays]:
    if np.ndim(state.step):
        raise ValueError("the state is a batch. Pick each member with jax.tree.map, and save it.")
    belief, memory = state._belief, state._memory
    finite = belief.collapsed()
    cov = finite.cov if belief.diffuse is None else ud.compress(finite.cov)
    arrays = {f"mean/{i}": x for i, x in enumerate(jax.tree.leaves(state.mean))} | {
        "step": state.step,
        "further_mean": finite.mean[state._states :],
        "cov/basis": cov.basis,
        "cov/weights": cov.weights,
        "updated": memory.updated,
        "untimed_steps": memory.untimed,
        "elapsed": memory.numbers[:2],
        "input": memory.numbers[2:],
        "input_count": memory.input_count,
    }
    if belief.diffuse is not None and belief.is_infinite().any():
        arrays["cov/infinite"] = belief.diffuse.infinite(belief.cov)
    if state._clock is not None:
        arrays |= {
            f"clock/{name}": getattr(state._clock, name) for name in ("digits", "kind", "unread")
        }
    return {"structure": outline(state.mean)}, {name: np.asarray(x) for name, x in arrays.items()}


def state_from_arrays(header: dict[str, Any], arrays: dict[str, Any], like: Any) -> FilterState:
    count = sum(name.startswith("mean/") for name in arrays)
    mean = rebuilt(header["structure"], [arrays[f"mean/{i}"] for i in range(count)], like)
    basis, weights, further = arrays["cov/basis"], arrays["cov/weights"], arrays["further_mean"]
    states = Geometry.vector(len(mean)) if header["structure"] == "leaf" else Geometry.of(mean)
    if states.size + len(further) != len(basis):
        raise ValueError("the state holds a manifold of your own. Pass like=, the prior's mean.")
    values, anchor = jax.tree.map(jnp.asarray, states.pack("mean", mean, basis.dtype))
    infinite, diffuse = arrays.get("cov/infinite"), None
    if infinite is not None:
        diffuse = DiffusePart.of(infinite)
    cov = ud.UD(basis, weights, jnp.zeros((len(basis),) * 2, basis.dtype))
    belief = Belief(jnp.concatenate([values, further]), cov, diffuse, anchor)
    counts = np.array([arrays[x] for x in ("updated", "input_count", "untimed_steps")], np.int32)
    memory = Memory(counts, np.concatenate([arrays["elapsed"], arrays["input"]]))
    clock = None
    if "clock/kind" in arrays:
        clock = Clock(*(np.asarray(arrays[f"clock/{x}"]) for x in ("digits", "kind", "unread")))
    return FilterState(arrays["step"], belief, states.size, memory, clock, states.if_named)
