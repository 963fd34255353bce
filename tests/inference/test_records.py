"""The verbs on `Sequences` give each record what a run of that record alone gives it."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.inference.records import _groups

thorough = pytest.mark.thorough
LENGTHS = 3, 6, 3
RNG = np.random.default_rng(0)
YS, US, XS = ([RNG.normal(size=n) for n in LENGTHS] for _ in range(3))
YS[2][-1] = np.nan  # A gap at a record's end is no padding.
COUNTS = [RNG.integers(0, 4, n).astype(float) for n in LENGTHS]
TIMES = [10 * i + np.cumsum(RNG.uniform(0.1, 0.5, n)) for i, n in enumerate(LENGTHS)]
VARYING = RNG.uniform(0.5, 1.5, 6)
PRIOR = kf.Gaussian(0.5, 2)


def linear(**changes):
    return kf.LinearModel(**{"F": 0.9, "H": 1, "Q": 0.3, "R": 0.5, "prior": PRIOR} | changes)


def nonlinear(f=lambda x, u, p, k: jnp.sin(x) + 0.1 * k, **changes):
    entries = {"h": lambda x, u, p, k: x + 0.1 * x**3, "Q": 0.3, "R": 0.5, "prior": PRIOR}
    return kf.NonlinearModel(f=f, **entries | changes)


def wide():
    prior = kf.Gaussian(np.zeros(6), np.eye(6))
    return linear(F=0.5 * np.eye(6), H=np.ones((1, 6)), Q=np.eye(6), prior=prior)


def decay(x, u, p, t):
    return -0.5 * x + jnp.sin(t)


LEVEL = linear()
TREND = linear(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=0.1 * np.eye(2), prior=kf.Diffuse(2))
CONTINUOUS = kf.ContinuousModel(A=-0.5, B=1, C=1, Q_density=0.3, R=0.5, prior=PRIOR)
ODE = kf.ODEModel(ode=decay, h=lambda x, u, p, k: x, Q_density=0.3, R=0.5, prior=PRIOR)
SWITCHING = kf.SwitchingModel([LEVEL, linear(Q=3)], [[0.9, 0.1], [0.3, 0.7]], [0.5, 0.5])
NAMED = kf.NonlinearModel(
    f=lambda x, u, p, k: {"a": x["a"] + x["b"], "b": 0.5 * x["b"]},
    h=lambda x, u, p, k: {"left": x["a"], "right": x["b"]},
    Q={"a": 0.1, "b": 0.2},
    R={"left": 0.5, "right": 1.0},
    prior=kf.Gaussian({"a": 0.0, "b": 1.0}, {"a": 1.0, "b": 2.0}),
)
ATTITUDE = kf.NonlinearModel(
    f=lambda x, u, p, k: x,
    h=lambda x, u, p, k: x,
    Q=0.1 * np.eye(3),
    R=0.1 * np.eye(3),
    prior=kf.Gaussian(Rotation.identity(), 0.1 * np.eye(3)),
)


@dataclasses.dataclass
class Case:
    """Records, with their model or a function from a record's length to its model."""

    model: object
    method: object = None
    y: list = dataclasses.field(default_factory=lambda: YS)
    u: list | None = None
    times: list | None = None

    def model_of(self, steps):
        return self.model(steps) if callable(self.model) else self.model

    def together(self, verb, **options):
        records = kf.Sequences(self.y, self.u, times=self.times)
        return verb(self.model_of(max(LENGTHS)), records, method=self.method, **options)

    def alone(self, verb, records=(0, 1, 2), **options):
        for i in records:
            u, times = (x and x[i] for x in (self.u, self.times))
            model = self.model_of(LENGTHS[i])
            yield verb(model, self.y[i], u, method=self.method, times=times, **options)

    def check(self, verb, **options):
        """Compare the two padded records, whose lone runs share one program."""
        assert_same(list(self.together(verb, **options))[::2], self.alone(verb, (0, 2), **options))


