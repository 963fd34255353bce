"""`posterior`, and the estimates that carry it, against conjugate forms and grid integrals."""

import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.posterior._chains import Sampler
from tests.fitting.test_population import level_likelihood, walks

KEY, SLOW = jax.random.key(0), pytest.mark.thorough
START = {"mean": 0.0, "r": kf.Positive(1.0)}
Y = np.array([2.1, 3.4, 1.2, 2.9, 4.0, 2.2, 3.1, 1.8])


def constant(p):
    return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(p["mean"], 0))


def jeffreys(p):
    return -jnp.log(p["r"])


def assert_follows(draws, law, effective):
    """Hold three quantiles to four of their standard errors."""
    shares = np.array([0.1, 0.5, 0.9])
    found = np.mean(np.ravel(draws)[:, None] < law(shares)[None], 0)
    assert (abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / effective)).all(), found


@pytest.fixture(scope="module")
def conjugate():
    return kf.posterior(KEY, constant, START, Y, log_prior=jeffreys)


@SLOW
def test_it_equals_the_conjugate_posterior(conjugate):
    n, size = len(Y), conjugate.status.effective_size.min().item()
    assert conjugate.status.ok
    assert conjugate.draws["r"].shape == (4, 1000)
    assert size > 1000
    assert_follows(conjugate.draws["mean"], stats.t(n - 1, Y.mean(), stats.sem(Y)).ppf, size)
    assert_follows(
        conjugate.draws["r"], stats.invgamma((n - 1) / 2, scale=n * Y.var() / 2).ppf, size
    )


@SLOW
def test_the_same_key_gives_the_same_draws_however_they_are_cut(conjugate, monkeypatch):
    monkeypatch.setattr("jaxkf.fitting.posterior._chains._PIECE_SECONDS", 0.05)
    again = kf.posterior(KEY, constant, START, Y, log_prior=jeffreys)
    np.testing.assert_array_equal(again.draws["r"], conjugate.draws["r"])


@SLOW
def test_it_prints_plots_pickles_and_converts(conjugate):
    import arviz

    assert str(pickle.loads(pickle.dumps(conjugate))) == str(conjugate)
    assert "4 chains of 1000 draws, of which 0 diverged\nok" in str(conjugate)
    low, high = conjugate.interval(0.5)
    assert np.mean(
        (low["r"] < conjugate.draws["r"]) & (conjugate.draws["r"] < high["r"])
    ) == pytest.approx(0.5, abs=0.01)
    axes = kf.plot.posterior(conjugate, "r")
    assert_allclose(axes[0, 1].lines[3].get_ydata(), conjugate.draws["r"][3])
    data = conjugate.to_arviz()
    assert_allclose(data.posterior["mean"].mean(), conjugate.mean["mean"])
    assert_allclose(arviz.rhat(data)["r"], conjugate.status.r_hat[1], atol=1e-3)
    assert_allclose(arviz.ess(data)["r"], conjugate.status.effective_size[1], rtol=0.05)


@SLOW
def test_a_forecast_is_students_t_and_keeps_its_labels(conjugate):
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)))
    ahead = kf.posterior_forecast(constant, conjugate, y, steps=2)
    law = stats.t(len(Y) - 1, Y.mean(), Y.std(ddof=1) * (1 + 1 / len(Y)) ** 0.5)
    ends, draws = np.array(ahead.output_interval(0.99))[:, 0, 0], conjugate.draws
    each = stats.norm(np.ravel(draws["mean"]), np.ravel(draws["r"]) ** 0.5).cdf(ends[:, None])
    assert_allclose(each.mean(1), [0.005, 0.995])
    error = each.std(1).max() / conjugate.status.effective_size.min().item() ** 0.5
    assert_allclose(law.cdf(ends), [0.005, 0.995], atol=4 * error)
    assert_allclose(ahead.output_cov[1, 0, 0], conjugate.mean["r"] + conjugate.std["mean"] ** 2)
    assert str(ahead.to_frame().index[0].date()) == "2020-01-09"


@SLOW
def test_chains_that_are_too_short_or_diverge_are_not_ok():
    with pytest.warns(kf.StatusWarning, match="have not mixed in mean and r"):
        kf.posterior(KEY, constant, START, Y, log_prior=jeffreys, draws=10)
    with pytest.warns(kf.StatusWarning, match="draws diverged"):
        found = kf.posterior(KEY, constant, START, Y, log_prior=jeffreys, target_acceptance=0.05)
    assert found.status.divergences == found.diverged.sum() > 0


def level(p):
    return kf.LinearModel(F=1, H=1, Q=p["q"], R=p["r"], prior=kf.Diffuse(1))


