"""Noises learned online: a real airliner whose flight keeps changing.

The model is of constant velocity, with Student-t updates, as some stamps are off by seconds. Its q
and r are either fitted to the first half of the flight and then held, or moved at each report by
`adapt`. Both are scored one step ahead on the second half. The memory is chosen on the first.
"""

from typing import Any

import numpy as np

import jaxkf as kf
from experiments._page import Page, panels
from experiments.flight import positions

MEMORIES = 20, 100, 500


def build(p: Any) -> kf.LinearModel:
    def on_both_axes(matrix: Any) -> np.ndarray:
        return np.kron(matrix, np.eye(2))

    return kf.LinearModel(
        F=on_both_axes([[1, 1], [0, 1]]),
        H=on_both_axes([[1, 0]]),
        G=on_both_axes([[0.5], [1]]),
        Q=kf.Diagonal([p["q"]] * 2),
        R=kf.Diagonal([p["r"]] * 2),
        prior=kf.Gaussian(np.zeros(4), kf.Diagonal([1e4] * 4)),
    )


def run(page: Page) -> None:
    y, method = positions(page), kf.KF(outliers=kf.StudentT(4))
    half, start = len(y) // 2, {"q": kf.Positive(1.0), "r": kf.Positive(100.0)}
    fit = kf.fit(build, start, y[:half], method=method, diagnose=False)
    runs = {x: kf.adapt(build, start, y, memory=x, method=method) for x in MEMORIES}
    scores = {x: np.asarray(result.step_log_likelihood) for x, result in runs.items()}
    memory = max(MEMORIES, key=lambda x: scores[x][:half].sum())

    first, second = (np.isfinite(x[:, 0]).sum() for x in (y[:half], y[half:]))
    rows: list[list[Any]] = [[x, scores[x][:half].sum() / first] for x in MEMORIES]
    page.table("On the first half", ["memory", "log-likelihood per report"], rows)
    held = kf.log_likelihood(fit.model, y, method=method) - fit.log_likelihood
    rows = [["fitted, then held", held / second]]
    rows += [[f"adapted, memory {memory}", scores[memory][half:].sum() / second]]
    page.table("On the second half", ["q and r", "log-likelihood per report"], rows)

    figure, axes = panels(1, 2)
    paths = runs[memory].params
    for ax, name, unit in zip(axes, "qr", ("m²/s⁴", "m²"), strict=True):
        ax.semilogy(np.arange(len(y)) / 3600, paths[name], linewidth=0.6, label="adapted")
        ax.axhline(fit.params[name], color="k", linestyle="--", label="fitted to the first half")
        ax.axvline(half / 3600, color="grey", linewidth=0.6)
        ax.set(xlabel="hours", ylabel=f"{name}, {unit}")
    axes[0].legend()
    page.figure("noises", figure, "The two noises along the flight. The second half is scored.")