CASES = {
    "linear": Case(linear(B=1, D=0.5), u=US),
    "diffuse": Case(TREND),
    "per step": Case(lambda n: linear(F=kf.PerStep(VARYING[:n][:5]), R=kf.PerStep(VARYING[:n]))),
    "correlated": Case(linear(cross_cov=0.1)),
    "parallel": Case(LEVEL, kf.ParallelKF()),
    "steady": Case(LEVEL, kf.SteadyState()),
    "unscented": Case(nonlinear(), kf.UKF()),
    "named": Case(NAMED, y=[{"left": y, "right": x} for y, x in zip(YS, XS, strict=True)]),
    "rotations": Case(ATTITUDE, y=[Rotation.from_rotvec(np.outer(x, [0.1, 0.2, 0])) for x in XS]),
    "continuous": Case(CONTINUOUS, u=US, times=TIMES),
    "ode": Case(ODE, times=TIMES),
    "rk4": Case(nonlinear(kf.rk4(decay, 0.2))),
    "rk4 table": Case(nonlinear(kf.rk4(decay, 0.2 * VARYING[:5]))),
    "switching": Case(SWITCHING),
    "counts": Case(lambda n: linear(R=kf.Binomial(kf.PerStep(4.0 + np.arange(n)))), y=COUNTS),
    "ensemble": Case(nonlinear(), kf.EnKF(8, inflation=1.1)),
}


IN_GROUPS = "per step", "continuous", "counts", "rk4 table"


def cases(names):
    return pytest.mark.parametrize("name", [pytest.param(x, marks=thorough) for x in names])


def assert_same(found, expected, rtol=1e-9):
    """Compare results leaf by leaf. A belief's factors are not unique, so its moments stand in."""
    for a, b in zip(found, expected, strict=True):
        assert jax.tree.structure(a) == jax.tree.structure(b)
        for (path, x), y in zip(*(map(visible, (a, b))), strict=True):
            assert np.shape(x) == np.shape(y[1]), path
            assert_allclose(x, y[1], rtol=rtol, atol=rtol / 100, err_msg=str(path))


def visible(result):
    if (state := getattr(result, "state", None)) is not None:
        moments = state.mean, state.cov, state.ensemble, state.mode_probabilities
        rest = state.step, state.status, state._memory, state._clock
        result = dataclasses.replace(result, state=(moments, rest))
    return jax.tree.leaves_with_path(result)


@pytest.fixture
def two_groups(monkeypatch):
    """Make groups so cheap that even these few records fall into two."""
    monkeypatch.setattr(_groups, "_LEAST_PRICE", 2)


@cases(x for x in CASES if x not in IN_GROUPS)
def test_each_record_is_filtered_as_alone(name):
    CASES[name].check(kf.filter)


@cases(["linear", "diffuse", "unscented", "switching", "counts"])
def test_each_record_is_smoothed_as_alone(name):
    CASES[name].check(kf.smooth, details=name in ("linear", "diffuse"))


@cases(IN_GROUPS)
def test_each_record_is_filtered_as_alone_in_its_group(name, two_groups):
    case = CASES[name]
    runs = case.together(kf.filter)
    assert len(runs._groups) == 2
    assert_same(runs, case.alone(kf.filter))


@thorough
def test_long_records_that_settle_end_at_their_own_last_rows():
    ys = [np.sin(np.arange(n)) for n in (2900, 3000)]
    assert_same([kf.filter(wide(), kf.Sequences(ys))[0]], [kf.filter(wide(), ys[0])])


@thorough
def test_covariance_matrices_keep_their_digits_where_float64_is_off():
    with jax.enable_x64(False), kf.covariance_form("matrix"):
        found, expected = (kf.log_likelihood(wide(), y) for y in (kf.Sequences(YS[:2]), YS[0]))
        assert_allclose(found, expected + kf.log_likelihood(wide(), YS[1]), rtol=1e-6)


def test_the_container():
    runs, alone = kf.filter(LEVEL, kf.Sequences(YS)), [kf.filter(LEVEL, y) for y in YS]
    assert repr(runs) == "RecordResults(3 × FilterResult, of 3 to 6 rows, 0 failed)"
    assert runs.ok.tolist() == runs.status.ok.tolist() == [True] * 3
    assert_allclose(runs.log_likelihood, sum(x.log_likelihood for x in alone))
    assert_same([runs[-1], runs[np.int64(1)]], alone[:0:-1])
    assert_same(pickle.loads(pickle.dumps(runs)), alone)
    assert_allclose(jax.jit(lambda runs: runs[2].mean)(runs), alone[2].mean)
    with pytest.raises(IndexError, match="no record 3"):
        runs[3]
    with pytest.raises(AttributeError, match=r"write results\[i\].mean"):
        _ = runs.mean
    assert kf.filter(LEVEL, kf.Sequences(YS), fields=iter(["cov"]))[0].gain is None


def test_picking_records_and_their_frame_compile_nothing_for_each_length(caplog):
    runs = kf.filter(LEVEL, kf.Sequences([np.ones(n) for n in range(31, 41)]), fields=["cov"])
    runs[-1].to_frame()
    with jax.log_compiles():
        assert [len(run.mean) for run in runs] == list(range(31, 41))
        assert len(runs.to_frame()) == sum(range(31, 41))
    assert "Compiling" not in caplog.text


