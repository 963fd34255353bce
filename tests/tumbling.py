"""A body that tumbles, as a jaxkf model and as an error-state EKF derived by hand."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation as Turn

import jaxkf as kf

DT, UP, FIELD = 0.1, np.array([0, 0, 1.0]), np.array([0, 0.5, -0.8])
START = [0.3, -2.0, 1.5]
Q, P = np.array([1e-4, 2e-4, 4e-4, *[1e-6] * 3]), np.array([0.01, 0.02, 0.04, *[1e-3] * 3])
R = np.array([0.01, 0.02, 0.03, *[0.004] * 3, *[0.01] * 3])


def f(x, u, params, k):
    turn = Rotation.from_rotvec((u - x["bias"]) * DT * params)
    return {"attitude": x["attitude"] * turn, "bias": x["bias"]}


def h(x, u, params, k):
    back, (up, field) = x["attitude"].inv(), jnp.array([UP, FIELD], x["bias"].dtype)
    return {"camera": x["attitude"], "down": back.apply(up), "field": back.apply(field)}


def model(q=1.0, r=1.0, gain=1.0, start=START, p=1.0, dtype=np.float64):
    def named(names, variances):
        return kf.Diagonal(
            dict(zip(names, jnp.asarray(variances, dtype).reshape(-1, 3), strict=True))
        )

    attitude = Rotation(Turn.from_rotvec(start).as_quat().astype(dtype))
    states, readings = ("attitude", "bias"), ("camera", "down", "field")
    prior = kf.Gaussian({"attitude": attitude, "bias": np.zeros(3, dtype)}, named(states, p * P))
    return kf.NonlinearModel(f, h, named(states, q * Q), named(readings, r * R), prior, gain)


def rates(steps):
    """Up to 0.6 rad a step, about an axis that keeps moving."""
    return 4 * np.sin(np.arange(steps)[:, None] * np.array([[0.05, 0.11, 0.17]]) + [1, 2, 3])


def cross(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    angle, K = max(np.linalg.norm(v), 1e-5), cross(v)
    return (
        np.eye(3) - (1 - np.cos(angle)) / angle**2 * K + (angle - np.sin(angle)) / angle**3 * K @ K
    )


def reset(v):
    return block_diag(right_jacobian(v[:3]), np.eye(3))


def error_state_ekf(y, u):
    """Each step's (attitude, bias, P) filtered and predicted, its F, and the log-likelihood."""
    attitude, bias, cov, total, rows = Turn.from_rotvec(START), np.zeros(3), np.diag(P), 0, []
    for k, rate in enumerate(u):
        down, field = attitude.inv().apply([UP, FIELD])
        seen = np.array(y["camera"].quat[k])
        turn = (
            [np.nan] * 3
            if np.isnan(seen).any()
            else (attitude.inv() * Turn.from_quat(seen)).as_rotvec()
        )
        e = np.concatenate([turn, y["down"][k] - down, y["field"][k] - field])
        used = ~np.isnan(e)
        H = np.pad(np.vstack([np.eye(3), cross(down), cross(field)]), [(0, 0), (0, 3)])[used]
        S, e = H @ cov @ H.T + np.diag(R[used]), e[used]
        K = cov @ H.T @ np.linalg.inv(S)
        total -= (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        step = K @ e
        attitude, bias = attitude * Turn.from_rotvec(step[:3]), bias + step[3:]
        cov = reset(step) @ (cov - K @ S @ K.T) @ reset(step).T
        filtered, turn, F = (attitude, bias, cov), (rate - bias) * DT, np.eye(6)
        F[:3, :3], F[:3, 3:] = Turn.from_rotvec(-turn).as_matrix(), -DT * right_jacobian(turn)
        attitude, cov = attitude * Turn.from_rotvec(turn), F @ cov @ F.T + np.diag(Q)
        rows.append((filtered, (attitude, bias, cov), F))
    return rows, total


def error_state_smoother(rows):
    smoothed = [rows[-1][0]]
    for (attitude, bias, cov), predicted, F in rows[-2::-1]:
        later = smoothed[0]
        away = np.append((predicted[0].inv() * later[0]).as_rotvec(), later[1] - predicted[1])
        back, J = np.linalg.inv(reset(away)), cov @ F.T @ np.linalg.inv(predicted[2])
        step, cov = J @ away, cov + J @ (back @ later[2] @ back.T - predicted[2]) @ J.T
        moved = attitude * Turn.from_rotvec(step[:3]), bias + step[3:]
        smoothed.insert(0, (*moved, reset(step) @ cov @ reset(step).T))
    return smoothed
