"""What is compared between a release and today's code. This file runs on both."""

import dataclasses
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf

FOLDER = Path(__file__).parent

Y = np.array([0.9, 2.2, np.nan, 3.7, 5.4, 5.8])
U = np.cos(np.arange(6.0))


def decay(x, u, params, t):
    return -params["rate"] * x + jnp.sin(t)


def first(x, u, params, k):
    return x[0]


def saved_path(commit, name):
    return FOLDER / commit / f"{name.replace(' ', '_')}.npz"


def signatures():
    """Each public name and member, with its parameters as [name, kind, default]."""

    def parameters(function):
        if isinstance(function, type) and issubclass(function, Warning):
            return []
        found = inspect.signature(function).parameters.values()
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in found
            if not p.name.startswith("_")
        ]

    found = {}
    modules = [getattr(kf, x) for x in ("systems", "plot", "series", "ud") if hasattr(kf, x)]
    for module in (kf, *modules):
        for name in module.__all__:
            if not callable(value := getattr(module, name)):
                continue
            found[f"{module.__name__}.{name}"] = parameters(value)
            for member in members(value) if isinstance(value, type) else ():
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method)
                found[f"{module.__name__}.{name}.{member}"] = (
                    parameters(method) if is_method else []
                )
    return found


def members(cls):
    fields = [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for base in cls.__mro__ if is_ours(base) for name in vars(base)]
    return sorted({name for name in [*fields, *own] if not name.startswith("_")})


def is_ours(cls):
    return cls.__module__.startswith("jaxkf")


def numbers(value, path=""):
    """Every number that public fields and properties lead to, by its path."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, (jax.Array, np.ndarray, np.generic, bool, int, float)):
        return {path: np.asarray(value)}
    if is_ours(type(value)):
        parts = {name: getattr(value, name) for name in members(type(value))}
    elif isinstance(value, (list, tuple, dict)):
        parts = value if isinstance(value, dict) else dict(enumerate(value))
    else:
        return {}
    found = (numbers(part, f"{path}.{name}") for name, part in parts.items())
    return {key: number for part in found for key, number in part.items()}


def outcome(run):
    return run.mean, run.cov, run.log_likelihood
