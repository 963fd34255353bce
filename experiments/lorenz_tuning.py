"""Learning under chaos: inflation, radius and forcing, from the readings alone.

The members follow the truth, but their differences are chaotic, so the exact derivative of the
likelihood grows without limit along a record. `gradient_window` cuts it off every ten steps.
Adam then learns all three settings of a localised filter of 7 members, on 400 steps.
"""

import warnings
from typing import Any

import jax
import numpy as np
import optax

import jaxkf as kf
from experiments._page import Check, Page, panels
from experiments.lorenz import STATES, errors, ring, twin

_START = {"inflation": 1.2, "radius": 1.5, "forcing": 5.0}
_MAX_RADIUS, _WINDOW, _TRAINING, _ITERATIONS = 8.0, 10, 400, 40


def enkf(p: Any, window: int | None = _WINDOW) -> kf.EnKF:
    near = ring(p["radius"], _MAX_RADIUS)
    return kf.EnKF(7, p["inflation"], localization=near, gradient_window=window)


def run(page: Page) -> None:
    prior, truth = twin(page.key, 5000, 1.0)

    def build(p: Any) -> kf.NonlinearModel:
        return kf.systems.lorenz96(STATES, p["forcing"], prior=prior)

    start = {
        "inflation": kf.Bounded(_START["inflation"], 1, np.inf),
        "radius": kf.Bounded(_START["radius"], 0, _MAX_RADIUS),
        "forcing": _START["forcing"],
    }
    adam = optax.adam(optax.cosine_decay_schedule(0.4, _ITERATIONS), b1=0.5, b2=0.8)
    with warnings.catch_warnings(action="ignore", category=kf.StatusWarning):  # It uses all steps.
        fit = kf.fit(
            build, start, truth.y[:_TRAINING], method=enkf, optimizer=adam, max_steps=_ITERATIONS
        )
    rmse = [errors(build(p), truth, enkf(p)).mean() for p in (_START, fit.params)]
    rows = [[name, _START[name], fit.params[name]] for name in _START]
    page.table("Settings", ["", "start", "learned"], [*rows, ["RMSE on later steps", *rmse]])
    page.compare("The truth", Check("forcing", fit.params["forcing"], "8", within=0.2))

    def slope(window: int | None, steps: int) -> float:
        """Of the log-likelihood in the forcing, for each step."""

        def score(forcing: Any) -> jax.Array:
            p = _START | {"forcing": forcing}
            return kf.log_likelihood(build(p), truth.y[:steps], method=enkf(p, window)) / steps

        return float(jax.grad(score)(_START["forcing"]))

    slopes = [[n, slope(None, n), slope(_WINDOW, n)] for n in (100, 1000)]
    page.table(
        "The slope in the forcing, at the start", ["steps", "exact", "with the window"], slopes
    )

    figure, axes = panels(1, 3)
    for ax, name in zip(axes, _START, strict=True):
        ax.plot(fit.history.params[name])
        ax.set(xlabel="iteration", ylabel=name)
    page.figure("iterates", figure, "The three settings, as Adam moves them.")
