"""What a diffuse state absorbs has no effect on a fit, and spares the other estimates."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import series
from tests.accelerator import as_on_an_accelerator

pytestmark = pytest.mark.filterwarnings("ignore:converged, but:jaxkf.StatusWarning")

T = 60
K = np.arange(T, dtype=float)
NOISE, X, Z = np.random.default_rng(0).normal(size=(3, T))
WALK = np.cumsum(0.5 + NOISE)
START = {"b": np.zeros(3), "q": kf.Positive(1.0)}


def walk(p):
    """A random walk that is read exactly, beside three regressors."""
    return kf.LinearModel(1, 1, p["q"], 0, kf.Diffuse(1), D=p["b"][None])


def on_differences(y, *columns, order=1):
    """Least squares: the coefficients and the variance, and their standard errors."""
    change, design = np.diff(y, order), np.diff(np.transpose(columns), order, axis=0)
    inverse = np.linalg.pinv(design)
    variance = np.mean((change - design @ (inverse @ change)) ** 2)
    errors = np.sqrt(variance) * np.linalg.norm(inverse, axis=1)
    return np.r_[inverse @ change, variance], np.r_[errors, variance * np.sqrt(2 / len(change))]


def check_constant_is_absorbed(fit, y, rtol):
    values, errors = on_differences(y, X, K)
    assert fit.status.message.endswith(": b[0] has no effect on the objective.")
    assert fit.params["b"][0] == 0
    assert_allclose(np.r_[fit.params["b"][1:], fit.params["q"]], values, rtol=rtol)
    assert_allclose(np.r_[fit.stderr["b"], fit.stderr["q"]], np.r_[np.inf, errors], rtol=rtol)


@pytest.mark.thorough
def test_a_constant_beside_a_difference():
    fit = series.fit(series.arima(d=1) + series.constant(), WALK)
    assert fit.status.message.endswith(": constant.value has no effect on the objective.")
    assert_allclose(fit.params["arima"]["variance"], np.mean(np.diff(WALK) ** 2), rtol=1e-8)
    assert np.isinf(fit.stderr["constant"]["value"])


@pytest.mark.thorough
def test_a_regression_on_time_beside_a_trend():
    y = np.cumsum(WALK) + 2 * X
    fit = series.fit(series.trend(0) + series.regression(np.c_[2015 + K / 12, X]), y)
    assert fit.status.message.endswith(".coefficients[0] has no effect on the objective.")
    found = fit.params["regression"]["coefficients"][1], fit.params["trend"]["slope_variance"]
    assert_allclose(found, on_differences(y, X, order=2)[0], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("x64", "powers"), [(True, (-20, -8, 0, 8, 20)), (False, (-6, 0, 6))])
def test_data_and_regressors_of_any_scale(x64, powers):
    with jax.enable_x64(x64):
        for power in powers:
            for constant in (1e-6, 0.3, 1e6):
                y = (WALK + 2 * X) * 10.0**power
                fit = kf.fit(walk, START, y, np.c_[np.full(T, constant), X, K])
                check_constant_is_absorbed(fit, y, 1e-5 if x64 else 5e-3)


@pytest.mark.parametrize("origin", [1, 2015, 1e6])
def test_a_combination_that_is_absorbed(origin):
    y = WALK + 2 * X
    fit = kf.fit(walk, START, y, np.c_[origin + K, X, K])
    assert fit.status.message.endswith(": b[0] and b[2] cannot be told apart.")
    b, (values, errors) = fit.params["b"], on_differences(y, X, K)
    assert_allclose([b[1], b[0] + b[2], fit.params["q"]], values, rtol=1e-5)
    assert_allclose(fit.stderr["b"], [np.inf, errors[0], np.inf], rtol=1e-4)


@pytest.mark.parametrize("origin", [0, 1e4, 1e7, 1.7e9])
def test_the_origin_of_a_regressor_is_absorbed_and_its_slope_is_not(origin):
    y = WALK + 2 * X
    fit = kf.fit(walk, START, y, np.c_[Z, X, origin + K])
    values, errors = on_differences(y, Z, X, K)
    assert fit.status.message == "converged"
    assert (abs(np.r_[fit.params["b"], fit.params["q"]] - values) < 1e-3 * errors).all()
    assert_allclose(np.r_[fit.stderr["b"], fit.stderr["q"]], errors, rtol=0.05)


@pytest.mark.thorough
def test_a_log_prior_decides_what_the_readings_do_not():
    def log_prior(p):
        return -0.5 * ((p["b"][0] - 3) / 1e4) ** 2

    fit = kf.fit(walk, START, WALK, np.c_[np.ones(T), X, K], log_prior=log_prior)
    assert fit.status.message == "converged"
    assert_allclose([fit.params["b"][0], fit.stderr["b"][0]], [3, 1e4], rtol=1e-2)


def test_an_optimizer_leaves_it_alone():
    y = WALK + 2 * X
    fit = kf.fit(walk, START, y, np.c_[np.ones(T), X, K], optimizer=optax.adam(0.1))
    check_constant_is_absorbed(fit, y, 1e-2)


@pytest.mark.thorough
def test_in_a_sweep():
    ys = np.outer([1e-4, 1, 1e4], WALK + 2 * X)
    fits = kf.sweep(lambda y: kf.fit(walk, START, y, np.c_[np.ones(T), X, K]), ys)
    for i, y in enumerate(ys):
        check_constant_is_absorbed(jax.tree.map(lambda x, i=i: x[i], fits), y, 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("x64", "loop"), [(True, "whole"), (False, "whole"), (False, "blocks"), (False, "accelerator")]
)
def test_a_drift_and_a_positive_offset_on_a_long_line_read_twice(x64, loop, set_limits):
    if loop == "blocks":
        set_limits(stored_bytes=0)
    steps = 5000
    y = 1e-3 * np.arange(steps)[:, None] + np.random.default_rng(1).normal(size=(steps, 2))

    def build(p):
        return kf.LinearModel(
            F=[[1, 1], [0, 1]],
            H=[[1, 0], [1, 0]],
            Q=kf.Diagonal([0, 0]),
            R=kf.Diagonal([p["r"], p["r"]]),
            prior=kf.Diffuse(2),
            state_offset=jnp.stack([p["drift"], 0]),
            observation_offset=jnp.stack([p["both"], p["both"] + p["second"]]),
        )

    start = {"both": kf.Positive(1.0), "drift": 0.0, "r": kf.Positive(1.0), "second": 0.0}
    platform = as_on_an_accelerator() if loop == "accelerator" else contextlib.nullcontext()
    with jax.enable_x64(x64), platform:
        fit = kf.fit(build, start, y)
    assert fit.status.flat.tolist() == [True, True, False, False]
    design = np.c_[np.ones(2 * steps), np.repeat(np.arange(steps), 2), np.tile([0, 1], steps)]
    coefficients, squares, *_ = np.linalg.lstsq(design, y.ravel())
    expected = coefficients[2], squares[0] / (2 * steps - 2)
    assert_allclose([fit.params["second"], fit.params["r"]], expected, atol=1e-7 if x64 else 2e-3)
