"""The benchmark's models. In each, the process noise is q times a fixed matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

import jaxkf as kf

Q_TRUE = 0.01


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    build: Callable[[Any], Any]  # q -> a jaxkf model. The peers are given the same matrices.
    method: str = "KF"
    members: int = 1024  # In a sweep on a CPU, or 0 for none.
    gaps: bool = False  # One reading is missing at every seventh step, so nothing settles.
    steps: tuple[int, int] = (10_000, 500)  # Of one run, and of a sweep's member.
    has_peers: bool = True  # They take only vectors.

    def plain(self, dtype: Any) -> dict[str, Any]:
        """NumPy matrices, with Q for q = 1 and a square root of it."""
        model = jax.tree.map(np.asarray, self.build(1.0))

        def full(cov: Any) -> np.ndarray:
            return np.diag(cov.variances) if isinstance(cov, kf.Diagonal) else cov

        root = np.linalg.cholesky(full(model.Q))
        root = root if model.G is None else model.G @ root
        arrays = {name: getattr(model, name, None) for name in "FBH"}
        arrays |= {"Q": root @ root.T, "root": root, "R": full(model.R)}
        arrays |= {"mean": model.prior.mean, "cov": full(model.prior.cov)}
        return {name: None if x is None else np.asarray(x, dtype) for name, x in arrays.items()}

    def record(self, steps: int) -> tuple[np.ndarray, np.ndarray | None]:
        model = self.build(Q_TRUE)
        driven = getattr(model, "B", None) is not None
        u = np.asarray(kf.systems.square_wave(steps, 100, 0.05))[:, None] if driven else None
        y = np.array(kf.simulate(jax.random.key(0), model, u, steps=steps).y)
        if self.gaps:
            y[::7, 0] = np.nan
        return y, u

    def functions(self) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """A nonlinear model's f and h, of the state alone."""
        model = self.build(1.0)
        return lambda x: model.f(x, None, None, 0), lambda x: model.h(x, None, None, 0)


def dense(n: int, gaps: bool = False) -> Case:
    """Every matrix is full, R and Q included."""
    rng, m = np.random.default_rng(n), max(1, n // 2)
    F, H, a, b = (rng.normal(size=shape) for shape in ((n, n), (m, n), (n, n), (m, m)))
    F *= 0.9 / np.abs(np.linalg.eigvals(F)).max()
    Q, R = a @ a.T + np.eye(n), b @ b.T / m + np.eye(m)

    def build(q: Any) -> kf.LinearModel:
        F_, H_, Q_, R_, mean, cov = (
            x.astype(np.result_type(q)) for x in (F, H, Q, R, np.zeros(n), np.eye(n))
        )
        return kf.LinearModel(F_, H_, q * Q_, R_, kf.Gaussian(mean, cov))

    return Case(f"gaps{n}" if gaps else f"dense{n}", build, members=1024 * (n <= 8), gaps=gaps)


def lorenz(n: int, method: str) -> Case:
    """Lorenz-96 by Euler steps of 0.01, with every other state measured."""

    def f(x: Any, *_: Any) -> Any:
        return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)

    def build(q: Any) -> kf.NonlinearModel:
        ones = np.ones(n, np.result_type(q))
        Q, R, prior = (
            kf.Diagonal(q * ones),
            kf.Diagonal(ones[::2]),
            kf.Gaussian(ones, np.diag(ones)),
        )
        return kf.NonlinearModel(f, lambda x, *_: x[::2], Q, R, prior)

    return Case(f"{method.lower()}{n}", build, method, 1024 if n < 32 else 256, steps=(2000, 200))


def inertial(q: Any) -> kf.NonlinearModel:
    """An IMU's attitude, velocity, position and two biases, with a position fix and a compass."""
    turn, force, gravity, north = np.array([[0.1, 0, 0.2], [0, 0, 9.81], [0, 0, 9.81], [1, 0, 0]])

    def f(x: Any, *_: Any) -> Any:
        acceleration = x["attitude"].apply(force - x["accel_bias"]) - gravity
        return x | {
            "attitude": x["attitude"] * Rotation.from_rotvec(0.01 * (turn - x["gyro_bias"])),
            "position": x["position"] + 0.01 * x["velocity"],
            "velocity": 0.99 * x["velocity"] + 0.01 * acceleration,
        }

    def h(x: Any, *_: Any) -> Any:
        return jnp.concatenate([x["position"], x["attitude"].apply(north, inverse=True)])

    ones = np.ones(15, np.result_type(q))
    parts = "accel_bias", "attitude", "gyro_bias", "position", "velocity"
    mean: dict[str, Any] = dict.fromkeys(parts, 0 * ones[:3])
    prior = kf.Gaussian(mean | {"attitude": Rotation.identity()}, 0.01 * np.diag(ones))
    return kf.NonlinearModel(f, h, kf.Diagonal(1e-4 * q * ones), kf.Diagonal(0.1 * ones[:6]), prior)


def swing(x: Any) -> Any:
    """A damped pendulum, by Euler steps of 10 ms."""
    return jnp.array([x[0] + 0.01 * x[1], 0.99 * x[1] - 0.0981 * jnp.sin(x[0])])


def sense(x: Any) -> Any:
    return jnp.sin(x[:1])


def pendulum(q: Any) -> kf.NonlinearModel:
    return kf.NonlinearModel(
        f=lambda x, *_: swing(x),
        h=lambda x, *_: sense(x),
        G=[[0.001, 0], [0.05, 0.1]],
        Q=kf.Diagonal([q, q]),
        R=0.01,
        prior=kf.Gaussian([0.5, 0], kf.Diagonal([0.01, 0.01])),
    )


def tracker(q: Any) -> kf.LinearModel:
    prior = kf.Gaussian([0] * 4, kf.Diagonal([1] * 4))
    return kf.systems.constant_velocity(q, 1, dt=0.1, axes=2, prior=prior)


CASES = {
    case.name: case
    for case in (
        *(lorenz(n, "EKF") for n in (6, 12, 16, 32)),
        *(lorenz(n, "UKF") for n in (6, 12)),
        Case("inertial", inertial, "EKF", 256, steps=(2000, 200), has_peers=False),
        *(dense(n, gaps=True) for n in (8, 16, 32, 64)),
        Case("motor", kf.systems.dc_motor),
        Case("tracker", tracker),
        *map(dense, (2, 4, 8, 16, 32)),
        Case("ekf", pendulum, "EKF"),
        Case("ukf", pendulum, "UKF"),
    )
}
