"""A real 9-axis IMU: its attitude, beside the hand-tuned filters.

`kf.systems.orientation` runs at its defaults on 12 trials of BROAD, by Laidig, Caruso, Cereatti
and Seel. The score is the RMS angle to an optical truth while the sensor moves. The defaults were
fitted to these same trials, so see `attitude_tuning` for the errors on trials held out. VQF runs at
its own defaults, and Madgwick's and Mahony's scores are those that BROAD's authors publish.
"""

from typing import Any

import numpy as np
import vqf

import jaxkf as kf
from experiments import _broad
from experiments._broad import DT, Samples, Trial
from experiments._page import Check, Page, panels

LONGEST, SMOOTHED_EVERY = 60_000, 10


def causal(trial: Trial, settings: Any = None) -> np.ndarray:
    """The quaternions at the full rate. Records are padded to one length, to compile only once."""
    model, y, u = kf.systems.orientation(*padded(trial), DT, settings=settings)
    return np.array(kf.filter(model, y, u, fields=[]).mean["attitude"].quat)[: len(trial.truth)]


def smoothed(trial: Trial) -> np.ndarray:
    model, y, u = kf.systems.orientation(*padded(trial), DT, every=SMOOTHED_EVERY)
    steps = len(trial.truth[::SMOOTHED_EVERY])
    is_real = np.arange(len(u)) < steps
    real = {name: np.where(is_real, np.array(x).T, np.nan).T for name, x in y.items()}
    return np.array(kf.smooth(model, real, u).mean["attitude"].quat)[:steps]


def padded(trial: Trial) -> Samples:
    gyro, accel, mag = (np.pad(x, [(0, LONGEST - len(x)), (0, 0)], "edge") for x in trial.samples)
    return gyro, accel, mag


def by_vqf(trial: Trial) -> np.ndarray:
    return np.roll(vqf.VQF(DT).updateBatch(*trial.samples)["quat9D"], -1, 1)


def vqf_scores(trial: Trial) -> tuple[float, float]:
    """Causal and offline."""
    offline = np.roll(vqf.offlineVQF(*trial.samples, DT)["quat9D"], -1, 1)
    return trial.score(by_vqf(trial)), trial.score(offline)


def run(page: Page) -> None:
    trials, rows = _broad.load(page.data), []
    estimates = [causal(trial) for trial in trials]
    for trial, estimate in zip(trials, estimates, strict=True):
        peer, offline = vqf_scores(trial)
        later = trial.score(smoothed(trial), SMOOTHED_EVERY)
        rows.append([trial.score(estimate), peer, *trial.published, later, offline])
    scores, names = np.vstack([rows, np.mean(rows, 0)]), [*(x.name for x in trials), "mean"]
    header = ["trial", "filter", "VQF", "Madgwick", "Mahony", "smoother", "offline VQF"]
    page.table(
        "RMS error (°)", header, ((x, *row) for x, row in zip(names, scores.round(2), strict=True))
    )
    page.compare(
        "Mean error (°)",
        Check("VQF", scores[-1, 1], "2.82"),
        Check("offline VQF", scores[-1, 5], "2.18"),
    )
    if scores[-1, 0] > 0.8 * scores[-1, 1]:
        page.problems.append("the filter is not clearly better than VQF")

    figure, axes = panels(1, 2)
    for ax, i in zip(axes, (3, 9), strict=True):
        for label, estimate in (("VQF", by_vqf(trials[i])), ("jaxkf", estimates[i])):
            errors = trials[i].errors(estimate)
            ax.plot(DT * np.arange(len(errors)), errors, linewidth=0.6, label=label)
        ax.set(title=trials[i].name, xlabel="time (s)", ylabel="error (°)")
        ax.legend()
    page.figure("errors", figure, "The error through fast rotations, and past a magnet.")
