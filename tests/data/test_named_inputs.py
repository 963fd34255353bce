"""Inputs by name, against the same model on columns."""

import collections
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose

import jaxkf as kf

RNG, SLOW = np.random.default_rng(0), pytest.mark.thorough
Y, COLUMNS, TIMES = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 3)), np.arange(6) ** 1.5 / 20
U = {"wind": COLUMNS[:, :2], "dose": COLUMNS[:, 2]}  # JAX sorts it the other way.
PRIOR, KEY = kf.Gaussian([1.0, 0.5], np.eye(2)), jax.random.key(0)


class Own(kf.Method):
    def linearize(self, fn, mean, cov):
        return fn(mean), jax.jacfwd(fn)(mean), None


def rate(x, u, params, t):
    assert u["dose"].shape == ()
    return u["wind"] - params * x * (1 + u["dose"] ** 2) / 4


def h(x, u, params, k):
    return x + u["dose"]


def noise(x, u, params, k):
    return kf.Diagonal(1 + u["wind"] ** 2)


def on_columns(function):
    return lambda x, u, *rest: function(x, {"wind": u[:2], "dose": u[2]}, *rest)


def stepped(wrap=lambda x: x, params=0.5):
    return kf.NonlinearModel(*map(wrap, (rate, h, noise, noise)), PRIOR, params)


def continuous(wrap=lambda x: x, **more):
    return kf.ODEModel(wrap(rate), wrap(h), np.eye(2), np.eye(2), PRIOR, 0.5, **more)


def rows(u, index):
    return jax.tree.map(lambda x: x[index], u)


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-13)
        assert np.isfinite(a).all()


def online(model, u):
    state = kf.predict(model, kf.initial_state(model), rows(u, 0))
    state, _ = kf.update(model, state, Y[1], rows(u, 1))
    return kf.forecast(model, state, rows(u, np.s_[2:])).output_mean


