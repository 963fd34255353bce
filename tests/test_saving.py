"""Fits and states in files."""

import json
import os
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from tests import tumbling

Y = np.sin(np.arange(30.0) ** 2) + np.sin(np.arange(30) / 3)
STORED = Path(__file__).parent / "released"


class Params(NamedTuple):
    ar: object
    noises: dict


START = Params(kf.Stationary([0.1]), {"q": kf.Positive(1), "r": kf.Bounded(0.5, 0, 9), "by": "me"})


def build(p):
    return kf.series.arima(p.ar, variance=p.noises["q"]) + kf.series.noise(p.noises["r"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def test_a_fit_comes_back_whole(path):
    fit = kf.fit(build, START, Y)
    kf.save(path, fit)
    again = kf.load(path, build=build, like=START)
    assert jax.tree.structure(again) == jax.tree.structure(fit)
    jax.tree.map(assert_array_equal, again, fit)
    plain = kf.load(path)
    assert str(plain) == str(fit) and plain.model is None
    assert plain.history.params["noises"]["q"][-1] == fit.params.noises["q"]
    with pytest.raises(ValueError, match="like has the parts"):
        kf.load(path, like={"ar": 0})


def test_files_of_version_1_still_open():
    fit, state = (kf.load(STORED / f"{name}_1.npz") for name in ("fit", "state"))
    assert fit.status.ok and fit.names == ("noise.variance",)
    assert_allclose(fit.params["noise"]["variance"], 4 / 3, rtol=1e-6)
    assert_allclose([state.mean["level"], *state.cov[0], state.step], [2, 1 / 3, 4], rtol=1e-6)


@pytest.mark.parametrize("seen", [2, 10])
@pytest.mark.thorough
def test_a_diffuse_state_resumes_whether_or_not_it_is_known_yet(path, seen):
    model = kf.series.trend(0.1, 0.01) + kf.series.seasonal(3, 0.1) + kf.series.noise(1)
    state = kf.filter(model, Y[:seen]).state
    kf.save(path, state)
    found, expected = (kf.filter(model, Y[10:], start=x) for x in (kf.load(path), state))
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-11)
    assert_allclose(found.mean["level"][3:], expected.mean["level"][3:], atol=1e-11)
    assert_allclose(found.cov[3:], expected.cov[3:], atol=1e-11)


def test_a_state_keeps_its_time_and_its_input(path):
    model = kf.ContinuousModel(A=-1e-5, B=1, C=1, Q_density=1, R=1, prior=kf.Gaussian(0, 1))
    times = pd.date_range("2024", periods=2, tz="Europe/Oslo")
    state = kf.filter(model, Y[:1], [2], times=times[:1]).state
    kf.save(path, state)
    found, expected = (kf.predict(model, x, times=times[1]) for x in (kf.load(path), state))
    assert found.time == expected.time and found.mean == expected.mean and found.cov == expected.cov


def test_a_state_keeps_its_rotation(path):
    state = kf.initial_state(tumbling.model())
    kf.save(path, state)
    again = kf.load(path)
    assert jax.tree.structure(again) == jax.tree.structure(state)
    jax.tree.map(assert_array_equal, (again.mean, again.cov), (state.mean, state.cov))


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    kf.save(path, kf.FilterState.from_moments(1, 1))
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        kf.save(path, kf.FilterState.from_moments(2, 1))
    assert kf.load(path).mean == 1 and list(path.parent.iterdir()) == [path]


def test_no_damage_goes_unseen(path):
    kf.save(path, kf.FilterState.from_moments([1, 2], np.eye(2)))
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            kf.load(path)
    for index in range(4, len(whole), 7):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 255]) + whole[index + 1 :])
        try:
            state = kf.load(path)
        except ValueError as error:
            message = str(error)
        else:
            message = "damaged where nothing is read"
            assert_array_equal(state.mean, [1, 2])
        assert "damaged" in message or "not written by" in message


def test_a_foreign_or_newer_file_is_told(tmp_path):
    np.savez(tmp_path / "arrays", x=Y)
    np.savez(tmp_path / "newer", header=json.dumps({"format": "jaxkf", "version": 2}))
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(Y))
    for name, message in {
        "arrays": "not written by",
        "pickle": "not written by",
        "newer": "Upgrade",
    }.items():
        with pytest.raises(ValueError, match=message):
            kf.load(tmp_path / f"{name}.npz")
