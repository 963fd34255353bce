"""A real pendulum: its physical constants, with error bars.

θ″ = a sin θ − b θ′ + white noise is fitted to every fifth sample of the first 36.67 s of a free
swing, recorded by Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton. The published values come
from their own, different method.
"""

from typing import Any

import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Check, Page, panels

DT = 0.005


def run(page: Page) -> None:
    file = _data.matlab(_data.PENDULUM, page.data)
    y = np.concatenate([piece[0] for piece in file["Y_id"]])[::5]
    t, prior = DT * np.arange(len(y)), kf.Gaussian([y[0], 0], kf.Diagonal([1e-2, 10]))

    def build(p: Any) -> kf.NonlinearModel:
        return kf.systems.pendulum(p["a"], p["b"], p["q"], p["r"], dt=DT, prior=prior)

    start = {"a": 40.0, "b": 0.2, "q": kf.Positive(1.0), "r": kf.Positive(1e-6)}
    ekf = kf.fit(build, start, y, method=kf.EKF())
    ukf = kf.fit(build, start, y, method=kf.UKF())
    for name, fit in (("EKF", ekf), ("UKF", ukf)):
        page.text(f"{name}\n{fit}")
    page.compare(
        "Constants",
        Check("a by EKF (1/s²)", ekf.params["a"], "64.05", "64.219"),
        Check("a by UKF", ukf.params["a"], "64.05", "64.219"),
        Check("b by EKF (1/s)", ekf.params["b"], "0.0555", "0.0672"),
        Check("b by UKF", ukf.params["b"], "0.0555", "0.0672"),
    )

    result = kf.filter(ekf.model, y)
    figure, (swing, speed) = panels(1, 2)
    swing.plot(t, y, linewidth=0.6, label="readings")
    swing.set(xlabel="time (s)", ylabel="θ (rad), 0 upright")
    swing.legend()
    kf.plot.estimate(result, 1, t=t, ax=speed).set(
        xlabel="time (s)", ylabel="θ′ (rad/s)", xlim=(0, 3)
    )
    page.figure("swing", figure, "The swing, and the speed that the EKF recovers from it.")
    figure, axes = panels(2, 2)
    kf.plot.diagnostics(result, burn_in=10, axes=axes)
    page.figure(
        "diagnostics",
        figure,
        "The innovations have the right variance, but heavy tails and some correlation. The "
        "model is incomplete, so its error bars are only a guide.",
    )
