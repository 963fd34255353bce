"""Every experiment runs and meets its reference values, which stand in the experiments."""

import functools
import hashlib
import http.server
import os
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkf as kf
from experiments import NAMES, ON_REQUEST, _data, co2, motor
from experiments.__main__ import main
from experiments._page import Check, Figure, Table
from experiments._runner import run_one
from tests.oracles import exact_filter

REFERENCES = {
    "nile": 3, "motor": 19, "motor_tuning": 11, "tank": 2, "trackers": 9, "drift": 10, "co2": 1,
    "kalman_bucy": 2, "lqg": 3, "sinusoid": 1, "coverage": 4, "robot": 5, "pendulum": 4,
    "attitude": 2, "navigation": 2, "polio": 4, "volatility": 4, "lorenz": 3, "pheno": 6,
    "drift_posterior": 2,
}  # fmt: skip
LONG = "robot", "coverage", "neural", "co2", "attitude", "navigation", "lorenz", "drift_posterior"
HOSTED = "robot", "pendulum", "attitude", "navigation", "polio", "volatility", "pheno", "online"
LONG_RUNS = dict.fromkeys(LONG, pytest.mark.optimized)
TESTED = *NAMES, "attitude", "navigation"


@pytest.mark.thorough
@pytest.mark.parametrize("name", [pytest.param(x, marks=LONG_RUNS.get(x, ())) for x in TESTED])
def test_experiment(name, tmp_path):
    data = os.environ.get("JAXKF_DATA")
    if name in HOSTED and not data:
        pytest.skip("JAXKF_DATA does not name a folder with the hosted files")
    page = run_one(name, tmp_path, data=data and Path(data))
    assert not page.problems, "".join(page.printed)
    assert page.agreed == REFERENCES.get(name, 0)
    assert {Table, Figure} <= set(map(type, page.blocks))


def test_a_check_holds_its_reference_to_the_last_digit():
    assert Check("", [1.23454, 2e-7], "1.2345, 2.0e-7").agrees
    assert not Check("", [1.2347, 2e-7], "1.2345, 2.0e-7").agrees
    assert not Check("", [1.2345, 2.2e-7], "1.2345, 2.0e-7").agrees
    assert not Check("", np.nan, "1").agrees


def test_the_motor_record_follows_from_the_ready_made_parts():
    model = kf.systems.dc_motor(0)
    still = kf.LinearModel(
        model.F, model.H, 0, 0, kf.Gaussian([0, 0], np.zeros((2, 2))), B=model.B, G=model.B
    )
    x = kf.simulate(jax.random.key(0), still, kf.systems.square_wave(501, 100, 0.05)).x
    assert_allclose(x, motor.x, atol=1e-12)
    assert_allclose(kf.systems.encoder(x[:, 0]), motor.y, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.optimized
def test_the_co2_fit_is_at_least_as_good_as_statsmodels():
    y = _data.table("co2")["co2"][: -co2.HELD_OUT]
    season = [{"period": co2.YEAR, "harmonics": co2.HARMONICS}]
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", freq_seasonal=season, use_exact_diffuse=True
    ).fit(disp=False)
    ours = kf.series.fit(co2.MODEL, y)
    assert ours.status.ok and ours.log_likelihood >= peer.llf

    # statsmodels never leaves its diffuse phase on this model, which costs it the third decimal.
    # So the likelihood itself is checked against a very wide prior at 60 digits.
    noise, level, slope, season = peer.params
    trend, seasonal = {"level_variance": level, "slope_variance": slope}, {"variance": season}
    model = co2.MODEL({"trend": trend, "seasonal": seasonal, "noise": {"variance": noise}})
    matrices = model.F, model.H, np.diag(model.Q.variances), np.diag(model.R.variances)
    wide = exact_filter(*matrices, np.zeros(6), 1e25 * np.eye(6), y[:400, None])[2]
    assert_allclose(kf.log_likelihood(model, y[:400]), wide + 3 * np.log(1e25), rtol=1e-9)


def test_the_command_line(tmp_path, capsys):
    assert main(["--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        *NAMES,
        *ON_REQUEST,
    ]
    with pytest.raises(SystemExit):
        main(["nil"])
    assert "Choose from: nile" in capsys.readouterr().err

    def report(seed):
        assert not main(
            [
                "tank",
                "robot",
                "--out",
                str(tmp_path),
                "--seed",
                seed,
                "--data",
                str(tmp_path),
                "--jobs",
                "1",
            ]
        )
        return (tmp_path / "report.html").read_text(encoding="utf-8"), (
            tmp_path / "tank_levels.png"
        ).read_bytes()

    (text, figure), (_, other) = report("1"), report("2")
    assert "data:image/png" in text
    assert "Skipped: dataset2.mat is not in" in text
    assert figure != other
    assert "\n[2/2] robot. Skipped: dataset2.mat" in capsys.readouterr().out


def test_a_hosted_file_is_downloaded_checked_and_cached(tmp_path):
    (tmp_path / "file.mat").write_bytes(b"content")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/file.mat"
        hosted = _data.Hosted("folder", url, hashlib.sha256(b"content").hexdigest())
        tampered = hosted._replace(sha256="0" * 64)
        try:
            assert _data.locate(hosted, None, tmp_path / "cache").read_bytes() == b"content"
            with pytest.raises(_data.MissingDataError, match="intact"):
                _data.locate(tampered, None, tmp_path / "other")
            (tmp_path / "file.mat").rename(tmp_path / "gone")
            assert _data.locate(hosted, None, tmp_path / "cache").read_bytes() == b"content"
            with pytest.raises(_data.MissingDataError, match=f"Fetch {url}"):
                _data.locate(hosted, None, tmp_path / "empty")
        finally:
            server.shutdown()
    with pytest.raises(_data.MissingDataError, match="SHA-256 differs"):
        _data.locate(tampered, tmp_path / "cache")
