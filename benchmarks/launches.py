"""What XLA would launch on an H100, for jaxkf and dynamax: python -m benchmarks.launches"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxkf as kf
from benchmarks import h100
from benchmarks.cases import CASES
from benchmarks.contenders import IN_JAX

MEMBERS, STEPS = 2**16, 1000
ROWS = ("motor", "tracker", "ekf", "tracker gradient", "dense8", "dense16")


class Cost(NamedTuple):
    """The first four are for one step of all members."""

    kernels: float
    library_calls: float
    host_waits: float
    megabytes_moved: float
    gibibytes_held: float  # Beyond the inputs and the results.
    compile_seconds: float


def cost_of(function: Callable[..., Any], steps: int, *shapes: tuple[int, ...]) -> Cost:
    start = time.perf_counter()
    program = h100.compiled(function, *shapes)
    seconds, total = time.perf_counter() - start, h100.counts(program)
    each = (total[name] / steps for name in ("kernels", "library_calls", "host_waits"))
    held = program.memory_analysis().temp_size_in_bytes / 2**30
    return Cost(*each, total["bytes"] / steps / 1e6, held, seconds)  # type: ignore[call-arg]


def sweep_cost(row: str, library: str = "jaxkf") -> Cost:
    """The record is an argument, so jaxkf allows for gaps in it. dynamax does not."""
    case = CASES[row.split()[0]]
    plain = case.plain("float32")
    run: Any = IN_JAX[library](case, plain)
    inputs = [] if plain["B"] is None else [(STEPS, plain["B"].shape[1])]

    def sweep(qs: Any, y: Any, u: Any = None) -> Any:
        def score(q: Any) -> Any:
            return run(q, y, u, False)[0]

        member = jax.grad(score) if "gradient" in row else score
        return kf.sweep(member, qs) if library == "jaxkf" else jax.vmap(member)(qs)

    return cost_of(sweep, STEPS, (MEMBERS,), (STEPS, len(plain["R"])), *inputs)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.launches", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    jax.config.update("jax_platforms", "cpu")
    print(f"{'':26}", *(f"{name:>16}" for name in Cost._fields))
    for row in parser.parse_args().rows:
        for library in ("jaxkf", "dynamax"):
            figures = (f"{x:16.3f}" for x in sweep_cost(row, library))
            print(f"{row:17} {library:8}", *figures, flush=True)


if __name__ == "__main__":
    main()