def switching(model, u):
    still = kf.LinearModel(*[np.eye(2)] * 4, PRIOR)
    both = kf.SwitchingModel([still, model], [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
    return kf.log_likelihood(both, Y, u)


VERBS = {
    "simulate": lambda model, u: kf.simulate(KEY, model, u).y,
    "rk4": lambda model, u: (
        kf.simulate(None, dataclasses.replace(model, f=kf.rk4(model.f, 0.1)), u, noise=False).y
    ),
    "smooth": lambda model, u: kf.smooth(model, Y, u).mean,
    "online": online,
    "backtest": lambda model, u: kf.backtest(model, Y, u, horizon=2).rmse,
    "score": lambda model, u: kf.score(model, Y, u, objective=kf.PredictionError(2)),
    "own": lambda model, u: kf.log_likelihood(model, Y, u, method=Own()),
    "augmented": lambda model, u: kf.log_likelihood(model, Y, u, method=kf.UKF(augmented=True)),
    "switching": switching,
    "delays": lambda model, u: (
        kf.simulate(None, kf.with_delays(model, {0: 1}, longest=1, u=u), u, noise=False).y
    ),
}


@pytest.mark.parametrize(
    "verb", [x if x == "simulate" else pytest.param(x, marks=SLOW) for x in VERBS]
)
def test_a_verb_gives_what_it_does_on_columns(verb):
    assert_same(VERBS[verb](stepped(), U), VERBS[verb](stepped(on_columns), COLUMNS))


@SLOW
def test_traced_inputs_can_be_mapped_and_differentiated():
    def slopes(model, u):
        batch = jax.tree.map(lambda x: np.stack([x, 2 * x]), u)
        return kf.sweep(jax.grad(lambda u: kf.log_likelihood(model, Y, u)), batch)

    found, expected = slopes(stepped(), U), slopes(stepped(on_columns), COLUMNS)
    assert_same(found, {"wind": expected[..., :2], "dose": expected[..., 2]})


def test_an_objective_is_given_the_whole_tree():
    found = kf.score(stepped(), Y, U, objective=lambda model, y, u: u["dose"] @ u["wind"][:, 1])
    assert_allclose(found, COLUMNS[:, 2] @ COLUMNS[:, 1])


def direct(f, params=None):
    """A model whose state after a step is just what f makes of u."""
    return kf.NonlinearModel(
        lambda x, u, p, k: f(u), lambda x, *_: x, 0, 1, kf.Gaussian(0, 0), params
    )


@SLOW
def test_a_fit_reads_a_frame_by_name():
    frame = pd.DataFrame({"weight": COLUMNS[:, 0], "dose": np.arange(6)})

    def build(gain):
        return dataclasses.replace(
            direct(None), h=lambda x, u, *_: gain * u["dose"], f=lambda x, *_: x
        )

    fit = kf.fit(build, 1.0, Y[:, 0], dict(frame))
    assert_allclose(fit.params, np.arange(6) @ Y[:, 0] / 55, rtol=1e-6)


@SLOW
@pytest.mark.parametrize("store", ["pickle", "save", "jit"])
def test_a_state_holds_its_named_input_between_times(store, tmp_path):
    model, expected = continuous(), kf.filter(continuous(on_columns), Y, COLUMNS, times=TIMES)
    state = kf.filter(model, Y[:3], rows(U, np.s_[:3]), times=TIMES[:3]).state
    if store == "pickle":
        state = pickle.loads(pickle.dumps(state))
        assert_same(kf.predict(model, state, times=TIMES[3]).mean, expected.predicted_mean[3])
    else:
        kf.save(tmp_path / "state.npz", state)
        state = kf.load(tmp_path / "state.npz") if store == "save" else jax.jit(lambda x: x)(state)
        with pytest.raises(ValueError, match="not by these names"):
            kf.predict(model, state, times=TIMES[3])
    rest = kf.filter(model, Y[3:], rows(U, np.s_[3:]), times=TIMES[3:], start=state)
    assert_same(rest.mean, expected.mean[3:])


@SLOW
def test_online_steps_with_names_are_the_body_of_a_scan():
    model, expected = continuous(), kf.filter(continuous(on_columns), Y, COLUMNS, times=TIMES)

    def step(state, row):
        state, _ = kf.update(model, state, *row[:2], times=row[2])
        return state, state.mean

    assert_same(jax.lax.scan(step, kf.initial_state(model), (Y, U, TIMES))[1], expected.mean)


@SLOW
def test_an_input_that_is_held_under_other_names_is_not_used():
    model = kf.ODEModel(lambda x, u, *_: 0 * x + u["b"], lambda x, *_: x, 1, 1, kf.Gaussian(0, 1))
    state, _ = kf.update(model, kf.initial_state(model), 0, {"a": 1, "b": 2}, times=0)
    other = {"b": 1, "c": 2}
    for u in (other, [1, 2]):
        with pytest.raises(ValueError, match="not by these names"):
            kf.update(model, state, 0, u, times=1)
    assert not jax.jit(lambda x: kf.update(model, x, 0, other, times=1))(state)[1].status.ok
    moved = kf.predict(model, state, other, times=1)
    assert_allclose(kf.update(model, moved, 1, other, times=1)[0].mean, 1)

    model = direct(lambda u: u["b"])
    state, _ = kf.update(model, kf.initial_state(model), 0, {"a": 1, "b": 2})
    with pytest.warns(kf.StatusWarning), pytest.warns(UserWarning, match="after an update"):
        assert not kf.forecast(model, state, {"b": [1], "c": [2]}).status.ok


@SLOW
def test_input_noise_goes_by_name():
    named = continuous(input_noise={"wind": kf.Diagonal([1, 9])})
    plain = continuous(on_columns, input_noise=kf.Diagonal([1, 9, 0]))
    found = kf.log_likelihood(dataclasses.replace(named, substeps=1), Y, U, times=TIMES)
    assert_same(found, kf.log_likelihood(plain, Y, COLUMNS, times=TIMES))


def test_any_tree_reaches_f_in_its_own_structure():
    turns = Rotation.from_rotvec(jnp.outer(jnp.array([0.3, 0.7]), jnp.array([0, 0, 1.0])))
    u = {"imu": collections.OrderedDict(turn=turns, on=[True, False]), "M": np.ones((2, 2, 3))}
    model = direct(lambda u: u["imu"]["turn"].as_rotvec()[2] + u["imu"]["on"] + u["M"][1].sum())
    assert_allclose(kf.simulate(None, model, u, noise=False).x[1], 4.3)
    u = {"imu": collections.OrderedDict(turn=turns[1], on=False), "M": u["M"][1]}
    assert_allclose(kf.predict(model, kf.initial_state(model), u).mean, 3.7)


@pytest.mark.parametrize(
    ("fields", "f"),
    [
        ("volts dose", lambda u: u.dose),
        ("volts T", lambda u: jnp.sum(u.T)),
        ("volts dose", lambda u: u @ jnp.array([0, 1])),
        ("volts T", lambda u: u @ jnp.array([0, 1])),
    ],
)
def test_a_namedtuple_of_numbers_is_a_vector_unless_a_field_is_read(fields, f):
    model, u = direct(f), collections.namedtuple("Step", fields)(5.0, 2.0)
    assert kf.predict(model, kf.initial_state(model), u).mean == 2


@SLOW
def test_a_frame_is_columns_and_its_dict_has_its_labels_checked():
    days = pd.date_range("2024-01-01", periods=3)
    frame, y = pd.DataFrame({"b": [1.0, 2, 3], "a": 0.0}, days), pd.Series(0.0, days)
    model = direct(lambda u: u["b"])
    run = kf.filter(model, y, dict(frame))
    assert_same(run.mean, kf.filter(direct(lambda u: u[0]), y, frame).mean)
    assert kf.predict(model, run.state, dict(frame.iloc[1])).mean == 2
    with pytest.warns(kf.LabelWarning, match="index of u differs from that of y"):
        kf.filter(model, y, dict(frame.shift(freq="D")))
    with pytest.warns(kf.LabelWarning, match=r"index of u\['b'\] differs from that of u\['a'\]"):
        kf.filter(model, y, {"a": frame.a, "b": frame.b[::-1]})
    with pytest.warns(kf.LabelWarning, match="does not carry on"):
        kf.filter(model, y.to_numpy(), dict(frame), start=run.state)
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        kf.filter(model, y, frame)


LINEAR = kf.LinearModel(*[np.eye(2)] * 4, PRIOR, B=np.ones((2, 3)))


@pytest.mark.parametrize(
    ("model", "u", "message"),
    [
        (LINEAR, U, "B and D take columns"),
        (stepped(), U | {"dose": 70.0}, "one row per step.*params"),
        (stepped(), rows(U, np.s_[1:]), "must have 6 rows"),
        (
            stepped(),
            U | {"dose": [0, 0, np.nan, 0, 0, 0]},
            r"u\['dose'\] holds NaN or Inf at \[2\]",
        ),
        (continuous(input_noise=np.eye(3)), U, "input_noise is given by position"),
        (continuous(input_noise={"wind": 1}), U, "input_noise has 'wind' of size 1"),
        (continuous(on_columns, input_noise={"all": np.eye(3)}), COLUMNS, "u is one array"),
    ],
)
def test_what_would_hang_on_an_order_or_a_shape_is_refused(model, u, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(model, Y, u, times=TIMES if isinstance(model, kf.ODEModel) else None)


def test_a_linear_step_refuses_names_and_a_missing_key_lists_them():
    with pytest.raises(ValueError, match="B and D take columns"):
        kf.predict(LINEAR, kf.initial_state(LINEAR), rows(U, 0))
    with pytest.raises(KeyError, match=r"u has the parts \['wind'\]"):
        kf.filter(stepped(), Y, {"wind": U["wind"]})
