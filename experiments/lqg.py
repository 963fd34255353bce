"""LQG control of a double integrator.

The regulator weighs the state by 0.01·I and the input by 1. The observer assumes unit noise
densities. The loop is run from 1 m without noise and with it, and its expected cost is swept
over the noise that the observer assumes.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._page import Check, Page, panels

DT, STEPS, Q, R = 0.001, 20_000, 0.01 * np.eye(2), 1
PLANT = kf.systems.double_integrator(1, 1)


def cost(p: Any) -> Any:
    return kf.lqg_cost(PLANT, kf.lqg(kf.systems.double_integrator(p["q"], 1), Q, R), Q, R)


def run(page: Page) -> None:
    controller = kf.lqg(PLANT, Q, R)
    regulator = np.linalg.eigvals(PLANT.A - PLANT.B @ controller.regulator_gain)
    observer = np.linalg.eigvals(PLANT.A - controller.observer_gain @ PLANT.C)
    poles = np.linalg.eigvals(kf.closed_loop_matrix(PLANT, controller))
    apart = np.abs(np.sort_complex(poles) - np.sort_complex(np.r_[regulator, observer])).max()
    page.compare(
        "Design",
        Check("regulator gain", controller.regulator_gain, "0.1000000, 0.4582576"),
        Check("observer gain", controller.observer_gain, "1.7320508, 1.0000000"),
        Check("closed-loop poles less those of the two parts", apart, "0", within=1e-10),
    )

    figure, axes = panels(2, 2)
    t, start = DT * np.arange(STEPS), kf.Gaussian([1, 0], kf.Diagonal([0, 0]))
    plants = (
        kf.systems.double_integrator(0, 0, prior=start),
        dataclasses.replace(PLANT, prior=start),
    )
    for ax, plant, title in zip(axes[0], plants, ("without noise", "with noise"), strict=True):
        loop = kf.simulate_closed_loop(page.key, plant, controller, steps=STEPS, dt=DT)
        ax.plot(
            t,
            np.c_[loop.x[:, 0], loop.estimate[:, 0], loop.u],
            label=["position (m)", "its estimate (m)", "u (m/s²)"],
            linewidth=1,
        )
        ax.set(title=title, xlabel="time (s)", ylabel="signal")
        ax.legend()

    plane, curve = axes[1]
    plane.plot(poles.real, poles.imag, "ko", markersize=12, fillstyle="none", label="closed loop")
    plane.plot(regulator.real, regulator.imag, "x", label="regulator")
    plane.plot(observer.real, observer.imag, "+", label="observer")
    plane.set(
        xlabel="real part (1/s)", ylabel="imaginary part (rad/s)", xlim=(-1, 0), ylim=(-0.6, 0.6)
    )
    plane.legend(loc="center")
    grid = kf.grid(q=jnp.logspace(-2, 2, 101))
    kf.plot.sweep_curve(grid, kf.sweep(cost, grid), ax=curve, label="expected cost")
    curve.axvline(1, color="k", linestyle="--", label="true density")
    curve.set(xlabel="process noise density assumed", ylabel="cost per second")
    curve.legend()
    page.figure(
        "loop",
        figure,
        "The loop's poles are the regulator's and the observer's. The cost is least when the "
        "observer is right.",
    )
