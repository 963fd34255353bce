"""Three trackers: a random walk, a moving target and a circle.

The published figures for the first two come from one random run each, and are placed here among
1,000 of ours. Those for the circle come out exactly if one reading, z at step 15, is typed as 0.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels

WALK, TARGET = kf.systems.random_walk(0.01, 1), kf.systems.constant_velocity(0.01, 1)
CIRCLE = kf.systems.rotation(np.pi / 12, 0, 1, prior=kf.Gaussian([10, 0], 1e5 * np.eye(2)))


def moments(run: kf.FilterResult, x: Any) -> tuple[jax.Array, jax.Array]:
    """The bias and the mean squared error of each state."""
    return run.error(x).mean(0), (run.error(x) ** 2).mean(0)


def draw_run(axes: Any, run: kf.FilterResult, x: Any, model: kf.LinearModel | None) -> None:
    """The last state, every variance and every gain."""
    state = run.mean.shape[1] - 1
    kf.plot.estimate(run, state, truth=x, ax=axes[0]).set(
        ylabel=f"x[{state}]", ylim=np.add([x[:, state].min(), x[:, state].max()], [-2, 2])
    )
    axes[1].semilogy(
        jnp.diagonal(run.cov, axis1=1, axis2=2), label=[f"x[{i}]" for i in range(state + 1)]
    )
    axes[1].set(xlabel="step", ylabel="variance P[k|k]")
    axes[1].legend()
    kf.plot.gains(run, steady=model and kf.steady_state(model), ax=axes[2])


def monte_carlo(
    page: Page, name: str, model: kf.LinearModel, start: list[float], published: list[float]
) -> None:
    real = dataclasses.replace(model, prior=kf.Gaussian(start, kf.Diagonal(np.zeros(len(start)))))

    def trial(key: jax.Array) -> Any:
        truth = kf.simulate(key, real, steps=10_000)
        run = kf.filter(model, truth.y)
        return moments(run, truth.x), jax.tree.map(
            lambda a: a[:60] if a.ndim else a, (run, truth.x)
        )

    (bias, mse), examples = kf.sweep(trial, jax.random.split(page.key, 1000))
    page.table(
        f"{name}: 1,000 runs of 10,000 steps",
        ["state", "bias", "MSE", "published MSE", "our runs below it"],
        [
            [i, bias[:, i].mean(), mse[:, i].mean(), value, f"{(mse[:, i] < value).mean():.1%}"]
            for i, value in enumerate(published)
        ],
    )
    figure, axes = panels(2, 2)
    first, x = jax.tree.map(lambda a: a[0], examples)
    draw_run(axes.flat, first, x, model)
    for i, value in enumerate(published):
        axes[1, 1].hist(mse[:, i] / value, 30, alpha=0.7, label=f"x[{i}]")
    axes[1, 1].axvline(1, color="k", linestyle="--", label="published run")
    axes[1, 1].set(xlabel="MSE of a run / published MSE", ylabel="runs")
    axes[1, 1].legend()
    page.figure(
        name.lower().replace(" ", "_"),
        figure,
        f"{name}: the first 60 steps of one run, and the errors of all.",
    )


def run(page: Page) -> None:
    monte_carlo(page, "Random walk", WALK, [5], [0.0923])
    monte_carlo(page, "Moving target", TARGET, [0, 30], [0.3424, 0.1288])

    record = table("circle")
    y, turn = np.stack([record["y"], record["z"]], 1), record["k"] * np.pi / 12
    x, slipped = 10 * np.stack([np.cos(turn), np.sin(turn)], 1), y.copy()
    slipped[15, 1] = 0
    clean, spoilt = kf.filter(CIRCLE, y), kf.filter(CIRCLE, slipped)
    walk, target = kf.steady_state(WALK), kf.steady_state(TARGET)
    page.compare(
        "Steady states, and the circle",
        Check("random walk: steady P, gain", [walk.cov, walk.gain], "0.0951249, 0.0951249"),
        Check("moving target: steady gain", target.gain, "0.36, 0.08", within=1e-12),
        Check("moving target: steady P", target.cov, "0.36, 0.08, 0.08, 0.04", within=1e-12),
        Check("circle: bias", moments(clean, x)[0], "0.2223276, -0.1772522"),
        Check("circle: MSE", moments(clean, x)[1], "0.4633925, 0.1071806"),
        Check("circle: log-likelihood", clean.log_likelihood, "-96.574974"),
        Check("with the slip: bias", moments(spoilt, x)[0], "0.3470, -0.2477", "0.3470, -0.2477"),
        Check("with the slip: MSE", moments(spoilt, x)[1], "0.4871, 0.1340", "0.4871, 0.1340"),
        Check(
            "with the slip: step of the largest NIS",
            kf.nis(spoilt).values.argmax(),
            "15",
            within=0.1,
        ),
    )
    figure, axes = panels(2, 3)
    draw_run(axes[0], clean, x, None)
    axes[1, 0].plot(*y.T, ".", color="0.4", label="readings")
    kf.plot.ellipses(clean, ax=axes[1, 0]).set(
        xlabel="x[0]", ylabel="x[1]", aspect="equal", adjustable="datalim"
    )
    for ax, result, title in zip(
        axes[1, 1:], (clean, spoilt), ("as recorded", "with the slip"), strict=True
    ):
        kf.plot.consistency(kf.nis(result), ax=ax, markersize=8).set(title=title, ylim=(0, 75))
    page.figure("circle", figure, "The circle. The NIS points straight at the mistyped reading.")
