"""12 trials of BROAD, by Laidig, Caruso, Cereatti and Seel, and its score."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from experiments import _data

DT = 0.0035
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]  # Of the gyro, accelerometer and magnetometer.


class Trial(NamedTuple):
    name: str
    samples: Samples
    truth: np.ndarray  # (T, 4): x, y, z and w. It is NaN where it is not scored.
    published: tuple[float, float]  # The scores of Madgwick's filter and of Mahony's.

    def errors(self, quaternions: np.ndarray, every: int = 1) -> np.ndarray:
        """The angle to the truth at each row, in degrees."""
        truth = self.truth[::every]
        known, angles = ~np.isnan(truth).any(1), np.full(len(truth), np.nan)
        pair = (Rotation.from_quat(np.array(x)[known]) for x in (truth, quaternions))
        angles[known] = (next(pair).inv() * next(pair)).magnitude()
        return np.degrees(angles)

    def score(self, quaternions: np.ndarray, every: int = 1) -> float:
        return float(np.sqrt(np.nanmean(self.errors(quaternions, every) ** 2)))


def load(folder: Path | None) -> list[Trial]:
    trials = []
    for name, sha256, *published in _data.table("broad", None).tolist():
        file = _data.matlab(_data.broad_trial(name, sha256), folder)
        gyro, accel, mag = (file[f"imu_{x}"].astype(float, "C") for x in ("gyr", "acc", "mag"))
        truth = np.where(file["movement"][:, None], np.roll(file["opt_quat"], -1, 1), np.nan)
        trials.append(Trial(name, (gyro, accel, mag), truth.astype(float), tuple(published)))
    return trials
