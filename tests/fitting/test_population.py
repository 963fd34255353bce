"""`Pooled` and `PerRecord` parameters, against statsmodels, quadrature and algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm

import jaxkf as kf
from jaxkf.inference.records._groups import grouped


def line(p):
    """y = level + slope·u + noise, with no state to speak of."""
    slope = jnp.reshape(p["slope"], (1, 1))
    return kf.LinearModel(F=1, H=1, D=slope, Q=0, R=p["r"], prior=kf.Gaussian(p["level"], 0))


def lines(seed, count=30, level_sd=1.0, slope_sd=0.5, dtype=float):
    rng = np.random.default_rng(seed)
    us = [rng.normal(size=n).astype(dtype) for n in np.resize([4, 9, 6, 12, 7], count)]
    levels, slopes = rng.normal(3, level_sd, count), rng.normal(-1, slope_sd, count)
    pairs = zip(levels, slopes, us, strict=True)
    ys = [(a + b * u + 0.6 * rng.normal(size=len(u))).astype(dtype) for a, b, u in pairs]
    return ys, us, levels


BOTH_POOLED = {"level": kf.Pooled(0.0), "slope": kf.Pooled(0.0), "r": kf.Positive(1.0)}


def mixed_lm(ys, us, X, Z):
    groups = np.repeat(np.arange(len(ys)), list(map(len, ys)))
    model = sm.MixedLM(np.concatenate(ys).astype(float), X, groups, Z)
    parameters = sm.regression.mixed_linear_model.MixedLMParams
    diagonal = parameters.from_components(np.ones(X.shape[1]), np.eye(Z.shape[1]))
    return model.fit(reml=False, free=diagonal, method="bfgs", gtol=1e-7)


@pytest.fixture(scope="module")
def pooled():
    ys, us, _ = lines(0)
    return kf.fit(line, BOTH_POOLED, kf.Sequences(ys, us)), ys, us


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)]
)
def test_linear_random_effects_equal_statsmodels(dtype):
    ys, us, _ = lines(0, dtype=dtype)
    fit = kf.fit(line, BOTH_POOLED, kf.Sequences(ys, us))
    X = sm.add_constant(np.concatenate(us).astype(float))
    peer, tolerance = mixed_lm(ys, us, X, X), 1e-4 if dtype is np.float64 else 1e-2
    assert fit.status.ok
    assert fit.params["level"].dtype == fit.records["level"].dtype == dtype
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=tolerance**1.5)
    assert fit.params["r"] == pytest.approx(peer.scale, rel=tolerance)
    for j, name in enumerate(["level", "slope"]):
        assert fit.params[name] == pytest.approx(peer.fe_params[j], abs=tolerance)
        assert fit.stderr[name] == pytest.approx(peer.bse_fe[j], rel=1e-2)
        assert fit.spread[name] == pytest.approx(peer.cov_re[j, j] ** 0.5, rel=tolerance)
        effects = [np.asarray(peer.random_effects[i])[j] for i in range(len(ys))]
        np.testing.assert_allclose(fit.records[name], peer.fe_params[j] + effects, atol=tolerance)
    assert fit.spread["r"] is None
    np.testing.assert_array_equal(fit.records["r"], np.full(len(ys), fit.params["r"]))


def dense_posteriors(theta, ys, us):
    """Return the marginal log-likelihood, and each record's posterior means and variances."""
    mean, noise, spread = np.array([theta[0], theta[2]]), theta[1], theta[3:]
    total, means, variances = 0, [], []
    for y, u in zip(ys, us, strict=True):
        X = np.column_stack([np.ones_like(u), u])
        cov = (X * spread**2) @ X.T + noise * np.eye(len(y))
        total += scipy.stats.multivariate_normal(X @ mean, cov).logpdf(y)
        posterior = np.linalg.inv(X.T @ X / noise + np.diag(spread**-2))
        means.append(mean + posterior @ X.T @ (y - X @ mean) / noise)
        variances.append(np.diag(posterior))
    return total, np.array(means), np.array(variances)


