"""Run the experiments, print their tables, and write one HTML report."""

import argparse
import importlib
import os
import sys
from pathlib import Path

from experiments import NAMES, ON_REQUEST
from experiments._report import write_report
from experiments._runner import run_all, set_up_jax


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="what to run (default: all but the longest)"
    )
    parser.add_argument("--list", action="store_true", help="list the experiments and exit")
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="where to write (default: results)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for simulated data (default: 0)")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXKF_DATA") or None,
        help="where the hosted files are (default: $JAXKF_DATA, else download)",
    )
    parser.add_argument(
        "--jobs",
        type=int,
        default=min(os.cpu_count() or 1, 4),
        help="how many run at once (default: up to 4)",
    )
    options = parser.parse_intermixed_args(argv)
    known = NAMES + ON_REQUEST
    if unknown := [name for name in options.names if name not in known]:
        parser.error(
            f"no experiment is called {', '.join(unknown)}. Choose from: {', '.join(known)}"
        )
    if not options.list:
        try:
            options.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot use --out {options.out}: {error.strerror}")
    return options


def main(argv: list[str] | None = None) -> int:
    options = parse(argv)
    if options.list:
        for name in NAMES + ON_REQUEST:
            summary = (importlib.import_module(f"experiments.{name}").__doc__ or "").splitlines()[0]
            print(f"{name:18} {summary}")
        return 0

    names, pages = list(dict.fromkeys(options.names or NAMES)), {}
    print(f"Running {len(names)} experiments. Most of the time goes to compiling.", flush=True)
    for page in run_all(names, options.jobs, options.out, options.seed, options.data):
        pages[page.name] = page
        heading = f"[{len(pages)}/{len(names)}] {page.name}"
        if page.skipped:
            print(f"{heading}. {page.blocks[-1]}", flush=True)
        else:
            print(f"\n{heading} ({page.seconds:.0f} s)", *page.printed, sep="\n", flush=True)
    problems = [f"{name}: {problem}" for name in names for problem in pages[name].problems]
    report = write_report([pages[name] for name in names], options.out, options.seed)
    print("", *problems, f"Report: {report}", sep="\n")
    return bool(problems)


if __name__ == "__main__":
    set_up_jax()
    sys.exit(main())
