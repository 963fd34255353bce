"""What is compared between a release and today's code. This file runs on both."""

import dataclasses
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf

OBJECTS = Path(__file__).with_name("3210ba0.pickle")
SIGNATURES = Path(__file__).with_name("3210ba0.json")

Y = np.array([0.9, 2.2, np.nan, 3.7, 5.4, 5.8])
U = np.cos(np.arange(6.0))


def decay(x, u, params, t):
    return -params["rate"] * x + jnp.sin(t)


def first(x, u, params, k):
    return x[0]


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
    for module in (kf, kf.systems, kf.plot):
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


def online(model, state):
    state, info = kf.update(model, state, 1.5)
    return info.log_likelihood, kf.predict(model, state)


def fitted(fit):
    return fit.interval(), fit.aic, fit.bic, fit.correlation, kf.log_likelihood(fit.model, Y)


# Each takes the dict of all the stored objects.
USES = {
    "linear model": lambda o: outcome(kf.filter(o["linear"], Y, U, method=o["KF"])),
    "time-varying model": lambda o: kf.log_likelihood(o["varying"], Y),
    "partly diffuse model": lambda o: kf.log_likelihood(o["partly diffuse"], Y),
    "continuous model": lambda o: kf.discretize(o["continuous"], 0.1),
    "nonlinear model": lambda o: outcome(kf.filter(o["nonlinear"], Y, method=o["UKF"])),
    "iterated EKF": lambda o: kf.log_likelihood(o["nonlinear"], Y, method=o["EKF"]),
    "state": lambda o: outcome(kf.filter(o["linear"], Y, U, start=o["state"])),
    "state after a diffuse phase": lambda o: outcome(
        kf.filter(o["diffuse"], Y, start=o["diffuse run"].state)
    ),
    "state in a diffuse phase": lambda o: outcome(
        kf.filter(o["diffuse"], Y, start=o["diffuse state"])
    ),
    "state in a diffuse phase, online": lambda o: online(o["diffuse"], o["diffuse state"]),
    "state before a diffuse phase": lambda o: kf.log_likelihood(
        o["partly diffuse"], Y, start=o["initial state"]
    ),
    "nonlinear state": lambda o: online(o["nonlinear"], o["nonlinear state"]),
    "state of an ODE": lambda o: outcome(
        kf.filter(kf.discretize(o["ode"], 0.5), Y, start=o["ode state"])
    ),
    "forecast from a run": lambda o: kf.forecast(o["diffuse"], o["diffuse run"], steps=2),
    "forecast": lambda o: (o["forecast"].interval(), o["forecast"].output_interval()),
    "diagnostics of a run": lambda o: (kf.nis(o["run"]), kf.nees(o["smoothed"], np.ones((6, 2)))),
    "dates of a run": lambda o: o["run"].to_frame().index.day.to_numpy(),
    "grid": lambda o: kf.sweep(lambda p: p["q"] * p["r"].sum(), o["grid"]),
    "objective": lambda o: kf.score(o["linear"], Y, U, objective=o["PredictionError"]),
    "sequences": lambda o: kf.score(o["fit"].model, o["sequences"]),
    "fit": lambda o: fitted(o["fit"]),
    "profile": lambda o: o["profile"].interval(0.3),
    "controller": lambda o: kf.closed_loop_matrix(o["plant"], o["controller"]),
}
