"""JAX sorts a dict. What is given by position beside one in another order is told."""

import dataclasses
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.inference._calls import checked_call

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y = np.array([[10.0, 0.1], [11, 0.2], [12, 0.3]])
NAMED_Y = {"range": Y[:, 0], "bearing": Y[:, 1]}
EYE, UNEQUAL = np.eye(2), np.diag([1, 0.01])


def still(x, *_):
    return x


def sighted(x, *_):
    return {"range": x[0], "bearing": x[1]}


def radar(**changes):
    entries = {"f": still, "h": sighted, "Q": EYE, "R": {"range": 1, "bearing": 0.01}}
    return kf.NonlinearModel(**entries | {"prior": kf.Gaussian([0, 0], EYE)} | changes)


def read(y=NAMED_Y, **changes):
    """What every verb does before it compiles."""
    return checked_call(radar(**changes), None, y, None, None)


def test_the_warning_gives_the_order_that_is_used():
    words = r"\['range', 'bearing'\], .* y, R will be read in the order \['bearing', 'range'\]"
    with pytest.warns(kf.LabelWarning, match=words):
        run = kf.filter(radar(R=UNEQUAL), Y)
    assert_allclose(run.innovation["bearing"][0], Y[0, 0])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: read(Y), "y"),
        (lambda: read(Y.tolist(), R=EYE), "y"),
        (lambda: read(pd.DataFrame(Y, columns=["r", "b"])), "y"),
        (lambda: read(Y, h=jax.jit(sighted)), "y"),
        (lambda: read(Y, h=lambda x, *_: {"radar": sighted(x)}, R=EYE), "y"),
        (lambda: read(Y, h=lambda x, *_: [sighted(x)], R=EYE), "y"),
        (lambda: read(R=UNEQUAL), "R"),
        (lambda: read(R=kf.Diagonal([1, 2])), "R"),
        (lambda: read(R=kf.PerStep([EYE, EYE, UNEQUAL])), "R"),
        (lambda: read(R=lambda x, *_: jnp.diag(1 + x**2)), "R"),
        (lambda: read(R=kf.StudentTNoise(3, [1, 2])), "R"),
        (lambda: read(cross_cov=[[0.01, 0], [0, 0]]), "cross_cov"),
        (lambda: read(observation_angles=1), "observation_angles"),
        (lambda: jax.eval_shape(lambda y: read(y) and None, Y), "y"),
        (lambda: jax.eval_shape(lambda r: read(R=kf.Diagonal(r)) and None, Y[0]), "R"),
        (lambda: jax.eval_shape(lambda: kf.score(radar(), Y)), "y"),
        (
            lambda: jax.eval_shape(
                lambda: kf.simulate(None, radar(R=UNEQUAL), steps=3, noise=False)
            ),
            "R",
        ),
        (
            lambda: checked_call(
                kf.with_delays(radar(), {"range": 1}, longest=1), None, Y, None, None
            ),
            "y",
        ),
    ],
)
def test_readings_by_position_are_told(call, name):
    with pytest.warns(kf.LabelWarning, match=f"result of h .* so {name} will be read"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        read,
        lambda: read(R=3 * EYE),
        lambda: read(R=[[2, 1], [1, 2]]),
        lambda: read(R=kf.Diagonal([2, 2]), observation_angles=[0, 1]),
        lambda: read(R=kf.StudentTNoise(3, kf.PerStep([1, 2, 3]))),
        lambda: read(R=lambda x, *_: kf.Diagonal(sighted(1 + x**2)), observation_angles="bearing"),
        lambda: read(pd.DataFrame(NAMED_Y)[["bearing", "range"]]),
        lambda: read(Y, h=lambda x, *_: {"bearing": x[1], "range": x[0]}, R=UNEQUAL),
        lambda: read(Y, h=lambda x, *_: OrderedDict(sighted(x)), R=UNEQUAL),
        lambda: checked_call(dataclasses.replace(radar(), params=1.0), None, NAMED_Y, None, None),
        lambda: jax.eval_shape(lambda r: read(R=r * EYE) and None, 1.0),
        lambda: jax.eval_shape(
            lambda m: checked_call(m, None, NAMED_Y, None, None) and None, radar()
        ),
    ],
)
def test_readings_whose_order_cannot_matter_are_not(call):
    call()


def test_noise_with_names_of_its_own_is_told_beside_g():
    with pytest.warns(kf.LabelWarning, match="Q has its parts .* so G will be read"):
        model = radar(Q={"wind": 1, "gust": 2}, G=EYE)
    dataclasses.replace(model, params=1.0)
    radar(Q={"wind": 1, "gust": 2}, G=np.ones((2, 2)))
