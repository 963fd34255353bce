"""The wait after editing a model: a filter, a fit with error bars, and a sweep of 1,024.

The rival is the EKF that a researcher would write in a dozen lines, fitted by SciPy. Each contender
gets a new process. Run it as  python -m benchmarks.edit_loop [--states 6 11] [--x64].
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.linalg import cho_solve, solve_triangular

import jaxkf as kf

DT, STEPS, GRAVITY, PRIOR_VARIANCE = 0.02, 1000, 9.81, 0.1
Params = dict[str, Any]


class Quadrotor(NamedTuple):
    """A planar quadrotor of 6 states, or of 11 with wind, a gyro bias and lagging motors."""

    states: int

    @property
    def truth(self) -> Params:
        noises = {"q": 1e-3, "q_turn": 1e-3, "r": 1e-2, "r_gyro": 1e-3}
        lag = {"lag": 0.06} if self.states > 6 else {}
        return {"mass": 1.2, "inertia": 0.03, "drag": 0.3} | noises | lag

    @property
    def mean(self) -> np.ndarray:
        return np.r_[np.zeros(9), 5.9, 5.9][: self.states]

    def f(self, x: jax.Array, u: jax.Array, p: Params, k: Any = None) -> jax.Array:
        thrust, air = (x[9:], x[3:5] - x[6:8]) if self.states > 6 else (u, x[3:5])
        push = thrust.sum() / p["mass"] * jnp.array([-jnp.sin(x[2]), jnp.cos(x[2])])
        drag = p["drag"] * jnp.sqrt(air @ air + 0.01) * air
        turn = 0.2 * jnp.diff(thrust) / p["inertia"]
        rates = [x[3:6], push - jnp.array([0, GRAVITY]) - drag, turn]
        if self.states > 6:
            rates += [-0.2 * x[6:8], jnp.zeros(1), (u - thrust) / p["lag"]]
        return x + DT * jnp.concatenate(rates)

    def h(self, x: jax.Array, u: jax.Array, p: Params, k: Any = None) -> jax.Array:
        return jnp.stack([x[0], x[1], x[5] + (x[8] if self.states > 6 else 0)])

    def q(self, p: Params) -> jax.Array:
        variances = [1e-8, 1e-8, 1e-8, p["q"], p["q"], p["q_turn"], 2e-3, 2e-3, 1e-8, 1e-6, 1e-6]
        return jnp.array(variances[: self.states])

    def r(self, p: Params) -> jax.Array:
        return jnp.array([p["r"], p["r"], p["r_gyro"]])

    def record(self) -> tuple[jax.Array, jax.Array]:
        """Simulate y and u for a flight along a Lissajous curve."""
        p = self.truth

        def step(x: jax.Array, row: Any) -> tuple[jax.Array, Any]:
            t, keys = row[0], jax.random.split(row[1], 3)
            want = 2 * (2 * jnp.sin(jnp.array([0.9, 1.3]) * t) - x[:2]) - 2 * x[3:5]
            torque = 3 * (jnp.clip(-want[0] / GRAVITY, -0.6, 0.6) - x[2]) - 0.9 * x[5]
            u = 0.6 * (GRAVITY + want[1]) + jnp.array([-0.5, 0.5]) * torque
            u += 0.3 * jax.random.normal(keys[0], (2,))
            y = self.h(x, u, p) + jnp.sqrt(self.r(p)) * jax.random.normal(keys[1], (3,))
            noise = jnp.sqrt(self.q(p)) * jax.random.normal(keys[2], x.shape)
            return self.f(x, u, p) + noise, (y, u)

        rows = DT * jnp.arange(STEPS), jax.random.split(jax.random.key(0), STEPS)
        return jax.block_until_ready(jax.lax.scan(step, jnp.asarray(self.mean), rows)[1])


def by_hand(plant: Quadrotor, y: Any, u: Any, start: Params, grid: Params) -> Iterator[Any]:
    """Yield the log-likelihood that each stage reaches."""

    def run(p: Params) -> tuple[jax.Array, jax.Array]:
        def step(carry: Any, row: Any) -> Any:
            (x, P), (y, u) = carry, row
            H, e, R = jax.jacfwd(plant.h)(x, u, p), y - plant.h(x, u, p), jnp.diag(plant.r(p))
            L = jnp.linalg.cholesky(H @ P @ H.T + R)
            K, z = cho_solve((L, True), H @ P).T, solve_triangular(L, e, lower=True)
            A, x = jnp.eye(len(x)) - K @ H, x + K @ e
            F, P = jax.jacfwd(plant.f)(x, u, p), A @ P @ A.T + K @ R @ K.T
            term = -0.5 * z @ z - jnp.log(jnp.diag(L)).sum() - 0.5 * len(e) * np.log(2 * np.pi)
            return (plant.f(x, u, p), F @ P @ F.T + jnp.diag(plant.q(p))), (term, x)

        prior = jnp.asarray(plant.mean), PRIOR_VARIANCE * jnp.eye(plant.states)
        terms, means = jax.lax.scan(step, prior, (y, u))[1]
        return terms.sum(), means

    yield jax.jit(run)(start)[0]
    both = jax.jit(jax.value_and_grad(lambda z: -run(dict(zip(start, jnp.exp(z), strict=True)))[0]))

    def loss(z: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.asarray(x, float) for x in both(jnp.asarray(z, y.dtype)))

    found = scipy.optimize.minimize(loss, np.log(list(start.values())), jac=True, method="L-BFGS-B")
    steps = 0.01 * np.eye(len(start))
    np.linalg.inv([(loss(found.x + d)[1] - loss(found.x - d)[1]) / 0.02 for d in steps])
    yield -found.fun
    members = dict(zip(grid, (x.ravel() for x in np.meshgrid(*grid.values())), strict=True))
    yield jnp.nanmax(jax.jit(jax.vmap(lambda g: run(start | g)[0]))(members))


def by_jaxkf(plant: Quadrotor, y: Any, u: Any, start: Params, grid: Params) -> Iterator[Any]:
    """Yield the same three."""

    def build(p: Params) -> kf.NonlinearModel:
        prior = kf.Gaussian(plant.mean, PRIOR_VARIANCE * np.eye(plant.states))
        Q, R = kf.Diagonal(plant.q(p)), kf.Diagonal(plant.r(p))
        return kf.NonlinearModel(plant.f, plant.h, Q, R, prior, params=p)

    yield kf.filter(build(start), y, u).log_likelihood
    fit = kf.fit(build, {name: kf.Positive(value) for name, value in start.items()}, y, u)
    jax.block_until_ready(fit.stderr)
    yield fit.log_likelihood
    yield kf.sweep(lambda g: kf.log_likelihood(build(start | g), y, u), kf.grid(**grid)).max()


CONTENDERS: dict[str, Callable[..., Iterator[Any]]] = {"jaxkf": by_jaxkf, "hand": by_hand}


def stages(plant: Quadrotor, contender: str) -> Iterator[tuple[float, float]]:
    """Yield the seconds and the log-likelihood of each stage."""
    y, u = plant.record()
    start = {name: x * (3 if name[0] in "qr" else 0.8) for name, x in plant.truth.items()}
    grid = {name: plant.truth[name] * np.logspace(-1, 1, 32) for name in "qr"}
    began = time.perf_counter()
    for value in map(float, CONTENDERS[contender](plant, y, u, start, grid)):
        yield time.perf_counter() - began, value
        began = time.perf_counter()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.edit_loop", description=__doc__)
    parser.add_argument("--states", nargs="*", type=int, choices=[6, 11], default=[6, 11])
    parser.add_argument("--x64", action="store_true", help="run in float64")
    parser.add_argument("--only", choices=CONTENDERS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    for states in options.states:
        if options.only:
            print(json.dumps(list(stages(Quadrotor(states), options.only))))
            continue
        command = [sys.executable, "-m", "benchmarks.edit_loop", "--states", str(states)]
        command += ["--x64"] * options.x64
        ours, theirs = (
            np.array(json.loads(subprocess.check_output([*command, "--only", name]))).T
            for name in CONTENDERS
        )
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)
        rows = zip(("filter", "fit", "sweep"), ours[0], theirs[0], strict=True)
        times = ", ".join(f"{name} {a:.1f} : {b:.1f} s" for name, a, b in rows)
        ratio = theirs[0].sum() / ours[0].sum()
        print(f"{states} states, jaxkf : by hand: {times}; {ratio:.2f}× in all", flush=True)


if __name__ == "__main__":
    main()
