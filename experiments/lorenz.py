"""Ensembles: forty chaotic states of Lorenz-96, all read with unit noise.

The references are the analysis errors that DAPPER (Raanes and others) lists for the setting of
Sakov and Oke (2008). Each is the mean over 10,000 steps of the RMS error of the states.
"""

import jax
import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

STATES, _SPIN_UP = 40, 400


def ring(radius: float, max_radius: float | None = None) -> kf.Localization:
    places = range(STATES)
    return kf.Localization(radius, places, places, period=STATES, max_radius=max_radius)


def twin(key: jax.Array, steps: int, variance: float) -> tuple[kf.Gaussian, kf.Simulation]:
    """A prior about a point of the attractor, and a true run that is drawn from it."""
    first, second = jax.random.split(key)
    settled = kf.simulate(first, kf.systems.lorenz96(STATES), steps=500).x[-1]
    prior = kf.Gaussian(settled, kf.Diagonal([variance] * STATES))
    return prior, kf.simulate(second, kf.systems.lorenz96(STATES, prior=prior), steps=steps)


def errors(model: kf.NonlinearModel, truth: kf.Simulation, method: kf.EnKF) -> np.ndarray:
    """The RMS error of the states, at each step after the first few."""
    run = kf.filter(model, truth.y, method=method, fields=[])
    return np.sqrt(np.mean((run.mean - truth.x) ** 2, 1))[_SPIN_UP:]


def run(page: Page) -> None:
    prior, truth = twin(page.key, 10_000 + _SPIN_UP, 1e-3)
    model = kf.systems.lorenz96(STATES, prior=prior)
    methods = {
        "square root, 24 members": (kf.EnKF(24, 1.02, rotate=True), "0.18"),
        "stochastic, 40 members": (kf.EnKF(40, 1.06, stochastic=True), "0.22"),
        "localised, 7 members": (kf.EnKF(7, 1.04, localization=ring(4), rotate=True), "0.22"),
    }
    found = {name: errors(model, truth, method) for name, (method, _) in methods.items()}
    page.compare("Analysis RMSE", *(Check(x, found[x].mean(), methods[x][1]) for x in methods))

    figure, ax = panels(1, 1)
    for name, series in found.items():
        ax.plot(np.arange(100) * 100, series.reshape(100, 100).mean(1), label=name)
    ax.set(xlabel="step", ylabel="RMS error", ylim=(0, None))
    ax.legend()
    page.figure("errors", figure, "The errors, as means of 100 steps. A reading's is 1.")
