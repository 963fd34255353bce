"""Counts: monthly cases of polio in the United States.

The counts are Poisson. The log of their mean is a regression on a trend and two seasonal waves,
plus a stationary AR(1). The references are the ADMB project's Laplace estimates.
"""

import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Check, Page, panels


def run(page: Page) -> None:
    numbers = _data.numbers(_data.POLIO, page.data)
    months = int(numbers[0])
    y, X = numbers[1 : 1 + months], numbers[2 + months :].reshape(months, -1)
    counts = kf.series.arima(ar=[None]) + kf.series.regression(X) + kf.series.noise(kf.Poisson())
    fit = kf.series.fit(counts, y)
    page.text(str(fit))
    beta, hidden = fit.params["regression"]["coefficients"], fit.params["arima"]
    page.compare(
        "Estimates",
        Check("β", beta, "0.2416, -3.8143, 0.1621, -0.4817, 0.4131, -0.0109"),
        Check("φ", hidden["ar"], "0.62737"),
        Check("σ", hidden["variance"] ** 0.5, "0.53804"),
        Check("log-likelihood", fit.log_likelihood, "-248.1398"),
    )

    smoothed = kf.smooth(fit.model, y, details=True)
    signal, spread = smoothed.output_mean[:, 0], 2 * np.sqrt(smoothed.output_cov[:, 0, 0])
    figure, ax = panels(1, 1)
    ax.plot(y, ".", color="0.4", label="cases")
    ax.plot(np.exp(signal), label="their mean, at the mode")
    ax.fill_between(range(months), np.exp(signal - spread), np.exp(signal + spread), alpha=0.25)
    ax.set(xlabel="month", ylabel="cases")
    ax.legend()
    page.figure("cases", figure, "The counts, and their smoothed mean within ± 2σ of its log.")
