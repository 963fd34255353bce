"""What gets compiled, how often, and what the programs contain."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import as_nonlinear, linear_model, random_problem

Y = np.array([0.5, 1.0, np.nan, 0.2])


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def level(q, f=1.0):
    return kf.LinearModel(f, 1, q, 1, kf.Gaussian(0, 1))


def closure(a, b):
    return kf.NonlinearModel(
        lambda x, u, p, k: a * jnp.sin(x) + b, lambda x, u, p, k: x, 1, 1, kf.Gaussian(0, 1)
    )


def test_the_listener_sees_a_compilation_even_if_it_is_read_from_disk():
    for _ in range(2):  # The second is in the persistent cache.
        with pytest.raises(AssertionError), no_compilation():
            jax.jit(lambda x: x + 1)(1)


def test_new_values_do_not_compile_again():
    kf.filter(level(1.0), Y)
    with no_compilation():
        kf.filter(level(0, f=0), [1, 2, 3, 4])


def test_new_closures_do_not_compile_again_and_are_not_confused():
    b = jnp.array([0.1])
    kf.filter(closure(0.5, b), Y, method=kf.UKF(0.9))
    with no_compilation():
        second = kf.filter(closure(0.7, b), Y, method=kf.UKF(0.8))
    expected = jax.jit(lambda: kf.filter(closure(0.7, b), Y, method=kf.UKF(0.8)))()
    assert_allclose(second.mean, expected.mean, rtol=1e-12)


def test_a_gradient_through_a_closure_compiles_once():
    slope = jax.grad(lambda a: kf.log_likelihood(closure(a, 0.1), Y))
    slope(0.5)
    with no_compilation():
        slope(0.6)


def test_new_params_do_not_compile_again():
    def f(x, u, params, k):
        return params["rate"] * x[: params["size"]] if params["mode"] == "decay" else x

    def check(rate):
        params = {"rate": rate, "size": 1, "mode": "decay"}
        model = kf.NonlinearModel(f, lambda x, *_: x, 0, 1, kf.Gaussian(1, 0), params)
        assert kf.filter(model, Y).mean[1] == rate

    check(0.5)
    with no_compilation():
        check(0.25)
        check(1.0)


RATE = 0.5


def test_a_function_sees_changes_to_what_it_reads(monkeypatch):
    class Settings:
        gain = 1.0

    settings, table, options = Settings(), np.ones(1), {"extra": 0.0}

    def helper():
        return RATE * settings.gain * table[0] + options["extra"]

    model = kf.NonlinearModel(lambda x, *_: helper() * x, lambda x, *_: x, 0, 1, kf.Gaussian(1, 0))

    def assert_rate(expected):
        assert kf.filter(model, Y).mean[1] == expected
        assert kf.sweep(lambda x: helper() * x, [1.0]) == expected

    assert_rate(0.5)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert_rate(2)
    settings.gain = 3.0
    assert_rate(6)
    table[0] = 2
    assert_rate(12)
    options["extra"] = 1.0
    assert_rate(13)


def test_a_batch_of_models_passes_through_jit_and_vmap():
    def build(a):
        f = jax.tree_util.Partial(lambda a, x, u, p, k: a * x, a)
        return kf.NonlinearModel(f, lambda x, *_: x, 1, 1, kf.Gaussian(0, 1))

    rates = jnp.array([0.2, 0.9])
    got = jax.jit(jax.vmap(kf.log_likelihood, (0, None)))(jax.vmap(build)(rates), Y)
    assert_allclose(got, [kf.log_likelihood(level(1, a), Y) for a in rates], rtol=1e-12)


def lowered(n, m, build=linear_model, method=None):
    entries, y, u = random_problem(0, n, m)
    entries, y, u = jax.tree.map(np.float32, (entries, y, u))
    slope = jax.value_and_grad(lambda model: kf.filter(model, y, u, method=method).log_likelihood)
    return jax.jit(slope).lower(build(entries)).as_text()


def test_a_small_model_has_no_library_call():
    assert not re.search("custom_call|dot_general", lowered(3, 2))


def test_large_factors_use_dense_algebra_at_full_precision_in_their_own_dtype():
    with kf.covariance_form("factors"):
        text = lowered(26, 4)
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "geqrf" in text
    assert products
    assert all("HIGHEST" in line for line in products)
    # Only the QR factorisation itself is widened, and its result is narrowed again.
    assert not re.search(r"(multiply|add|subtract|divide|dot_general|while).*xf64>", text)


def test_float32_stays_float32_in_the_ukf():
    assert not re.search(r"(multiply|add|divide).*f64>", lowered(2, 1, as_nonlinear, kf.UKF()))


@pytest.mark.thorough
def test_gradient_memory_grows_as_the_root_of_the_length():
    def temporary_bytes(steps):
        def score(q, y):
            prior = kf.Gaussian(np.zeros(100), np.eye(100))
            return kf.log_likelihood(
                kf.LinearModel(0.9 * np.eye(100), np.ones((1, 100)), q * np.eye(100), 1, prior), y
            )

        compiled = jax.jit(jax.value_and_grad(score)).lower(1.0, jnp.zeros(steps)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(50_000) < 4.2 * temporary_bytes(50_000 // 16)


@pytest.mark.parametrize("steps", [11, 15], ids=["padded", "whole blocks"])
def test_blocks_change_no_result(steps, set_limits):
    y = np.random.default_rng(0).normal(size=steps)

    def results():
        def score(q):
            run = kf.filter(level(q, 0.9), y)
            return run.log_likelihood + run.mean.sum()

        return jax.jit(jax.value_and_grad(score))(0.5)

    plain = results()
    set_limits(stored_bytes=0)
    assert_allclose(results(), plain, rtol=1e-13)


def test_a_loop_that_would_store_too_much_holds_the_step_more_often(set_limits):
    def sines():
        def score(a):
            f, prior = lambda x, *_: a * jnp.sin(x), kf.Gaussian(np.zeros(7), np.eye(7))
            model = kf.NonlinearModel(f, lambda x, *_: x[:1], np.eye(7), 1, prior)
            return kf.log_likelihood(model, np.ones(16))

        return jax.jit(jax.grad(score)).lower(0.5).as_text().count("stablehlo.sine")

    plain = sines()
    set_limits(stored_bytes=0)
    assert sines() > plain


def test_diagonal_matrices_share_the_program_of_their_variances():
    def run(form):
        Q, R, cov = map(form, np.array([[1.0, 2], [3, 4], [5, 6]]))
        model = kf.LinearModel([[1, 1], [0, 1]], np.eye(2), Q, R, kf.Gaussian([0, 0], cov))
        return kf.filter(model, np.c_[Y, Y]).cov

    expected = run(kf.Diagonal)
    with no_compilation():
        assert_allclose(run(np.diag), expected, rtol=0)


def test_it_runs_with_jit_disabled():
    with jax.disable_jit():
        stepped = jax.value_and_grad(lambda q: kf.log_likelihood(level(q), Y))(0.5)
    assert_allclose(stepped, jax.value_and_grad(lambda q: kf.log_likelihood(level(q), Y))(0.5))
