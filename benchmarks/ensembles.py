"""The time and the memory of an ensemble filter, as its states grow."""

import functools

import jax
import numpy as np

import jaxkf as kf
from benchmarks.measure import cost, timed

_STEPS, _MEMBERS, _RADIUS = 20, 20, 4


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Filter | States | ms a step | MB |\n|---|---|---|---|")
    for is_local in (False, True):
        for n in (1000, 10_000) if is_local else (1000, 10_000, 100_000):
            model, places = kf.systems.lorenz96(n), np.arange(n)
            y = kf.simulate(jax.random.key(0), model, steps=_STEPS).y
            near = kf.Localization(_RADIUS, places, places, period=n) if is_local else None
            method = kf.EnKF(_MEMBERS, 1.04, localization=near)
            run = jax.jit(functools.partial(kf.filter, fields=["variance"]))
            program = run.lower(model, y, method=method).compile()
            call = functools.partial(program, model, y, method=method)
            result, first = timed(call)
            assert result.status.ok, result.status.message
            sizes = program.memory_analysis()
            assert sizes is not None
            held = (
                sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
            )
            milliseconds = 1e3 * cost(call, first).run / _STEPS
            name = "localised" if is_local else "global"
            print(f"| {name} | {n:,} | {milliseconds:.3g} | {held / 1e6:.3g} |", flush=True)


if __name__ == "__main__":
    main()
