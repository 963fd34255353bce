"""A fit compiles the filter once, unless differences of its gradient cannot be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.tuning._host import HostProblem

K = np.arange(60.0)


@pytest.fixture
def exact_hessians(monkeypatch):
    calls, products = [], HostProblem.products
    monkeypatch.setattr(HostProblem, "products", lambda *x: calls.append(1) or products(*x))
    return calls


def regression(X):
    def build(p):
        offset = kf.PerStep(jnp.asarray(X) @ p)
        return kf.LinearModel(0, 0, 0, 1, kf.Gaussian(0, 0), observation_offset=offset)

    return build


@pytest.mark.parametrize(
    ("origin", "unit", "start"), [(0, 1, 0), (2015, 1, 0), (0, 1e9, 1e-30), (1e4, 1e-9, 1)]
)
def test_differences_give_the_errors_of_least_squares(exact_hessians, origin, unit, start):
    X, y = np.c_[np.ones(len(K)), unit * (origin + K)], K / 8 + np.sin(K**2)
    fit = kf.fit(regression(X), np.full(2, float(start)), y)
    inverse = np.linalg.inv(np.linalg.qr(X, mode="r"))
    assert_allclose(fit.stderr, np.linalg.norm(inverse, axis=1), rtol=1e-6)
    assert not exact_hessians


def test_they_give_the_inverse_of_the_exact_hessian(exact_hessians):
    def build(p):
        return kf.LinearModel(p["pole"], 1, p["q"], p["r"], kf.Gaussian(0, 1))

    y = kf.simulate(jax.random.key(0), build({"pole": 0.8, "q": 1, "r": 1}), steps=300).y
    fit = kf.fit(build, {"pole": 0.5, "q": kf.Positive(3.0), "r": kf.Positive(0.1)}, y)
    loss = jax.hessian(lambda x: kf.score(build(dict(zip(fit.names, x, strict=True))), y))
    hessian = loss(jnp.array(list(fit.params.values())))
    assert_allclose(fit.covariance, np.linalg.inv(hessian), rtol=1e-6)
    assert not exact_hessians


def test_a_flat_valley_that_bends_takes_the_exact_hessian(exact_hessians):
    build = regression(K[:, None])
    with pytest.warns(kf.StatusWarning, match="cannot be told apart"):
        kf.fit(lambda p: build(p[:1] * p[1:]), np.array([1.0, 2]), K + np.sin(K**2))
    assert exact_hessians
