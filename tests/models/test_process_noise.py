"""Process noise that is a function of the state."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import jaxkf as kf
from tests import oracles

RNG = np.random.default_rng(0)
Y, U = 1 + RNG.normal(size=(8, 2)), RNG.normal(size=(8, 1))
Y[3] = np.nan
PRIOR, KEY, SLOW = kf.Gaussian([1.0, 0.5], 0.3 * np.eye(2)), jax.random.key(0), pytest.mark.thorough
CHAIN = [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5]


class Own(kf.Method):
    def linearize(self, fn, mean, cov):
        return fn(mean), jax.jacfwd(fn)(mean), None


def f(x, u, params, k):
    return jnp.array([0.9 * x[0] + 0.2 * jnp.sin(x[1]), 0.8 * x[1] + u[0]])


def h(x, *_):
    return x


def full(x, u, params, k):
    return params * jnp.outer(x, x) + (0.1 + 0.01 * k + 0.1 * u[0] ** 2) * jnp.eye(2)


def diagonal(x, u, params, k):
    return kf.Diagonal(params * x**2 + 0.1)


def plant(Q, params=0.2, **more):
    return dataclasses.replace(
        kf.NonlinearModel(f, h, 0.1 * np.eye(2), np.eye(2), PRIOR, params), Q=Q, **more
    )


def along(Q, states, params=0.2):
    """The Q of each step, taken at those states."""
    return kf.PerStep(jax.vmap(Q, (0, 0, None, 0))(states, U, params, np.arange(len(U))))


def assert_same(run, expected, fields=("mean", "cov", "log_likelihood")):
    for name in fields:
        found, wanted = (jax.tree.leaves(getattr(x, name)) for x in (run, expected))
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def by_jacobian(function, x, P):
    F = np.array([[0.9, 0.2 * np.cos(x[1])], [0, 0.8]])
    return np.asarray(function(x)), F @ P @ F.T, P @ F.T


def by_points(function, x, P):
    return oracles.unscented_transform(function, x, P, 1.0, 2.0, 1.0)


def textbook(transform, params=0.2):
    """The filter and the RTS smoother, in covariance form."""
    x, P, total, rows = np.asarray(PRIOR.mean), np.asarray(PRIOR.cov), 0, []
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        if not np.isnan(y).any():
            total += multivariate_normal(x, P + np.eye(2)).logpdf(y)
            K = P @ np.linalg.inv(P + np.eye(2))
            x, P = x + K @ (y - x), P - K @ P
        ahead, spread, cross = transform(lambda x, u=u: f(x, u, None, 0), x, P)
        rows.append((x, P, ahead, spread + np.asarray(full(x, u, params, k)), cross))
        x, P = rows[-1][2:4]
    smoothed = [rows[-1][:2]]
    for x, P, ahead, spread, cross in rows[-2::-1]:
        J, (later, cov) = cross @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (x + J @ (later - ahead), P + J @ (cov - spread) @ J.T))
    filtered = [np.stack(x) for x in zip(*rows, strict=True)][:2]
    smoothed = [np.stack(x) for x in zip(*smoothed, strict=True)]
    return [kf.SmoothResult(*x, total, 0) for x in (filtered, smoothed)]


@SLOW
@pytest.mark.parametrize(
    ("method", "transform"), [(kf.EKF(), by_jacobian), (kf.UKF(1.0, 2.0, 1.0), by_points)]
)
def test_the_filter_and_the_smoother_equal_the_textbook(method, transform):
    for verb, expected in zip((kf.filter, kf.smooth), textbook(transform), strict=True):
        assert_same(verb(plant(full), Y, U, method=method), expected)


@SLOW
@pytest.mark.parametrize("form", ["factors", "matrix"])
def test_the_gradient_follows_q_through_the_state(form):
    with kf.covariance_form(form):
        found = jax.jit(jax.grad(lambda p: kf.log_likelihood(plant(full, p), Y, U)))(0.2)
    exact = oracles.finite_difference(lambda p: textbook(by_jacobian, p)[0].log_likelihood, 0.2)
    assert_allclose(found, exact, rtol=1e-8)


@SLOW
@pytest.mark.parametrize("method", [kf.EKF(iterations=2), kf.UKF(augmented=True), Own()])
def test_other_methods_take_q_at_their_filtered_mean(method):
    model = plant(diagonal, h=lambda x, *_: x + 0.1 * x**2)
    run = kf.filter(model, Y, U, method=method)
    fixed = dataclasses.replace(model, Q=along(diagonal, run.mean))
    assert_same(run, kf.filter(fixed, Y, U, method=method))


@SLOW
def test_details_paths_and_forecasts_use_the_q_of_the_filter():
    model = plant(diagonal)
    run = kf.filter(model, Y, U)
    fixed = plant(along(diagonal, run.mean))
    fields = "lag_cov", "state_disturbance", "state_disturbance_cov"
    assert_same(*(kf.smooth(x, Y, U, details=True) for x in (model, fixed)), fields)
    assert_allclose(*(kf.sample_paths(KEY, x, Y, U) for x in (model, fixed)))
    ahead = kf.forecast(model, run, U)
    F = jax.jacfwd(f)(ahead.mean[0], U[0], None, 0)
    assert_allclose(ahead.cov[1], F @ ahead.cov[0] @ F.T + np.diag(0.2 * ahead.mean[0] ** 2 + 0.1))


def test_online_steps_need_u_only_to_predict():
    model, expected = plant(full), textbook(by_jacobian)[0]
    state = kf.initial_state(model)
    for k in range(3):
        state, _ = kf.update(model, state, Y[k])
        assert_allclose(state.cov, expected.cov[k])
        state = kf.predict(model, state, U[k])


@SLOW
def test_q_goes_by_name_through_g_and_into_f():
    def of_second(x, u, params, k):
        return params * x[1] ** 2

    def named(function):
        return lambda x, *rest: dict(
            zip("ab", function(jnp.stack([*x.values()]), *rest), strict=True)
        )

    def second(x, u, params, k):
        return kf.Diagonal([0, of_second(x, u, params, k)])

    expected = kf.filter(plant(second), Y, U)
    assert_same(kf.filter(plant(of_second, G=[[0], [1]]), Y, U), expected)
    inside = plant(
        lambda *args: {"push": of_second(*args), "unused": np.eye(2)},
        f=lambda x, u, p, k, w: f(x, u, p, k).at[1].add(w["push"]),
        additive=False,
    )
    assert_same(kf.filter(inside, Y, U), expected)
    assert_allclose(kf.update(inside, kf.initial_state(inside), Y[0])[0].mean, expected.mean[0])
    by_name = plant(
        lambda x, u, params, k: {"b": params * x["b"] ** 2, "a": 0},
        f=named(f),
        h=lambda x, *_: [x["a"], x["b"]],
        prior=kf.Gaussian({"a": 1.0, "b": 0.5}, PRIOR.cov),
    )
    assert_same(kf.filter(by_name, Y, U), expected, ["cov", "log_likelihood"])
    late = kf.with_delays(by_name, {0: 0}, longest=1)
    gaps = np.where(np.arange(8)[:, None] < [[3, 0]], np.nan, Y)
    assert_allclose(kf.log_likelihood(late, Y, U), kf.log_likelihood(by_name, gaps, U))


@SLOW
def test_q_is_given_a_rotation_whole():
    def Q(x, *_):
        return kf.Diagonal(0.01 + 0.1 * x.as_rotvec() ** 2)

    prior = kf.Gaussian(Rotation.from_rotvec(jnp.array([0.5, 1, 0])), 0.1 * np.eye(3))
    model = kf.NonlinearModel(h, lambda x, *_: x.as_rotvec()[:2], Q, np.eye(2), prior)
    run = kf.filter(model, Y)
    fixed = dataclasses.replace(model, Q=kf.PerStep(jax.vmap(Q)(run.mean)))
    assert_same(run, kf.filter(fixed, Y))


@SLOW
def test_a_mode_takes_q_at_its_mixed_mean_in_both_passes():
    """In two rows there is one prediction, whose mixed means are found here by hand."""
    modes = plant(diagonal), plant(diagonal, 2.0, R=4 * np.eye(2))
    firsts = [kf.filter(x, Y[:1], U[:1]) for x in modes]
    joint = np.exp([x.log_likelihood for x in firsts])[:, None] * CHAIN[0]
    mixed = (joint / joint.sum(0)).T @ np.concatenate([x.mean for x in firsts])
    fixed = [
        dataclasses.replace(x, Q=diagonal(mean, None, x.params, 0))
        for x, mean in zip(modes, mixed, strict=True)
    ]
    runs = [kf.smooth(kf.SwitchingModel(x, *CHAIN), Y[:2], U[:2]) for x in (modes, fixed)]
    assert_same(*runs, ["mean", "cov", "log_likelihood", "mode_probabilities"])


def test_each_member_has_its_own_q():
    model = kf.NonlinearModel(h, h, lambda x, *_: x[0] ** 2, 1, kf.Gaussian(0, 1))
    members = np.repeat([0.0, 3], 5000)[:, None]
    state = kf.predict(model, kf.FilterState.from_ensemble(members), method=kf.EnKF(10_000))
    assert_allclose(state.ensemble[:5000], 0, atol=1e-12)
    assert_allclose(state.ensemble[5000:].std(), 3, rtol=0.04)


def test_simulated_noise_follows_the_true_state():
    u = np.ones((4000, 1))
    x = kf.simulate(KEY, plant(diagonal), u).x
    w = x[1:] - jax.vmap(f, (0, 0, None, None))(x[:-1], u[1:], None, 0)
    assert_allclose((w**2 / (0.2 * x[:-1] ** 2 + 0.1)).mean(0), 1, rtol=0.08)


@SLOW
def test_a_fit_and_a_sweep_reach_the_parameters_of_q():
    u = np.ones((1500, 1))

    def build(p):
        return plant(diagonal, p, R=0.001 * np.eye(2))

    y = kf.simulate(KEY, build(0.05), u).y
    fit = kf.fit(build, kf.Positive(0.5), y, u)
    assert fit.status.ok and abs(fit.params - 0.05) < 3 * fit.stderr < 0.01
    found = kf.sweep(lambda p: kf.log_likelihood(plant(full, p), Y, U), np.array([0.2, 1.0]))
    assert_allclose(found, [textbook(by_jacobian, p)[0].log_likelihood for p in (0.2, 1.0)])


def negative(x, u, params, k):
    return kf.Diagonal([1, 1.5 - k])


def indefinite(x, u, params, k):
    return jnp.array([[1, 0.6 * k], [0.6 * k, 1]])


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (plant(negative), None),
        pytest.param(plant(indefinite), kf.UKF(), marks=SLOW),
        pytest.param(plant(negative), kf.EnKF(), marks=SLOW),
        pytest.param(
            kf.SwitchingModel([plant(np.eye(2)), plant(negative)], *CHAIN), None, marks=SLOW
        ),
    ],
)
def test_a_function_that_gives_no_covariance_fails_at_its_step(model, method):
    with pytest.warns(kf.StatusWarning, match="Q is not .* covariance at step 2"):
        assert kf.filter(model, Y, U, method=method).log_likelihood == -np.inf
    state = kf.predict(
        model, kf.FilterState.from_moments([0, 0], np.eye(2), step=2), 1, method=method
    )
    assert "Q is not" in state.status.message and state.status.step == 2


@pytest.mark.parametrize("Q", [negative, indefinite])
def test_a_simulation_is_nan_after_no_covariance(Q):
    assert np.isnan(kf.simulate(KEY, plant(Q), U).x).any(1).tolist() == [False] * 3 + [True] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.LinearModel(1, 1, full, 1, kf.Diffuse(1)), "Q is a function.*NonlinearModel"),
        (lambda: kf.ContinuousModel(1, 1, PRIOR, Q_density=full, R=1), "Q_density is.*ODEModel"),
        (lambda: plant(full, cross_cov=np.zeros((2, 2))), "Q is a function.*cross_cov"),
        (lambda: kf.smooth(plant(full), Y, U, method=kf.Laplace()), "Q is a function.*kf.EKF"),
        (lambda: plant(lambda x: x), r"Q is called as Q\(x, u, params, k\)"),
        (lambda: kf.filter(plant(h), Y, U), r"result of Q must have shape \(2, 2\)"),
        (lambda: kf.filter(plant(full, G=[[0], [1]]), Y, U), "as G has 1 columns"),
        (lambda: kf.filter(plant(full), Y), "Q seems to use u"),
    ],
)
def test_what_cannot_take_it_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_result_by_position_is_checked_against_the_order_of_the_states():
    prior = kf.Gaussian({"b": 0, "a": 0}, np.eye(2))
    model = kf.NonlinearModel(h, lambda x, *_: x["a"], negative, 1, prior)
    with pytest.warns(kf.LabelWarning, match="the result of Q will be read in the order"):
        jax.eval_shape(lambda: kf.log_likelihood(dataclasses.replace(model, R=2), [1.0]))


def decay(x, u, params, t):
    return -x


def density(x, u, params, t):
    return params * (1 + t) * jnp.outer(x, x) + 0.01 * jnp.diag(x)


def plain_density(x, u, params, t):
    return kf.Diagonal(params * x)


def decaying(Q_density=density, params=0.2, **more):
    return kf.ODEModel(decay, h, Q_density, np.eye(2), PRIOR, params, **more)


@SLOW
def test_a_density_follows_the_state_through_an_interval():
    def exact(params):
        def rate(t, P):
            x = np.asarray(PRIOR.mean) * np.exp(-t)
            return -2 * P + (params * (1 + t) * np.outer(x, x) + 0.01 * np.diag(x)).ravel()

        return solve_ivp(rate, (0, 2), np.ravel(PRIOR.cov), rtol=1e-10, atol=1e-12).y[:, -1]

    def cov(params):
        run = kf.filter(decaying(params=params, substeps=40), Y[[3, 3]], times=[0, 2])
        return run.cov[1].ravel()

    found, slope = jax.jit(lambda p: jax.jvp(cov, (p,), (1.0,)))(0.2)
    assert_allclose(found, exact(0.2), rtol=1e-3)
    assert_allclose(slope, exact(1.2) - exact(0.2), rtol=1e-3)


@SLOW
def test_a_density_is_called_inside_the_bounds_and_fails_outside():
    y = np.array([[1, -9], [1, 1.0]])
    with pytest.warns(kf.StatusWarning, match="not finite at step 1"):
        kf.filter(decaying(plain_density), y, times=[0, 0.1])
    bounded = kf.discretize(
        decaying(plain_density, state_bounds=dict.fromkeys((0, 1), (0, None))), 0.1
    )
    x = kf.simulate(KEY, pickle.loads(pickle.dumps(bounded)), steps=200).x
    assert x[:, 1].min() == 0
