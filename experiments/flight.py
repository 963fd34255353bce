"""Switching: the straight legs and the turns of a real airliner.

Its ADS-B positions come about once a second, for five hours. In one mode it flies straight, and in
the other it turns at a rate that wanders. The noises and the switching matrix are learned on the
first half, and scored on the second beside each mode fitted alone. The stamps are whole seconds,
so a position's error along the track grows with the speed. Some are off by seconds, so all three
filters make Student-t updates.
"""

import gzip
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Page, panels

_EARTH, _HORIZON = 6_371_000, 10  # In metres and seconds.
_PRIOR = kf.Gaussian(np.zeros(5), kf.Diagonal([1e4, 1e4, 1e4, 1e4, 1e-4]))


def positions(page: Page) -> np.ndarray:
    """East and north in metres, each second. NaN for no report, or for a repeated coordinate."""
    reports = json.loads(gzip.decompress(_data.locate(_data.FLIGHT, page.data).read_bytes()))
    stamps, *degrees = np.array(
        [[x[k] for x in reports] for k in ("timestamp", "latitude", "longitude")]
    )
    (north, east), (origin, _) = np.radians(degrees), np.radians(degrees)[:, 0]
    east -= east[0]
    # The stereographic projection about the first report, which keeps angles.
    scale = (
        2
        * _EARTH
        / (1 + np.sin(origin) * np.sin(north) + np.cos(origin) * np.cos(north) * np.cos(east))
    )
    up = np.cos(origin) * np.sin(north) - np.sin(origin) * np.cos(north) * np.cos(east)
    plane = scale[:, None] * np.column_stack([np.cos(north) * np.sin(east), up])
    is_new = np.append(True, np.diff(degrees).all(0))
    seconds = ((stamps - stamps[0]) // 1000).astype(int)
    y = np.full((seconds[-1] + 1, 2), np.nan)
    y[seconds[is_new]] = plane[is_new]
    return y


def straight(x: jax.Array, *_: Any) -> jax.Array:
    east, north, v_east, v_north, _ = x
    return jnp.array([east + v_east, north + v_north, v_east, v_north, 0])


def turning(x: jax.Array, *_: Any) -> jax.Array:
    east, north, v_east, v_north, rate = x
    cos, sin = jnp.cos(rate), jnp.sin(rate)
    then = cos * v_east - sin * v_north, sin * v_east + cos * v_north
    return jnp.array([east + (v_east + then[0]) / 2, north + (v_north + then[1]) / 2, *then, rate])


def noise(x: jax.Array, u: Any, p: Any, k: Any) -> jax.Array:
    return p["position"] ** 2 * np.eye(2) + p["stamp"] ** 2 * jnp.outer(x[2:4], x[2:4])


def mode(f: Callable[..., Any], p: Any, push: Any, turn: Any = 0.0) -> kf.NonlinearModel:
    G = [[0.5, 0, 0], [0, 0.5, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    Q = kf.Diagonal([push**2, push**2, turn**2])
    return kf.NonlinearModel(f, lambda x, *_: x[:2], Q, noise, _PRIOR, params=p, G=G)


def switching(p: Any) -> kf.SwitchingModel:
    modes = mode(straight, p, p["push"]), mode(turning, p, p["push in a turn"], p["turn"])
    return kf.SwitchingModel(modes, p["transition"], [0.5, 0.5])


def robust(p: Any) -> kf.EKF:
    return kf.EKF(outliers=kf.StudentT(p["dof"]))


def run(page: Page) -> None:
    y = positions(page)
    half = len(y) // 2
    shared = {"position": 3.0, "stamp": 0.05, "push": 0.5, "dof": 2.0}
    shared = jax.tree.map(kf.Positive, shared)
    turn = {"turn": kf.Positive(3e-3)}
    both = {
        "push in a turn": kf.Positive(0.5),
        "transition": kf.Probabilities([[0.98, 0.02], [0.05, 0.95]]),
    }
    models: dict[str, tuple[Any, Any]] = {
        "straight": (lambda p: mode(straight, p, p["push"]), shared),
        "turning": (lambda p: mode(turning, p, p["push"], p["turn"]), shared | turn),
        "switching": (switching, shared | turn | both),
    }
    fits = {name: kf.fit(*x, y[:half], method=robust) for name, x in models.items()}
    page.text(str(fits["switching"]))

    rows, reports = [], np.isfinite(y[half:, 0]).sum()
    for name, fit in fits.items():
        method = robust(fit.params)
        held_out = kf.log_likelihood(fit.model, y, method=method) - fit.log_likelihood
        errors = kf.backtest(fit.model, y, horizon=_HORIZON, burn_in=half, method=method).errors[
            :, -1
        ]
        misses = np.linalg.norm(errors, axis=1)
        rows.append([name, held_out / reports, np.nanmean(misses**2) ** 0.5, np.nanmedian(misses)])
    header = "model", "log-likelihood per report", "10 s ahead: RMS, m", "median, m"
    page.table("On the second half", header, rows)

    smoothed = kf.smooth(fits["switching"].model, y, method=robust(fits["switching"].params))
    figure, ax = panels(1, 1)
    path, turns = np.asarray(smoothed.mean[half:, :2]) / 1000, smoothed.mode_probabilities[half:, 1]
    dots = ax.scatter(*path.T, c=turns, s=2, cmap="coolwarm", vmin=0, vmax=1)
    figure.colorbar(dots, label="probability of a turn")
    ax.set(xlabel="east, km", ylabel="north, km", aspect="equal")
    page.figure("turns", figure, "The second half of the flight, with the smoothed modes.")
