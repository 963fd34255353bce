"""The components of a time series, against statsmodels on its own data."""

import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tools.numdiff import approx_hess3

import jaxkf as kf
from jaxkf import series
from jaxkf.tuning._space import Space
from jaxkf.tuning._stable import companion

MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = 100 * np.diff(np.log(MACRO[["realgdp", "realcons", "realinv"]].to_numpy()), axis=0)
GROWTH -= GROWTH.mean(0)
NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
SUNSPOTS = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
SEA = sm.datasets.elnino.load_pandas().data.to_numpy()[:15, 1:].ravel()
SEA[[30, 31, 90]] = np.nan
EXACT = {"use_exact_diffuse": True}
UC, SARIMAX = sm.tsa.UnobservedComponents, sm.tsa.SARIMAX


def stationary(peer):
    peer.initialize_default = lambda *_, **__: None
    peer.ssm.initialize_stationary()
    peer.loglikelihood_burn = 0
    return peer


def with_cov(p):
    """statsmodels has a Cholesky factor."""
    root = jnp.array([[p[8], 0], [p[9], p[10]]])
    return series.var(p[:8].reshape(2, 2, 2).swapaxes(0, 1), root @ root.T)


# For each: the peer, our model of its parameters, and our template.
CASES = {
    "level": lambda: (
        UC(NILE, "llevel", **EXACT),
        lambda p: series.level(p[1]) + series.noise(p[0]),
        series.level() + series.noise(),
    ),
    "trend and dummies": lambda: (
        UC(SEA, "lltrend", seasonal=12, **EXACT),
        lambda p: series.trend(p[1], p[2]) + series.seasonal(12, p[3]) + series.noise(p[0]),
        series.trend() + series.seasonal(12) + series.noise(),
    ),
    "harmonics": lambda: (
        UC(SEA, "rwalk", freq_seasonal=[{"period": 12.2, "harmonics": 1}], **EXACT),
        lambda p: series.level(p[0]) + series.seasonal(12.2, p[1], harmonics=1),
        series.level() + series.seasonal(12.2, harmonics=1),
    ),
    "cycle": lambda: (
        stationary(
            UC(SUNSPOTS - 50, cycle=True, stochastic_cycle=True, damped_cycle=True, irregular=True)
        ),
        lambda p: series.cycle(2 * np.pi / p[2], p[3], p[1]) + series.noise(p[0]),
        series.cycle() + series.noise(),
    ),
    "arma": lambda: (
        SARIMAX(SUNSPOTS, np.ones(len(SUNSPOTS)), order=(2, 0, 1)),
        lambda p: series.constant(p[0]) + series.arima(p[1:3], p[3:4], variance=p[4]),
        series.constant() + series.arima([None, None], [None]),
    ),
    "seasonal arima": lambda: (
        SARIMAX(SEA, order=(1, 1, 0), seasonal_order=(0, 1, 1, 12), **EXACT),
        lambda p: series.arima(p[0], (), 1, (), p[1], 1, 12, p[2]),
        series.arima([None], d=1, seasonal_ma=[None], seasonal_d=1, period=12),
    ),
    "regression": lambda: (
        SARIMAX(GROWTH[:, 0], GROWTH[:, 1:], order=(0, 0, 1), seasonal_order=(1, 0, 0, 4)),
        lambda p: (
            series.regression(GROWTH[:, 1:], p[:2])
            + series.arima((), p[2], 0, p[3], period=4, variance=p[4])
        ),
        series.regression(GROWTH[:, 1:]) + series.arima(ma=[None], seasonal_ar=[None], period=4),
    ),
    "drifting regression": lambda: (
        SARIMAX(
            MACRO["infl"].to_numpy(),
            MACRO["tbilrate"].to_numpy(),
            order=(1, 0, 0),
            time_varying_regression=True,
            mle_regression=False,
            **EXACT,
        ),
        lambda p: (
            series.drifting_regression(MACRO["tbilrate"], p[1]) + series.arima(p[0], variance=p[2])
        ),
        series.drifting_regression(MACRO["tbilrate"]) + series.arima([None]),
    ),
    "var": lambda: (
        sm.tsa.VARMAX(GROWTH[:, :2], order=(2, 0), trend="n"),
        with_cov,
        series.var(order=2),
    ),
    "factor": lambda: (
        sm.tsa.DynamicFactor(np.column_stack([GROWTH[:, 1:], np.diff(MACRO["unemp"])]), 1, 2),
        lambda p: series.factors(p[:3, None], p[6:, None, None]) + series.noise(p[3:6]),
        series.factors(order=2) + series.noise(),
    ),
}


