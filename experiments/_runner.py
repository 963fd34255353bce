"""Run experiments, several at once."""

import importlib
import multiprocessing
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import jax
import matplotlib

import jaxkf as kf
from experiments import ON_REQUEST
from experiments._data import MissingDataError
from experiments._page import Page

_SLOWEST = (*ON_REQUEST, "robot", "lorenz", "co2", "coverage")  # First, so that no core waits.


def set_up_jax(devices: int | None = None) -> None:
    kf.configure_cpu(devices)
    jax.config.update("jax_enable_x64", True)
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # For the next run.
    matplotlib.use("Agg")


def run_one(name: str, out: Path, seed: int = 0, data: Path | None = None) -> Page:
    start, module = time.perf_counter(), importlib.import_module(f"experiments.{name}")
    page = Page(name, module.__doc__ or "", out, seed, data)
    try:
        module.run(page)
    except MissingDataError as error:
        page.text(f"Skipped: {error}")
        page.skipped = True
    except Exception:  # One failure should not cost the others their report.
        page.text(traceback.format_exc())
        page.problems.append("failed")
    page.seconds = time.perf_counter() - start
    return page


def run_all(names: list[str], jobs: int, out: Path, seed: int, data: Path | None) -> Iterator[Page]:
    """Yield each page as it is finished."""
    if min(jobs, len(names)) <= 1:
        yield from (run_one(name, out, seed, data) for name in names)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, initializer=set_up_jax, initargs=(1,))
    try:
        order = sorted(names, key=lambda name: name not in _SLOWEST)
        for done in as_completed([pool.submit(run_one, name, out, seed, data) for name in order]):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)
