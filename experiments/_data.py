"""The experiments' data: small tables that ship here, and files that their authors host."""

import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pooch
import scipy.io

_TIMEOUTS = 2, 30  # Seconds to connect, and to wait for data.


class MissingDataError(Exception):
    """A hosted file is neither on disk nor reachable."""


class Hosted(NamedTuple):
    folder: str
    url: str
    sha256: str

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[1]


ROBOT = Hosted(
    "robot",
    "https://raw.githubusercontent.com/utiasASRL/aer1513/"
    "0eaadc59cc5d04370987cddaa6ad076f35701887/dataset2.mat",
    "bbaeae95687376f115c9a8bf637097c65ce275f3bc66cc2cd8cd2755608682d9",
)
PENDULUM = Hosted(
    "pendulum",
    "https://raw.githubusercontent.com/dynamicslab/MultiArm-Pendulum/"
    "e99a7e13fe2adc8fc647321a156b6cb59a48a698/ParameterEstimation/SinglePendulum/"
    "SinglePendulumDataForParameterEstimation.mat",
    "f3b8cdda4a6e86405ec37ff32b98be76fd37806a609cba7870628c1e40377a98",
)
_DRIVE = (
    "https://raw.githubusercontent.com/rtklibexplorer/GNSS_IMU/"
    "8235ee6c5f349db529bf43ad556a3769b346b5a1/data/drive_0708/"
)
DRIVE_FIXES = Hosted(
    "drive",
    _DRIVE + "gnss_1934_sf.pos",
    "618fba5c7193e8eb448faf95c79c0d198233d5f4e5ad8ffec652893911ff7133",
)
DRIVE_IMU = Hosted(
    "drive",
    _DRIVE + "imu_1934.csv",
    "f1126bf3b36efc4bef2dd2c7d93bb2a0e1b4ce714005cbea00a9218ad0b3b7a9",
)
_ADMB = (
    "https://raw.githubusercontent.com/admb-project/admb-examples/"
    "30c797d326413db6368004630528b6b8a4ecba53/state-space-models/"
)
POLIO = Hosted(
    "series",
    _ADMB + "a-discrete-valued-time-series-model/polio.dat",
    "e53c2327c42fa72b891af9dc78c79f07468e8d23352640ac914baf07a4163c9a",
)
RETURNS = Hosted(
    "series",
    _ADMB + "stochastic-volatility-models-for-financial-time-series/sdv.dat",
    "7ca62a7d9a0e14d08ada13600151d81e1411628aa44883b6bd0930d1e658ca13",
)
PHENO = Hosted(
    "pheno",
    "https://raw.githubusercontent.com/pharmpy/pharmpy/435dd66ecfc0532db4b8f5de2cea0afb1ecb4d84/"
    "tests/testdata/nonmem/pheno.dta",
    "a6d327880806c79304fb93b58ab4f6399c92f55d973413db74fb0457ac96b620",
)
FLIGHT = Hosted(
    "flight",
    "https://raw.githubusercontent.com/xoolive/traffic/8286f88e6fd319f0062ef768231fb731d935d6f9/"
    "src/traffic/data/samples/featured/belevingsvlucht.json.gz",
    "485989cdfd5fb5c00cd970cbe16d67fa7add38f4006ea3a87f2d3c38519f1f68",
)


def broad_trial(name: str, sha256: str) -> Hosted:
    return Hosted(
        "broad",
        "https://raw.githubusercontent.com/dlaidig/broad/"
        f"7e2f8189bb4a3ac91eae32c69b6bc87f08a6e2ad/data_mat/{name}.mat",
        sha256,
    )


def table(name: str, dtype: Any = float) -> np.ndarray:
    """A CSV file of experiments/data, with columns by name and NaN for blanks."""
    return np.genfromtxt(
        Path(__file__).parent / "data" / f"{name}.csv", delimiter=",", names=True, dtype=dtype
    )


def numbers(file: Hosted, folder: Path | None) -> np.ndarray:
    """All those of a text file, in order, without its comments."""
    lines = locate(file, folder).read_text(encoding="ascii").splitlines()
    return np.array([x for line in lines for x in line.partition("#")[0].split()], float)


def matlab(file: Hosted, folder: Path | None) -> dict[str, Any]:
    return scipy.io.loadmat(locate(file, folder), squeeze_me=True)


def locate(file: Hosted, folder: Path | None, cache: Path | None = None) -> Path:
    """The file in `folder`, or with no folder given, a cached download. Both are checked."""
    advice = f"Fetch {file.url} into a folder, and name it with --data or JAXKF_DATA."
    if folder is None:
        try:
            pooch.get_logger().setLevel(logging.WARNING)
            cache = cache or pooch.os_cache("jaxkf")
            download = pooch.HTTPDownloader(timeout=_TIMEOUTS)
            return Path(
                pooch.retrieve(file.url, file.sha256, file.name, cache, downloader=download)
            )
        except (OSError, ValueError) as error:  # No connection, or the wrong hash.
            raise MissingDataError(
                f"{file.name} could not be downloaded intact ({type(error).__name__}). {advice}"
            ) from error
    for path in (folder / file.name, folder / file.folder / file.name):
        if path.is_file():
            if hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
                raise MissingDataError(
                    f"{path} is not the pinned file: its SHA-256 differs. {advice}"
                )
            return path
    raise MissingDataError(f"{file.name} is not in {folder}. {advice}")