@thorough
def test_runs_pass_through_jit_grad_and_vmap(two_groups):
    records = kf.Sequences(YS)

    def together(q, records=records):
        runs = kf.filter(linear(Q=q), records, fields=())
        return runs.log_likelihood + runs[2].mean.sum()

    def alone(q):
        runs = [kf.filter(linear(Q=q), y, fields=()) for y in YS]
        return sum(x.log_likelihood for x in runs) + runs[2].mean.sum()

    assert_allclose(*(jax.jit(jax.value_and_grad(fn))(0.3) for fn in (together, alone)))
    assert_same(jax.jit(kf.filter)(LEVEL, records), (kf.filter(LEVEL, y) for y in YS))
    with pytest.raises(ValueError, match="lengths are traced"):
        jax.eval_shape(together, 0.3, records)
    batch = jax.vmap(lambda q: kf.filter(linear(Q=q), records, fields=()))(jnp.array([0.3, 1]))
    assert batch.status.ok.shape == (2, 3)
    assert_allclose(batch.log_likelihood[0], kf.log_likelihood(LEVEL, records))
    with pytest.raises(ValueError, match="a batch"):
        batch[0]


def test_each_record_has_its_own_model_and_prior():
    qs, priors = [0.1, 1.0, 2.0], [kf.Gaussian(i, 1 + i) for i in range(3)]
    records = kf.Sequences(YS, priors=priors, covariates=pd.DataFrame({"q": qs}))
    alone = [kf.filter(linear(Q=q, prior=p), y) for q, p, y in zip(qs, priors, YS, strict=True)]
    assert_same(kf.filter(lambda x: linear(Q=x["q"]), records), alone)
    models = kf.RecordModels(lambda q: linear(Q=q), qs)
    assert_allclose(kf.log_likelihood(models, records), sum(x.log_likelihood for x in alone))


def test_a_covariate_that_indexes_past_a_table_is_refused():
    with pytest.raises(IndexError, match=r"^record 1: "):
        kf.filter(lambda site: linear(R=jnp.ones(2)[site]), kf.Sequences(YS, covariates=[1, 2, 1]))


def test_labels_stay_with_their_records():
    starts = "2020-01-01", "2021-03-01", "2022-05-01"
    days = [pd.date_range(x, periods=n, name="day") for x, n in zip(starts, LENGTHS, strict=True)]
    ys = [pd.Series(y, index, name="flow") for y, index in zip(YS, days, strict=True)]
    ys[0] = pd.concat([ys[0], pd.Series([np.nan], pd.DatetimeIndex([None], name="day"))])
    ys[0].name = "flow"  # With an empty last row, as a spreadsheet leaves it.
    runs, alone = kf.filter(LEVEL, kf.Sequences(ys)), [kf.filter(LEVEL, y) for y in ys]
    ahead = [kf.forecast(LEVEL, run, steps=2) for run in alone]
    for found, expected in ((runs, alone), (kf.forecast(LEVEL, runs, steps=2), ahead)):
        frames = pd.concat([x.to_frame(["level"]) for x in expected], keys=range(3))
        frames = frames.rename_axis(["record", "day"])
        pd.testing.assert_frame_equal(found.to_frame(["level"]), frames)
    assert kf.forecast(LEVEL, runs[2], steps=2).to_frame().index[0] == pd.Timestamp("2022-05-04")


def test_one_bad_record_is_named_and_spoils_no_other():
    certain, ys = linear(F=1, Q=0, R=0), [[1, 1, 1], [2, 2, 2, 2, 2, 2], [3, 3, 4]]
    with pytest.warns(kf.StatusWarning, match="^record 2: singular innovation .* at step 2"):
        runs = kf.filter(certain, kf.Sequences(ys))
    assert (runs.status.step.tolist(), runs.log_likelihood) == ([-1, -1, 2], -np.inf)
    assert_array_equal(runs[2].mean.ravel(), [3, 3, np.nan])
    assert_array_equal(runs[0].mean.ravel(), [1, 1, 1])


def test_a_fault_beyond_a_records_end_is_not_its_own():
    models = kf.RecordModels(lambda r: linear(R=kf.PerStep(r)), [np.ones(6)] + [[1] * 5 + [-1]] * 2)
    with pytest.warns(kf.StatusWarning, match="^record 1: R is not .* at step 5"):
        assert kf.filter(models, kf.Sequences(YS), fields=()).ok.tolist() == [True, False, True]


