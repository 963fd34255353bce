"""The Nile: two variances learned from a real record.

A local level with a diffuse prior is fitted to the yearly flow at Aswan, from starting values
that are three and four orders of magnitude off. The published values are Durbin and Koopman's,
and the reference is statsmodels.
"""

from typing import Any

import jax.numpy as jnp

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels


def build(p: Any) -> kf.LinearModel:
    return kf.systems.random_walk(p["Q"], p["R"], prior=kf.Diffuse(1))


def run(page: Page) -> None:
    record = table("nile")
    years, y = record["year"], record["volume"]
    fit = kf.fit(build, {"Q": kf.Positive(1.0), "R": kf.Positive(1.0)}, y)
    page.text(fit.summary())
    page.compare(
        "Maximum likelihood",
        Check("R", fit.params["R"], "15098.5", "15099"),
        Check("Q", fit.params["Q"], "1469.18", "1469.1"),
        Check("log-likelihood", fit.log_likelihood, "-633.46456"),
    )

    figure, (level, surface) = panels(1, 2)
    level.plot(years, y, ".", color="0.4", label="flow")
    kf.plot.estimate(kf.smooth(fit.model, y), t=years, ax=level, label="smoothed level ± 2σ")
    level.set(xlabel="year", ylabel="flow (10⁸ m³)")

    grid = kf.grid(Q=jnp.logspace(1.5, 4.5, 64), R=jnp.logspace(3.5, 4.6, 64))
    scores = kf.sweep(lambda p: kf.log_likelihood(build(p), y), grid)
    kf.plot.heat_map(
        grid,
        scores - fit.log_likelihood,
        label="log-likelihood below the peak",
        vmin=-10,
        ax=surface,
    )
    surface.plot(fit.params["Q"], fit.params["R"], "r*", markersize=12, label="fit")
    surface.set(xlabel="Q ((10⁸ m³)²)", ylabel="R ((10⁸ m³)²)")
    surface.legend()
    page.figure(
        "level", figure, "The level fell around 1899. The data hold R far more tightly than Q."
    )
