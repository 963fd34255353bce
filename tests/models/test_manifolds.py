"""Manifolds that a user registers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose

import jaxkf as kf


class Direction(NamedTuple):
    vector: jax.Array


def basis(x):
    first = jnp.cross(x, jnp.eye(3)[jnp.argmin(abs(x))])
    first /= jnp.linalg.norm(first)
    return jnp.stack([first, jnp.cross(x, first)])


def boxplus(x, delta):
    square = delta @ delta
    return Direction(((4 - square) * x.vector + 4 * delta @ basis(x.vector)) / (4 + square))


def boxminus(x, origin):
    return 2 * basis(origin.vector) @ x.vector / (1 + x.vector @ origin.vector)


kf.register_manifold(Direction, boxplus, boxminus)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kf.EKF(), kf.UKF()])
def test_a_unit_vector_keeps_its_length_and_an_honest_nees(method):
    def f(x, u, *_):
        return Direction(Rotation.from_rotvec(u).apply(x.vector))

    prior = kf.Gaussian(Direction([0, 0, 1]), 0.01 * np.eye(2))
    model = kf.NonlinearModel(f, lambda x, *_: x.vector, 1e-3 * np.eye(2), 0.02 * np.eye(3), prior)
    u = np.sin(np.arange(90).reshape(30, 3) * np.array([[0.02, 0.05, 0.07]]))

    def trial(key):
        x, y = kf.simulate(key, model, u)
        run = kf.smooth(model, y, u, method=method)
        return kf.nees(run, x).mean, jnp.linalg.norm(run.mean.vector, axis=1)

    with jax.numpy_rank_promotion("allow"):
        values, lengths = kf.sweep(trial, jax.random.split(jax.random.key(0), 300))
    assert abs(values.mean() - 2) < 0.12
    assert_allclose(lengths, 1, rtol=1e-13)


@pytest.mark.thorough
def test_jaxlies_se3_gives_the_invariant_ekf_whose_covariance_does_not_depend_on_the_estimate():
    jaxlie = pytest.importorskip("jaxlie", exc_type=ImportError)  # 1.5 fails on JAX 0.12.2.
    kf.register_manifold(
        jaxlie.SE3, jaxlie.manifold.rplus, lambda x, origin: jaxlie.manifold.rminus(origin, x)
    )
    twist, Q = jnp.array([1, 0, 0.2, 0.1, -0.2, 0.5]), np.diag([1, 2, 3, 0.1, 0.2, 0.3]) / 100
    back, expected = np.array(jaxlie.SE3.exp(-twist).adjoint()), [np.eye(6)]
    for _ in range(4):
        expected.append(back @ expected[-1] @ back.T + Q)
    for start in (jnp.zeros(6), jnp.array([30, -4, 2, 2, 1, -1.0])):
        model = kf.NonlinearModel(
            lambda x, *_: x @ jaxlie.SE3.exp(twist),
            lambda x, *_: x.translation(),
            Q,
            np.eye(3),
            kf.Gaussian(jaxlie.SE3.exp(start), np.eye(6)),
        )
        with jax.numpy_rank_promotion("allow"):
            run = kf.filter(model, np.full((5, 3), np.nan))
        assert_allclose(run.cov, expected, atol=1e-11)
        assert run.mean.translation().shape == (5, 3)


def test_a_changed_retraction_is_never_stale():
    class Scale(NamedTuple):
        value: jax.Array

    unit = [1.0]
    kf.register_manifold(
        Scale,
        lambda x, delta: Scale(x.value * jnp.exp(unit[0] * delta)),
        lambda x, origin: jnp.log(x.value / origin.value) / unit[0],
    )
    model = kf.NonlinearModel(
        lambda x, *_: x, lambda x, *_: x.value, 0, 1, kf.Gaussian(Scale(1), 1)
    )
    for unit[0] in (1.0, 3.0):
        assert_allclose(kf.filter(model, [1.0]).innovation_cov.item(), unit[0] ** 2 + 1)