def test_all_errors_equal_those_of_a_dense_gaussian(pooled):
    fit, ys, us = pooled
    assert fit.names == ("level", "r", "slope", "spread(level)", "spread(slope)")
    theta = np.array([*fit.params.values(), fit.spread["level"], fit.spread["slope"]])
    hessian = sm.tools.numdiff.approx_hess(theta, lambda x: -dense_posteriors(x, ys, us)[0])
    covariance = np.linalg.inv(hessian)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-5)
    assert fit.spread_stderr["slope"] == pytest.approx(covariance[4, 4] ** 0.5, rel=1e-3)
    low, high = fit.spread_interval()
    assert low["slope"] * high["slope"] == pytest.approx(fit.spread["slope"].item() ** 2)

    slopes = sm.tools.numdiff.approx_fprime(theta, lambda x: dense_posteriors(x, ys, us)[1][:, 0])
    wanted = dense_posteriors(theta, ys, us)[2][:, 0] + ((slopes @ covariance) * slopes).sum(1)
    np.testing.assert_allclose(fit.records_stderr["level"] ** 2, wanted, rtol=1e-3)


def test_the_model_of_a_fit_is_each_records_own(pooled):
    fit, ys, us = pooled
    assert len(fit.model) == len(ys)
    own = line({name: rows[7] for name, rows in fit.records.items()})
    assert kf.log_likelihood(fit.model[7], ys[7], us[7]) == kf.log_likelihood(own, ys[7], us[7])


