"""A strongly nonlinear scalar model: the EKF against two UKFs.

The growth model is read through x²/20, which hides the sign of x. Each filter sees the same
1,000 simulated runs of 50 steps. A filter that is honest about its error has a NEES of 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._page import Page, panels

METHODS = {"EKF": kf.EKF(), "UKF": kf.UKF(), "augmented UKF": kf.UKF(augmented=True)}


def trial(key: jax.Array) -> Any:
    model = kf.systems.growth()
    truth = kf.simulate(key, model, steps=50)
    runs = [kf.filter(model, truth.y, method=method) for method in METHODS.values()]
    return truth.x, [
        (run, jnp.sqrt(jnp.mean(run.error(truth.x) ** 2)), kf.nees(run, truth.x)) for run in runs
    ]


def run(page: Page) -> None:
    x, results = kf.sweep(trial, jax.random.split(page.key, 1000))
    page.table(
        "Over 1,000 runs",
        ["filter", "mean RMSE", "mean NEES", "median NEES", "steps inside the 95% interval"],
        [
            [
                name,
                errors.mean(),
                nees.mean.mean(),
                np.median(nees.values),
                f"{nees.inside.mean():.0%}",
            ]
            for name, (_, errors, nees) in zip(METHODS, results, strict=True)
        ],
    )

    figure, axes = panels(2, 2)
    spread = axes[1, 1]
    for i, (name, (runs, errors, _)) in enumerate(zip(METHODS, results, strict=True)):
        first = jax.tree.map(lambda rows: rows[0], runs)
        kf.plot.estimate(first, truth=x[0], ax=axes.flat[i], color=f"C{i}")
        axes.flat[i].set(title=name, ylabel="x", ylim=(-50, 50))
        spread.hist(errors, np.geomspace(1, 100, 60), alpha=0.6, label=name)
    spread.set(xscale="log", xlabel="RMSE of a run", ylabel="runs")
    spread.legend()
    page.figure(
        "filters",
        figure,
        "One run, and the errors of all. The EKF is often sure of the wrong sign.",
    )
