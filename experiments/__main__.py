"""Run the experiments, print their tables, and write one HTML report."""

import argparse
import importlib
import os
import sys
import time
import traceback
from pathlib import Path

import jax
import matplotlib

import jaxkf as kf
from experiments import NAMES
from experiments._data import MissingDataError
from experiments._page import Page
from experiments._report import write_report


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="what to run (default: all)")
    parser.add_argument("--list", action="store_true", help="list the experiments and exit")
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="where to write (default: results)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for simulated data (default: 0)")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXKF_DATA") or None,
        help="a folder with the robot's and the pendulum's files (default: $JAXKF_DATA, else download)",
    )
    options = parser.parse_intermixed_args(argv)
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(
            f"no experiment is called {', '.join(unknown)}. Choose from: {', '.join(NAMES)}"
        )
    if not options.list:
        try:
            options.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot use --out {options.out}: {error.strerror}")
    return options


def run_one(name: str, out: Path, seed: int = 0, data: Path | None = None) -> Page:
    module = importlib.import_module(f"experiments.{name}")
    page = Page(name, module.__doc__ or "", out, jax.random.key(seed), data)
    try:
        module.run(page)
    except MissingDataError as error:
        page.skipped = True
        page.text(f"Skipped: {error}")
    return page


def main(argv: list[str] | None = None) -> int:
    options = parse(argv)
    matplotlib.use("Agg")
    if options.list:
        for name in NAMES:
            summary = (importlib.import_module(f"experiments.{name}").__doc__ or "").splitlines()[0]
            print(f"{name:18} {summary}")
        return 0

    names, pages, problems = list(dict.fromkeys(options.names or NAMES)), [], []
    for number, name in enumerate(names, 1):
        print(f"\n[{number}/{len(names)}] {name}", flush=True)
        start = time.perf_counter()
        try:
            pages.append(run_one(name, options.out, options.seed, options.data))
        except Exception:  # One failure should not cost the others their report.
            traceback.print_exc()
            problems.append(f"{name} failed")
        else:
            problems += [
                f"{name}: {check.quantity} differs"
                for check in pages[-1].checks
                if not check.agrees
            ]
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    print("", *problems, f"Report: {write_report(pages, options.out, options.seed)}", sep="\n")
    return bool(problems)


if __name__ == "__main__":
    kf.configure_cpu()
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