def test_it_prints_plots_pickles_and_saves(pooled, tmp_path):
    fit = pooled[0]
    assert "spread(slope)" in str(fit)
    assert "30 records" in str(fit)
    assert "warning" not in str(fit)
    points = kf.plot.records(fit, "slope", against=np.arange(30)).lines[0]
    np.testing.assert_array_equal(points.get_ydata(), fit.records["slope"])
    with pytest.raises(ValueError, match=r"one of \['level', 'slope'\]"):
        kf.plot.records(fit, "r")
    kf.save(tmp_path / "fit.npz", fit)
    for again in (kf.load(tmp_path / "fit.npz", build=line), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        np.testing.assert_array_equal(again.records_stderr["level"], fit.records_stderr["level"])
        assert again.model[3].prior.mean == fit.records["level"][3]


@pytest.mark.thorough
def test_a_spread_that_the_data_put_at_zero_is_called_that():
    ys, us, _ = lines(1, slope_sd=0)
    fit = kf.fit(line, BOTH_POOLED, kf.Sequences(ys, us))
    shared = kf.fit(line, BOTH_POOLED | {"slope": 0.0}, kf.Sequences(ys, us))
    assert fit.status.ok
    assert fit.spread["slope"] < 1e-4
    assert "spread(slope) is on a bound" in fit.status.message
    assert "zero, as the records are alike: below 0.1" in str(fit)
    assert fit.log_likelihood == pytest.approx(shared.log_likelihood.item(), abs=1e-6)
    np.testing.assert_allclose(fit.records_stderr["slope"], shared.stderr["slope"], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.optimized
def test_intervals_cover_at_their_stated_rate():
    truth, hits, own = {"level": 3, "slope": -1, "r": 0.36}, [], []
    for seed in range(100):
        ys, us, levels = lines(seed, count=60)
        fit = kf.fit(line, BOTH_POOLED, kf.Sequences(ys, us))
        (low, high), (least, most) = fit.interval(0.9), fit.spread_interval(0.9)
        hits.append([low[name] < x < high[name] for name, x in truth.items()])
        hits[-1] += [least[name] < x < most[name] for name, x in {"level": 1, "slope": 0.5}.items()]
        own.append(abs(fit.records["level"] - levels) < 1.645 * fit.records_stderr["level"])
    np.testing.assert_allclose(np.mean(hits, 0), 0.9, atol=0.09)  # Three standard errors.
    assert np.mean(own) == pytest.approx(0.9, abs=0.015)


def test_free_values_equal_least_squares_with_dummies(tmp_path):
    ys, us, _ = lines(1, level_sd=1e4)
    start = {"level": kf.PerRecord(0.0), "slope": 0.0, "r": kf.Positive(1.0)}
    fit = kf.fit(line, start, kf.Sequences(ys, us))
    dummies = np.repeat(np.eye(len(ys)), list(map(len, ys)), 0)
    peer = sm.OLS(np.concatenate(ys), np.column_stack([dummies, np.concatenate(us)])).fit()
    errors = peer.bse * (peer.df_resid / peer.nobs) ** 0.5
    np.testing.assert_allclose(fit.params["level"], peer.params[:-1], atol=1e-5)
    np.testing.assert_allclose(fit.stderr["level"], errors[:-1], rtol=1e-4)
    np.testing.assert_allclose(
        fit.interval()[0]["level"], fit.params["level"] - 1.959964 * errors[:-1], atol=1e-4
    )
    assert fit.stderr["slope"] == pytest.approx(errors[-1], rel=1e-4)
    assert fit.aic == pytest.approx(peer.aic + 2)  # statsmodels does not count r.
    assert fit.history.params["level"] is None
    assert "per record, from" in str(fit)
    kf.save(tmp_path / "fit.npz", fit)
    assert str(kf.load(tmp_path / "fit.npz", like=start)) == str(fit)


@pytest.mark.thorough
def test_a_free_variance_beside_a_pooled_mean_maximises_the_marginal_likelihood():
    ys, us, _ = lines(2, count=5, slope_sd=0, level_sd=0.7)
    start = {"level": kf.Pooled(0.0), "slope": 0.0, "r": kf.PerRecord(kf.Positive(1e-4))}
    fit = kf.fit(line, start, kf.Sequences(ys, us))

    def loss(x):
        covs = (
            np.exp(2 * x[2]) + np.exp(r) * np.eye(len(y)) for r, y in zip(x[3:], ys, strict=True)
        )
        triples = zip(ys, us, covs, strict=True)
        return -sum(
            scipy.stats.multivariate_normal(x[0] + x[1] * u, S).logpdf(y) for y, u, S in triples
        )

    best = scipy.optimize.minimize(loss, np.r_[3.0, -1, np.zeros(6)], tol=1e-9)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.records["r"], np.exp(best.x[3:]), rtol=1e-4)


def level_of(p):
    return kf.LinearModel(F=1, H=1, Q=p["q"], R=p["r"], prior=kf.Diffuse(1))


def walks(seed, count, steps, spread):
    rng = np.random.default_rng(seed)
    q = np.exp(rng.normal(0, spread, (count, 1)))
    return (q**0.5 * rng.normal(size=(count, steps))).cumsum(1) + rng.normal(size=(count, steps))


def level_likelihood(y, q, r):
    """Filter a local level from a diffuse start, for arrays of q."""
    mean, variance, total = y[0], r, 0
    for reading in y[1:]:
        S, error = variance + q + r, reading - mean
        total = total - (np.log(2 * np.pi * S) + error**2 / S) / 2
        mean, variance = mean + (variance + q) / S * error, (variance + q) * r / S
    return total


@pytest.mark.thorough
def test_a_pooled_variance_is_close_to_quadrature():
    y = walks(0, 40, 60, 0.7)
    start = {"q": kf.Pooled(kf.Positive(0.1), spread=0.3), "r": kf.Positive(1.0)}
    fit = kf.fit(level_of, start, kf.Sequences(y))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def loss(x):
        each = level_likelihood(y.T[..., None], np.exp(x[0] + x[2] * nodes), np.exp(x[1]))
        return -scipy.special.logsumexp(each, 1, b=weights / weights.sum()).sum()

    best = scipy.optimize.minimize(loss, [0.0, 0.0, 0.5])
    constant = kf.log_likelihood(level_of({"q": 1, "r": 1}), y[0]) - level_likelihood(y[0], 1, 1)
    assert fit.log_likelihood - 40 * constant == pytest.approx(-best.fun, abs=0.2)
    assert fit.params["q"] == pytest.approx(np.exp(best.x[0]), abs=0.1 * fit.stderr["q"].item())
    assert fit.params["r"] == pytest.approx(np.exp(best.x[1]), abs=0.1 * fit.stderr["r"].item())
    assert fit.spread["q"] == pytest.approx(best.x[2], abs=0.1 * fit.spread_stderr["q"].item())


def absorbed(rate, clearance, hours):
    """The concentration after one oral dose. Late readings tell only that the rate is not low."""
    decay = clearance / 30
    return 10 * rate / (rate - decay) * (jnp.exp(-decay * hours) - jnp.exp(-rate * hours))


def read_off(curve):
    """Make a `build` whose readings are curve(p, u) and noise."""
    return lambda p: kf.NonlinearModel(
        lambda x, *_: x, lambda x, u, *_: x + curve(p, u), 0, p["r"], kf.Gaussian(0, 0)
    )


@pytest.mark.thorough
def test_records_with_flat_posteriors_leave_the_fit_close_to_quadrature():
    rng = np.random.default_rng(8)
    hours = np.sort(rng.uniform(0, 24, (24, 8)))
    own = 1.5 * rng.lognormal(0, 0.4, (24, 1)), 2.8 * rng.lognormal(0, 0.25, (24, 1))
    y = absorbed(*own, hours) + 0.3 * rng.normal(size=hours.shape)
    start = {name: kf.Pooled(kf.Positive(1.0)) for name in "ac"} | {"r": kf.Positive(1.0)}
    build = read_off(lambda p, u: absorbed(p["a"], p["c"], u))
    fit = kf.fit(build, start, kf.Sequences(y, hours))
    grid = np.reshape(np.meshgrid(*[np.linspace(-4, 4, 101)] * 2), (2, -1, 1, 1))

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        mean = absorbed(x[0] * jnp.exp(x[3] * grid[0]), x[1] * jnp.exp(x[4] * grid[1]), hours[None])
        each = jax.scipy.stats.norm.logpdf(y[None], mean, x[2] ** 0.5).sum(2)
        return -jax.nn.logsumexp(each - (grid[..., 0] ** 2).sum(0) / 2, 0).sum()

    found = np.array([*fit.params.values(), fit.spread["a"], fit.spread["c"]])
    bounds = [(0.01, 9)] * 5
    best = scipy.optimize.minimize(loss, found, jac=True, bounds=bounds, tol=1e-7).x
    hessian = scipy.optimize.approx_fprime(best, lambda x: loss(x)[1])
    errors = np.diag(np.linalg.inv(hessian)) ** 0.5
    assert fit.status.ok
    np.testing.assert_array_less(abs(found - best), errors / 2)
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, errors, rtol=0.3)