@SLOW
def test_it_equals_a_grid_integral_over_several_records_in_float32():
    ys = [x[:n].astype(np.float32) for x, n in zip(walks(0, 3, 20, 0), (20, 8, 12), strict=True)]
    start = {"q": kf.Positive(5.0), "r": kf.Bounded(1.0, 0, 2)}
    found = kf.posterior(KEY, level, start, kf.Sequences(ys), log_prior=lambda p: -p["q"])
    assert found.draws["q"].dtype == np.float32
    q, r = (np.arange(600) + 0.5)[:, None] / 100, (np.arange(400) + 0.5)[None] / 200
    density = np.exp(sum(level_likelihood(y.astype(float), q, r) for y in ys) - q)
    for i, (name, grid) in enumerate({"q": q.ravel(), "r": r.ravel()}.items()):
        cdf = density.sum(1 - i).cumsum() / density.sum()
        law = lambda shares, cdf=cdf, grid=grid: np.interp(shares, cdf, grid + grid[0])  # noqa: E731
        assert_follows(found.draws[name], law, found.status.effective_size[i].item())


@SLOW
def test_where_the_covariance_form_refuses_the_chains_run_on_factors(monkeypatch):
    """Six constants are read almost exactly, so r is inverse gamma."""
    y, fallbacks = np.arange(6) + 1e-7 * np.random.default_rng(0).normal(size=(10, 6)), []
    mixing, advance = np.linalg.qr(np.vander(np.arange(6.0)))[0], Sampler._advance

    def build(r):
        prior = kf.Gaussian(np.zeros(6), np.diag(np.arange(1.0, 7) * 10))
        return kf.LinearModel(np.eye(6), mixing, kf.Diagonal([0] * 6), kf.Diagonal([r] * 6), prior)

    def watched(sampler, *args, **kwargs):
        fallbacks.append(sampler._may_refuse)
        return advance(sampler, *args, **kwargs)

    monkeypatch.setattr(Sampler, "_advance", watched)
    found = kf.posterior(KEY, build, kf.Positive(1.0), y, chains=2)
    assert fallbacks == [True, False, False, False]
    law = stats.invgamma(54 / 2 - 1, scale=10 * y.var(0).sum() / 2)
    assert_follows(found.draws, law.ppf, found.status.effective_size.item())


@pytest.mark.parametrize(
    "leaf",
    [
        kf.Positive([0.3, 2.0]),
        kf.Bounded([0.3, 2.0], [0, -np.inf], [1, 5]),
        kf.Covariance([[2.0, 0.5], [0.5, 1.0]]),
        kf.Probabilities([0.2, 0.3, 0.5]),
        pytest.param(kf.Stationary([0.5, 0.2]), marks=SLOW),
    ],
)
def test_the_jacobian_of_a_constraint_is_that_of_its_entries(leaf):
    space = ParameterSpace.of({"free": [1.0], "leaf": leaf})
    z = np.asarray(space.start())
    slopes = scipy.optimize.approx_fprime(z, space.natural)
    assert_allclose(jax.jit(space.log_jacobian)(z), np.linalg.slogdet(slopes)[1], atol=1e-6)


@SLOW
def test_an_improper_posterior_is_called_that():
    # The likelihood levels off as q → 0, far below its peak, where no chain goes.
    y, start = walks(0, 1, 100, 0)[0], {"q": kf.Positive(1.0), "r": kf.Positive(1.0)}
    with pytest.warns(kf.StatusWarning, match="improper.* along q\\."):
        found = kf.posterior(KEY, level, start, y, log_prior=lambda p: -jnp.log(p["q"]), draws=200)
    assert np.isfinite(found.draws["q"]).all()
    with pytest.warns(kf.StatusWarning, match="improper.* along unused"):
        found = kf.posterior(KEY, constant, START | {"unused": 0.0}, Y)
    assert np.isnan(found.draws["r"]).all()
    assert "nan" in str(found)
    with pytest.warns(
        kf.StatusWarning, match="improper"
    ):  # Under a flat prior, r needs 4 readings.
        kf.posterior(KEY, constant, START, Y[:2])


@SLOW
def test_a_pooled_value_is_integrated_out():
    y = np.random.default_rng(0).normal(size=(12, 1)) * 2 + np.array([[-1.0, 1.0]])
    start = {"mean": kf.Pooled(0.0)}
    found = kf.posterior(KEY, lambda p: constant(p | {"r": 1.0}), start, kf.Sequences(y), draws=500)
    spread = (np.arange(2000) + 0.5) / 200
    variance = spread**2 + 1 / 2  # Of a record's mean.
    density = variance ** (-11 / 2) * np.exp(-12 * y.mean(1).var() / 2 / variance)
    law = lambda shares: np.interp(shares, density.cumsum() / density.sum(), spread)  # noqa: E731
    assert_follows(found.spread["mean"], law, found.status.effective_size[1].item())


