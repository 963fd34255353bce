"""A DC motor with an encoder: the KF against the steady-state filter.

A square wave of ±0.05 V drives the motor (50 rad/s/V, 20 ms) from rest, and an encoder rounds
its angle to 512 a turn. Model error of variance q enters with the input. One sweep per filter
covers q, the filter's time constant T, and its starting angle θ₀.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels

STUDY = {"q": [1e-10, 1e-6, 1e-3, 1e-1], "T": [0.02, 0.025], "angle": [0, 0.05, -0.05]}
REFERENCE = {  # At θ₀ = 0.05: the log-likelihood, each filter's RMSE of θ and Ω, the steady gain.
    (1e-10, 0.02): (
        "2065.79979",
        "4.86105e-4, 1.44210e-7",
        "4.82949e-2, 9.42250e-6",
        "1.409316e-4, 9.933623e-6",
    ),
    (1e-3, 0.02): (
        "2055.69528",
        "1.8959e-3, 0.1190518",
        "3.7877e-3, 0.3507896",
        "0.1538043, 12.83823",
    ),
    (1e-3, 0.025): (
        "2040.64404",
        "1.8234e-3, 0.1754867",
        "3.9403e-3, 0.3907587",
        "0.1419379, 10.85999",
    ),
    (1e-1, 0.025): (
        "2017.78951",
        "3.0081e-3, 0.6813628",
        "3.4212e-3, 1.0515233",
        "0.4268953, 118.0778",
    ),
}

RECORD = table("motor")
t, u, y = RECORD["t"], RECORD["u"], RECORD["y"]
x = np.stack([RECORD["theta"], RECORD["omega"]], 1)


def build(p: Any) -> kf.LinearModel:
    return kf.systems.dc_motor(p["q"], time_constant=p["T"], angle=p.get("angle", 0.05))


def rmse(mean: Any) -> Any:
    return jnp.sqrt(((mean - jnp.broadcast_to(x, mean.shape)) ** 2).mean(-2))


def study(method: Any) -> kf.FilterResult:
    return kf.sweep(lambda p: kf.filter(build(p), y, u, method=method), kf.grid(**STUDY))


def run(page: Page) -> None:
    full, fixed = study(kf.KF()), study(kf.SteadyState())
    model = build({"q": 1e-3, "T": 0.02})
    checks = [
        Check("F[:, 1]", model.F[:, 1], "9.7541151e-4, 0.95122942"),
        Check("B", model.B, "1.2294245e-3, 2.4385288"),
        Check("r", model.R, "1.2549851e-5"),
    ]
    for (q, T), reference in REFERENCE.items():
        at = STUDY["q"].index(q), STUDY["T"].index(T), 1
        ours = full.log_likelihood[at], rmse(full.mean[at]), rmse(fixed.mean[at]), fixed.gain[at][0]
        names = "log-likelihood", "KF RMSE θ, Ω", "steady RMSE θ, Ω", "steady gain"
        labels = (f"T = {1e3 * T:g} ms, q = {q:g}: {name}" for name in names)
        checks += map(Check, labels, ours, reference)
    page.compare("The discrete model, and the study at θ₀ = 0.05", *checks)

    figure, (voltage, angle, speed) = panels(1, 3)
    voltage.step(t, u, where="post", label="input")
    angle.step(t, y, where="mid", color="0.6", label="encoder")
    angle.plot(t, full.mean[2, 1, 1, :, 0], label="estimate")
    speed.plot(t, x[:, 1], "k--", label="truth")
    speed.plot(t, full.mean[2, 1, 1, :, 1], label="estimate")
    for ax, label in ((voltage, "u (V)"), (angle, "θ (rad)"), (speed, "Ω (rad/s)")):
        ax.set(xlabel="time (s)", ylabel=label, ymargin=0.25)
        ax.legend(loc="upper right", ncols=2)
    page.figure(
        "signals",
        figure,
        "The KF recovers the speed from a coarse angle, with q = 1e-3 and a T that is 25% off.",
    )

    figure, axes = panels(1, 2, sharey=True)
    for ax, runs, name in zip(axes, (full, fixed), ("KF", "steady-state filter"), strict=True):
        for i, q in enumerate(STUDY["q"]):
            ax.plot(
                t, runs.mean[i, 0, 1, :, 0] - x[:, 0], label=f"q = {q:g}", linewidth=1, zorder=-i
            )
            ax.plot(t, runs.mean[i, 0, 2, :, 0] - x[:, 0], f"C{i}:", linewidth=1, zorder=-i)
        ax.set(title=name, xlabel="time (s)", ylabel="error in θ (rad)")
        ax.legend(title="θ₀ = +0.05, dotted −0.05", loc="upper right", bbox_to_anchor=(1, 0.92))
    page.figure(
        "start",
        figure,
        "A wrong start is gone in one KF step. With a fixed gain it fades slowly, and at tiny q "
        "it stays.",
    )
    show_trade_off(page)


def show_trade_off(page: Page) -> None:
    def errors(p: Any) -> Any:
        right = build(p)
        slipped = dataclasses.replace(right, G=jnp.ones((2, 1)))  # Adds q to every entry of P.
        return [rmse(kf.filter(model, y, u).mean)[1] for model in (right, slipped)]

    qs = jnp.logspace(-10, 0, 128)
    right, slipped = kf.sweep(errors, kf.grid(T=STUDY["T"], q=qs))
    figure, ax = panels(1, 1)
    for i, T in enumerate(STUDY["T"]):
        kf.plot.sweep_curve(kf.grid(q=qs), right[i], ax=ax, label=f"Q = B q Bᵀ, T = {1e3 * T:g} ms")
    kf.plot.sweep_curve(
        kf.grid(q=qs), slipped[1], ax=ax, label="q added to all of P, T = 25 ms", linestyle="--"
    )
    ax.set(xlabel="q (V²)", ylabel="RMSE of Ω (rad/s)")
    page.figure(
        "trade_off",
        figure,
        "With a wrong T, q trades model error against encoder noise. Adding q to every entry of "
        "P hides that.",
    )
