"""The Kalman–Bucy filter on a double integrator with two position sensors.

R = diag(1, 0.01) is a spectral density, so a sample at 1 ms has the variance R/dt. The usual
exercise draws its samples with the variance R, a thousand times less. Both are shown.
"""

import dataclasses

import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

DT, STEPS = 0.001, 20_000
MODEL = dataclasses.replace(
    kf.systems.double_integrator(1, 1), C=[[1, 0], [1, 0]], R_density=kf.Diagonal([1, 0.01])
)


def run(page: Page) -> None:
    t, u = DT * np.arange(STEPS), np.full(STEPS, 0.5)
    white = dataclasses.replace(MODEL, prior=kf.Gaussian([1, 0], np.zeros((2, 2))))
    usual = dataclasses.replace(white, R=white.R_density, R_density=None)
    figure, axes = panels(1, 3)
    rows = []
    for ax, real, name in zip(
        axes, (white, usual), ("samples of variance R/dt", "samples of variance R"), strict=False
    ):
        truth = kf.simulate(page.key, kf.discretize(real, DT), u)
        varying, fixed = (kf.kalman_bucy(MODEL, truth.y, u, dt=DT, steady=s) for s in (False, True))
        rows.append([name, *(np.sqrt(((truth.x - r.mean) ** 2).mean(0)) for r in (varying, fixed))])
        ax.plot(t, truth.x[:, 0] - varying.mean[:, 0], linewidth=0.4, label="error")
        margin = 2 * np.sqrt(varying.cov[:, 0, 0])
        ax.fill_between(t, -margin, margin, color="0.85", label="± 2σ")
        ax.set(title=name, xlabel="time (s)", ylabel="position error (m)", ylim=(-1.5, 1.5))
        ax.legend()

    steady, reference = kf.steady_state(MODEL), "0.1089558, 10.8955774, 0.0995037, 9.9503719"
    page.compare(
        "Gains, row by row",
        Check("steady", steady.gain, reference, "0.1090, 10.8956, 0.0995, 9.9504"),
        Check("time-varying, at 20 s", varying.gain[-1], reference),
    )
    page.table(
        "RMSE of position and velocity", ["readings", "time-varying gain", "steady gain"], rows
    )
    kf.plot.gains(varying, t=t, steady=steady, ax=axes[2])
    axes[2].set(
        xlabel="time (s)",
        ylabel="gain (1/s, 1/s²)",
        yscale="log",
        xlim=(-0.05, 3),
        ylim=(0.01, 200),
    )
    page.figure(
        "gains",
        figure,
        "The gain converges within a second, and trusts the better sensor 100 times more.",
    )