@pytest.mark.thorough
def test_the_summary_names_a_record_whose_effect_has_two_modes():
    rng = np.random.default_rng(0)
    effects, is_squared = np.linspace(-2, 2, 20)[:, None], np.arange(20)[:, None] == 7
    y = np.where(is_squared, 2, effects) + 0.1 * rng.normal(size=(20, 5))
    build = read_off(lambda p, u: jnp.where(u, p["a"] ** 2, p["a"]))
    records = kf.Sequences(y, np.repeat(is_squared, 5, 1).astype(float))
    fit = kf.fit(build, {"a": kf.Pooled(0.5), "r": kf.Positive(1.0)}, records)
    mean, variance = fit.params["a"], fit.spread["a"] ** 2
    odds = np.exp(-2 * mean * fit.records["a"][7] / variance)  # Of the mirrored mode.
    assert f"is {np.log1p(odds):.2g} nats off for record 7" in str(fit)


@pytest.mark.thorough
def test_free_variances_equal_separate_fits_even_on_a_bound_or_with_no_reading():
    y = walks(1, 4, 40, 1.0)
    y[1], y[2] = np.resize([1.0, -1.0], 40) + 0.3 * np.sin(np.arange(40)), np.nan
    start = {"q": kf.Positive(1e-5), "r": kf.Positive(1e3)}
    with pytest.warns(kf.StatusWarning, match="not determined in record 2"):
        fit = kf.fit(
            level_of, {name: kf.PerRecord(x) for name, x in start.items()}, kf.Sequences(y)
        )
    assert fit.status.flat_records.tolist() == [False, False, True, False]
    assert np.isinf(fit.records_stderr["q"][2])
    assert "on a bound in record 1" in str(fit)
    for i in (0, 1, 3):
        alone = kf.fit(level_of, start, y[i])
        for name in start:
            assert fit.records[name][i] == pytest.approx(
                alone.params[name].item(), rel=1e-4, abs=1e-7
            )
            np.testing.assert_allclose(fit.records_stderr[name][i], alone.stderr[name], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [kf.Pooled, kf.PerRecord])
