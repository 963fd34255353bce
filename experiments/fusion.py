"""A tracker that fuses two sensors at different rates, with outliers.

A position fix comes about once a second, and one in ten is far off. A velocity sensor reports
about five times a second, on its own clock. The density of the random acceleration is learned
through the heavy-tailed update.
"""

from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments._page import Page, panels

SENSORS = [[0, 1], [2, 3]]
METHODS = {
    "plain KF": kf.KF(),
    "χ² gate": kf.KF(outliers=kf.Gate(groups=SENSORS)),
    "Student's t": kf.KF(outliers=kf.StudentT(4, groups=SENSORS[:1])),
}


def target(density: Any) -> kf.ContinuousModel:
    return kf.ContinuousModel(
        A=np.eye(4, k=2),
        G=np.eye(4, 2, k=-2),
        Q_density=kf.Diagonal([density] * 2),
        C=np.eye(4),
        R=kf.Diagonal([1, 1, 0.25, 0.25]),
        prior=kf.Gaussian([0, 0, 1, 0], kf.Diagonal([4, 4, 1, 1])),
    )


def record(key: jax.Array) -> tuple[np.ndarray, np.ndarray, jax.Array, np.ndarray]:
    """The times, the readings, the true states, and where the outliers are."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    clocks = [
        np.cumsum(rng.uniform(0.5, 1.5, count)) * period
        for count, period in ((200, 1), (1000, 0.2))
    ]
    times, blanks = kf.merge_streams(*((clock, np.zeros((len(clock), 2))) for clock in clocks))
    truth = kf.simulate(key, target(0.2), times=times)
    y = np.asarray(truth.y) + blanks
    wild = ~np.isnan(y[:, 0]) & (rng.random(len(y)) < 0.1)
    y[wild, :2] += 30 * rng.normal(size=(wild.sum(), 2))
    return times, y, truth.x, wild


def run(page: Page) -> None:
    times, y, x, wild = record(page.key)
    fit = kf.fit(
        lambda p: target(p["density"]),
        {"density": kf.Positive(10.0)},
        y,
        times=times,
        method=METHODS["Student's t"],
    )
    page.text(f"The true density is 0.2.\n{fit}")

    runs = {
        name: kf.filter(fit.model, y, times=times, method=method)
        for name, method in METHODS.items()
    }
    misses = {name: np.hypot(*np.asarray(run.error(x)).T[:2]) for name, run in runs.items()}
    page.table(
        "Position error",
        ["update", "RMSE (m)"],
        [[name, np.sqrt(np.mean(m**2))] for name, m in misses.items()],
    )
    rejected = np.asarray(runs["χ² gate"].rejected[:, 0])
    page.text(
        f"The gate rejected {(rejected & wild).sum()} of {wild.sum()} outliers, and "
        f"{(rejected & ~wild).sum()} good fixes."
    )

    figure, (fixes, errors) = panels(1, 2)
    off = np.hypot(*(y[:, :2] - np.asarray(x)[:, :2]).T)
    fixes.semilogy(times, off, ".", color="0.5", label="fixes")
    fixes.semilogy(times[rejected], off[rejected], "rx", label="rejected by the gate")
    for name, miss in misses.items():
        errors.plot(times, miss, linewidth=0.8, label=name)
    for ax, label in ((fixes, "error of a fix (m)"), (errors, "position error (m)")):
        ax.set(xlabel="time (s)", ylabel=label)
        ax.legend()
    page.figure(
        "errors",
        figure,
        "Each outlier throws the plain filter for seconds. The other two pass it by.",
    )
