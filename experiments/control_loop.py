"""The filter inside a control loop of your own.

A plain Python loop steers the DC motor to an angle, through its encoder and a voltage limit.
One jitted function updates the filter, computes the voltage and predicts.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._page import Page, panels

TARGET, LIMIT = 1.0, 0.2


def run(page: Page) -> None:
    model = kf.systems.dc_motor(1e-3)
    gain = kf.dlqr(model.F, model.B, kf.Diagonal([1, 1e-4]), 0.1).gain

    @jax.jit
    def control(
        state: kf.FilterState, reading: float
    ) -> tuple[kf.FilterState, jax.Array, jax.Array]:
        state, _ = kf.update(model, state, reading)
        u = jnp.clip(gain @ (jnp.array([TARGET, 0]) - state.mean), -LIMIT, LIMIT)
        return kf.predict(model, state, u), u, state.mean

    real = kf.systems.dc_motor(0, time_constant=0.022)
    state, x, rows = kf.initial_state(model), np.zeros(2), []
    for _ in range(300):
        state, u, estimate = control(state, float(kf.systems.encoder(x[0])))
        rows.append([*x, *estimate, *u])
        x = np.asarray(real.F @ x + real.B @ u)

    log, t = np.array(rows), np.arange(300) / 1000
    page.table(
        "After 0.3 s",
        ["target (rad)", "angle (rad)", "estimate (rad)"],
        [[TARGET, log[-1, 0], log[-1, 2]]],
    )
    figure, axes = panels(1, 3)
    for i, (ax, label) in enumerate(zip(axes, ("θ (rad)", "Ω (rad/s)"), strict=False)):
        ax.plot(t, log[:, i], "k--", t, log[:, i + 2])
        ax.set(xlabel="time (s)", ylabel=label)
        ax.legend(["truth", "estimate"])
    axes[2].plot(t, log[:, 4], label="u")
    axes[2].set(xlabel="time (s)", ylabel="u (V)")
    axes[2].legend()
    page.figure(
        "loop",
        figure,
        "The motor runs at its voltage limit, then hunts within one encoder count.",
    )
