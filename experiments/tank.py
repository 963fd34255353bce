"""A water tank, still and filling.

With a still tank the variance falls as 1 / (1/1000 + k/0.1) after k readings. The same static
model falls ever further behind a filling tank, which a model with a rate follows.
"""

import dataclasses

import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

STATIC = kf.systems.random_walk(0, 0.1, prior=kf.Gaussian(0, 1000))
FILLING = kf.LinearModel(
    F=[[1, 1], [0, 1]],
    H=[[1, 0]],
    Q=[[0.001, 0.0005], [0.0005, 0.0008]],
    R=0.1,
    prior=kf.Gaussian([0, 0], 1000 * np.eye(2)),
)


def run(page: Page) -> None:
    still = kf.simulate(page.key, dataclasses.replace(STATIC, prior=kf.Gaussian(1, 0)), steps=20)
    none = np.zeros((2, 2))
    rising = kf.simulate(
        page.key, dataclasses.replace(FILLING, Q=none, prior=kf.Gaussian([0, 0.1], none)), steps=100
    )
    level = kf.filter(STATIC, still.y)
    exact = 1 / (1 / 1000 + np.arange(1, 21) / 0.1)
    page.compare(
        "Variances and gains",
        Check(
            "static: largest relative error in P",
            np.abs(level.cov.ravel() / exact - 1).max(),
            "0",
            within=1e-13,
        ),
        Check("filling: steady gain", kf.steady_state(FILLING).gain, "0.3496927, 0.0721281"),
    )

    figure, (left, right) = panels(1, 2)
    left.plot(still.y, ".", color="0.5", label="readings")
    kf.plot.estimate(level, truth=still.x, ax=left).set(title="still", ylabel="level (m)")
    right.plot(rising.y, ".", color="0.5", label="readings")
    kf.plot.estimate(
        kf.filter(FILLING, rising.y), truth=rising.x, ax=right, label="model with a rate"
    )
    kf.plot.estimate(kf.filter(STATIC, rising.y), ax=right, label="static model")
    right.set(title="filling", ylabel="level (m)")
    page.figure(
        "levels", figure, "Bands are ± 2σ. The static model lags, and is sure that it does not."
    )
