"""Every method with every feature, against the table in the manual.

Each system is linear, so that all methods must equal the dense joint Gaussian. Methods that take
functions get it hidden in them. Where the table says no, the refusal must say what to use.
"""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from tests import oracles


class Own(kf.Method):
    def linearize(self, fn, mean, cov):
        return fn(mean), jax.jacfwd(fn)(mean), None


class Case(NamedTuple):
    kind: Any
    settings: dict = {}  # noqa: RUF012
    takes_functions: bool = True
    switches: bool = False
    error: float = 1e-8  # An ensemble's is that of its sampling.

    def method(self, **more):
        return self.kind(**self.settings, **more)

    def model(self, mode):
        """Two equal modes are as one."""
        chain = [[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5]
        return kf.SwitchingModel([mode, mode], *chain) if self.switches else mode

    def of(self, entries):
        form = oracles.as_nonlinear if self.takes_functions else oracles.linear_model
        return self.model(form(entries))


CASES = {
    "`KF()`": Case(kf.KF, takes_functions=False),
    "`EKF()`": Case(kf.EKF),
    "`EKF(iterations=2)`": Case(kf.EKF, {"iterations": 2}),
    "`UKF()`": Case(kf.UKF),
    "`UKF(augmented=True)`": Case(kf.UKF, {"augmented": True}),
    "`CKF()`": Case(kf.CKF),
    "`GaussHermite()`": Case(kf.GaussHermite),
    "`Laplace()`": Case(kf.Laplace),
    "`SteadyState()`": Case(kf.SteadyState, takes_functions=False),
    "`ParallelKF()`": Case(kf.ParallelKF, takes_functions=False),
    "Your own `Method`": Case(Own),
    "`SwitchingModel`": Case(kf.EKF, switches=True),
    "`EnKF()`": Case(kf.EnKF, {"members": 200_000}, error=0.03),
    "`EnKF(stochastic=True)`": Case(kf.EnKF, {"members": 200_000, "stochastic": True}, error=0.03),
}
FEATURES, SLOW = {}, pytest.mark.thorough


def feature(name):
    return lambda check: FEATURES.setdefault(name, check)


def problem(q=1.0):
    """It starts at its steady covariance, where a fixed gain is exact too."""
    entries, y, u = oracles.random_problem(3, 2, 2, steps=5, gaps=0)
    F, G, H = (entries[name] for name in "FGH")
    entries["Q"] = q * entries["Q"]
    entries["cov"] = scipy.linalg.solve_discrete_are(F.T, H.T, G @ entries["Q"] @ G.T, entries["R"])
    return entries, y / 4, u / 4


def assert_right(case, run, entries, y, u, rows=slice(None), error=0.0):
    exact, error = oracles.JointGaussian(entries, y, u).filtered(), max(case.error, error)
    mean = jnp.column_stack(jax.tree.leaves(run.mean))
    assert_allclose(mean, exact["mean"][rows], rtol=error, atol=error)
    assert_allclose(run.cov, exact["cov"][rows], rtol=error, atol=error)
    return exact["log_likelihood"]


@feature("Gaps")
def gaps(case):
    entries, y, u = problem()
    y[-1, 0] = np.nan
    if case.kind is not kf.SteadyState:  # It is exact only up to its first gap.
        y[1], y[2, 1] = np.nan, np.nan
    run = kf.filter(case.of(entries), y, u, method=case.method())
    assert_allclose(run.log_likelihood, assert_right(case, run, entries, y, u), rtol=case.error)


@feature("Inputs")
def inputs(case):
    entries, y, u = problem()
    assert_right(
        case, kf.filter(case.of(entries), y, 5 * u, method=case.method()), entries, y, 5 * u
    )


@feature("Clocks")
def clocks(case):
    """A drifting level, whose Runge–Kutta steps are exact."""
    t, y, prior = np.array([0, 0.5, 0.5, 3]), np.array([[0.3], [1], [0.8], [-1]]), kf.Gaussian(0, 2)
    plant = kf.ContinuousModel(0, 1, prior, Q_density=0.4, R=1, state_offset=0.2)
    if case.takes_functions:
        plant = kf.ODEModel(lambda x, *_: 0 * x + 0.2, lambda x, *_: x, 0.4, 1, prior)
    dt, ones = np.append(np.diff(t), 0)[:, None], np.ones((4, 1, 1))
    entries = (
        dict.fromkeys("FGHR", ones) | dict.fromkeys("BD", 0 * ones) | {"Q": 0.4 * dt[..., None]}
    )
    entries |= {
        "state_offset": 0.2 * dt,
        "observation_offset": 0 * dt,
        "mean": np.zeros(1),
        "cov": [[2]],
    }
    run = kf.filter(case.model(plant), y, times=t, method=case.method())
    assert_right(case, run, entries, y, 0 * y)


@feature("Named states")
def named_states(case):
    entries, y, u = problem()
    prior = kf.Gaussian(dict(zip("ab", entries["mean"], strict=True)), entries["cov"])
    mode = dataclasses.replace(oracles.linear_model(entries), prior=prior)
    if case.takes_functions:
        plain = oracles.as_nonlinear(entries)

        def f(x, *rest):
            return dict(zip("ab", plain.f(jnp.stack([x["a"], x["b"]]), *rest), strict=True))

        def h(x, *rest):
            return plain.h(jnp.stack([x["a"], x["b"]]), *rest)

        mode = dataclasses.replace(plain, f=f, h=h, prior=prior)
    run = kf.filter(case.model(mode), y, u, method=case.method())
    assert_right(case, run, entries, y, u)
    assert_allclose(run.cov_of("b"), run.cov[:, 1:, 1:], rtol=1e-12)


@feature("Rotations")
def rotations(case):
    """Errors of 1e-5 rad about a path of large turns follow a linear system."""
    small, (_, y, _) = 1e-5, oracles.random_problem(0, 3, 3, steps=4, gaps=0)
    turn, start = (Rotation.from_rotvec(jnp.array(x)) for x in ([0.5, -1, 0.8], [2.0, 1, 0]))
    path = [start]
    for _ in y[1:]:
        path.append(path[-1] * turn)
    path, spread = Rotation(jnp.stack([x.quat for x in path])), np.array([1.0, 2, 3])
    noise = kf.Diagonal(small**2 * spread)
    mode = kf.NonlinearModel(
        lambda x, *_: x * turn,
        lambda x, u, *_: (Rotation(u).inv() * x).as_rotvec(),
        noise, noise, kf.Gaussian(start, noise),
    )  # fmt: skip
    run = kf.filter(case.model(mode), small * y, path.quat, method=case.method())
    entries = dict.fromkeys("GH", np.eye(3)) | dict.fromkeys(("Q", "R", "cov"), np.diag(spread))
    entries |= dict.fromkeys(("mean", "state_offset", "observation_offset"), np.zeros(3))
    entries |= dict.fromkeys("BD", np.zeros((3, 3))) | {"F": np.asarray(turn.inv().as_matrix())}
    scaled = kf.SmoothResult((path.inv() * run.mean).as_rotvec() / small, run.cov / small**2, 0, 0)
    assert_right(case, scaled, entries, y, 0 * y, error=1e-4)


@feature("Q as a function")
def q_as_a_function(case):
    entries, y, u = problem()
    mode = (oracles.as_nonlinear if case.takes_functions else oracles.linear_model)(entries)
    mode = dataclasses.replace(mode, Q=lambda x, u, _, k: (k + u[0] ** 2) / 4 * entries["Q"])
    run = kf.filter(case.model(mode), y, u, method=case.method())
    varying = {x: np.stack([entries[x]] * len(y)) for x in oracles.TRANSITION + oracles.OBSERVATION}
    varying["Q"] *= (np.arange(len(y)) + u[:, 0] ** 2)[:, None, None] / 4
    assert_right(case, run, entries | varying, y, u)


@feature("Diffuse priors")
def diffuse_priors(case):
    entries, y, u = problem()
    mode = dataclasses.replace(oracles.linear_model(entries), prior=kf.Diffuse(2))
    run = kf.filter(case.model(mode), y, u, method=case.method())
    if case.kind is kf.SteadyState:  # It ignores the prior's covariance.
        assert_right(case, run, entries | {"mean": np.zeros(2)}, y, u)
    else:
        exact = oracles.exact_diffuse(mode, y, u)
        assert_allclose(run.mean, exact["mean"], rtol=1e-8)
        assert_allclose(run.log_likelihood, exact["log_likelihood"], rtol=1e-8)


@feature("Outliers")
def outliers(case):
    entries, y, u = problem()
    wild, y[-1] = np.append(y[:-1], [[500, -500]], 0), np.nan
    run = kf.filter(case.of(entries), wild, u, method=case.method(outliers=kf.Gate(1 - 1e-12)))
    assert run.rejected.any(1).tolist() == [False] * 4 + [True]
    total = assert_right(case, run, entries, y, u)
    S = oracles.JointGaussian(entries, y, u).filtered()["innovation_cov"][-1]
    charge = np.linalg.slogdet(2 * np.pi * S)[1] + stats.chi2.isf(1 - (1 - 1e-12), 2)
    assert_allclose(run.log_likelihood, total - charge / 2, rtol=1e-8)


@feature("Smoothing")
def smoothing(case):
    entries, y, u = problem()
    run, joint = (
        kf.smooth(case.of(entries), y, u, method=case.method()),
        oracles.JointGaussian(entries, y, u),
    )
    means, covs = zip(*(joint.given(x, len(y)) for x in joint.states), strict=True)
    assert_allclose(run.mean, means, atol=case.error)
    assert_allclose(run.cov, covs, atol=case.error)


@feature("Resuming")
def resuming(case):
    entries, y, u = problem()
    model, method = case.of(entries), case.method()
    start = kf.filter(model, y[:2], u[:2], method=method).state
    run = kf.filter(model, y[2:], u[2:], method=method, start=start)
    assert_right(case, run, entries, y, u, slice(2, None))


@feature("Many records")
def many_records(case):
    entries, y, u = problem()
    runs = kf.filter(case.of(entries), kf.Sequences([y, y[:3]], [u, u[:3]]), method=case.method())
    for run, n in zip(runs, (5, 3), strict=True):
        exact = assert_right(case, run, entries, y[:n], u[:n])
        assert_allclose(run.log_likelihood, exact, rtol=case.error)


@feature("Pooled")
def pooled(case):
    """A random effect on the first state's mean is a wider prior. The fit stops at its start."""
    entries, y, u = problem()
    records, first = kf.Sequences([y, -y], [u, u]), np.array([1.0, 0])
    if case.kind is kf.EnKF:  # A likelihood needs far fewer members than a covariance does.
        case = case._replace(settings=case.settings | {"members": 1000})

    def build(shift):
        return case.of(entries | {"mean": entries["mean"] + shift * first})

    with pytest.warns(kf.StatusWarning, match="time_limit after 0"):
        fit = kf.fit(build, kf.Pooled(0.0, 0.5), records, method=case.method(), time_limit=1e-9)
    wider = entries | {"cov": entries["cov"] + 0.25 * np.diag(first)}
    exact = sum(oracles.JointGaussian(wider, x, u).log_likelihood() for x in (y, -y))
    assert_allclose(fit.log_likelihood, exact, rtol=case.error)


@feature("Gradients")
def gradients(case):
    entries, y, u = problem()
    growth = oracles.finite_difference(lambda q: problem(q)[0]["cov"], 1.0)

    def score(q):
        moved = entries | {"Q": q * entries["Q"], "cov": entries["cov"] + (q - 1) * growth}
        return kf.log_likelihood(case.of(moved), y, u, method=case.method())

    exact = oracles.finite_difference(
        lambda q: oracles.JointGaussian(*problem(q)).log_likelihood(), 1.0
    )
    assert_allclose(jax.jit(jax.grad(score))(1.0), exact, rtol=max(case.error, 1e-7))


@feature("float32")
def float32(case):
    entries, y, u = problem()
    single, *data = jax.tree.map(np.float32, (entries, y, u))
    run = kf.filter(case.of(single), *data, method=case.method())
    assert run.mean.dtype == run.cov.dtype == run.log_likelihood.dtype == np.float32
    assert_right(case, run, entries, y, u, error=1e-4)


def manual():
    """Each cell of the table, without the marks of its notes."""
    page = (Path(__file__).parents[2] / "docs/filters.md").read_text(encoding="utf-8")
    lines = re.findall(
        r"^\|(.*)\|$", page.split("## What works with what")[1].split("\n## ")[0], re.M
    )
    (_, *columns), _, *rows = ([cell.strip(" ¹²³⁴⁵") for cell in line.split("|")] for line in lines)
    return {
        (row[0], name): cell for row in rows for name, cell in zip(columns, row[1:], strict=True)
    }


def test_the_table_has_every_method_and_feature():
    assert set(manual()) == {(method, name) for method in CASES for name in FEATURES}
    exported = (getattr(kf, name) for name in kf.__all__)
    methods = {x for x in exported if isinstance(x, type) and issubclass(x, (kf.Method, kf.EnKF))}
    assert methods - {kf.Method} <= {case.kind for case in CASES.values()}


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize(
    "method", [x if x == "`KF()`" else pytest.param(x, marks=SLOW) for x in CASES]
)
def test_a_pair_is_right_or_refused(method, name):
    if {"yes": True, "no": False}[manual()[method, name]]:
        FEATURES[name](CASES[method])
    else:
        with pytest.raises(ValueError, match=r"([Uu]se|Give|Pass) "):
            FEATURES[name](CASES[method])
