"""The ready-made attitude filter, on a simulated sensor."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as Turn

import jaxkf as kf

DT, BIAS = 0.01, np.array([0.01, -0.005, 0.008])
IDEAL = kf.systems.OrientationSettings(gyro_lag=0, mag_lag=0)


@pytest.fixture(scope="module")
def sensor():
    """It rests upside down for 5 s, and then tumbles."""
    rng, t = np.random.default_rng(0), DT * np.arange(2000)[:, None]
    rates = np.where(t > 5, 2 * np.sin((t - 5) * np.array([[0.5, 1.1, 1.7]])), 0)
    attitudes = [Turn.from_rotvec([2.5, -1, 1])]
    for turn in Turn.from_rotvec(DT * rates[1:]):
        attitudes.append(attitudes[-1] * turn)
    truth = Turn.concatenate(attitudes)
    exact = rates + BIAS, truth.inv().apply([0, 0, 9.81]), truth.inv().apply([0, 20, -40])
    noises = np.array([1e-3, 0.04, 0.5])[:, None, None] * rng.normal(size=(3, len(t), 3))
    return truth, np.array(exact) + noises


def attitudes(samples, verb=kf.filter, **options):
    run = verb(*kf.systems.orientation(*samples, DT, settings=IDEAL, **options))
    assert run.status.ok
    assert_allclose(run.mean["bias"][-1], BIAS, atol=1e-3)
    return Turn.from_quat(np.array(run.mean["attitude"].quat))


@pytest.mark.parametrize(
    ("dtype", "verb", "every"), [(np.float32, kf.filter, 1), (np.float64, kf.smooth, 7)]
)
@pytest.mark.thorough
def test_it_follows_a_tumbling_sensor(sensor, dtype, verb, every):
    truth, samples = sensor
    errors = (
        attitudes(samples.astype(dtype), verb, every=every).inv() * truth[::every]
    ).magnitude()
    assert np.degrees(errors[500 // every :]).max() < 1


@pytest.mark.thorough
def test_it_is_causal_takes_any_magnetic_unit_and_rides_out_a_magnet(sensor):
    truth, samples = sensor
    changed = samples * np.array([1, 1, 1e-9])[:, None, None]
    changed[2, 1200:1500] += [3e-8, 0, 0]
    changed[2, 1600::2] = np.nan
    changed[0, 1900:] += 0.002
    first, second = attitudes(samples), attitudes(changed)
    assert (first.inv() * second)[:1200].magnitude().max() < 1e-9
    assert np.degrees((second.inv() * truth)[1200:].magnitude()).max() < 1.5


def test_its_settings_are_the_models_params(sensor):
    model = jax.jit(lambda s: kf.systems.orientation(*sensor[1][:, :9], DT, settings=s)[0])(IDEAL)
    assert_allclose(model.params[0], IDEAL)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [((0, 3), np.nan, "gyro is not finite"), ((2, 0), np.nan, "first row"), ((2, 0), 0, "two dir")],
)
def test_samples_that_cannot_be_used_are_refused(sensor, index, value, message):
    samples = sensor[1].copy()
    samples[index] = value
    with pytest.raises(ValueError, match=message):
        kf.systems.orientation(*samples, DT)