def test_an_offset_that_a_diffuse_state_absorbs_is_not_fitted(kind):
    def build(p):
        offset = p["offset"][None]
        return kf.LinearModel(
            F=1, H=1, Q=1, R=p["r"], observation_offset=offset, prior=kf.Diffuse(1)
        )

    records = kf.Sequences(walks(2, 6, 30, 0))
    with pytest.warns(kf.StatusWarning, match="do not determine"):
        fit = kf.fit(build, {"offset": kind(0.0), "r": kf.Positive(3.0)}, records)
    plain = kf.fit(lambda r: level_of({"q": 1, "r": r}), kf.Positive(3.0), records)
    assert fit.params["r"] == pytest.approx(plain.params.item(), rel=1e-4)
    assert np.isinf(fit.records_stderr["offset"]).all()
    assert abs(fit.records["offset"]).max() < 1


@pytest.mark.thorough
def test_a_shared_value_that_free_ones_absorb_is_flat():
    ys, us, _ = lines(1)
    start = {"level": kf.PerRecord(0.0), "more": 1.0, "slope": 0.0, "r": kf.Positive(1.0)}
    with pytest.warns(kf.StatusWarning, match="more has no effect"):
        fit = kf.fit(
            lambda p: line(p | {"level": p["level"] + p["more"]}), start, kf.Sequences(ys, us)
        )
    assert np.isinf(fit.stderr["level"]).all()


@pytest.mark.thorough
def test_a_record_whose_own_values_have_no_minimum_is_named():
    start = {"level": kf.PerRecord(0.0), "slope": 0.0, "r": kf.PerRecord(kf.Positive(1.0))}
    ys, us, _ = lines(1, count=4)
    ys[2], us[2] = ys[2][:1], us[2][:1]  # Its variance can vanish.
    with pytest.warns(kf.StatusWarning, match="own values of record 2\\."):
        fit = kf.fit(line, start, kf.Sequences(ys, us))
    assert fit.status.failed_records.tolist() == [False, False, True, False]


@pytest.mark.thorough
def test_other_searches_reach_the_same_fit(pooled):
    fit, ys, us = pooled
    records = kf.Sequences(ys, us)
    traced = jax.jit(lambda records: kf.fit(line, BOTH_POOLED, records))(records)
    np.testing.assert_allclose(traced.covariance, fit.covariance, atol=1e-6)
    np.testing.assert_allclose(traced.records_stderr["slope"], fit.records_stderr["slope"], 1e-4)
    options = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.1, 400)), "batch_size": 15}
    drawn = kf.fit(line, BOTH_POOLED, records, **options, max_steps=400)
    assert drawn.log_likelihood == pytest.approx(fit.log_likelihood.item(), abs=0.5)


@pytest.mark.thorough
def test_a_sandwich_compares_the_records_marginal_scores(pooled):
    fit, ys, us = pooled
    robust = kf.fit(line, BOTH_POOLED, kf.Sequences(ys, us), stderr="sandwich")
    theta = np.array([*fit.params.values(), fit.spread["level"], fit.spread["slope"]])

    def each(x):
        return np.array([dense_posteriors(x, [y], [u])[0] for y, u in zip(ys, us, strict=True)])

    scores = sm.tools.numdiff.approx_fprime(theta, each, centered=True)
    wanted = fit.covariance @ (30 * np.cov(scores.T)) @ fit.covariance
    assert robust.stderr["level"] == pytest.approx(wanted[0, 0].item() ** 0.5, rel=0.02)


