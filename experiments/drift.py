"""An unknown drift α, as a state and as a parameter.

x₁′ = x₂ + α and x₂′ = u, with the true α = 10. A position sensor alone fixes x₂ + α and nothing
more, so the prior decides the split. The rank says so, and so does a fit that frees both.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels

DT = 0.001
REFERENCE = {  # α as a state, its log-likelihood, α as a parameter, its log-likelihood.
    "position and velocity": (
        "10.0270406, 0.1587096",
        "-1372.140883",
        "10.004962, 0.010802",
        "-1316.231297",
    ),
    "position only": ("4.9773878, 0.7289268", "-670.502465", "9.991211, 1.000038", "-643.969832"),
}

AS_STATE = kf.LinearModel(
    F=[[1, DT, DT], [0, 1, 0], [0, 0, 1]],
    B=[[0], [DT], [0]],
    H=np.eye(2, 3),
    Q=kf.Diagonal([0, 0, 1e-4]),
    R=kf.Diagonal([0.1, 0.1]),
    prior=kf.Gaussian(np.zeros(3), np.eye(3)),
)


def as_parameter(p: Any) -> kf.LinearModel:
    return kf.LinearModel(
        F=[[1, DT], [0, 1]],
        B=[[0], [DT]],
        state_offset=[DT * p["alpha"], 0],
        H=np.eye(2),
        Q=kf.Diagonal([0, 0]),
        R=kf.Diagonal([0.1, 0.1]),
        prior=kf.Gaussian([0, p.get("v0", 0)], np.eye(2)),
    )


def five_passes(y: Any, u: Any, velocity: Any) -> jax.Array:
    """Filter the same record again and again, carrying α and P over. Return α and σ."""

    def again(prior: Any, _: None) -> Any:
        run = kf.filter(dataclasses.replace(AS_STATE, prior=prior), y, u)
        alpha, cov = run.mean[-1, 2], run.cov[-1]
        return kf.Gaussian([0, velocity, alpha], cov), jnp.stack([alpha, jnp.sqrt(cov[2, 2])])

    return jax.lax.scan(again, AS_STATE.prior, length=5)[1]


def run(page: Page) -> None:
    record = table("drift")
    t, u, both = record["t"], record["u"], np.stack([record["y_position"], record["y_velocity"]], 1)
    position = both * [1, np.nan]  # A sensor that is never read is one long gap.
    figure, axes = panels(1, 2, sharey=True)
    checks: list[Check] = []
    passes = []
    for ax, y, (name, reference) in zip(axes, (both, position), REFERENCE.items(), strict=True):
        tracked, fit = kf.filter(AS_STATE, y, u), kf.fit(as_parameter, {"alpha": 0.0}, y, u)
        alpha, stderr = fit.params["alpha"], fit.stderr["alpha"]
        last = tracked.mean[-1, 2], jnp.sqrt(tracked.cov[-1, 2, 2])
        ours = last, tracked.log_likelihood, (alpha, stderr), fit.log_likelihood
        labels = (
            "α as a state, and σ",
            "its log-likelihood",
            "α by gradient, and σ",
            "its log-likelihood",
        )
        checks += map(Check, (f"{name}: {label}" for label in labels), ours, reference)
        passes += [[name, v, *jax.jit(five_passes)(y, u, v)] for v in (0.0, 2.0)]

        kf.plot.estimate(tracked, 2, t=t, truth=np.full(len(t), 10), ax=ax, label="as a state ± 2σ")
        ax.errorbar(t[-1], alpha, 2 * stderr, fmt="C1o", capsize=4, label="by gradient ± 2σ")
        ax.set(title=name, xlabel="time (s)", ylabel="α (m/s)")
        ax.legend(loc="lower right")

    seen = kf.observability(AS_STATE.F, AS_STATE.H[:1])
    with warnings.catch_warnings(action="ignore", category=kf.StatusWarning):
        free = kf.fit(as_parameter, {"alpha": 0.0, "v0": 0.0}, position, u)
    checks.append(Check("position only: observability rank", seen.rank, "2", within=0.1))
    checks.append(
        Check("position only: flat among α and v0", free.status.flat.sum(), "2", within=0.1)
    )
    page.compare("Estimates of α", *checks)
    page.figure(
        "alpha", figure, "With position only, the filter splits x₂ + α = 10 as the prior says."
    )
    page.text(
        f"With position only, no reading shows a change along {np.round(seen.hidden[0], 3) + 0.0}."
    )
    page.text(free.summary())
    page.table(
        "α and its σ after each of five passes that carry α and P over",
        ["sensors", "x₂ restarts at", *"12345"],
        passes,
    )
    page.text(
        "The passes carry the sum x₂ + α over, so α makes up for wherever x₂ is restarted. With "
        "position only, it nears 10 just because 0 is the true starting velocity: restart at 2, "
        "and α is 8. The passes add no information, and σ does not shrink."
    )
