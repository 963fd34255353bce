"""The covariance form is kept only where it is accurate, and changes no result or derivative."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.backend import _plan
from jaxkf.data._record import Record
from jaxkf.inference import _covariance_form, _loop, _state_space
from jaxkf.inference._arguments import prepare
from tests.oracles import exact_filter, linear_model, random_problem, statsmodels_smoother

STEPS, N = 130, 5  # Two blocks.


@pytest.fixture(autouse=True)
def verdicts(monkeypatch):
    """Short records take the covariance form too. The list gains each block's verdict."""
    found, attempt = [], _covariance_form.scan_while

    def watched(*args):
        carry, history = attempt(*args)
        jax.debug.callback(lambda x: found.append(bool(x)), carry[0].accurate)
        return carry, history

    monkeypatch.setattr(_plan, "LIMITS", _plan.LIMITS._replace(matrix_steps=0, matrix_work=0))
    monkeypatch.setattr(_covariance_form, "scan_while", watched)
    jax.clear_caches()
    yield found
    jax.clear_caches()


def on_factors(function, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_plan, "LIMITS", _plan.LIMITS._replace(matrix_steps=np.inf))
        jax.clear_caches()
        return function(*args)


def assert_same(found, expected, tolerance=1e-10):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(*(np.asarray(x, float) for x in (a, b)), rtol=tolerance, atol=tolerance)


def test_it_equals_statsmodels_with_gaps_inputs_and_varying_matrices(verdicts):
    entries, y, u = random_problem(0, 6, 3, steps=STEPS + 1, varying=True)
    entries |= {"G": np.repeat(np.eye(6)[None], STEPS + 1, 0)}
    entries |= {"Q": entries["F"] @ entries["F"].mT + 0.1 * entries["G"]}
    run, peer = kf.filter(linear_model(entries), y, u), statsmodels_smoother(entries, y, u)
    assert set(verdicts) == {True}
    assert_same(run.mean, peer.filtered_state.T)
    assert_same(run.cov, peer.filtered_state_cov.T)
    assert_same(run.step_log_likelihood, peer.llf_obs)
    assert_same(run.state.cov, peer.predicted_state_cov[..., -1])
    expected = on_factors(kf.filter, linear_model(entries), y, u)
    assert_same(dataclasses.replace(run, state=None), dataclasses.replace(expected, state=None))


def awkward_models(size):
    """Each gets harder for a covariance matrix as `size` grows, in units 12 decades apart."""
    rng, identity = np.random.default_rng(0), np.eye(N)
    turn = np.linalg.qr(rng.normal(size=(N, N)))[0]
    plain = {"F": 0.9 * turn, "H": rng.normal(size=(2, N)), "Q": identity, "R": np.eye(2)}
    thin = turn @ np.diag([1, 1, 1, 1, 1 / size]) @ turn.T
    changes = {
        "vague prior": {"cov": size * identity},
        "sharp sensors": {"R": np.eye(2) / size},
        "twin sensors": {"H": np.outer([1, 1], plain["H"][0]), "R": np.eye(2) / size},
        "correlated sensors": {"R": np.ones((2, 2)) + np.eye(2) / size},
        "thin direction": {"F": 0.9 * identity, "Q": thin, "cov": thin},
        "shrinking direction": {"F": turn @ np.diag([0.9] * 4 + [0.5]) @ turn.T, "Q": thin},
        "cancelling F": {"F": np.sqrt(size) * np.outer(turn[:, 0], turn[:, 4]), "Q": thin},
    }
    units = np.logspace(-6, 6, N)
    for name, change in changes.items():
        F, H, Q, R, cov = (plain | {"cov": identity} | change).values()
        Q, cov = (np.outer(units, units) * (x + x.T) / 2 for x in (Q, cov))
        yield name, (F * np.outer(units, 1 / units), H / units[None], Q, R, np.zeros(N), cov)


@pytest.mark.optimized
@pytest.mark.thorough
def test_it_has_the_digits_of_the_exact_filter_on_both_sides_of_the_switch(verdicts):
    kept = {}
    for size in (1e1, 1e2, 1e3, 1e4, 1e5, 1e6):
        for name, (F, H, Q, R, mean, cov) in awkward_models(size):
            model = kf.LinearModel(F, H, Q, R, kf.Gaussian(mean, cov))
            y = np.asarray(kf.simulate(jax.random.key(0), model, steps=30).y)
            verdicts.clear()
            run = kf.filter(model, y)
            x, P, total = exact_filter(F, H, Q, R, mean, cov, y)
            whitener = np.linalg.inv(np.linalg.cholesky(P))
            kept.setdefault(name, set()).update(verdicts)
            assert run.status.ok
            assert_allclose(run.log_likelihood, total, rtol=1e-10, err_msg=f"{name} {size}")
            if all(verdicts):  # In every direction, the best known too.
                assert abs(whitener @ (run.cov[-1] - P) @ whitener.T).max() < 3e-11, (name, size)
                assert abs(whitener @ (run.mean[-1] - x)).max() < 1e-10, (name, size)
    assert all(sides == {True, False} for sides in kept.values()), kept


