"""A double integrator under three sets of sensors.

A mass starts at rest at 1 m under a constant force, sampled at 1 kHz with no process noise.
Case (a) needs float64: float32 rounds the position itself more coarsely than the sensor does.
"""

import dataclasses
from typing import Any

import numpy as np

import jaxkf as kf
from experiments._page import Page, panels

DT = 0.001
CASES = {  # H, R, u, steps
    "(a) position, R = 1e-8": ([[1, 0]], 1e-8, 1.0, 2000),
    "(b) position, R = 1": ([[1, 0]], 1, 0.5, 5000),
    "(c) position and velocity, R = I": (np.eye(2), np.eye(2), 0.5, 5000),
}


def mass(H: Any, R: Any) -> kf.LinearModel:
    prior = kf.Gaussian([0, 0], np.eye(2))
    return kf.LinearModel(
        F=[[1, DT], [0, 1]], B=[[0], [DT]], H=H, Q=kf.Diagonal([0, 0]), R=R, prior=prior
    )


def run(page: Page) -> None:
    figure, axes = panels(2, 3, sharex="col")
    rows = []
    for column, (name, (H, R, force, steps)) in zip(axes.T, CASES.items(), strict=True):
        model, u, t = mass(H, R), np.full(steps, force), DT * np.arange(steps)
        truth = kf.simulate(
            page.key, dataclasses.replace(model, prior=kf.Gaussian([1, 0], model.Q)), u
        )
        result = kf.filter(model, truth.y, u)
        error, spread = result.error(truth.x), np.sqrt(np.diagonal(result.cov, axis1=1, axis2=2))
        rows.append([name, error[-1], spread[-1], kf.nis(result).mean])
        for i, (ax, label) in enumerate(
            zip(column, ("position (m)", "velocity (m/s)"), strict=True)
        ):
            ax.semilogy(t, np.abs(error[:, i]), linewidth=0.7, label="|error|")
            ax.semilogy(t, 2 * spread[:, i], "k", label="2σ")
            ax.set(ylabel=label, ylim=(spread[-1, i] / 100, None))
            ax.legend()
        column[0].set_title(name)
        column[1].set_xlabel("time (s)")
    page.table("At the last step", ["sensors", "error", "standard deviation", "mean NIS"], rows)
    page.figure(
        "errors",
        figure,
        "Errors shrink as the filter says. A velocity sensor helps most at the start.",
    )