def fitted(name):
    with warnings.catch_warnings(action="ignore"):
        peer, build, template = CASES[name]()
        peer.ssm.tolerance = 0  # It would freeze the covariance.
        return peer, peer.fit(disp=False, maxiter=500, pgtol=1e-9, factr=10), build, template


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_likelihoods_and_forecasts_equal_statsmodels(name):
    peer, result, build, _ = fitted(name)
    y, model = peer.endog.copy(), build(np.asarray(result.params))
    assert isinstance(model, kf.LinearModel)
    y[-8:] = np.nan  # To forecast them.
    run = kf.filter(model, y, fields=["predicted_output", "innovation_cov", "step_log_likelihood"])
    expected = result.get_prediction(len(y) - 8, dynamic=0)
    assert_allclose(run.step_log_likelihood[:-8].sum(), result.llf_obs[:-8].sum(), rtol=1e-9)
    assert_allclose(
        run.predicted_output[-8:].squeeze(), expected.predicted_mean, rtol=1e-7, atol=1e-8
    )
    assert_allclose(run.innovation_cov[-8:].squeeze(), expected.var_pred_mean, rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.parametrize("name", CASES)
def test_a_fit_from_the_datas_own_starts_equals_statsmodels(name):
    peer, result, _, template = fitted(name)
    fit = series.fit(template, peer.endog)
    assert fit.status.ok, fit
    assert_allclose(fit.log_likelihood, result.llf, atol=2e-4)
    if fit.status.on_bound.any():
        return
    units = np.asarray(result.params)
    hessian = approx_hess3(np.ones(len(units)), lambda x: -peer.loglike(x * units), 1e-3)
    theirs = np.column_stack([abs(units), abs(units) * np.sqrt(np.diag(np.linalg.inv(hessian)))])
    ours = abs(
        np.column_stack([jax.flatten_util.ravel_pytree(x)[0] for x in (fit.params, fit.stderr)])
    )
    for estimate, error in theirs[:8]:  # A VAR's last three are a Cholesky factor.
        nearest = ours[np.argmin(abs(ours[:, 0] - estimate))]
        assert abs(nearest[0] - estimate) < 0.01 * error
        assert_allclose(nearest[1], error, rtol=0.01)


def test_a_run_splits_into_parts_that_add_up():
    y = pd.Series(SEA, pd.date_range("1950", periods=len(SEA), freq="MS"))
    model = (
        series.trend(0.1, 0.01) + series.seasonal(4, 0.01) + series.constant(3) + series.noise(1)
    )
    parts = series.decompose(model, kf.smooth(model, y))
    peer = UC(SEA - 3, "lltrend", seasonal=4, **EXACT).smooth([1, 0.1, 0.01, 0.01])
    frame = parts.to_frame()
    assert parts.names == ("level", "slope", "seasonal", "offset") and frame.index.equals(y.index)
    for name, expected in (
        ("level", peer.level),
        ("slope", peer.trend),
        ("seasonal", peer.seasonal),
    ):
        assert_allclose(frame[name], expected["smoothed"], atol=1e-9)
        assert_allclose(frame[f"{name}_std"] ** 2, expected["smoothed_cov"], atol=1e-9)
    assert [ax.get_ylabel() for ax in kf.plot.components(parts)] == list(parts.names)


def test_all_the_harmonics_of_an_even_period_span_the_fixed_dummies():
    means = [
        kf.smooth(
            series.level(0) + series.seasonal(4, 0, harmonics=x) + series.noise(1),
            SEA[:20],
            details=True,
        ).output_mean
        for x in (None, 2)
    ]
    assert_allclose(*means)


def test_any_linear_models_add_and_keep_the_datas_dtype():
    driven = kf.LinearModel(F=0.5, B=1, H=2, Q=1, R=1, prior=kf.Gaussian(1, 1))
    total, u = driven + driven + series.cycle(5, 0.5, 1), np.float32([1, 2, 3])
    x, y = kf.simulate(None, total, u, noise=False)
    assert list(x) == ["state", "state_2", "cycle"] and y.dtype == np.float32
    assert_allclose(y, 2 * kf.simulate(None, driven, u, noise=False).y)
    assert total.R.item() == 2


def test_a_stationary_prior_may_cover_part_of_a_state():
    F, Q = np.array([[0.9, 0, 5], [1, 1, 0], [0, 0, -0.5]]), np.diag([1, 2, 3.0])
    prior, rest = (
        kf.stationary_prior(F, Q, state_offset=[1, 0, 3], diffuse=1),
        np.ix_([0, 2], [0, 2]),
    )
    assert prior.only == (1,)
    assert_allclose(prior.rest.cov, solve_discrete_lyapunov(F[rest], Q[rest]))
    assert_allclose(prior.rest.mean, [110, 2])
    for diffuse in ((), 0):
        with pytest.raises(ValueError, match="not stationary"):
            kf.stationary_prior(F, Q, diffuse=diffuse)
    assert jax.jit(lambda a: kf.log_likelihood(series.arima(a, variance=1), NILE))(1.1) == -np.inf


@pytest.mark.parametrize(
    ("leaf", "lags"),
    [
        (kf.Stationary([1.7, -0.9, 0.1]), lambda x: x[:, None, None]),
        (kf.Invertible([-1.7, 0.8]), lambda x: -x[:, None, None]),
        (kf.Stable([[0.9, 50], [0, -0.5]]), lambda x: x[None]),
        (
            kf.Stable(
                np.array([[[1.2, 3], [0, 0.2]], [[-0.5, -1], [0, 0.1]], [[0.1, 0], [0, 0.3]]])
            ),
            lambda x: x,
        ),
    ],
)
def test_a_constraint_reaches_its_start_and_nothing_unstable(leaf, lags):
    space = Space.of(leaf)
    decode = jax.jit(lambda z: space.decode(z)[0])
    assert_allclose(decode(space.start()), leaf.value, atol=1e-9)
    for z in 1.5 * np.random.default_rng(0).normal(size=(50, len(space.start()))):
        assert abs(np.linalg.eigvals(companion(lags(np.array(decode(z)))))).max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: series.arima([1.5], variance=1), "not stationary"),
        (lambda: series.arima(seasonal_d=1, variance=1), "period is missing"),
        (lambda: series.arima([0.5, None]), "all numbers or all None"),
        (lambda: series.seasonal(52.18, 1), "Or give harmonics"),
        (lambda: series.level(1) + series.var(np.eye(2) / 2, np.eye(2)), "same number of readings"),
        (lambda: series.level(1) + series.noise(1) + series.noise(kf.Poisson()), "whole reading"),
        (lambda: series.fit(series.level(1), NILE), "nothing to fit"),
        (lambda: series.fit(series.arima(kf.Stationary([1.0])), NILE), "modulus 1"),
    ],
)
def test_mistakes_are_told(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_smoothers_details_equal_statsmodels():
    model = series.trend(0.1, 0.01) + series.noise(1)
    run = kf.smooth(model, SEA, details=True)
    peer = UC(SEA, "lltrend", **EXACT).smooth([1, 0.1, 0.01])
    found, seen = peer.smoother_results, ~np.isnan(SEA)
    assert_allclose(
        run.lag_cov[2:], found.smoothed_state_autocov.transpose(2, 0, 1)[2:-1], atol=1e-10
    )
    assert_allclose(run.output_mean[:, 0], peer.level["smoothed"])
    assert_allclose(
        run.state_disturbance["slope"], found.smoothed_state_disturbance[1, :-1], atol=1e-10
    )
    assert_allclose(
        run.state_disturbance_cov, found.smoothed_state_disturbance_cov.T[:-1], atol=1e-10
    )
    assert_allclose(
        run.observation_disturbance[seen, 0], found.smoothed_measurement_disturbance[0, seen]
    )
    assert_allclose(run.output_cov[seen], found.smoothed_measurement_disturbance_cov.T[seen])
    assert np.isnan(run.observation_disturbance[~seen]).all()


def test_a_backtest_equals_a_forecast_from_each_origin():
    model, y = series.trend(0.1, 0.01) + series.noise(1), SEA[20:40]
    found, peer = kf.backtest(model, y, horizon=3), UC(y, "lltrend", **EXACT).smooth([1, 0.1, 0.01])
    for k in (2, 9, 17):
        expected = peer.get_prediction(k, k + 2, dynamic=0)
        assert_allclose(found.errors[k, :, 0], y[k : k + 3] - expected.predicted_mean)
        assert_allclose(
            found.std[k, :, 0], np.where(np.isnan(y[k : k + 3]), np.nan, expected.se_mean)
        )
    assert found.count[:, 0].tolist() == [16, 15, 14]
    assert_allclose(found.log_score[0] * 16, peer.llf_obs[2:].sum())
    assert_allclose(found.rmse**2, np.nanmean(found.errors**2, 0))
    z, std = np.random.default_rng(0).normal(size=(2, 20_000, 1)), np.array(found.std[:, 0].T)
    crps = (abs(std * z[0] - np.array(found.errors[:, 0].T)) - std * abs(z[0] - z[1]) / 2).mean(0)
    assert_allclose(found.crps[0], np.nanmean(crps), rtol=0.02)
