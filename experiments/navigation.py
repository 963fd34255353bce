"""A real car: GNSS and inertial navigation through outages.

A 15-state error-state EKF holds attitude, velocity, position and the biases of a MEMS IMU. It reads
RTK positions at 4 Hz, and that a car moves neither sideways nor up. Its noises, the IMU's mounting
and the delay of its clock are learned by maximum likelihood from the first 300 s of a drive by Tim
Everett. The fixes are then withheld for 15 s in every 45, and the last five outages are the test.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

import jaxkf as kf
from experiments import _drive
from experiments._drive import DT, GRAVITY, IMU_DT, Drive
from experiments._page import Check, Page, panels

TRAINING, OUTAGE, STARTS = 300, 15, 40 + 45 * np.arange(11)
AUTHORS = [8.32, 2.41, 5.01, 5.27, 12.82, 0.58, 9.96, 7.10, 6.79, 7.85, 3.62]  # His errors, in m.
SUBSTEPS = 5
GYRO_WALK, ACCEL_WALK = 1e-5, 1e-4  # Of the biases. 300 s are too few to tell them from 0.
START = {
    "delay": 0.0,  # Of the IMU's stamps, in s.
    "mounting": np.array([0.0, 0.0]),  # Its pitch and yaw from pointing straight back, in rad.
    "lever": 0.0,  # How far it lies ahead of the rear axle, in m.
    "squat": 0.0,  # The body's pitch for each m/s² forward, in rad.
    "gyro": kf.Positive(1e-3),  # Noise, in rad/√s,
    "shaken": kf.Positive(1e-2),  # and more for each rad/s of vibration.
    "accel": kf.Positive([0.03] * 2),  # Level and vertical, in m/s/√s.
    "fix": kf.Positive(1.0),  # Times the receiver's own standard deviation.
    "slip": kf.Positive([0.1] * 2),  # Sideways and up, in m/s.
}


def integrals(imu: np.ndarray, times: Any) -> jax.Array:
    """Of the IMU up to those stamps. A Gaussian window of 25 ms makes them smooth in the stamps."""
    position = times[:, None] / IMU_DT
    near = jnp.round(position).astype(int) + np.arange(-15, 16)[None]
    weights = jax.nn.softmax(-0.5 * ((near - position) / 2.5) ** 2)
    sums = jnp.asarray(np.cumsum(np.vstack([0 * imu[:1], imu]), 0) * IMU_DT)
    return (weights[:, :, None] * sums[jnp.clip(near, 0, len(imu))]).sum(1)


def increments(drive: Drive, delay: Any) -> dict[str, jax.Array]:
    """What the IMU measures over each step, in the frame of its start, and its rates there."""
    times = drive.times[0] + DT / SUBSTEPS * np.arange(SUBSTEPS * len(drive.times) + 1)
    pieces = jnp.diff(integrals(drive.imu, times + delay), axis=0).reshape(-1, SUBSTEPS, 6)
    turns, pushes = pieces[..., :3], pieces[..., 3:]
    so_far = jnp.cumsum(turns, 1) - turns / 2
    pushes += jnp.cross(so_far, pushes)
    left = (1 - (np.arange(SUBSTEPS) + 0.5) / SUBSTEPS) * DT
    before, after = (integrals(drive.imu, drive.times + delay + x) for x in (-DT / 2, DT / 2))
    return {
        "turn": (turns + jnp.cross(so_far, turns) / 2).sum(1),
        "push": pushes.sum(1),
        "shift": (left[None, :, None] * pushes).sum(1),
        "now": (after - before) / DT,
    }


def f(x: Any, u: Any, p: Any, k: Any) -> Any:
    imu, attitude = jax.tree.map(lambda rows: rows[k], p["imu"]), x["attitude"]
    steady = attitude.apply(x["accel_bias"]) + np.array([0, 0, GRAVITY])
    moved = x["velocity"] * DT + attitude.apply(imu["shift"]) - steady * DT**2 / 2
    return x | {
        "attitude": kf.boxplus(attitude, imu["turn"] - x["gyro_bias"] * DT),
        "velocity": x["velocity"] + attitude.apply(imu["push"]) - steady * DT,
        "position": x["position"] + moved,
    }


def h(x: Any, u: Any, p: Any, k: Any) -> Any:
    now, (pitch, yaw) = p["imu"]["now"][k], p["mounting"]
    pitch += p["squat"] * now[3]
    to_car = kf.boxplus(Rotation.identity(), jnp.array([0, pitch, yaw]))
    velocity = to_car.apply(x["attitude"].inv().apply(x["velocity"]))
    return {"fix": x["position"], "slip": velocity[1:] + jnp.array([p["lever"] * now[2], 0])}


def prior_of(drive: Drive) -> kf.Gaussian:
    """The car stands at first, which gives the tilt. Its first metre gives a rough heading."""
    up = drive.imu[round(drive.times[0] / IMU_DT) :][:100, 3:].mean(0)
    travel = drive.positions - drive.positions[0]
    east, north, _ = travel[np.argmax(np.linalg.norm(travel, axis=1) > 1)]
    angles = [np.arctan2(-north, -east), -np.arcsin(up[0] / GRAVITY), np.arctan2(up[1], up[2])]
    deviations = {"accel_bias": 0.2, "gyro_bias": 0.01, "position": 0.1, "velocity": 0.1}
    mean = dict.fromkeys(deviations, np.zeros(3)) | {"position": drive.positions[0]}
    variances = {name: [x**2] * 3 for name, x in (deviations | {"attitude": 0.15}).items()}
    mean |= {"attitude": Rotation.from_euler("ZYX", jnp.array(angles))}
    return kf.Gaussian(mean, kf.Diagonal(variances))


def build(p: Any, drive: Drive, prior: kf.Gaussian) -> kf.NonlinearModel:
    rows = np.round(drive.times / IMU_DT).astype(int)[:, None] + np.arange(round(DT / IMU_DT))
    vibration = np.diff(drive.imu[rows, :3], axis=1).std(1)
    accel = p["accel"][np.array([0, 0, 1])] ** 2
    Q = {
        "attitude": kf.PerStep(kf.Diagonal(DT * (p["gyro"] ** 2 + (p["shaken"] * vibration) ** 2))),
        "velocity": kf.Diagonal(DT * accel),
        "position": kf.Diagonal(DT**3 / 12 * accel),
        "gyro_bias": kf.Diagonal([DT * GYRO_WALK**2] * 3),
        "accel_bias": kf.Diagonal([DT * ACCEL_WALK**2] * 3),
    }
    fix = kf.PerStep(kf.Diagonal((p["fix"] * drive.deviations) ** 2))
    R = {"fix": fix, "slip": kf.Diagonal(p["slip"] ** 2)}
    return kf.NonlinearModel(f, h, Q, R, prior, p | {"imu": increments(drive, p["delay"])})


def readings(drive: Drive, withheld: np.ndarray) -> dict[str, np.ndarray]:
    fixes = np.where(withheld[:, None], np.nan, drive.positions)
    return {"fix": fixes, "slip": np.zeros((len(fixes), 2))}


def through_outages(model: Any, drive: Drive, starts: np.ndarray) -> tuple[Any, Any, Any]:
    """The run, and at the end of each outage its level error in m and that error's NEES."""
    since = drive.times[:, None] - starts[None]
    run = kf.filter(
        model, readings(drive, ((since > 0) & (since <= OUTAGE)).any(1)), fields=["cov"]
    )
    ends, level = np.searchsorted(drive.times, starts + OUTAGE), drive.positions * [[1, 1, np.nan]]
    errors = np.linalg.norm((level - run.mean["position"])[ends, :2], axis=1)
    return run, errors, np.asarray(kf.nees(run, {"position": level}).values)[ends]