@thorough
@pytest.mark.parametrize("method", [kf.EKF(), kf.Laplace()], ids=["EKF", "Laplace"])
def test_a_model_that_has_no_value_in_the_padding(method):
    """After the first record, the state is predicted to be negative, where f is NaN."""
    ys = [np.array([9.0, 1.0]), np.array([25.0, 9.0, 4.0])]

    def model(r):
        f, h = (lambda x, *_: 3 * jnp.sqrt(x) - 5), (lambda x, *_: x)
        return nonlinear(f, h=h, Q=1, R=r, prior=kf.Gaussian(16, 100))

    def loss(r, y):
        return kf.log_likelihood(model(r), y, method=method)

    assert kf.filter(model(0.01), ys[0]).state.mean < 0
    alone = kf.smooth(model(0.01), ys[0], method=method)
    assert_same([kf.smooth(model(0.01), kf.Sequences(ys), method=method)[0]], [alone])
    if isinstance(method, kf.EKF):
        slope = jax.grad(loss)
        assert_allclose(slope(0.01, kf.Sequences(ys)), sum(slope(0.01, y) for y in ys))


@thorough
def test_a_step_that_is_too_long_after_the_last_row_spoils_only_the_state():
    model = nonlinear(kf.rk4(lambda x, u, p, t: -x, [0.1, 0.1, 9, 0.1, 0.1, 0.1]))
    with pytest.warns(kf.StatusWarning, match="^record 1: the interval after step 2"):
        runs = kf.filter(model, kf.Sequences(YS))
    assert runs.ok.tolist() == [True, False, True]
    assert_same([runs[0]], [kf.filter(model, YS[0])])


def test_warnings_about_readings_name_the_record():
    with pytest.warns(UserWarning, match="^record 1: SteadyState"):
        kf.filter(LEVEL, kf.Sequences([[1], [1, *[np.nan] * 3, 1]]), method=kf.SteadyState())
    with pytest.warns(UserWarning, match="^SteadyState"):
        kf.forecast(LEVEL, kf.Sequences([[1], [1] * 5]), steps=3, method=kf.SteadyState())
    with pytest.warns(UserWarning, match="^record 1: the Gate rejected the last 30"):
        kf.filter(LEVEL, kf.Sequences([[1], [1] + [99] * 30]), method=kf.KF(outliers=kf.Gate()))


@cases(["linear", "ode", "ensemble"])
def test_each_record_is_forecast_from_its_own_end(name, two_groups):
    case, horizons = CASES[name], [2, 5, 2]
    us = case.u and [np.arange(1.0, n + 1) for n in horizons]
    times = case.times and [x[-1] + 0.3 * np.arange(1, n + 1) for x, n in zip(TIMES, horizons)]  # noqa: B905
    future = {"u": us, "times": times, "steps": None if us or times else horizons}
    alone = (
        kf.forecast(
            case.model, run, method=case.method, **{k: x and x[i] for k, x in future.items()}
        )
        for i, run in enumerate(case.alone(kf.filter))
    )
    assert_same(case.together(kf.forecast, **future), alone)


@thorough
def test_forecasts_of_counts_with_a_model_for_each_record():
    def model(offset):
        return linear(R=kf.Poisson(), observation_offset=offset)

    offsets, horizons = [0.0, 1.0, 2.0], [2, 3, 2]
    runs = kf.filter(model, kf.Sequences(COUNTS, covariates=offsets))
    alone = [kf.forecast(model(offsets[i]), runs[i], steps=n) for i, n in enumerate(horizons)]
    found = kf.forecast(model, runs, steps=horizons)
    assert_same(found, alone)
    assert_array_equal(found[2].output_interval(), alone[2].output_interval())


@thorough
def test_dates_are_kept_exactly():
    start = pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Europe/Oslo")
    dates = [start + pd.to_timedelta(x, "s") for x in TIMES]
    later = [x[-1:] + pd.Timedelta("1s") for x in dates]
    runs = kf.filter(CONTINUOUS, kf.Sequences(YS, US, times=dates))
    assert runs[2].state.time == dates[2][-1].tz_convert(None).to_numpy()
    assert runs[2].to_frame().index.equals(dates[2])
    ahead = kf.forecast(CONTINUOUS, runs, [[1]] * 3, times=later)
    assert_same([ahead[2]], [kf.forecast(CONTINUOUS, runs[2], [1], times=later[2])])
    assert ahead.to_frame().loc[2].index.equals(later[2])
    with pytest.raises(ValueError, match=r"^record 1: times starts at .* before the state's time"):
        kf.forecast(CONTINUOUS, runs, [[1]] * 3, times=[later[0]] * 3)


