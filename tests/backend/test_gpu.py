"""Programs for a GPU: what its compiler makes of them, and their numbers when run on a CPU."""

import re
from importlib.util import find_spec
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxkf as kf
from benchmarks import h100
from benchmarks.cases import CASES
from benchmarks.device import members_for
from benchmarks.launches import STEPS, cost_of, sweep_cost
from tests.accelerator import as_on_an_accelerator
from tests.oracles import JointGaussian, as_nonlinear, linear_model, random_problem

needs_compiler = pytest.mark.skipif(
    find_spec("jax_cuda12_plugin") is None or jax.__version_info__ < (0, 12),
    reason="run make test-cuda, with Python 3.12 or later on Linux",
)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def tracker_score(y):
    return lambda q: kf.log_likelihood(CASES["tracker"].build(q), y)


def level_score(y):
    return lambda q: kf.log_likelihood(kf.systems.random_walk(q, 1), y)


@needs_compiler
@pytest.mark.optimized
@pytest.mark.usefixtures("float32")
class TestCompiledForAnH100:
    @pytest.mark.thorough
    @pytest.mark.parametrize(
        ("row", "kernels", "megabytes"),
        [("tracker", 0.3, 1), ("ekf", 0.3, 1), ("dense8", 30, 2000)],
    )
    def test_launches(self, row, kernels, megabytes):
        cost = sweep_cost(row)
        assert 0 < cost.kernels <= kernels and cost.megabytes_moved <= megabytes
        assert cost.host_waits == 0

    @pytest.mark.thorough
    def test_launches_of_a_gradient(self):
        cost = sweep_cost("tracker gradient")
        assert 0 < cost.kernels <= 5 and cost.host_waits == 0

    def test_plain_vmap_follows_the_platform_too(self):
        cost = cost_of(lambda qs, y: jax.vmap(level_score(y))(qs), STEPS, (2**16,), (STEPS,))
        assert 0 < cost.kernels <= 0.3

    def test_no_step_waits_where_a_cpu_would_settle_or_repeat_a_qr(self):
        def score(r, y):
            F, H, prior = 0.9 * np.eye(30), np.eye(2, 30), kf.Gaussian(np.zeros(30), np.eye(30))
            return kf.log_likelihood(kf.LinearModel(F, H, np.eye(30), kf.Diagonal(r), prior), y)

        assert cost_of(jax.vmap(score, (0, None)), 500, (256, 2), (500, 2)).host_waits == 0

    @pytest.mark.thorough
    def test_memory_of_a_gradient_through_a_sweep(self):
        total = jax.grad(lambda qs, y: kf.sweep(tracker_score(y), qs).sum())
        assert cost_of(total, 10_000, (100_000,), (10_000, 2)).gibibytes_held < 2

    @pytest.mark.thorough
    def test_memory_of_a_loss_on_sequences(self):
        slope = jax.grad(lambda q, y: kf.score(CASES["tracker"].build(q), kf.Sequences(y)))
        assert cost_of(slope, 2000, (), (2**16, 2000, 2)).gibibytes_held < 2

    @pytest.mark.thorough
    def test_a_budget_holds_and_unused_values_do_not_count(self):
        def cost(result):
            def sweep(qs, y):
                def member(q):
                    return result(kf.filter(kf.systems.random_walk(q, 1), y))

                return kf.sweep(member, qs, memory_budget=2**26)

            return cost_of(sweep, STEPS, (2**16,), (STEPS,))

        assert cost(lambda run: run.log_likelihood).kernels <= 0.3
        assert cost(lambda run: jnp.sort(run.mean[:, 0])[7]).gibibytes_held <= 2**-4

    def test_devices_that_exist_only_to_compile_for(self):
        def sweep(qs):
            return kf.sweep(level_score(np.ones(STEPS)), qs, devices=h100.devices())

        lowered = jax.jit(sweep).lower(jax.ShapeDtypeStruct((2**16,), "float32"))
        total = h100.counts(lowered.compile({"xla_gpu_autotune_level": 0}))
        assert 0 < total["kernels"] <= 0.3 * STEPS


@pytest.fixture(scope="class")
def accelerator():
    with as_on_an_accelerator():
        yield


