"""Simulated logs of an IMU, all of one length, so that one compiled filter serves them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation as Turn

import jaxkf as kf

DT, STEPS = 0.02, 6000
BIAS, UP, FIELD = np.array([0.01, -0.005, 0.008]), np.array([0, 0, 9.81]), np.array([0, 20.0, -40])
IDEAL = kf.systems.OrientationSettings(gyro_lag=0.0, mag_lag=0.0)
GYRO, ACCEL, MAG = range(3)


class Log(NamedTuple):
    truth: Turn
    samples: np.ndarray  # (3, T, 3), of the three sensors.

    def changed(self, sensor, rows, value):
        samples = self.samples.copy()
        samples[sensor, rows] = value
        return Log(self.truth, samples)

    def with_field(self, rows, extra):
        """Add a field that is fixed in the world."""
        felt = self.samples[MAG] + self.truth.inv().apply(np.array(extra, float))
        return self.changed(MAG, rows, felt[rows])

    def errors(self, run, every=1):
        """The turn from the truth to the estimate, about east, north and up, in degrees."""
        assert run.status.ok
        estimate = Turn.from_quat(np.array(run.mean["attitude"].quat))
        return (estimate * self.truth[::every].inv()).as_rotvec(degrees=True)

    def run(self, dt=DT):
        return kf.filter(*kf.systems.orientation(*self.samples, dt, settings=IDEAL))

    def angles(self, dt=DT):
        return np.linalg.norm(self.errors(self.run(dt)), axis=1)


def simulated(times, rest, start=(0, 0, 0)):
    """The sensor rests for `rest` seconds. Then it tumbles, and is shaken by up to 5 m/s²."""
    t = np.maximum(times - rest, 0)[:, None]
    angles = np.array([3, 1.3, 2]) * np.sin(t * np.array([0.25, 0.55, 0.4])) ** 2
    truth = Turn.from_rotvec(start) * Turn.from_euler("ZYX", angles)
    rates = (truth[:-1].inv() * truth[1:]).as_rotvec() / np.diff(times)[:, None]
    shaking = 3 * np.cos(t * np.array([3.1, 4.3, 5.2])) * (t > 0)
    exact = np.vstack([rates[:1], rates]) + BIAS, *map(truth.inv().apply, (UP + shaking, FIELD))
    noise = np.random.default_rng(0).normal(size=(3, len(times), 3))
    return Log(truth, np.array(exact) + np.array([1e-3, 0.04, 0.5])[:, None, None] * noise)


@functools.cache
def log_of(kind):
    rest, start = {
        "level": (np.inf, (0, 0, 0)),
        "upside down": (np.inf, (np.pi, 0, 0)),
        "tumbling": (5, (2.5, -1, 1)),
        "never still": (-2, (2.5, -1, 1)),
    }[kind]
    return simulated(DT * np.arange(STEPS), rest, start)
