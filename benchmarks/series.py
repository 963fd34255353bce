"""Fit many separate seasonal series as one sweep, beside statsmodels in a loop."""

import argparse
import time
import warnings

import jax
import numpy as np
from statsmodels.tsa.api import UnobservedComponents

import jaxkf as kf


def simulated(count: int, steps: int, period: int) -> np.ndarray:
    """A level, a seasonal and noise, with variances and a scale of each series' own."""
    rng = np.random.default_rng(0)
    level, season, scale = (
        10 ** rng.uniform(a, b, (count, 1)) for a, b in ((-0.7, 0), (-1, -0.3), (0, 3))
    )
    pushes, effects = rng.normal(size=(3, count, steps)), rng.normal(size=(count, steps + period))
    for k in range(steps):
        effects[:, k + period] = season[:, 0] * pushes[0, :, k] - effects[
            :, k + 1 : k + period
        ].sum(1)
    return scale * (level * pushes[1].cumsum(1) + effects[:, period:] + pushes[2])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.series", description=__doc__)
    for name, default in {"count": 10_000, "steps": 100, "period": 4, "sample": 100}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    kf.configure_cpu()
    jax.config.update("jax_enable_x64", True)
    y = simulated(options.count, options.steps, options.period)

    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        models = (
            UnobservedComponents(x, "llevel", seasonal=options.period, use_exact_diffuse=True)
            for x in y[: options.sample]
        )
        theirs = np.array([model.fit(disp=False).llf for model in models])
    looped = (time.perf_counter() - start) * options.count / len(theirs)
    print(f"statsmodels: {looped:.0f} s, from {len(theirs)} series", flush=True)

    template = kf.series.level() + kf.series.seasonal(options.period) + kf.series.noise()

    def fitted(y: jax.Array) -> tuple[jax.Array, ...]:
        fit = kf.series.fit(template, y)
        return fit.log_likelihood, fit.status.ok, fit.stderr

    for call in ("first", "second"):
        start = time.perf_counter()
        ours, ok, _ = jax.block_until_ready(kf.sweep(fitted, y))
        seconds = time.perf_counter() - start
        print(
            f"jaxkf, {call} call: {seconds:.0f} s, {looped / seconds:.1f} times as fast", flush=True
        )
    gain = np.asarray(ours)[: len(theirs)] - theirs
    print(
        f"ok: {np.mean(ok):.2%}. Log-likelihood above theirs: {gain.min():.1e} to {gain.max():.1e}"
    )


if __name__ == "__main__":
    main()
