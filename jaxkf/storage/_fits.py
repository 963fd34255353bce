"""A `Fit` as arrays, and its `ParameterSpace`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxkf.backend import assign, evolve
from jaxkf.fitting._result import Fit, FitStatus, History
from jaxkf.fitting.params._constraints import Bounded, Covariance, Free, Positive
from jaxkf.fitting.params._probabilities import Probabilities
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.params._stable import Invertible, Stable, Stationary
from jaxkf.fitting.params._varying import PerRecord
from jaxkf.fitting.population._estimates import Population
from jaxkf.storage._archive import Arrays, Header
from jaxkf.storage._json import decoded, encoded, outline, rebuilt

# These names are in stored files, as are those of the fields of these classes.
_CONSTRAINTS = {
    "free": Free,
    "positive": Positive,
    "bounded": Bounded,
    "covariance": Covariance,
    "stationary": Stationary,
    "invertible": Invertible,
    "stable": Stable,
    "probabilities": Probabilities,
}
_NESTED = "params", "stderr", "model", "history", "status", "_space", "_population"
_BY_LEAF = "spreads", "spread_errors", "values", "errors"  # The dicts of a `Population`.


def space_to_arrays(space: ParameterSpace) -> tuple[Header, Arrays]:
    kinds = {kind: name for name, kind in _CONSTRAINTS.items()}
    leaves = [space.per_record.get(i, leaf) for i, leaf in enumerate(space.leaves)]
    for label, leaf in zip(space.labels, leaves, strict=True):
        if type(leaf) not in kinds:
            raise ValueError(
                f"save cannot hold {label}, which is a {type(leaf).__name__}. Use pickle for it."
            )
    arrays = {
        name: np.asarray(getattr(leaf, field.name))
        for i, leaf in enumerate(leaves)
        for name, field in _stored_fields(type(leaf), f"params/{i}/").items()
    }
    header = {
        "structure": outline(space.tree.unflatten([0] * len(space.fixed))),
        "fixed": [encoded(x) for x in space.fixed],
        "labels": space.labels,
        "constraints": [kinds[type(leaf)] for leaf in leaves],
        "pooled": space.pooled,
        "per_record": list(space.per_record),
    }
    return header, arrays


def space_from_arrays(header: Header, arrays: dict[str, Any], like: Any) -> ParameterSpace:
    def is_leaf(x: Any) -> bool:
        return isinstance(x, Free)

    fixed = [decoded(x) for x in header["fixed"]]
    tree = jax.tree.structure(rebuilt(header["structure"], [0] * len(fixed), like, is_leaf))
    if like is not None:
        pairs = zip(fixed, jax.tree.leaves(like, is_leaf=is_leaf), strict=True)
        fixed = [own if _stands_for(x, own) else x for x, own in pairs]
    kinds = [_CONSTRAINTS[x] for x in header["constraints"]]
    leaves = [_node(arrays, kind, f"params/{i}/") for i, kind in enumerate(kinds)]
    for i in header.get("per_record", ()):
        leaves[i] = evolve(PerRecord(leaves[i].value), constraint=leaves[i])
    labels, pooled = tuple(header["labels"]), tuple(header.get("pooled", ()))
    return ParameterSpace(tuple(leaves), tree, tuple(fixed), labels, pooled)


def fit_to_arrays(fit: Fit) -> tuple[Header, Arrays]:
    nodes = {"": fit, "status/": fit.status, "history/": fit.history}
    header, of_space = space_to_arrays(fit._space)
    arrays: dict[str, Any] = dict(of_space)
    settings = {}
    for prefix, node in nodes.items():
        for name, field in _stored_fields(type(node), prefix).items():
            if "static" in field.metadata:
                settings[name] = encoded(getattr(node, field.name))
            else:
                arrays[name] = getattr(node, field.name)
    for name, column in _columns(fit).items():
        arrays |= {f"params/{i}/{name}": x for i, x in enumerate(column)}
    if (population := fit._population) is not None:
        arrays["laplace_errors"] = population.laplace_errors
        for name in _BY_LEAF:
            arrays |= {f"params/{i}/{name}": x for i, x in getattr(population, name).items()}
    header |= {"settings": settings}
    return header, {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def fit_from_arrays(header: Header, arrays: dict[str, Any], like: Any) -> Fit:
    stored = arrays | {name: decoded(x) for name, x in header["settings"].items()}

    space, node = space_from_arrays(header, arrays, like), functools.partial(_node, stored)

    def column(name: str) -> dict[int, Any]:
        keys = {i: f"params/{i}/{name}" for i in range(len(space.leaves))}
        return {i: arrays[key] for i, key in keys.items() if key in arrays}

    def whole(values: dict[int, Any]) -> Any:
        return space.rebuild([values[i] for i in range(space.spreads.start)])

    path = column("history")
    iterates = whole(dict.fromkeys(space.per_record) | path) if path else None
    found = {"params": whole(column("estimate")), "stderr": whole(column("stderr"))}
    found["_population"] = None
    if space.varying:
        by_leaf = {name: column(name) for name in _BY_LEAF}
        found["_population"] = Population(**by_leaf, laplace_errors=arrays["laplace_errors"])
    history, status = node(History, "history/", params=iterates), node(FitStatus, "status/")
    return node(Fit, "", **found, model=None, history=history, status=status, _space=space)


def kept_of_space(space: ParameterSpace) -> ParameterSpace:
    return evolve(space, fixed=repr([encoded(x) for x in space.fixed]))


def kept_of_fit(fit: Fit) -> Any:
    """Pick all that must come back from a file, as a pytree of arrays."""
    space = kept_of_space(fit._space)
    history = evolve(fit.history, params=None)
    rest = evolve(fit, params=None, stderr=None, model=None, history=history, _space=space)
    return _columns(fit), rest


def _node(stored: dict[str, Any], kind: Any, prefix: str, **nested: Any) -> Any:
    assign(made := object.__new__(kind), **nested)
    for name, field in _stored_fields(kind, prefix).items():
        is_left_out = name not in stored and field.default is not dataclasses.MISSING
        assign(made, **{field.name: field.default if is_left_out else stored[name]})
    return made


def _columns(fit: Fit) -> dict[str, list[jax.Array]]:
    trees = {"estimate": fit.params, "stderr": fit.stderr, "history": fit.history.params}
    return {name: fit._space.values_of(x) for name, x in trees.items() if x is not None}


def _stored_fields(kind: Any, prefix: str) -> dict[str, dataclasses.Field[Any]]:
    """List the fields that hold one array or one setting, by their names in a file."""
    fields = [x for x in dataclasses.fields(kind) if x.name not in _NESTED]
    return {prefix + ("start" if x.name == "value" else x.name): x for x in fields}


def _stands_for(saved: object, own: object) -> bool:
    """Tell whether a file has only the text of a leaf, such as a network's function."""
    return isinstance(saved, str) and not (type(saved) is str and type(own) is str)
