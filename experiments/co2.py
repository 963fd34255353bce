"""CO₂ at Mauna Loa: fitted, decomposed and forecast, gaps and all.

A local linear trend and two yearly harmonics, all from a diffuse prior, are fitted to Keeling and
Whorf's weekly record. The last five years are held out, to set beside the forecast.
"""

import numpy as np

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels

YEAR, HARMONICS, HELD_OUT = 365.25 / 7, 2, 260
MODEL = kf.series.trend() + kf.series.seasonal(YEAR, harmonics=HARMONICS) + kf.series.noise()


def run(page: Page) -> None:
    y = table("co2")["co2"]
    years = 1958.24 + np.arange(len(y)) / YEAR
    fit = kf.series.fit(MODEL, y[:-HELD_OUT])
    page.text(fit.summary())

    parts = kf.series.decompose(fit.model, kf.smooth(fit.model, y[:-HELD_OUT]))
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
    kf.plot.components(parts, t=past, axes=(level, slope, season), linewidth=0.8, label="± 2σ")
    level.set(ylabel="trend (ppmv)")
    slope.set(ylabel="growth (ppmv per week)")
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
