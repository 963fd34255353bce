"""A real robot: noise and geometry learned without the truth.

Barfoot's robot drives among 17 landmarks, with odometry and a laser that sees a few of them at a
time. Models are fitted by likelihood to steps 0–2,399, and scored against motion capture on
steps 2,400–4,799 and on the rest of the log. An honest filter has a NEES of 3.

The richer model's form was chosen from residuals against motion capture on the first 4,800
steps, so only the rest of the log is a clean test of it.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Check, Page, panels

DT, LANDMARKS, TRAINING = 0.1, 17, 2400
PARTS = {"steps 2,400–4,799": slice(2400, 4800), "the rest": slice(4800, None)}
BEARINGS = range(LANDMARKS, 2 * LANDMARKS)


def drive(pose: Any, u: Any, p: Any, w: Any, dt: Any = DT) -> jax.Array:
    """A unicycle that travels at the angle `slip` to its heading, with noisy speeds."""
    ahead, aside, travel = u[0] + w[0], w[1], pose[2] + p["slip"]
    cos, sin = jnp.cos(travel), jnp.sin(travel)
    return pose + dt * jnp.stack(
        [ahead * cos - aside * sin, ahead * sin + aside * cos, u[1] + w[2]]
    )


def sense(pose: Any, landmarks: Any, p: Any) -> jax.Array:
    """The ranges, then the bearings, from a laser that sits `d` ahead and `left` to the side."""
    cos, sin, left = jnp.cos(pose[2]), jnp.sin(pose[2]), p.get("left", 0)
    dx = landmarks[:, 0] - pose[0] - p["d"] * cos + left * sin
    dy = landmarks[:, 1] - pose[1] - p["d"] * sin - left * cos
    ranges = p.get("scale", 1) * jnp.hypot(dx, dy) + p.get("bias", 0)
    return jnp.concatenate([ranges, jnp.arctan2(dy, dx) - pose[2]])


def plain(p: Any, landmarks: Any, start: Any) -> kf.NonlinearModel:
    return kf.NonlinearModel(
        f=lambda x, u, p, k, w: drive(x, u, p, w),
        h=lambda x, u, p, k: sense(x, landmarks, p),
        Q=kf.Diagonal([p["v_var"], p["side_var"], p["om_var"]]),
        R=kf.Diagonal([p["r_var"]] * LANDMARKS + [p["b_var"]] * LANDMARKS),
        prior=kf.Gaussian(start, kf.Diagonal([1, 1, 0.1])),
        params=p,
        additive=False,
        state_angles=[2],
        observation_angles=BEARINGS,
    )


def richer(p: Any, landmarks: Any, start: Any, y: Any) -> kf.NonlinearModel:
    """Adds a delayed and calibrated laser, whose errors persist from one scan to the next.

    A reading then inherits a share of the last one's error, so the state keeps the pose of the
    last scan. Bearing noise is that of a sideways offset, and falls with range.
    """
    last = np.roll(y, 1, axis=0)
    last[0] = np.nan
    carried = (
        ~np.isnan(last) * jnp.repeat(jnp.stack([p["r_memory"], p["b_memory"]]), LANDMARKS)[None]
    )
    last, ranges = jnp.nan_to_num(last), np.nan_to_num(y[:, :LANDMARKS], nan=1)
    variances = jnp.concatenate([jnp.full(ranges.shape, p["r_var"]), p["b_var"] / ranges**2], 1)

    def scanned(x: jax.Array, u: Any) -> jax.Array:
        return drive(x[:3], u, p, np.zeros(3), -p["delay"])

    def f(x: jax.Array, u: Any, _: Any, k: Any, w: jax.Array) -> jax.Array:
        return jnp.concatenate([drive(x[:3], u, p, w), scanned(x, u)])

    def h(x: jax.Array, u: Any, _: Any, k: Any) -> jax.Array:
        error = last[k] - sense(x[3:], landmarks, p)
        error -= 2 * np.pi * jnp.round(error / (2 * np.pi))  # No range is off by π metres.
        return sense(scanned(x, u), landmarks, p) + carried[k] * error

    return kf.NonlinearModel(
        f,
        h,
        Q=kf.Diagonal([p["v_var"], p["side_var"], p["om_var"]]),
        R=kf.PerStep(kf.Diagonal(variances * (1 - carried**2))),
        prior=kf.Gaussian([*start, *start], kf.Diagonal([1, 1, 0.1, 0, 0, 0])),
        additive=False,
        state_angles=[2, 5],
        observation_angles=BEARINGS,
    )


def run(page: Page) -> None:
    log = _data.matlab(_data.ROBOT, page.data)
    y = np.where(np.tile(log["r"] > 0, 2), np.c_[log["r"], log["b"]], np.nan)
    u, x = np.c_[log["v"], log["om"]], np.c_[log["x_true"], log["y_true"], log["th_true"]]
    scene, training = (log["l"], x[0].copy()), (y[:TRAINING], u[:TRAINING])
    x[log["true_valid"] != 1] = np.nan

    variances = {name: log[name] for name in ("v_var", "om_var", "r_var", "b_var")}
    authors = variances | {"side_var": 0.0, "d": log["d"], "slip": 0.0}
    start = authors | {
        name: kf.Positive(authors[name] or 1e-3) for name in authors if "var" in name
    }
    began = time.perf_counter()
    first = kf.fit(lambda p: plain(p, *scene), start, *training)
    page.text(f"{first}\nThe fit took {time.perf_counter() - began:.0f} s, with compilation.")

    start = {name: kf.Positive(v) if "var" in name else v for name, v in first.params.items()}
    start |= {"delay": 0.0, "left": 0.0, "scale": 1.0, "bias": 0.0}
    start |= dict.fromkeys(("r_memory", "b_memory"), kf.Bounded(0.5, -1, 1))
    began = time.perf_counter()
    second = kf.fit(lambda p: richer(p, *scene, training[0]), start, *training)
    page.text(f"{second}\nThe fit took {time.perf_counter() - began:.0f} s, with compilation.")

    models = {
        "authors' variances": plain(authors, *scene),
        "fitted": first.model,
        "richer, fitted": richer(second.params, *scene, y),
    }
    runs = {name: kf.filter(model, y, u, fields=["cov"]) for name, model in models.items()}
    figure, (path, size) = panels(1, 2)
    scores = {}
    for name, result in runs.items():
        truth = np.pad(x, [(0, 0), (0, result.mean.shape[1] - 3)], constant_values=np.nan)
        misses = np.hypot(*np.asarray(result.error(truth)).T[:2])
        nees = np.asarray(kf.nees(result, truth).values)
        scores[name] = np.ravel(
            [(np.nanmean(misses[s] ** 2) ** 0.5, np.nanmean(nees[s])) for s in PARTS.values()]
        )
        size.hist(nees[4800:], np.geomspace(0.03, 1e4, 70), alpha=0.6, label=name)
        path.plot(*np.asarray(result.mean)[2400:3000, :2].T, linewidth=1, label=name)
    header = [f"{part}: {what}" for part in PARTS for what in ("RMSE (m)", "NEES")]
    page.table(
        "Position error and NEES",
        ["model", *header],
        [[name, *row] for name, row in scores.items()],
    )
    page.compare(
        "On steps 2,400–4,799",
        Check(
            "authors' variances: RMSE (m), NEES", scores["authors' variances"][:2], "0.0709, 701"
        ),
        Check("fitted: RMSE (m)", scores["fitted"][0], "0.0458", within=2e-4),
        Check("fitted: RMSE is 0.046 m or less", scores["fitted"][0] <= 0.046, "1", within=0.1),
        Check("fitted: NEES", scores["fitted"][1], "60"),
        Check(
            "fitted: angle between heading and travel (rad)",
            first.params["slip"],
            "-0.0807",
            "-0.080",
            within=2e-4,
        ),
    )
    path.plot(*x[2400:3000, :2].T, "k--", linewidth=1, label="motion capture")
    path.set(
        xlabel="x (m)",
        ylabel="y (m)",
        title="steps 2,400–2,999",
        aspect="equal",
        adjustable="datalim",
    )
    size.axvline(3, color="k", linestyle="--", label="honest mean")
    size.set(xscale="log", xlabel="NEES", ylabel="steps", title="the rest of the log")
    for ax in (path, size):
        ax.legend()
    page.figure(
        "scores",
        figure,
        "Each model is closer to the truth than the last, and more honest about its error.",
    )
