"""A `Fit` as arrays."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxkf.backend import assign
from jaxkf.storage._archive import Arrays
from jaxkf.storage._trees import outline, rebuilt
from jaxkf.tuning._constraints import Bounded, Covariance, Free, Positive
from jaxkf.tuning._probabilities import Probabilities
from jaxkf.tuning._result import Fit, FitStatus, History
from jaxkf.tuning._space import Space
from jaxkf.tuning._stable import Invertible, Stable, Stationary

# These names are in stored files.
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
_SCORES = "log_likelihood", "loss", "iterations", "covariance", "readings", "start_losses"
_VERDICT = "code", "step", "on_bound", "confounded", "held"


def fit_to_arrays(fit: Fit) -> tuple[dict[str, Any], Arrays]:
    space, kinds = fit._space, {kind: name for name, kind in _CONSTRAINTS.items()}
    arrays = {name: getattr(fit, name) for name in _SCORES} | {"history/loss": fit.history.loss}
    arrays |= {f"status/{name}": getattr(fit.status, name) for name in _VERDICT}
    trees = {"estimate": fit.params, "stderr": fit.stderr, "history": fit.history.params}
    columns = {name: space.values_of(x) for name, x in trees.items() if x is not None}
    for i, leaf in enumerate(space.leaves):
        entries = {name: column[i] for name, column in columns.items()} | {"start": leaf.value}
        entries |= {"low": leaf.low, "high": leaf.high} if isinstance(leaf, Bounded) else {}
        arrays |= {f"params/{i}/{name}": x for name, x in entries.items()}
    header = {
        "structure": outline(space.tree.unflatten([0] * len(space.fixed))),
        "fixed": [x if x is None or isinstance(x, (str, bool)) else repr(x) for x in space.fixed],
        "labels": space.labels,
        "constraints": [kinds[type(leaf)] for leaf in space.leaves],
        "names": fit.status.names,
    }
    return header, {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def fit_from_arrays(header: dict[str, Any], arrays: dict[str, Any], like: Any) -> Fit:
    def is_leaf(x: Any) -> bool:
        return isinstance(x, Free)

    fixed, leaves = header["fixed"], []
    tree = jax.tree.structure(rebuilt(header["structure"], [0] * len(fixed), like, is_leaf))
    if like is not None:  # It has what a file cannot hold, such as a network's functions.
        given = jax.tree.leaves(like, is_leaf=is_leaf)
        fixed = [None if x is None else own for x, own in zip(fixed, given, strict=True)]
    for i, kind in enumerate(header["constraints"]):
        leaves.append(leaf := object.__new__(_CONSTRAINTS[kind]))
        for field in dataclasses.fields(leaf):
            assign(
                leaf, **{field.name: arrays[f"params/{i}/{field.name.replace('value', 'start')}"]}
            )
    space = Space(tuple(leaves), tree, tuple(fixed), tuple(header["labels"]))

    def column(name: str) -> Any:
        return space.rebuild([arrays[f"params/{i}/{name}"] for i in range(len(leaves))])

    verdict = {name: arrays[f"status/{name}"] for name in _VERDICT if name != "held"}
    return Fit(
        params=column("estimate"),
        stderr=column("stderr"),
        model=None,
        history=History(
            arrays["history/loss"], column("history") if "params/0/history" in arrays else None
        ),
        status=FitStatus(**verdict, names=tuple(header["names"]), held=arrays.get("status/held")),
        _space=space,
        **{name: arrays[name] for name in _SCORES},
    )