def run(page: Page) -> None:
    drive = _drive.load(page.data)
    early = drive.until(TRAINING)
    prior = prior_of(early)
    y = readings(early, np.zeros(len(early.times), bool))
    fit = kf.fit(lambda p: build(p, early, prior), START, y)
    page.text(str(fit))
    page.compare(
        "Beside the values that the author set by hand",
        Check("pitch and yaw (°)", -np.degrees(fit.params["mounting"]), "6.79, 5.35", within=1),
        Check("delay (s)", fit.params["delay"], "0.125", within=0.05),
    )
    result, errors, nees = through_outages(build(fit.params, drive, prior), drive, STARTS)
    header = ["starts at (s)", "error (m)", "NEES", "author's error (m)"]
    page.table(
        "The end of each outage",
        header,
        zip(STARTS, errors.round(2), nees.round(2), AUTHORS, strict=True),
    )
    ours, authors = (np.sqrt(np.mean(np.square(x[-5:]))) for x in (errors, AUTHORS))
    rows = [
        ("RMS error (m)", ours.round(2), authors.round(2)),
        ("mean NEES, honest at 2", nees[-5:].mean().round(2), ""),
    ]
    page.table("The last five", ["", "learned", "hand-tuned by the author"], rows)
    if ours > authors:
        page.problems.append("the learned filter is no better than the hand-tuned one")

    figure, (path, error) = panels(1, 2)
    path.plot(*drive.positions[:, :2].T, "k--", linewidth=1, label="fixes")
    path.plot(*result.mean["position"][:, :2].T, label="estimate")
    path.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    path.legend()
    off = np.linalg.norm((drive.positions - result.mean["position"])[:, :2], axis=1)
    spread = np.sqrt(np.trace(result.cov_of(["position[0]", "position[1]"]), axis1=1, axis2=2))
    error.plot(drive.times, off, label="level error")
    error.plot(drive.times, spread, linewidth=1, label="as the filter expects it (RMS)")
    error.axvline(TRAINING, color="k", linewidth=1)
    error.set(xlabel="time (s)", ylabel="m")
    error.legend()
    page.figure(
        "outages", figure, "The drive, and the error in each outage. Learning ends at the line."
    )