def test_a_vague_prior_costs_only_the_first_block(verdicts):
    F, H, Q, R, mean, cov = dict(awkward_models(1e14))["vague prior"]
    y = np.random.default_rng(0).normal(size=(STEPS, 2))
    total = kf.log_likelihood(kf.LinearModel(F, H, Q, R, kf.Gaussian(mean, cov)), y)
    assert_allclose(total, exact_filter(F, H, Q, R, mean, cov, y)[2], rtol=1e-11)
    assert verdicts[-2:] == [False, True]


def test_outside_a_trace_the_factors_are_compiled_only_for_a_run_that_needs_them(monkeypatch):
    traced, step = [], _state_space.filter_step
    monkeypatch.setattr(_state_space, "filter_step", lambda *args: traced.append(1) or step(*args))
    y = np.random.default_rng(0).normal(size=(STEPS, 2))
    for name, size in (("sharp sensors", 1), ("sharp sensors", 1e9), ("shrinking direction", 1e6)):
        F, H, Q, R, mean, cov = dict(awkward_models(size))[name]
        run = kf.filter(kf.LinearModel(F, H, Q, R, kf.Gaussian(mean, cov)), y)
        assert run.status.ok
        assert bool(traced) == (size > 1)
        assert_allclose(run.log_likelihood, exact_filter(F, H, Q, R, mean, cov, y)[2], rtol=1e-9)


def ring(p, **options):
    def f(x, u, params, k, *w):
        return 0.8 * jnp.roll(x, 1) + params * jnp.sin(x) + (jnp.cos(x) * w[0] if w else 0)

    def h(x, *_):
        return x[:2] + 0.1 * x[2:4] ** 2

    prior = kf.Gaussian(np.ones(N), kf.Diagonal(p[2] * jnp.ones(N)))
    Q, R = kf.Diagonal(p[1] * jnp.ones(N)), np.array([[1, 0.5], [0.5, 1]])
    return kf.NonlinearModel(f, h, Q, R, prior, p[0], **options)


def readings():
    y = np.random.default_rng(0).normal(size=(STEPS + 1, 2))
    y[::7, 0], y[40] = np.nan, np.nan
    return y


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (kf.UKF(0.7, 2, 1), {}),
        (kf.EKF(), {"additive": False, "state_angles": 0, "observation_angles": 1}),
    ],
)
@pytest.mark.thorough
def test_nonlinear_filters_equal_those_on_factors(verdicts, method, options):
    def run():
        result = kf.filter(ring([0.1, 0.3, 1], **options), readings(), method=method)
        return dataclasses.replace(result, state=None), result.state.cov

    found = run()
    assert set(verdicts) == {True}
    assert_same(found, on_factors(run))


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kf.EKF(), kf.UKF()])
def test_derivatives_are_right_whether_or_not_the_attempt_fails(verdicts, method):
    """A prior variance of 0 fills the first block's attempt with NaN."""

    def gradients():
        slope = jax.jit(jax.grad(lambda p: kf.log_likelihood(ring(p), readings(), method=method)))
        return [slope(jnp.array([0.1, 0.3, variance])) for variance in (1, 0)]

    found = gradients()
    assert set(verdicts) == {True, False}
    assert np.isfinite(found).all()
    assert_same(found, on_factors(gradients), 1e-9)


@pytest.mark.thorough
def test_the_hessian_is_right():
    def loss(p):
        return kf.log_likelihood(ring(p), readings())

    p, slope = jnp.array([0.1, 0.3, 1]), jax.jit(jax.grad(loss))
    differences = [(slope(p + step) - slope(p - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(jax.jit(jax.hessian(loss))(p), differences, rtol=1e-6)


def test_failures_keep_their_cause_and_step_and_spare_the_other_members():
    ys = np.stack([readings()] * 3)
    ys[1, 100, 1], ys[2, 70:] = np.inf, ys[2, 70:] + 1e18
    model = kf.LinearModel(
        np.eye(N), np.eye(2, N), np.eye(N), np.eye(2), kf.Gaussian(np.zeros(N), np.eye(N))
    )

    def run():
        result = jax.vmap(lambda y: kf.filter(model, y))(ys)
        return result.status, result.log_likelihood, result.mean[:2]

    found = run()
    assert found[0].ok.tolist() == [True, False, False]
    assert found[0].step[1] == 100
    assert_same(found, on_factors(run))


def test_padded_records_score_as_they_do_alone():
    model, y = ring([0.1, 0.3, 1]), readings()
    alone = [kf.score(model, y[:length]) for length in (STEPS, 20)]
    with jax.numpy_dtype_promotion("strict"):
        together = kf.score(model, kf.Sequences([y[:STEPS], y[:20]]))
    assert_allclose(together, sum(alone), rtol=1e-12)


def test_records_with_no_gap_share_their_covariances():
    F = 0.9 * np.eye(N) + 0.1 * np.eye(N, k=1)
    model = kf.LinearModel(F, np.eye(1, N), np.eye(N), 1, kf.Gaussian(np.zeros(N), np.eye(N)))

    def last_cov(y):
        space = _state_space.StateSpace.of(prepare(model, None, Record(y, None, complete=True)))
        assert space.plan.matrix_block
        return _loop.run(space).last.matrix()

    ys = np.random.default_rng(0).normal(size=(3, STEPS, 1))
    shared = jax.vmap(last_cov, out_axes=None)(ys)  # It raises if each record has its own.
    assert_same(shared, kf.filter(model, ys[0]).state.cov)
