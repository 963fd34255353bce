import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxkf as kf

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, kf=kf)
