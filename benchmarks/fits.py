"""The first `fit` of a process, and its repeats: python -m benchmarks.fits [--against FOLDER]."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf

Problem = tuple[Callable[[Any], Any], Any, np.ndarray, Any]  # The arguments of `fit`.
_REPEATS = 7


def _problem(build: Any, truth: Any, start: Any, steps: int, u: Any = None) -> Problem:
    y = kf.simulate(jax.random.key(0), build(truth), u, steps=steps).y
    return build, start, np.asarray(y), u


def level() -> Problem:
    """A local level with a diffuse prior: 2 parameters, 100 steps."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=100)) + 2 * rng.normal(size=100)

    def build(p: Any) -> kf.LinearModel:
        return kf.systems.random_walk(p["q"], p["r"], prior=kf.Diffuse(1))

    return build, {"q": kf.Positive(1.0), "r": kf.Positive(1.0)}, y, None


def pendulum() -> Problem:
    """A pendulum through the EKF: 4 parameters, 500 steps."""

    def swing(x: Any, u: Any, p: Any, k: Any) -> jax.Array:
        return x + 0.05 * jnp.array([x[1], -p[0] * jnp.sin(x[0]) - p[1] * x[1]])

    def build(p: Any) -> kf.NonlinearModel:
        Q, prior = kf.Diagonal([0, p["q"]]), kf.Gaussian([1, 0], 0.1 * np.eye(2))
        return kf.NonlinearModel(swing, lambda x, *_: x[0], Q, p["r"], prior, p["p"])

    start = {"p": np.array([9.0, 0.5]), "q": kf.Positive(0.1), "r": kf.Positive(0.1)}
    return _problem(build, {"p": np.array([9.8, 0.7]), "q": 0.01, "r": 0.01}, start, 500)


def tanks() -> Problem:
    """Two tanks as an `ODEModel`, of which the lower is read: 6 parameters, 1,024 steps."""

    def flow(x: Any, u: Any, k: Any, t: Any) -> jax.Array:
        outflow = k[:2] * jnp.sqrt(jnp.maximum(x, 1e-6))
        return jnp.array([k[2] * u[0] - outflow[0], outflow[0] - outflow[1]])

    def build(p: Any) -> kf.NonlinearModel:
        Q, prior = kf.Diagonal(p["q"]), kf.Gaussian([5, 5], np.eye(2))
        plant = kf.ODEModel(flow, lambda x, *_: x[1], Q, p["r"], prior, p["k"], substeps=2)
        return kf.discretize(plant, 4.0)

    truth = {"k": np.array([0.05, 0.06, 0.04]), "q": np.array([1e-3, 3e-4]), "r": 1e-3}
    start = {"k": kf.Positive([0.03] * 3), "q": kf.Positive([0.01] * 2), "r": kf.Positive(0.01)}
    k = np.arange(1024)
    return _problem(build, truth, start, len(k), 3 + np.sin(k / 30) + 0.7 * np.sin(k / 7))


def factor(series: int = 10) -> Problem:
    """An AR(2) factor behind 10 series: 22 parameters, 200 steps."""

    def build(p: Any) -> kf.LinearModel:
        F = jnp.array([[p["a"][0], p["a"][1]], [1, 0]])
        H = jnp.stack([p["H"], jnp.zeros(series)], 1)
        prior = kf.Gaussian([0, 0], np.eye(2))
        return kf.LinearModel(F, H, kf.Diagonal([1, 0]), kf.Diagonal(p["r"]), prior)

    ones = np.ones(series)
    truth = {"a": np.array([0.6, 0.2]), "H": np.linspace(0.5, 1.5, series), "r": ones}
    return _problem(build, truth, {"a": np.array([0.3, 0]), "H": ones, "r": kf.Positive(ones)}, 200)


def factor20() -> Problem:
    """The same behind 20 series: 42 parameters."""
    return factor(20)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    problem.__name__: problem for problem in (level, pendulum, tanks, factor, factor20)
}


def time_here(name: str) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    problem, seconds = PROBLEMS[name](), []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        result = jax.block_until_ready(kf.fit(*problem))
        seconds.append(time.perf_counter() - start)
    timing = {"first": seconds[0], "again": np.median(seconds[1:])}
    return timing | {"loss": result.loss.item(), "status": result.status.message}


def time_in_new_process(name: str, library: Path) -> dict[str, Any]:
    """With the jaxkf that is in the folder `library`."""
    command = [sys.executable, "-P", __file__, "--here", name]
    environment = os.environ | {"PYTHONPATH": str(library)}
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fits", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--against", type=Path, help="a checkout of another version to time too")
    parser.add_argument("--here", choices=PROBLEMS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(time_here(options.here)))
        return
    for name in options.models:
        for library in filter(None, [Path(__file__).parents[1], options.against]):
            line = "first {first:6.2f} s, again {again:6.3f} s, loss {loss:.6f}, {status}"
            print(f"{name:9} {library.name:10}", line.format(**time_in_new_process(name, library)))


if __name__ == "__main__":
    main()
