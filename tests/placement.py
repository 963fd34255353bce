"""Checks that need four CPU devices. `test_devices.py` runs them in a process of their own."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxkf as kf

Y = np.array([1.0, 3.0, np.nan, 2.0])
MEANS = np.linspace(0, 4, 401)[1:]
EXPECTED = -1.5 * np.log(2 * np.pi) - np.nansum((Y - MEANS[:, None]) ** 2, 1) / 2


def level(mean):
    return kf.LinearModel(1, 1, 0, 1, kf.Gaussian(mean, 0))


def scorer(y=Y, gain=1.0):
    return lambda mean: kf.log_likelihood(level(gain * mean), y)


def check(result, devices, expected=EXPECTED):
    assert result.sharding.device_set == set(devices), result.sharding
    assert_allclose(result, expected, rtol=1e-12, atol=1e-12)


def sweeps_follow_the_rules():
    all_four, put = jax.devices(), jax.device_put
    first, second, third, fourth = all_four
    check(kf.sweep(scorer(), MEANS), all_four)
    check(kf.sweep(scorer(), put(MEANS, first), devices=[third, fourth]), [third, fourth])
    check(kf.sweep(scorer(), MEANS, devices=[second]), [second])
    check(kf.sweep(scorer(), put(MEANS, third)), [third])
    check(kf.sweep(scorer(put(Y, fourth)), MEANS), [fourth])
    with jax.default_device(second):
        check(kf.sweep(scorer(), MEANS), [second])
    check(jax.jit(lambda x: kf.sweep(scorer(), x))(put(MEANS, third)), [third])
    check(jax.jit(lambda x: kf.sweep(scorer(), x, devices=all_four[1:]))(MEANS), all_four[1:])
    best = kf.sweep(scorer(), put(MEANS, first), devices=all_four[1:], best=1)
    check(best.members, all_four[1:], [2])
    slope = jax.grad(lambda gain: kf.sweep(scorer(gain=gain), MEANS, devices=all_four[1:]).sum())
    check(slope(1.0), all_four[1:], (3 * (2 - MEANS) * MEANS).sum())


def sweeps_and_fits_work_in_a_mesh():
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh, devices = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind)), jax.devices()
        means, y = jax.device_put((MEANS, Y), NamedSharding(mesh, jax.P("a")))
        traced = jax.jit(lambda means, y: kf.sweep(scorer(y), means))
        check(kf.sweep(scorer(y), means), devices)
        check(traced(means, y), devices)
        if kind == AxisType.Auto:  # The manual's advice for `vmap`.
            check(jax.vmap(scorer())(means), devices)
        with jax.set_mesh(mesh):
            check(kf.sweep(scorer(jnp.array(Y), jnp.ones(())), means), devices)
            check(traced(means, y), devices)
            check(kf.sweep(scorer(), means, devices=devices[:2]), devices[:2])
            assert_allclose(kf.fit(level, 0.0, kf.Sequences([Y, Y + 2])).params, 3)


@contextlib.contextmanager
def no_large_array_reaches_the_host(size):
    def guarded(function):
        def call(value, *args, **kwargs):
            assert not (isinstance(value, jax.Array) and value.size >= size), function
            return function(value, *args, **kwargs)

        return call

    array = type(jnp.zeros(()))
    names = [
        (np, "asarray"),
        (np.ma, "asarray"),
        (np, "isnan"),
        (np, "isinf"),
        (array, "__array__"),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name in names:
            stack.enter_context(mock.patch.object(owner, name, guarded(getattr(owner, name))))
        yield


def records_stay_where_they_lie():
    device, long = jax.devices()[3], np.tile(Y, 5000)
    y, u = jax.device_put((long, np.zeros(len(long))), device)
    driven = kf.LinearModel(1, 1, 0, 1, kf.Gaussian(2, 0), B=1, D=1)
    with no_large_array_reaches_the_host(len(long)):
        means = kf.filter(driven, y, u).mean, kf.smooth(level(2), y).mean
        scores = kf.sweep(scorer(y), MEANS[:3])
        fits = kf.fit(level, 0.0, y), kf.fit(level, 0.0, kf.Sequences(y.reshape(4, -1)))
    for mean in means:
        check(mean, [device], np.full((len(long), 1), 2))
    check(scores, [device], 5000 * EXPECTED[:3])
    assert_allclose([fit.params for fit in fits], 2)
    with np.testing.assert_raises_regex(ValueError, r"Inf at \[7, 0\]"):
        kf.filter(level(2), y.at[7].set(np.inf))