@SLOW
@pytest.mark.optimized
def test_forecast_intervals_cover_where_those_of_a_fit_fall_short():
    """Each record is an AR(1) of 8 steps, whose parameters are drawn from the prior."""

    def build(p):
        return kf.LinearModel(F=p["pole"], H=1, Q=p["q"], R=0, prior=kf.Gaussian(0, 1))

    def log_prior(p):
        return -3 * jnp.log(p["q"]) - 1 / p["q"]

    rng, start, chances = (
        np.random.default_rng(0),
        {"pole": kf.Bounded(0.0, -1, 1), "q": kf.Positive(1.0)},
        [],
    )
    options = {
        "log_prior": log_prior,
        "chains": 1,
        "draws": 500,
        "warmup": 200,
        "target_acceptance": 0.95,
    }
    for key in jax.random.split(KEY, 60):
        pole, q, y = rng.uniform(-1, 1), 1 / rng.gamma(2), [rng.normal()]
        for _ in range(7):
            y.append(pole * y[-1] + q**0.5 * rng.normal())
        fit = kf.fit(build, start, y)
        ahead = kf.forecast(fit.model, kf.filter(fit.model, y), steps=1)
        with warnings.catch_warnings(action="ignore", category=kf.StatusWarning):
            found = kf.posterior(key, build, start, y, **options)
        averaged = kf.posterior_forecast(build, found, y, steps=1)
        ends = np.array([x.output_interval(0.9) for x in (ahead, averaged)]).reshape(2, 2)
        chances.append(np.diff(stats.norm(pole * y[-1], q**0.5).cdf(ends))[:, 0])
    (plug_in, averaged), error = np.mean(chances, 0), stats.sem(chances)[1]
    assert abs(averaged - 0.9) < 3 * error < 0.9 - plug_in


def drifting(drift):
    return kf.LinearModel(F=1, H=1, Q=0.5, R=1, state_offset=drift[None], prior=kf.Gaussian(0, 4))


@pytest.mark.parametrize("batch", [1024, pytest.param(100, marks=SLOW)])
def test_a_fits_uncertainty_equals_that_of_the_parameter_as_a_state(batch, monkeypatch):
    monkeypatch.setattr("jaxkf.fitting.posterior._averaging._LARGEST_BATCH", batch)
    prior = kf.Gaussian([0, 0], kf.Diagonal([4, 1e10]))
    joint = kf.LinearModel(
        F=[[1, 1], [0, 1]], H=[[1, 0]], Q=kf.Diagonal([0.5, 0]), R=1, prior=prior
    )
    fit = kf.fit(drifting, 0.0, Y)
    found, wanted = kf.posterior_smooth(drifting, fit, Y), kf.smooth(joint, Y)
    assert_allclose(found.mean, wanted.mean[:, :1], rtol=1e-6)
    assert_allclose(found.cov, wanted.cov[:, :1, :1], rtol=1e-5)
    found, wanted = (
        kf.posterior_forecast(drifting, fit, Y, steps=3),
        kf.forecast(joint, kf.filter(joint, Y), steps=3),
    )
    assert_allclose(found.output_cov, wanted.output_cov, rtol=1e-5)
    assert_allclose(found.output_interval(0.9), wanted.output_interval(0.9), atol=0.03)


@SLOW
def test_angles_and_rotations_are_averaged_on_their_manifolds():
    def build(p):
        mean = {"angle": p, "turn": Rotation.from_rotvec(p * jnp.array([0.0, 0, 1]))}
        none, angles = kf.Diagonal([0] * 4), {"state_angles": ["angle"], "observation_angles": [0]}
        return kf.NonlinearModel(
            lambda x, *_: x, lambda x, *_: x["angle"], none, 0.04, kf.Gaussian(mean, none), **angles
        )

    y = np.array([3.1, -3.1, 3.0, -3.1])
    fit = kf.fit(build, 3.0, y)
    ahead = kf.posterior_forecast(build, fit, y, steps=1)
    assert_allclose([ahead.mean["angle"][0], ahead.output_mean[0, 0]], fit.params, rtol=1e-6)
    assert_allclose(ahead.mean["turn"].as_rotvec()[0], [0, 0, fit.params], atol=1e-6)
    assert_allclose(np.diagonal(ahead.cov[0]), [0.01, 0, 0, 0.01], atol=1e-6)
    assert_allclose(ahead.output_cov, 0.05, rtol=1e-5)


@SLOW
def test_counts_get_the_quantiles_of_their_mixture():
    def build(p):
        return kf.LinearModel(F=1, H=1, Q=0, R=kf.Poisson(), prior=kf.Gaussian(p, 1e-8))

    y = [100.0]
    fit = kf.fit(build, 4.0, y)
    ends = np.ravel(kf.posterior_forecast(build, fit, y, steps=1).output_interval(0.9))
    rates = np.exp(stats.norm(fit.params, fit.stderr).ppf(np.linspace(0, 1, 2001)[1::2]))
    cdf = stats.poisson(rates[:, None]).cdf(np.arange(200)[None]).mean(0)
    assert_allclose(ends, np.searchsorted(cdf, [0.05, 0.95]), atol=1)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"key": 0}, "key"),
        ({"draws": 3}, "at least 8"),
        ({"target_acceptance": 1}, "between 0 and 1"),
        ({"objective": kf.PredictionError()}, "must be a kf.Likelihood"),
        ({"start": START | {"mean": kf.PerRecord(0.0)}, "y": kf.Sequences([Y])}, "Make it Pooled"),
    ],
)
def test_misuse_is_told_what_to_write(changes, match):
    with pytest.raises(ValueError, match=match):
        kf.posterior(**{"key": KEY, "build": constant, "start": START, "y": Y} | changes)


def test_without_blackjax_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"\.\[posterior\]"):
        kf.posterior(KEY, constant, START, Y)
