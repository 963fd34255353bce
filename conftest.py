import gc

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxkf as kf

kf.configure_cpu(devices=1)
plt.switch_backend("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000)  # Tracing makes many objects, and by default a tenth of it is collecting.


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
    plt.close("all")


@pytest.fixture(autouse=True)
def optimization(request):
    """Most tests run a program once or twice, so LLVM's passes cost more than they save."""
    quick = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, kf=kf)
