"""Stochastic volatility: daily returns of the pound against the dollar.

A return is N(0, exp(μ + x)), where x is a stationary AR(1). The state is in the variance, so the
reading is a distribution of our own. The references are the ADMB project's Laplace estimates.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Check, Page, panels


def log_density(y: jax.Array, signal: jax.Array) -> jax.Array:
    return -(jnp.log(2 * jnp.pi) + signal + y**2 * jnp.exp(-signal)) / 2


def run(page: Page) -> None:
    y = _data.numbers(_data.RETURNS, page.data)[1:]
    hidden = kf.series.arima(kf.Stationary(0.9), variance=kf.Positive(0.1)) + kf.series.constant()
    fit = kf.series.fit(hidden + kf.series.noise(kf.LogDensity(log_density)), y)
    page.text(str(fit))
    page.compare(
        "Estimates",
        Check("φ", fit.params["arima"]["ar"], "0.974324"),
        Check("σ", fit.params["arima"]["variance"] ** 0.5, "0.169728"),
        Check("μ", fit.params["constant"]["value"], "-0.918311"),
        Check("log-likelihood", fit.log_likelihood, "-918.7910"),
    )

    figure, ax = panels(1, 1)
    ax.plot(abs(y), ".", color="0.6", markersize=3, label="size of the return")
    ax.plot(np.exp(kf.filter(fit.model, y).predicted_output / 2), linewidth=0.8, label="predicted")
    ax.plot(np.exp(kf.smooth(fit.model, y, details=True).output_mean / 2), label="smoothed")
    ax.set(xlabel="trading day", ylabel="standard deviation (%)")
    ax.legend()
    page.figure(
        "returns", figure, "The volatility, from the days before and from the whole record."
    )
