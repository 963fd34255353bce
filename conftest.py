import collections
import contextlib
import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxkf as kf
from jaxkf.backend import _plan
from tests.accelerator import as_on_an_accelerator

MAPS = Path("/proc/self/maps")
CACHE = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).with_name(".jax_cache")))

os.environ["JAX_PLATFORMS"] = "cpu"  # For child processes.
jax.config.update("jax_platforms", "cpu")
if jax.__version_info__ < (0, 11):  # The workers fill the cores, so each compiles in one thread.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_parallel_codegen_split_count=1"
kf.configure_cpu(devices=1)
plt.switch_backend("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
gc.set_threshold(50_000)  # Tracing makes many objects, and by default a tenth of it is collecting.
# If JAX first meets this type in an unpickled key, `jax.random.poisson` then refuses every key.
KEY_TYPE = jax.typeof(jax.random.key(0))


def pytest_addoption(parser):
    text = "run the loops that are meant for a GPU, on the CPU"
    parser.addoption("--as-accelerator", action="store_true", help=text)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = collections.Counter()
    for item in items:
        if sampled := item.get_closest_marker("sampled"):
            if cases[item.function] % sampled.kwargs["every"]:
                item.add_marker("thorough")
            cases[item.function] += 1


@pytest.fixture(autouse=True, scope="session")
def platform(request):
    chosen = request.config.getoption("--as-accelerator")
    with as_on_an_accelerator() if chosen else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled program holds memory maps, of which Linux allows a process only so many."""
    yield
    if not MAPS.exists() or MAPS.read_text().count("\n") > 12_000:
        jax.clear_caches()
    plt.close("all")


@pytest.fixture(autouse=True)
def optimization(request, monkeypatch):
    """Most tests run a program once or twice, so LLVM's passes cost more than they save."""
    quick = request.node.get_closest_marker("optimized") is None
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))  # For child processes.
    if jax.config.read("jax_disable_most_optimizations") and not quick:
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, kf=kf)


@pytest.fixture
def set_limits(monkeypatch):
    """Change what the plan allows. JAX keeps the traces that were made under the last."""

    def patch(**limits):
        monkeypatch.setattr(_plan, "LIMITS", _plan.LIMITS._replace(**limits))
        jax.clear_caches()

    yield patch
    jax.clear_caches()