@pytest.mark.usefixtures("accelerator")
class TestRunOnACPU:
    @pytest.mark.thorough
    @pytest.mark.parametrize(("n", "m", "singular"), [(2, 1, False), (6, 3, False), (6, 2, True)])
    def test_smoothing_equals_the_joint_gaussian(self, n, m, singular):
        entries, y, u = random_problem(1, n, m, steps=19, singular=singular)
        run, joint = kf.smooth(linear_model(entries), y, u), JointGaussian(entries, y, u)
        assert_allclose(run.log_likelihood, joint.log_likelihood(), rtol=1e-10)
        for k in (0, 9, 18):
            mean, cov = joint.given(joint.states[k], len(y))
            assert_allclose(run.mean[k], mean, atol=1e-9)
            assert_allclose(run.cov[k], cov, atol=1e-9)

    @pytest.mark.thorough
    def test_derivatives_of_every_kind_equal_differences(self):
        entries, y, u = random_problem(2, 1, 1, steps=101)

        def score(q):
            return kf.log_likelihood(as_nonlinear(entries | {"Q": q * entries["Q"]}), y, u)

        total = jax.jit(lambda a: kf.sweep(score, a * jnp.linspace(1, 2, 70)).sum())
        slope, curvature = jax.jit(lambda a: jax.jvp(jax.grad(total), (a,), (1.0,)))(1.0)
        below, at, above = map(total, (0.999, 1.0, 1.001))
        assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5)
        assert_allclose(curvature, (above - 2 * at + below) / 1e-6, rtol=1e-4)
        assert_allclose(jax.jacfwd(total)(1.0), slope, rtol=1e-11)

    def test_checkify_finds_an_index_out_of_bounds_in_f(self):
        def score(first):
            def f(x, u, params, k):
                return jnp.array([0.5, 0.6, 0.7])[first + k] * x

            model = kf.NonlinearModel(f, lambda x, *_: x, 1, 1, kf.Gaussian(0, 1))
            return kf.log_likelihood(model, np.zeros(3))

        checked = jax.jit(checkify.checkify(score, checkify.index_checks))
        error, value = checked(0)
        assert error.get() is None
        first = 0.5**2 * 0.5 + 1  # The predicted variances.
        second = 0.6**2 * first / (first + 1) + 1
        assert_allclose(
            value, -0.5 * np.log(2 * np.pi * np.array([2, first + 1, second + 1])).sum()
        )
        assert "out-of-bounds" in checked(5)[0].get()

    @pytest.mark.usefixtures("float32")
    def test_enable_x64_inside_jit(self):
        @jax.jit
        def excess(q):
            with jax.enable_x64(True):
                score = level_score(np.ones(3))
                return (score(q.astype(float) + 1e-9) - score(q.astype(float))) / 1e-9

        jax.export.export(excess, platforms=["cuda"])(np.float32(1))
        with jax.enable_x64(True):
            slope = (level_score(np.ones(3))(1 + 1e-6) - level_score(np.ones(3))(1.0)) / 1e-6
        assert_allclose(excess(np.float32(1)), slope, rtol=1e-4)

    def test_a_custom_vjp_in_a_sweep(self):
        doubled = jax.custom_vjp(lambda x: x)
        doubled.defvjp(lambda x: (x, None), lambda _, cotangent: (2 * cotangent,))
        slopes = jax.grad(lambda xs: kf.sweep(lambda x: doubled(x) ** 2, xs).sum())(np.arange(99.0))
        assert_allclose(slopes, 4 * np.arange(99))


def products_for_cuda(function):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(np.float32(1))
    return re.findall(r"stablehlo.dot_general.*", exported.mlir_module())


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("chosen", "wanted"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH,")])
def test_a_users_products_are_at_full_precision_unless_asked(chosen, wanted):
    W = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)

    def score(q):
        def f(x, *_):
            return W.T @ jnp.tanh(W @ x)

        prior = kf.Gaussian([0, 0], np.eye(2))
        model = kf.NonlinearModel(f, lambda x, *_: x[0], kf.Diagonal([q, q]), 1, prior)
        return kf.log_likelihood(model, np.ones(3))

    with jax.default_matmul_precision(chosen):
        products = products_for_cuda(jax.grad(score))
    assert products and all(wanted in line for line in products)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("spare", [0, 4], ids=["traced at once", "traced on demand"])
def test_a_rule_inside_a_users_jit_is_at_full_precision(spare):
    @jax.custom_jvp
    def layer(x, *_):
        return jnp.tanh(jnp.outer(jnp.arange(40.0), x) @ x)[1:2]

    def rule(xs, dxs):
        return layer(*xs), (jnp.outer(jnp.arange(40.0), layer(*xs)) @ dxs[0])[1:2]

    layer.defjvp(rule, symbolic_zeros=spare > 0)
    f = jax.jit(lambda x: layer(x, *[1.0] * spare))

    def score(q):
        model = kf.NonlinearModel(lambda x, *_: f(x), lambda x, *_: x, q, 1, kf.Gaussian(0, 1))
        return kf.log_likelihood(model, np.ones(3))

    products = products_for_cuda(jax.grad(score))
    assert products and all("HIGHEST" in line for line in products)


def test_the_benchmark_sizes_its_sweeps_to_the_device():
    gpu = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 6e10})
    assert members_for(CASES["tracker"], jax.devices()[0], 1) == 1024
    assert members_for(CASES["tracker"], gpu, 1) == 2**16
    assert 1024 <= members_for(CASES["dense8"], gpu, 500) < 2**16
