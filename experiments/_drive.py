"""Tim Everett's car drive, as positions at 4 Hz and the integrals of an IMU."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import _data

DT, IMU_DT, GRAVITY = 0.25, 0.01, 9.796
_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69438e-3  # WGS 84
_COUNTS, _SECONDS = (261916, 810487), (3.355, 552.086)  # The IMU's clock, against the first fix.


class Drive(NamedTuple):
    times: np.ndarray  # (T,), since the first fix.
    positions: np.ndarray  # (T, 3): east, north and up, in m.
    deviations: np.ndarray  # (T, 3), as the receiver gives them.
    imu: (
        np.ndarray
    )  # (N, 6): rates in rad/s and accelerations in m/s², at i·IMU_DT by their stamps.

    def until(self, seconds: float) -> "Drive":
        rows = self.times <= seconds
        imu = self.imu[: round((seconds + 1) / IMU_DT)]
        return Drive(self.times[rows], self.positions[rows], self.deviations[rows], imu)


def load(folder: Path | None) -> Drive:
    """From the first whole second at which both sensors run."""
    fixes = np.loadtxt(_data.locate(_data.DRIVE_FIXES, folder), skiprows=1, usecols=range(2, 10))
    latitude, longitude = np.radians(fixes[:, :2].T)
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude[0]) ** 2
    across = _RADIUS / np.sqrt(flattening) + fixes[0, 2]
    along = _RADIUS * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5 + fixes[0, 2]
    east = (longitude - longitude[0]) * across * np.cos(latitude[0])
    positions = np.column_stack([east, (latitude - latitude[0]) * along, fixes[:, 2] - fixes[0, 2]])

    samples = np.loadtxt(_data.locate(_data.DRIVE_IMU, folder), delimiter=",")
    stamps = np.polyval(np.polyfit(_COUNTS, _SECONDS, 1), samples[:, 6])
    values = np.column_stack([np.radians(samples[:, 3:6]), 9.80665 * samples[:, :3]])
    # Resampling the integral keeps every sample's share.
    integrals = np.cumsum(values * np.gradient(stamps)[:, None], 0)
    grid = np.arange(0, stamps[-1], IMU_DT)
    imu = np.diff([np.interp(grid, stamps, column) for column in integrals.T]).T / IMU_DT
    times = DT * np.arange(len(fixes))
    rows = times >= np.ceil(stamps[0])
    return Drive(times[rows], positions[rows], fixes[rows][:, [6, 5, 7]], imu)