def test_covariates_reach_build():
    ys, us, _ = lines(4, count=10, level_sd=0, slope_sd=0)
    weights = np.linspace(1, 2, 10)
    records = kf.Sequences(
        [y + 2 * w for y, w in zip(ys, weights, strict=True)], us, covariates={"weight": weights}
    )

    def build(p, c):
        return line(p | {"level": p["level"] + p["gain"] * c["weight"]})

    fit = kf.fit(build, {"level": 0.0, "gain": 0.0, "slope": 0.0, "r": kf.Positive(1.0)}, records)
    column = np.repeat(weights, list(map(len, ys)))
    X = np.column_stack([column, np.ones_like(column), np.concatenate(us)])
    peer = sm.OLS(np.concatenate(ys) + 2 * column, X).fit()
    np.testing.assert_allclose(
        [fit.params[x] for x in ("gain", "level", "slope")], peer.params, 1e-6
    )
    assert kf.score(fit.model, records) == pytest.approx(-peer.llf)
    assert fit.spread is fit.records is None


@pytest.mark.parametrize(
    "objective",
    [
        lambda xs: kf.Likelihood(burn_in=4),
        lambda xs: kf.PredictionError(horizon=4),
        lambda xs: kf.TruthError(xs),
    ],
)
def test_groups_of_records_score_as_one_group_does(objective):
    rng = np.random.default_rng(0)
    ys = [rng.normal(size=n) for n in [3] * 150 + [400] + [2] * 150]
    records, model = kf.Sequences(ys), kf.systems.random_walk(0.3, 1.0)
    assert len(grouped(records)._groups) == 2
    chosen = objective([y / 2 for y in ys])
    whole = jax.jit(lambda records: kf.score(model, records, objective=chosen))(records)
    np.testing.assert_allclose(kf.score(model, records, objective=chosen), whole, rtol=1e-12)


@pytest.mark.thorough
def test_a_fit_names_the_record_that_it_cannot_filter():
    def build(q, noise):
        return kf.LinearModel(F=1, H=1, Q=q * noise, R=noise, prior=kf.Gaussian(0, 1))

    records = kf.Sequences([[1.0, 2.0]] * 3, covariates=[1.0, 0.0, 1.0])
    with pytest.warns(kf.StatusWarning, match="Of record 1 it says: singular"):
        kf.fit(build, kf.Positive(1.0), records)


RECORDS = kf.Sequences([[1.0, 2.0], [3.0, 5.0]], [[0.0, 1.0], [1.0, 0.0]])
WITH_COVARIATES = kf.Sequences(RECORDS.y, RECORDS.u, covariates=[1.0, 2.0])


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"y": [1.0, 2.0], "u": [0.0, 1.0]}, r"level is Pooled.*Pass y=kf.Sequences"),
        ({"y": kf.Sequences([[1.0, 2.0]], [[0.0, 1.0]])}, "y is one record"),
        ({"y": WITH_COVARIATES}, r"called as build\(params, covariates\)"),
        ({"build": lambda p, c: line(p)}, r"Sequences\(..., covariates=...\)"),
        ({"objective": kf.PredictionError()}, "needs the objective to be kf.Likelihood"),
        ({"stderr": "sandwich"}, "at least 20 records"),
        ({"params": BOTH_POOLED | {"r": kf.Pooled(kf.Positive(1.0), 0)}}, "Start above 0"),
        ({"params": BOTH_POOLED | {"r": kf.Pooled(1.0, [1, 2])}}, "Give one number"),
        ({"params": BOTH_POOLED | {"r": kf.Pooled(kf.PerRecord(1.0))}}, "wraps a PerRecord"),
        ({"params": BOTH_POOLED | {"r": kf.Positive(kf.Pooled(1.0))}}, r"Pooled\(kf.Positive"),
    ],
)
def test_misuse_is_told_what_to_write(changes, match):
    with pytest.raises(ValueError, match=match):
        kf.fit(**{"build": line, "params": BOTH_POOLED, "y": RECORDS} | changes)


def test_profile_refuses_a_pooled_name():
    with pytest.raises(ValueError, match="profile holds only a shared one"):
        kf.profile(line, BOTH_POOLED, RECORDS, name="spread(level)", values=[1.0])


def test_a_covariate_may_not_index_past_a_table():
    records = kf.Sequences(RECORDS.y, covariates=[0, 2])
    with pytest.raises(IndexError, match="out of bounds"):
        kf.fit(lambda r, site: level_of({"q": 1, "r": r[site]}), kf.Positive([1, 1]), records)
