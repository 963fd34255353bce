"""CO₂ at Mauna Loa: fitted, decomposed and forecast, gaps and all.

A local linear trend and two yearly harmonics, all from a diffuse prior, are fitted to Keeling and
Whorf's weekly record. The last five years are held out, to set beside the forecast.
"""

from typing import Any

import numpy as np
import scipy.linalg

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels

YEAR, HARMONICS, HELD_OUT = 365.25 / 7, 2, 260


def build(p: Any) -> kf.LinearModel:
    turns = 2 * np.pi * np.arange(1, HARMONICS + 1) / YEAR
    rotations = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns]
    return kf.LinearModel(
        F=scipy.linalg.block_diag([[1, 1], [0, 1]], *rotations),
        H=[[1, 0] * (1 + HARMONICS)],
        Q=kf.Diagonal([p["level"], p["slope"]] + [p["season"]] * 2 * HARMONICS),
        R=p["noise"],
        prior=kf.Diffuse(2 + 2 * HARMONICS),
    )


def run(page: Page) -> None:
    y = table("co2")["co2"]
    years = 1958.24 + np.arange(len(y)) / YEAR
    start = dict.fromkeys(("level", "slope", "season", "noise"), kf.Positive(0.01))
    fit = kf.fit(build, start, y[:-HELD_OUT])
    page.text(fit.summary())

    smoothed = kf.smooth(fit.model, y[:-HELD_OUT])
    ahead = kf.forecast(fit.model, kf.filter(fit.model, y[:-HELD_OUT]), steps=HELD_OUT)
    low, high = (np.ravel(x) for x in ahead.output_interval())
    later = y[-HELD_OUT:]
    page.compare(
        "Against statsmodels' UnobservedComponents, and the held-out years",
        Check("log-likelihood, with theirs at our variances", fit.log_likelihood, "-857.772"),
        Check(
            "share of held-out weeks in the 95% interval", np.mean((low <= later) & (later <= high))
        ),
    )

    figure, axes = panels(2, 2)
    level, slope, season, future = axes.flat
    past = years[:-HELD_OUT]
    level.plot(years, y, ".", color="0.6", markersize=2, label="readings")
    kf.plot.estimate(smoothed, 0, t=past, ax=level, label="trend ± 2σ").set(ylabel="CO₂ (ppmv)")
    kf.plot.estimate(smoothed, 1, t=past, ax=slope).set(ylabel="growth (ppmv per week)")
    season.plot(past, smoothed.mean[:, 2::2].sum(1), linewidth=0.6, label="both harmonics")
    season.set(ylabel="yearly cycle (ppmv)")
    future.plot(
        years[-2 * HELD_OUT :], y[-2 * HELD_OUT :], ".", color="0.4", markersize=2, label="readings"
    )
    future.plot(years[-HELD_OUT:], ahead.output_mean, label="forecast")
    future.fill_between(years[-HELD_OUT:], low, high, alpha=0.25, label="95% interval")
    future.set(ylabel="CO₂ (ppmv)")
    for ax in axes.flat:
        ax.set_xlabel("year")
        ax.legend(loc="upper left")
    page.figure("parts", figure, "The trend, its growth, the yearly cycle, and five years ahead.")