@thorough
def test_each_record_is_diagnosed_as_alone():
    case = Case(LEVEL)
    runs, alone = case.together(kf.filter), list(case.alone(kf.filter))
    assert_same(kf.nis(runs, burn_in=1), (kf.nis(x, burn_in=1) for x in alone))
    assert_same(kf.nees(runs, XS), map(kf.nees, alone, XS))
    assert_same(kf.whiteness(runs, lags=2), (kf.whiteness(x, lags=2) for x in alone))
    assert_same(case.together(kf.backtest, horizon=2), case.alone(kf.backtest, horizon=2))
    assert kf.nis(runs).ok.tolist() == [bool(kf.nis(x).ok) for x in alone]
    assert np.isnan([x.mean for x in kf.nis(runs, burn_in=4)]).tolist() == [True, False, True]


@thorough
def test_named_inputs_reach_the_model_and_are_held_by_each_state():
    model = dataclasses.replace(ODE, ode=lambda x, u, p, t: u["dose"] - u["rates"][1] * x)
    us = [{"dose": u, "rates": np.outer(abs(x), [0.1, 0.2])} for u, x in zip(US, XS, strict=True)]
    case = Case(model, u=us, times=TIMES)
    runs, alone = case.together(kf.filter), next(case.alone(kf.filter, [2]))
    assert_same([runs[2]], [alone])
    later, u = [x[-1:] + 0.2 for x in TIMES], {"dose": [1.0], "rates": [[1.0, 2.0]]}
    ahead = kf.forecast(model, runs, [u] * 3, times=later)[2]
    assert_same([ahead], [kf.forecast(model, alone, u, times=later[2])])
    assert_allclose(kf.predict(model, runs[2].state, times=later[2]).mean, ahead.mean[0])


def test_named_inputs_are_stored_by_name():
    u = kf.Sequences(
        [[1, 2], [3]], [{"a": [1, 2], "b": np.ones((2, 3))}, {"a": [5], "b": [[0] * 3]}]
    ).u
    assert (u["a"].tolist(), u["b"].shape) == ([[1, 2], [5, 5]], (2, 2, 3))
    assert kf.Sequences(np.ones((2, 2)), u)._member(1).u["a"].tolist() == [5, 5]


RECORDS = kf.Sequences(YS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.filter(LEVEL, RECORDS, US), r"Put it inside: Sequences\(y, u="),
        (lambda: kf.smooth(LEVEL, RECORDS, times=TIMES), r"Sequences\(y, times="),
        (lambda: kf.filter(LEVEL, RECORDS, start=kf.initial_state(LEVEL)), r"runs\[i\].state"),
        (lambda: kf.sample_paths(jax.random.key(0), LEVEL, RECORDS), "Call it for each"),
        (lambda: kf.nis(RECORDS), r"Pass kf.filter\(model, records\)"),
        (lambda: kf.filter(linear, RECORDS), "no covariates"),
        (lambda: kf.filter(kf.RecordModels(lambda q: LEVEL, [1, 2]), RECORDS), "has 2 models"),
        (lambda: kf.filter(kf.RecordModels(lambda q: LEVEL, [1, 2]), YS[0]), r"as model\[i\]"),
        (lambda: kf.filter(linear(R=kf.PerStep([1, 1, 1])), RECORDS), "has 6 steps"),
        (lambda: kf.forecast(LEVEL, RECORDS, [1, 2, 3]), r"u=\[u\] \* 3"),
        (lambda: kf.forecast(LEVEL, RECORDS), "steps is missing"),
        (lambda: kf.nees(kf.filter(LEVEL, RECORDS), XS[::2]), "x has records of lengths"),
        (lambda: kf.Sequences([[1], [2, np.inf]]), r"^record 1: y holds Inf at \[1, 0\]"),
        (lambda: kf.Sequences([[1], [2]], [[1], [np.nan]]), "^record 1: u holds NaN"),
        (lambda: kf.Sequences([[1], [2]], [{"a": [1]}, {"a": [np.nan]}]), "^record 1: u holds"),
        (lambda: kf.Sequences([[1], [2]], [[1], [1, 2]]), "record 1 differs"),
        (lambda: kf.Sequences([[1], [2]], [{"a": [1]}, {"b": [1]}]), r"u\[1\] has the parts"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
