"""Three properties, on seeded random models. One shape serves all, so each compiles once."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import (
    JointGaussian,
    as_nonlinear,
    finite_difference,
    linear_model,
    random_problem,
)

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds, powers = st.integers(0, 2**32), st.floats(-30, 30)


def problem(seed, singular):
    return random_problem(seed, 3, 2, varying=True, singular=singular)


@quick
@given(seeds, st.booleans(), powers, powers, st.floats(-1e4, 1e4))
def test_units_and_origin_change_nothing_else(seed, singular, state_power, output_power, origin):
    entries, y, u = problem(seed, singular)
    a, b, shift = 10**state_power, 10**output_power, np.full(3, origin)
    moved = entries | {
        "mean": entries["mean"] + shift,
        "state_offset": entries["state_offset"] + shift - entries["F"] @ shift,
        "observation_offset": entries["observation_offset"] - entries["H"] @ shift,
    }
    factors = {
        "B": a,
        "G": a,
        "state_offset": a,
        "mean": a,
        "cov": a * a,
        "H": b / a,
        "D": b,
        "R": b * b,
        "observation_offset": b,
    }
    plain = kf.filter(linear_model(entries), y, u)
    other = kf.filter(linear_model({k: v * factors.get(k, 1) for k, v in moved.items()}), b * y, u)
    assert_allclose(other.mean / a - origin, plain.mean, rtol=1e-6, atol=1e-6)
    assert_allclose(other.cov / a / a, plain.cov, rtol=1e-7, atol=1e-9)
    assert_allclose(
        other.log_likelihood + np.isfinite(y).sum() * np.log(b), plain.log_likelihood, rtol=1e-7
    )


@quick
@given(seeds, st.booleans())
def test_every_method_is_the_joint_gaussian(seed, singular):
    entries, y, u = problem(seed, singular)
    expected = JointGaussian(entries, y, u).filtered()
    for build, method in (
        (linear_model, kf.KF()),
        (as_nonlinear, kf.EKF()),
        (as_nonlinear, kf.UKF()),
    ):
        run = kf.filter(build(entries), y, u, method=method)
        assert_allclose(run.mean, expected["mean"], rtol=1e-6, atol=1e-7)
        assert_allclose(run.log_likelihood, expected["log_likelihood"], rtol=1e-7)


@jax.jit
def orders(t, entries, y, u):
    def score(t):
        scaled = {
            name: entries[name] * jnp.exp(power * t)
            for name, power in (("F", 0.1), ("Q", 1), ("R", -1))
        }
        return kf.log_likelihood(linear_model(entries | scaled), y, u)

    (value, first), (_, second) = jax.jvp(jax.value_and_grad(score), (t,), (1.0,))
    return jnp.stack([value, first, second])


@quick
@given(seeds, st.booleans())
def test_derivatives_equal_finite_differences(seed, singular):
    data = random_problem(seed, 2, 2, singular=singular)
    expected = finite_difference(lambda t: orders(t, *data), 0.0, step=1e-3)[:2]
    assert_allclose(orders(0.0, *data)[1:], expected, rtol=1e-6, atol=1e-7)


def test_no_tracer_leaks():
    def score(a):
        model = kf.NonlinearModel(
            lambda x, *_: a * jnp.sin(x), lambda x, *_: x, 1, 1, kf.Gaussian(0, 1)
        )
        return kf.log_likelihood(model, [1.0, 2.0], method=kf.UKF())

    with jax.checking_leaks():
        eager, swept = (
            jax.grad(score)(0.5),
            jax.jit(lambda a: kf.sweep(jax.grad(score), a))(jnp.array([0.5])),
        )
    assert_allclose(swept, [eager], rtol=1e-12)


def test_models_and_results_print_and_pickle():
    model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 1))
    run = kf.filter(model, [1, 2, 3])
    for thing in (
        model,
        run,
        kf.UKF(0.5),
        kf.systems.sinusoid(1, 1, prior=kf.Gaussian([0, 0], np.eye(2))),
    ):
        copy = pickle.loads(pickle.dumps(thing))
        chex.assert_trees_all_equal(copy, thing)
    assert "R=[[2.]]" in repr(model)
    assert "status=Status('ok')" in repr(run)
    assert "mean=float64[500, 1]" in repr(kf.filter(model, np.ones(500)))
