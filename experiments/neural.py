"""A small neural network inside f, trained through the EKF with optax.

A pendulum's restoring force and friction are unknown. A network of 16 tanh units stands in for
them, and Adam trains it on noisy angles alone, from minibatches of 16 swings.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkf as kf
from experiments._page import Page, panels

DT, UNITS = 0.05, 16


def real_force(x: Any, _: Any = None) -> jax.Array:
    return -4 * jnp.sin(x[0]) - 0.3 * x[1]


def network(x: Any, p: Any) -> jax.Array:
    return p["out"] @ jnp.tanh(p["in"] @ x + p["bias"])


def swinging(force: Any, params: Any, q: Any) -> kf.NonlinearModel:
    def f(x: jax.Array, u: Any, params: Any, k: Any) -> jax.Array:
        speed = x[1] + DT * force(x, params)
        return jnp.stack([x[0] + DT * speed, speed])

    prior = kf.Gaussian([0, 0], kf.Diagonal([1, 1]))
    return kf.NonlinearModel(f, lambda x, *_: x[0], q, 0.05**2, prior, params, G=[[DT], [1]])


def build(p: Any) -> kf.NonlinearModel:
    return swinging(network, p, p["q"])


def run(page: Page) -> None:
    data_key, first, second = jax.random.split(page.key, 3)
    real = swinging(real_force, None, 1e-3)
    ys = kf.sweep(lambda key: kf.simulate(key, real, steps=100).y, jax.random.split(data_key, 160))
    training, held_out = kf.Sequences(ys[:128]), kf.Sequences(ys[128:])
    start = {
        "in": 0.3 * jax.random.normal(first, (UNITS, 2)),
        "bias": jax.random.normal(second, (UNITS,)),
        "out": jnp.zeros(UNITS),
        "q": kf.Positive(0.1),
    }
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 500))
    with warnings.catch_warnings(
        action="ignore", category=kf.StatusWarning
    ):  # A fixed budget of steps.
        fit = kf.fit(
            build, start, training, optimizer=adam, batch_size=16, max_steps=500, key=page.key
        )

    models = {"untrained": build(start | {"q": 0.1}), "trained": fit.model, "true dynamics": real}
    score = jax.jit(lambda model: -kf.score(model, held_out) / ys[128:].size)
    page.table(
        "On 32 held-out swings",
        ["model", "log-likelihood per reading"],
        [[name, score(model)] for name, model in models.items()],
    )

    figure, (force, history) = panels(1, 2)
    states = np.stack([np.linspace(-2.5, 2.5, 101), np.zeros(101)], 1)
    force.plot(states[:, 0], jax.vmap(real_force)(states), "k--", label="truth, −4 sin θ")
    force.plot(states[:, 0], jax.vmap(network, (0, None))(states, fit.params), label="network")
    force.set(xlabel="θ (rad)", ylabel="acceleration at rest (rad/s²)")
    force.legend()
    history.plot(-fit.history.loss / ys[:128].size, linewidth=0.6, label="minibatches")
    history.axhline(score(real), color="k", linestyle="--", label="true dynamics, held out")
    history.set(xlabel="Adam step", ylabel="log-likelihood per reading")
    history.legend()
    page.figure("force", figure, "The network finds the sine from angles alone.")
