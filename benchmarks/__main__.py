"""Time jaxkf and its peers in one process, on a GPU if there is one. Run nothing else meanwhile."""

import argparse
import json
import platform
from pathlib import Path

import jax

from benchmarks.cases import CASES
from benchmarks.contenders import IN_JAX, IN_NUMPY
from benchmarks.device import name_of
from benchmarks.extras import EXTRAS
from benchmarks.filters import TASKS, measure
from benchmarks.report import draw, markdown


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = {
        "cases": list(CASES),
        "tasks": list(TASKS),
        "dtypes": ["float64", "float32"],
        "peers": [name for name in IN_JAX | IN_NUMPY if name != "jaxkf"],
        "extras": [extra.__name__ for extra in EXTRAS],
    }
    for name, values in choices.items():
        parser.add_argument(
            f"--{name}", nargs="*", choices=values, default=values, help="default: all"
        )
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"], help="default: JAX's first")
    options = parser.parse_args()
    device = jax.devices(options.device)[0]
    jax.config.update("jax_default_device", device)
    setting = f"Python {platform.python_version()}, JAX {jax.__version__}, {name_of(device)}"
    print(setting, flush=True)
    options.out.mkdir(parents=True, exist_ok=True)

    rows, lines = [], []
    for dtype in options.dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        for name in options.cases:
            for row in measure(CASES[name], dtype, options.tasks, ["jaxkf", *options.peers]):
                print(
                    "{:8} {} {:15} {:12} {:10.1f} ns {:6.2f} s {:7.1f} MB".format(*row), flush=True
                )
                rows.append(row)
    jax.config.update("jax_enable_x64", True)
    for extra in EXTRAS:
        for line in extra(options.peers) if extra.__name__ in options.extras else ():
            print("{:42} {:24} {:9.4f} s {:6.2f} s {:7.1f} MB  {}".format(*line), flush=True)
            lines.append(line)

    (options.out / "raw.json").write_text(json.dumps({"rows": rows, "extras": lines}))
    (options.out / "tables.md").write_text(
        f"{setting}\n\n{markdown(rows, lines)}", encoding="utf-8"
    )
    draw(rows, options.out / "cost.png")
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
