"""`adapt`, against fits, least squares, `jax.grad` and the truth of simulated records."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.data._record import Record
from jaxkf.fitting.online import _loop
from jaxkf.fitting.online._adapt import _AdaptCall
from jaxkf.fitting.online._steps import RowFunctions
from jaxkf.inference.calls._timing import timed_record

T = 4000
K = np.arange(T)
thorough = pytest.mark.thorough


def level(p):
    return kf.LinearModel(F=1, H=1, Q=p["q"], R=p["r"], prior=kf.Gaussian(0, 10 * p["r"]))


def noises(q=1.0, r=1.0):
    return {"q": kf.Positive(q), "r": kf.Positive(r)}


def walk(q=0.1, r=1.0, seed=0):
    w, v = np.random.default_rng(seed).normal(size=(2, T))
    return np.cumsum(w * np.sqrt(q)) + v * np.sqrt(r)


def regression(p):
    D = jnp.stack([p["a"], p["b"]])[None]
    return kf.LinearModel(F=0, H=1, Q=0, R=p["r"], D=D, prior=kf.Gaussian(0, 0))


def regressed(u, memory, a=1.0, b=1.0):
    y = u @ [2, -3] + np.random.default_rng(1).normal(size=T)
    return y, kf.adapt(regression, {"a": a, "b": b, "r": kf.Positive(1.0)}, y, u, memory)


def inputs():
    return np.random.default_rng(2).normal(size=(T, 2))


def assert_same(found, wanted, rtol=1e-9):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=rtol, atol=rtol), found, wanted)


def assert_near_fit(run, fit):
    for name, value in fit.params.items():
        assert np.all(abs(run.state.params[name] - value) < 0.75 * fit.stderr[name]), name


@pytest.fixture(scope="module")
def fit():
    return kf.fit(level, noises(), walk())


@thorough
@pytest.mark.parametrize(
    "factors", [(1, 1), (100, 100), (0.01, 0.01), (100, 0.01), (0.01, 100), (1e-5, 1), (1e5, 1e5)]
)
def test_a_long_memory_reaches_the_fit_from_afar(fit, factors):
    run = kf.adapt(level, noises(0.1 * factors[0], factors[1]), walk(), memory=np.inf)
    assert_near_fit(run, fit)
    assert_allclose([run.stderr[x][-1] for x in "qr"], [fit.stderr[x] for x in "qr"], rtol=0.3)


@pytest.mark.parametrize("before, after", [(1, 10), (10, 1)])
def test_it_follows_a_step_in_r(before, after):
    run = kf.adapt(level, noises(), walk(r=np.where(K < 2000, before, after)), memory=200)
    assert_allclose(run.params["r"][np.array([1999, 2800, -1])], [before, after, after], rtol=0.25)
    assert abs(np.mean(kf.nis(run).values[2800:]) - 1) < 0.1


def test_units_do_not_matter():
    run, scaled = (kf.adapt(level, noises(c**2, c**2), c * walk()) for c in (1, 1e-6))
    assert_same(jax.tree.map(lambda x: x * 1e12, scaled.params), run.params)
    assert_same(scaled.mean * 1e6, run.mean)
    (y, run), units = regressed(inputs(), 500), np.array([1e7, 1e-5])
    start = {"a": 1e-7, "b": 1e5, "r": kf.Positive(1.0)}
    scaled = kf.adapt(regression, start, y, inputs() * units)
    assert_same(scaled.params["a"] * 1e7, run.params["a"])
    assert_same(scaled.params["b"] * 1e-5, run.params["b"])


def test_each_reading_is_scored_by_earlier_parameters():
    y, run = regressed(u := inputs(), 100)
    a, b, r = (np.append(1, run.params[x][:-1]) for x in "abr")
    wanted = scipy.stats.norm.logpdf(y, a * u[:, 0] + b * u[:, 1], r**0.5)
    assert_same(run.step_log_likelihood, wanted)
    assert_same(run.log_likelihood, wanted.sum())
    whole, changed = (kf.adapt(level, noises(), walk() + 5 * (k <= K)) for k in (T, 100))
    assert_array_equal(changed.predicted_output[:101], whole.predicted_output[:101])
    assert_array_equal(changed.innovation_cov[:101], whole.innovation_cov[:101])


@pytest.mark.parametrize("start", [0.0, 1e-4, 0.01, 300.0])
def test_free_values_reach_least_squares(start):
    y, run = regressed(u := inputs(), np.inf, start, start)
    found = [run.state.params[x] for x in "ab"]
    assert_allclose(found, np.linalg.lstsq(u, y)[0], atol=0.75 / T**0.5)


def test_the_errors_cover_under_forgetting():
    run = regressed(inputs(), 20)[1]
    assert 0.8 < np.std(((run.params["a"] - 2) / run.stderr["a"])[500:]) < 1.2


@pytest.mark.parametrize("name", "qr")
@pytest.mark.parametrize("memory", [100, 300])
def test_a_variance_comes_back_from_zero(name, memory):
    y = walk(**{"q": 1.0, "r": 1.0} | {name: K >= 2500})
    found = kf.adapt(level, noises(), y, memory=memory).params[name]
    assert found[2499] < 0.1 and 0.6 < np.median(found[3400:]) < 1.5


def test_a_long_gap_leaves_the_parameters_alone():
    run = kf.adapt(level, noises(), np.where((K >= 1000) & (K < 3500), np.nan, walk()), memory=100)
    assert_array_equal(run.params["r"][1000:3500], run.params["r"][999])
    assert_array_equal(run.stderr["r"][1000:3500], run.stderr["r"][999])
    assert abs(np.log(run.params["r"][3500:3520] / run.params["r"][999])).max() < 0.3


@pytest.mark.parametrize("idle", ["zero", "equal"])
def test_an_idle_direction_neither_winds_up_nor_bursts(idle):
    u, quiet = inputs(), (K >= 500) & (K < 3500)
    u[quiet, 1] = 0 if idle == "zero" else u[quiet, 0]
    u[3500:3520, 1] = u[3500:3520, 0] * (idle == "equal") + 0.01 * u[3500:3520, 1]
    assert abs(regressed(u, 100)[1].params["b"][400:] + 3).max() < 0.4


def test_an_input_that_is_nearly_zero_does_not_move_its_gain():
    u = inputs()
    u[:3000, 1] *= 1e-5
    found = regressed(u, 100)[1].params["b"]
    assert abs(found[:3000] - 1).max() < 0.01 and abs(found[3300:] + 3).max() < 0.4
    assert abs(found).max() < 5


def test_what_cannot_be_told_stays():
    run = regressed(inputs() * [1, 0], 100, b=7.0)[1]
    assert_array_equal(run.params["b"], 7)
    assert np.isinf(run.stderr["b"]).all() and np.isfinite(run.stderr["a"][-1])
    run = regressed(inputs()[:, [0, 0]], 100, 4.0, 1.0)[1]
    apart = (run.params["a"] - run.params["b"])[20:]  # The first steps may be cut unequally.
    assert np.ptp(apart) < 1e-4 and -3 < apart[0] < 9  # They share the move of their sum.
    assert abs(run.state.params["a"] + run.state.params["b"] + 1) < 0.3
    assert np.isinf(run.stderr["a"][-1])


@thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_diffuse_state_absorbs_an_offset(dtype):
    def build(p):
        F, prior = np.array([[1, 0.3], [0, 1]], dtype), kf.Diffuse(2)
        Q, offset = kf.Diagonal(jnp.stack([p["q"], 0 * p["q"]])), jnp.stack([p["drift"], 0])
        more = {"state_offset": offset, "observation_offset": p["bias"][None]}
        return kf.LinearModel(F, np.array([[0.7, 0]], dtype), Q, p["r"], prior, **more)

    with jax.enable_x64(dtype == np.float64):
        start = noises() | {"bias": 0.0, "drift": 0.5}
        run = kf.adapt(build, start, (walk() + 0.01 * K).astype(dtype), memory=np.inf)
    assert run.status and run.params["r"].dtype == dtype
    assert_array_equal(run.params["bias"], 0)
    assert_array_equal(run.params["drift"], 0.5)
    assert_allclose([run.params["q"][-1] * 0.49, run.params["r"][-1]], [0.1, 1], rtol=0.15)


@thorough
def test_a_gate_rejects_outliers_but_does_not_lock_out():
    def gated(y):
        return kf.adapt(level, noises(), y, memory=200, method=kf.KF(outliers=kf.Gate(0.95)))

    wild = (K % 50 == 49) & (K > 100)
    run = gated(walk() + 1e3 * wild)
    assert run.rejected[wild].all() and abs(np.mean(run.params["r"][1000:]) - 1) < 0.15
    assert_array_equal(run.params["r"][wild], run.params["r"][np.roll(wild, -1)])
    run = gated(walk(r=np.where(K < 2000, 1, 1e4)))
    assert 0.6e4 < np.median(run.params["r"][3000:]) < 1.5e4 and run.rejected[3000:].mean() < 0.1


@thorough
def test_the_method_may_have_parameters():
    def method(p):
        return kf.KF(outliers=kf.StudentT(p["dof"]))

    y = walk(r=0) + np.random.default_rng(3).standard_t(3, T)
    start = noises() | {"dof": kf.Positive(10.0)}
    run = kf.adapt(level, start, y, memory=np.inf, method=method)
    assert_near_fit(run, kf.fit(level, start, y, method=method))


class Swing(NamedTuple):
    angle: float
    rate: float


def pendulum(p):
    def f(x, u, _, k):
        return Swing(x.angle + 0.1 * x.rate, 0.9 * x.rate - p["g"] * jnp.sin(x.angle) + u["push"])

    def h(x, *_):
        return {"angle": x.angle, "height": jnp.cos(x.angle)}

    def R(x, *_):
        return {"angle": p["r"] * (1 + x.rate**2), "height": p["r"]}

    return kf.NonlinearModel(f, h, 0.01 * np.eye(2), R, kf.Gaussian(Swing(0.3, 0), np.eye(2) / 9))


def swings(steps):
    u = {"push": 0.2 * np.random.default_rng(0).normal(size=steps)}
    y = kf.simulate(jax.random.key(0), pendulum({"g": 0.5, "r": 0.01}), u).y
    return y | {"height": np.where(np.arange(steps) % 3, y["height"], np.nan)}, u


def continuous(p):
    return kf.ContinuousModel(A=-p["a"], C=1, Q_density=1, R=p["r"], prior=kf.Gaussian(0, 1))


def varying(p):
    H, R = kf.PerStep(p["h"] * (2 + np.sin(K[:30]))), kf.PerStep(p["r"] * (1 + K[:30] % 3))
    return kf.LinearModel(F=p["f"], H=H, Q=1, R=R, prior=kf.Diffuse(1))


CASES = {
    "named": lambda: (pendulum, {"g": 0.4, "r": kf.Positive(0.02)}, *swings(30), kf.UKF(), None),
    "timed": lambda: (
        *(continuous, {"a": 0.4, "r": kf.Positive(2.0)}, walk()[:30]),
        *(None, None, np.cumsum(K[:30] % 3) / 2),
    ),
    "varying": lambda: (varying, {"f": 0.9, "h": 2.0, "r": 1.5}, walk()[:30], None, None, None),
}


@thorough
@pytest.mark.parametrize("case", CASES)
def test_the_carried_gradient_is_that_of_the_likelihood(case):
    build, start, y, u, method, times = CASES[case]()
    call = _AdaptCall(build, start, y, u, 1, method, times)
    data = timed_record(call.model, method, Record(y, u), times)[0]
    rows, space, z = RowFunctions(call.functions, call.space), call.space, call.space.start()
    state, adaptation = _loop.first_carry(rows.prior(data), space.bare(), data)
    step = rows.step(data, state)

    def frozen(carry, i):
        (slopes, innovation), (run, _) = _loop.filtered_row(step, data, i, z, *carry)
        return (run.state, slopes), (run.log_likelihood, innovation.log_likelihood)

    def likelihood(z):
        model = build(space.rebuild(space.decode(z)))
        return kf.log_likelihood(model, y, u, method=method, times=times)

    terms = jax.lax.scan(frozen, (state, adaptation.slopes), jnp.arange(30, dtype=jnp.int32))[1]
    assert_same(tuple(x.sum(0) for x in terms), jax.jit(jax.value_and_grad(likelihood))(z))


@thorough
def test_a_nonlinear_model_with_names_and_gaps_reaches_the_fit(tmp_path):
    start, (y, u) = {"g": 0.1, "r": kf.Positive(1.0)}, swings(3000)
    run = kf.adapt(pendulum, start, y, u, np.inf)
    assert_near_fit(run, kf.fit(pendulum, start, y, u))
    assert list(run.to_frame())[:2] == ["angle", "rate"]
    kf.save(tmp_path / "state.npz", run.state)
    assert type(kf.load(tmp_path / "state.npz", like=run.state).mean) is Swing


@thorough
def test_constraints_hold_when_the_readings_break_them():
    def build(p):
        F, H = p["F"] * p["shares"][0], jnp.diag(jnp.stack([p["gain"], 1 + p["ar"]]))
        return kf.LinearModel(F, H, np.eye(2), p["R"], kf.Gaussian(np.zeros(2), np.eye(2)))

    start = {"F": kf.Stable(np.eye(2) / 2), "R": kf.Covariance(np.eye(2))}
    start |= {"gain": kf.Bounded(1.0, 0.5, 2), "ar": kf.Stationary(0.0)}
    start |= {"shares": kf.Probabilities([0.5, 0.5])}
    run = kf.adapt(build, start, np.c_[walk(100), walk(100)], memory=100)
    p = run.params
    assert run.status and abs(np.linalg.eigvals(p["F"])).max() < 1 and abs(p["ar"]).max() < 1
    assert np.linalg.eigvalsh(p["R"]).min() > 0 and 1.9 < p["gain"].max() <= 2
    assert p["shares"].min() > 0 and np.allclose(p["shares"].sum(1), 1)


@thorough
def test_a_bias_is_learned_on_a_manifold():
    def build(p):
        def f(x, u, *_):
            return {"turn": x["turn"] * Rotation.from_rotvec(u - p["bias"])}

        prior = kf.Gaussian({"turn": Rotation.identity()}, 0.01 * np.eye(3))
        return kf.NonlinearModel(f, lambda x, *_: x, 1e-8 * np.eye(3), 1e-4 * np.eye(3), prior)

    bias, u = np.array([0.01, -0.02, 0.03]), 0.1 * np.random.default_rng(0).normal(size=(400, 3))
    y = kf.simulate(jax.random.key(0), build({"bias": bias}), u).y
    run = kf.adapt(build, {"bias": np.zeros(3)}, y, u, np.inf)
    assert_allclose(run.state.params["bias"], bias, atol=1e-4)
    assert 2.5 < np.mean(kf.nis(run).values[100:]) < 3.5


@thorough
@pytest.mark.parametrize("timed", [False, True])
def test_pieces_and_single_steps_equal_one_run(timed, tmp_path):
    def diffuse(p):
        return kf.LinearModel(F=1, H=1, Q=p["a"], R=p["r"], prior=kf.Diffuse(1))

    build, y = continuous if timed else diffuse, walk()[:40]
    start = {"a": kf.Bounded(0.5, 0, 9), "r": kf.Positive(2.0), "name": "tank"}

    def at(rows):
        return {"times": np.cumsum(K[:40] % 3)[rows] / 2} if timed else {}

    whole = kf.adapt(build, start, y, **at(slice(None)))
    first = kf.adapt(build, start, y[:20], **at(slice(20))).state
    kf.save(tmp_path / "state.npz", first)
    for state in first, kf.load(tmp_path / "state.npz"), pickle.loads(pickle.dumps(first)):
        later = kf.adapt(build, state, y[20:], **at(slice(20, None)))
        assert_same((later.mean, later.params["a"]), (whole.mean[20:], whole.params["a"][20:]))
        assert later.params["name"] == "tank"

    @jax.jit
    def step(state, y, times):
        state, row = kf.adapt_step(build, state, y, **times)
        return state, (row.mean, row.params["a"])

    for k in range(20, 40):
        first, row = step(first, y[k], at(k))
        assert_same(row, (whole.mean[k], whole.params["a"][k]))
    assert step._cache_size() <= 2  # Its first state has arrays of NumPy's.
    ahead = {"times": [99.0]} if timed else {"steps": 1}
    forecast = kf.forecast(build(whole.state.params), whole, **ahead)
    assert_same(kf.forecast(build(first.params), first, **ahead).cov, forecast.cov)


@thorough
def test_memory_can_be_swept():
    def score(memory):
        return kf.adapt(level, noises(), y, memory=memory).log_likelihood

    y, memories = walk(r=np.where(K // 500 % 2, 1, 30)), jnp.array([2, 50, np.inf, -1])
    found = kf.sweep(score, memories)
    assert_same(found[:3], np.array([score(float(x)) for x in memories[:3]]), 1e-7)
    assert found.argmax() == 1 and found[3] == -np.inf


def test_a_second_call_compiles_nothing():
    kf.adapt(level, noises(), walk())
    sizes = _loop.run_adapt._cache_size(), _loop.first_carry._cache_size()
    kf.adapt(lambda p: level(p), noises(2.0, 3.0), walk(seed=1), memory=np.inf)
    assert (_loop.run_adapt._cache_size(), _loop.first_carry._cache_size()) == sizes


def test_the_result_has_labels_and_diagnostics():
    y = pd.Series(walk(), pd.date_range("2020", periods=T))
    run = kf.adapt(level, noises(), y)
    assert run.to_frame().index.equals(y.index)
    assert kf.whiteness(run, burn_in=100).p_value.min() > 0.01


@thorough
def test_a_failure_has_a_status_and_a_warning():
    def build(p):
        return level({"q": p["q"], "r": 1 + jnp.sqrt(p["r"])})

    with pytest.warns(kf.StatusWarning, match="derivative in the parameters .* step 0"):
        run = kf.adapt(build, {"q": 1.0, "r": 0.0}, walk()[:50])
    assert run.log_likelihood == -np.inf and np.isnan(run.params["q"]).all()
    with pytest.warns(kf.StatusWarning, match="derivative in the parameters .* step 0"):
        kf.adapt(build, run.state, walk()[:50])
    y = np.where(K[:50] == 7, np.inf, 1.0)
    run = jax.jit(lambda y: kf.adapt(level, noises(), y))(y)
    assert run.status.message.startswith("y holds Inf at step 7")
    assert_array_equal(np.isnan(run.params["q"]), K[:50] >= 7)


def switching(p):
    return kf.SwitchingModel([level(p)] * 2, np.full((2, 2), 0.5), [0.5, 0.5])


def counts(p):
    return kf.LinearModel(F=1, H=1, Q=p["q"], R=kf.Poisson(), prior=kf.Gaussian(0, 1))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"y": kf.Sequences([[1.0], [2.0]])}, "y is Sequences"),
        ({"start": {"q": kf.Pooled(1.0), "r": 1.0}}, "q is Pooled"),
        ({"start": {"q": 1.0, "r": kf.PerRecord(1.0)}}, "r is PerRecord"),
        ({"start": kf.FilterState.from_moments(0, 1)}, "is a FilterState"),
        ({"memory": 0.99}, "memory must be"),
        ({"memory": np.nan}, "memory must be"),
        ({"build": switching}, "SwitchingModel"),
        ({"build": counts}, "distribution"),
        ({"method": kf.SteadyState()}, "SteadyState"),
        ({"method": kf.ParallelKF()}, "ParallelKF"),
        ({"method": kf.Laplace()}, "Laplace"),
        ({"method": kf.EnKF(4, jax.random.key(0))}, "EnKF"),
        ({"method": kf.UKF(augmented=True)}, "augmented UKF"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        kf.adapt(**{"build": level, "start": noises(), "y": [1.0, 2.0]} | change)
