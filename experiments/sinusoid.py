"""The frequency of a noisy sinusoid, by EKF and UKF.

The state is (s, ω), with s[k+1] = sin(ω (k + 1)) + w. The true ω is 0.05 rad per step, and the
first reading is missing. A sweep maps the starting guesses from which the EKF locks on.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

OMEGA, STEPS = 0.05, 1000
METHODS = {"EKF": kf.EKF(), "UKF": kf.UKF()}


def build(guess: Any = 0.04, variance: Any = 0.01) -> kf.NonlinearModel:
    return kf.systems.sinusoid(
        0.01, 0.25, prior=kf.Gaussian([0, guess], kf.Diagonal([variance] * 2))
    )


def record(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    truth = kf.simulate(key, build(OMEGA, 0), steps=STEPS)
    return truth.x, truth.y.at[0].set(jnp.nan)


def locked(model: kf.NonlinearModel, y: jax.Array, method: Any = None) -> jax.Array:
    return jnp.abs(kf.filter(model, y, method=method).mean[-1, 1] - OMEGA) < 1e-3


def run(page: Page) -> None:
    xs, ys = kf.sweep(record, jax.random.split(page.key, 200))
    counts = kf.sweep(
        lambda y: {name: locked(build(), y, method) for name, method in METHODS.items()}, ys
    )
    example = int((counts["EKF"] & counts["UKF"]).argmax())
    x, y = xs[example], ys[example]
    runs = {name: kf.filter(build(), y, method=method) for name, method in METHODS.items()}
    page.compare(
        "Locking on to ω",
        # The reference drew other random numbers: two such counts differ by about 2.5.
        Check("EKF runs of 200 that end within 1e-3", counts["EKF"].sum(), "197", within=8),
        Check("UKF runs of 200 that end within 1e-3", counts["UKF"].sum()),
        *(Check(f"{name}: last ω of the run shown", run.mean[-1, 1]) for name, run in runs.items()),
    )

    figure, (signal, frequency, basin) = panels(3, 1)
    figure.set_figwidth(11)
    signal.plot(y, ".", color="0.7", markersize=2, label="readings")
    signal.plot(
        np.sin(0.04 * np.arange(STEPS)), "C3", linewidth=0.8, label="open loop, from the guess"
    )
    kf.plot.estimate(runs["EKF"], truth=x, ax=signal, label="EKF ± 2σ", zorder=4).set(
        ylabel="s", ylim=(-2.5, 3.2)
    )
    signal.legend(ncols=4, loc="upper center")
    kf.plot.estimate(runs["EKF"], 1, truth=x, ax=frequency, label="EKF ± 2σ")
    kf.plot.estimate(runs["UKF"], 1, ax=frequency, label="UKF ± 2σ")
    frequency.set(ylabel="ω (rad/step)", xlim=(0, 200), ylim=(0.02, 0.08))

    guess, variance = jnp.linspace(-0.3, 0.6, 61), jnp.logspace(-6, 0, 25)
    locks = kf.sweep(
        lambda p: locked(build(p["guess"], p["variance"]), p["y"]),
        kf.grid(guess=guess, variance=variance, y=ys[:16]),
    )
    kf.plot.heat_map(
        kf.grid(guess=guess, variance=variance),
        locks.mean(-1),
        label="share of 16 runs locked",
        ax=basin,
    )
    basin.axvline(OMEGA, color="r", linestyle="--", label="true ω")
    basin.set(xlabel="starting guess of ω (rad/step)", ylabel="prior variance")
    basin.legend()
    page.figure(
        "lock",
        figure,
        "The filters lock on within a period. A guess that is far off needs a prior that admits "
        "it.",
    )
