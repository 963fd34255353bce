"""The DC motor again: sweep q over 1,024 values, and let the gradient find the peak.

The same record tunes q by likelihood, q with the time constant T, and q against
the true speed, where a false plateau waits at q → 0.
"""

from typing import Any

import jax
import jax.numpy as jnp

import jaxkf as kf
from experiments._page import Check, Page, panels
from experiments.motor import build, u, x, y


def run(page: Page) -> None:
    against_speed = kf.TruthError(x, weights=[0, 1])

    def scores(p: Any) -> Any:
        value, slope = jax.value_and_grad(lambda q: kf.log_likelihood(build(p | {"q": q}), y, u))(
            p["q"]
        )
        return value, p["q"] * slope, jnp.sqrt(kf.score(build(p), y, u, objective=against_speed))

    def fit_q(T: Any, start: float = 1e-3, **options: Any) -> kf.Fit:
        return kf.fit(lambda p: build({"q": p, "T": T}), kf.Positive(start), y, u, **options)

    qs = 10 ** (-3 + (jnp.arange(1024) - 700) / 100)  # 1e-10 to 1.7, through 1e-3.
    likelihoods, slopes, errors = kf.sweep(scores, kf.grid(T=[0.02, 0.025], q=qs))
    right, wrong = map(fit_q, (0.02, 0.025))
    joint = kf.fit(build, {"q": kf.Positive(1e-3), "T": kf.Positive(0.025)}, y, u)
    truth = fit_q(0.025, 1e-10, objective=against_speed)
    page.compare(
        "Tuning, with θ₀ = 0.05",
        Check("T = 25 ms: d log L / d ln q at q = 1e-3", slopes[1, 700], "11.35529"),
        Check("T = 25 ms: best q", wrong.params, "3.36523e-3"),
        Check("T = 25 ms: its log-likelihood", wrong.log_likelihood, "2046.68789"),
        Check("T = 25 ms: the sweep's best q", qs[likelihoods[1].argmax()], "3.4e-3"),
        Check("T = 20 ms: best q", right.params, "1.032e-6"),
        Check("T = 20 ms: its log-likelihood", right.log_likelihood, "2067.22042"),
        Check("q and T together: q, T", [joint.params["q"], joint.params["T"]], "4.8e-7, 0.020353"),
        Check("q and T together: log-likelihood", joint.log_likelihood, "2068.92357"),
        Check("against the true Ω, from q = 1e-10: best q", truth.params, "9.39e-4"),
        Check("its RMSE of Ω", jnp.sqrt(truth.loss), "0.175420"),
        Check("RMSE on the false plateau", errors[1, 0], "0.23730"),
    )

    figure, (peak, plateau, history) = panels(1, 3)
    grid = kf.grid(q=qs)
    for curve, fit, label in zip(
        likelihoods, (right, wrong), ("T = 20 ms", "T = 25 ms"), strict=True
    ):
        kf.plot.sweep_curve(
            grid, curve, best=(fit.params, fit.log_likelihood), label=label, ax=peak
        )
    peak.set(xlabel="q (V²)", ylabel="log-likelihood", ylim=(1940, 2080))
    kf.plot.sweep_curve(
        grid, errors[1], best=(truth.params, jnp.sqrt(truth.loss)), label="T = 25 ms", ax=plateau
    )
    plateau.set(xlabel="q (V²)", ylabel="RMSE of Ω (rad/s)", ylim=(0.15, 0.4))
    kf.plot.fit_history(joint, ax=history, label="q and T together")
    page.figure(
        "peaks",
        figure,
        "Each fit lands on its sweep's best point, even from the far end of the plateau.",
    )
