"""Do the error bars hold? 1,000 simulated fits as one call.

An autoregression is read through noise for 500 steps, and its pole and both variances are fitted
to each record. A 95% interval should cover the truth in about 950 of them.
"""

from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

TRUTH = {"pole": 0.9, "q": 0.5, "r": 1.0}
START = {"pole": kf.Bounded(0.5, -1, 1), "q": kf.Positive(1.0), "r": kf.Positive(0.1)}


def build(p: Any) -> kf.LinearModel:
    return kf.LinearModel(F=p["pole"], H=1, Q=p["q"], R=p["r"], prior=kf.Gaussian(0, 1))


def trial(key: jax.Array) -> Any:
    fit = kf.fit(build, START, kf.simulate(key, build(TRUTH), steps=500).y)
    return fit.params, fit.stderr, fit.interval(0.95), fit.status.ok


def run(page: Page) -> None:
    params, stderr, (low, high), ok = kf.sweep(trial, jax.random.split(page.key, 1000))
    covered = {
        name: ((low[name] <= value) & (value <= high[name])).mean() for name, value in TRUTH.items()
    }
    page.compare(
        "Over 1,000 fits",
        Check("converged", ok.sum(), "1000", within=0.1),
        *(
            Check(f"share of 95% intervals that cover {name}", x, "0.95", within=0.02)
            for name, x in covered.items()
        ),
    )
    figure, axes = panels(1, 3)
    for ax, (name, value) in zip(axes, TRUTH.items(), strict=True):
        span, sigma = np.linspace(params[name].min(), params[name].max()), np.median(stderr[name])
        ax.hist(params[name], 30, density=True, label="estimates")
        ax.plot(
            span, jax.scipy.stats.norm.pdf(span, value, sigma), "k", label="truth ± median stderr"
        )
        ax.set(xlabel=name, ylabel="density", title=f"{covered[name]:.1%} covered")
        ax.margins(y=0.25)
        ax.legend(loc="upper left")
    page.figure(
        "estimates", figure, "The estimates scatter as widely as their standard errors say."
    )
