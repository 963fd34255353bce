"""Several devices, several processes, and programs lowered for a GPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import linear_model, random_problem

ROOT = Path(__file__).parents[2]
PROGRAM = """
import sys, jax, numpy as np, jaxkf as kf
jax.config.update("jax_enable_x64", True)
kf.configure_cpu(devices={devices})
{join}
assert jax.device_count() == {total}

def level(p):
    return kf.LinearModel(1, 1, 0, 1, kf.Gaussian(p, 0))

def score(p):
    return kf.log_likelihood(level(p), [1.0, 3.0])

for count in (2, 101):
    means = np.linspace(0, 1, count)
    expected = -np.log(2 * np.pi) - ((1 - means) ** 2 + (3 - means) ** 2) / 2
    scores = kf.sweep(score, means)
    np.testing.assert_allclose(scores, expected, rtol=1e-13)
assert len(scores.sharding.device_set) == {total}

# LAPACK runs on one device in each process.
roots = kf.sweep(lambda x: jax.numpy.linalg.cholesky(x * np.eye(2))[1, 1], 1 + means)
np.testing.assert_allclose(roots, np.sqrt(1 + means))
assert len(roots.sharding.device_set) == jax.process_count()

ys = [np.arange(1.0, length) for length in range(2, 9)]
fit = kf.fit(level, 0.0, kf.Sequences(ys))
expected = np.concatenate(ys).mean(), 28**-0.5
np.testing.assert_allclose([fit.params, fit.stderr], expected, rtol=1e-9)

# With equal lengths, the records' means have the variance spread² + 1 / 2.
fit = kf.fit(level, kf.Pooled(0.0), kf.Sequences([[m - 1.0, m + 1] for m in range(7)]))
np.testing.assert_allclose([fit.params, fit.spread**2], [3, 3.5], rtol=1e-6)
"""


@pytest.mark.thorough
def test_sweeps_and_fits_on_three_devices():
    subprocess.run(
        [sys.executable, "-c", PROGRAM.format(devices=3, total=3, join="")], check=True, timeout=600
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    ["sweeps_follow_the_rules", "sweeps_and_fits_work_in_a_mesh", "records_stay_where_they_lie"],
)
def test_placement_on_four_devices(name):
    program = (
        "import jax, jaxkf; jax.config.update('jax_enable_x64', True); jaxkf.configure_cpu(4); "
        f"from tests import placement; placement.{name}()"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=600, cwd=ROOT)


@pytest.mark.thorough
def test_sweeps_and_fits_across_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = f"{address!r}, 2, int(sys.argv[1]), coordinator_bind_address={address!r}"
    join = f"jax.distributed.initialize({arguments})"
    program = PROGRAM.format(devices=2, total=4, join=join)
    processes = [subprocess.Popen([sys.executable, "-c", program, rank]) for rank in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def test_configure_cpu_says_when_it_is_too_late():
    with pytest.raises(RuntimeError, match="too late"):
        kf.configure_cpu(jax.device_count() + 1)


def programs(n):
    entries, y, u = jax.tree.map(np.float32, random_problem(0, n, 2))

    full = np.nan_to_num(y)

    def build(scale):
        return linear_model(entries | {"Q": scale * entries["Q"]})

    return {
        "filter": lambda q: kf.filter(build(q), y, u).cov,
        "smooth": lambda q: kf.smooth(build(q), y, u).cov,
        "parallel": lambda q: kf.filter(build(q), y, u, method=kf.ParallelKF()).mean,
        "steady": lambda q: kf.log_likelihood(build(q), y, u, method=kf.SteadyState()),
        "gradient": jax.grad(lambda q: kf.log_likelihood(build(q), y, u)),
        "sweep": lambda q: kf.sweep(
            lambda q: kf.log_likelihood(build(q), y, u), q * jnp.ones(300, q.dtype)
        ),
        "settling": jax.grad(
            lambda q: kf.log_likelihood(build(q), *(np.tile(x, (40, 1)) for x in (full, u)))
        ),
        "fit": lambda q: kf.fit(build, kf.Positive(q), y, u).stderr,
    }


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("n", "name"), [(2, "gradient"), (2, "sweep"), *((26, name) for name in programs(2))]
)
def test_float32_programs_lower_for_cuda(n, name):
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(programs(n)[name]), platforms=["cuda"])(np.float32(1))
    text = exported.mlir_module()
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\w+)", text)))
    # Products in optax's L-BFGS steer the search only, and are between vectors.
    matrix_products = re.findall(r"dot_general.*tensor<\d+x\d+.*", text)
    assert all("HIGHEST" in line for line in matrix_products)


@pytest.mark.thorough
def test_records_with_no_gap_give_the_same_under_vmap():
    entries, y, u = random_problem(0, 2, 1, gaps=0)

    def total(model, ys):
        return jax.vmap(lambda y: kf.log_likelihood(model, y, u))(ys).sum()

    batched, single = (
        jax.jit(jax.value_and_grad(total)),
        jax.jit(jax.value_and_grad(kf.log_likelihood)),
    )
    for other in (2 * y, np.where(y > 0, y, np.nan)):
        value, slopes = batched(linear_model(entries), np.stack([y, other]))
        (a, da), (b, db) = (single(linear_model(entries), x, u) for x in (y, other))
        assert_allclose([value, slopes.Q.sum()], [a + b, (da.Q + db.Q).sum()], rtol=1e-11)
