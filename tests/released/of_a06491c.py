"""The objects that release a06491c stored, and what is done with them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.spatial.transform import Rotation

import jaxkf as kf
from tests.released import interface
from tests.released.interface import Y

COUNTS = np.array([1.0, 0, np.nan, 3, 2, 4])
DATES = pd.date_range("2024-03-11", periods=7, freq="s", tz="Europe/Oslo")
STATES = "switching", "ensemble", "series", "diffuse", "turning", "timed", "correlated"
SAVED = *(f"{name} state" for name in STATES), "series fit", "fit"


def shrink(x, u, params, k):
    return 0.9 * x + 0.1


def turn(x, u, params, k):
    return {"attitude": x["attitude"] * Rotation.from_rotvec(jnp.array([0.0, 0.0, 0.1]))}


def tilt(x, u, params, k):
    return {"tilt": x["attitude"].apply(jnp.array([1.0, 0.0, 0.0]))[1]}


def waiting(y, signal):
    return -signal - y * jnp.exp(-signal)


def build(p):
    q, r = p["shares"]
    return kf.LinearModel(p["F"], 1, q, 9 if p["loud"] else r, kf.Gaussian(0, 1))


def objects():
    made = models() | settings()
    return made | results(made)


def models():
    unit, series = kf.Gaussian(0, 1), kf.series
    walks = [kf.LinearModel(1, 1, q, 1, unit) for q in (0.1, 2)]
    level = kf.Gaussian({"attitude": Rotation.identity()}, 0.01 * np.eye(3))
    plain = kf.NonlinearModel(shrink, interface.first, 0.1, 1, unit)
    return {
        "walk": walks[0],
        "switching": kf.SwitchingModel(walks, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5]),
        "series": series.level(0.1) + series.noise(1),
        "other series": [
            series.trend(0.1, 0.01) + series.seasonal(3, 0.1) + series.cycle(8, 0.5, 3),
            series.arima([0.5], [0.2], d=1, variance=1) + series.regression(interface.U, 3),
            series.var([[0.5, 0], [0.1, 0.5]], np.eye(2)),
        ],
        "counts": kf.LinearModel(0.8, 1, 0.2, kf.Poisson(), unit),
        "distributions": [
            kf.NegativeBinomial(2.0),
            kf.Binomial(10),
            kf.StudentTNoise(3, 1),
            kf.LogDensity(waiting),
        ],
        "turning": kf.NonlinearModel(turn, tilt, 0.01 * np.eye(3), 1, level),
        "timed": kf.ContinuousModel(A=-0.5, B=1, C=1, Q_density=1, R=1, prior=unit),
        "correlated": kf.LinearModel(0.9, 1, 1, 1, unit, cross_cov=0.2),
        "bounded": kf.NonlinearModel(
            shrink, interface.first, 0.1, 1, unit, state_bounds={0: (0, 2)}
        ),
        "delayed": kf.with_delays(plain, {0: 1}, longest=1),
    }


def settings():
    ring = kf.Localization(2, states=range(4), readings=[0, 2], period=4)
    return {
        "EnKF": kf.EnKF(4, 1.01, jax.random.key(1)),
        "other methods": [kf.EnKF(4, stochastic=True, localization=ring), kf.Laplace(50)],
        "constraints": [kf.Stationary([0.5]), kf.Invertible([-0.4]), kf.Stable([[0.9]])],
        "grid": kf.grid(q=[1.0, 2, 3], r=[4.0, 5]),
        "orientation": kf.systems.OrientationSettings(gyro_lag=0),
    }


def results(o):
    runs = {
        "switching": kf.filter(o["switching"], Y),
        "ensemble": kf.filter(o["walk"], Y, method=o["EnKF"]),
        "series": kf.filter(o["series"], pd.Series(Y, DATES[:6])),
        "timed": kf.filter(o["timed"], Y, interface.U, times=DATES[:6]),
        "counts": kf.filter(o["counts"], COUNTS),
    }
    start = {"F": kf.Stable([[0.5]]), "shares": kf.Probabilities([0.5, 0.5])}
    with warnings.catch_warnings(action="ignore", category=kf.StatusWarning):
        fit = kf.fit(build, start | {"loud": np.False_, "by": "me"}, Y / 4)
    correlated = o["correlated"]
    return {
        **{f"{name} run": run for name, run in runs.items()},
        **{f"{name} state": run.state for name, run in runs.items()},
        "diffuse state": kf.initial_state(o["series"]),
        "turning state": kf.initial_state(o["turning"]),
        "correlated state": kf.update(correlated, kf.initial_state(correlated), 1.0)[0],
        "switching forecast": kf.forecast(o["switching"], runs["switching"], steps=2),
        "ensemble forecast": kf.forecast(o["walk"], runs["ensemble"], steps=2, method=o["EnKF"]),
        "counts forecast": kf.forecast(o["counts"], runs["counts"], steps=2),
        "smoothed": kf.smooth(o["series"], Y, details=True),
        "backtest": kf.backtest(o["walk"], Y, horizon=2),
        "best": kf.sweep(lambda p: p["q"] * p["r"], o["grid"], best=2),
        "series fit": kf.series.fit(kf.series.arima([None]), Y),
        "fit": fit,
    }


def resumed(o, name, model=None, y=Y, **options):
    """The means from the pickled state, and from the saved one."""
    starts = o[f"{name} state"], o[f"saved {name} state"]
    return [kf.filter(o[model or name], y, start=x, fields=(), **options).mean for x in starts]


def predicted(o, name, **options):
    starts = o[f"{name} state"], o[f"saved {name} state"]
    return [kf.predict(o[name], x, **options) for x in starts]


def densities(o):
    return [x.log_density(jnp.ones(1), jnp.zeros(1)) for x in o["distributions"]]


# Each takes the dict of all the stored objects.
USES = {
    "switching state": lambda o: resumed(o, "switching"),
    "ensemble state": lambda o: resumed(o, "ensemble", "walk", method=o["EnKF"]),
    "series state": lambda o: resumed(o, "series"),
    "diffuse state": lambda o: resumed(o, "diffuse", "series"),
    "state with a rotation": lambda o: predicted(o, "turning"),
    "state with a clock": lambda o: predicted(o, "timed", times=DATES[6]),
    "state with correlated noise": lambda o: predicted(o, "correlated"),
    "counts": lambda o: kf.update(o["counts"], o["counts state"], 2.0)[0],
    "distributions": densities,
    "bounds": lambda o: kf.filter(o["bounded"], Y, fields=()).mean,
    "delays": lambda o: kf.log_likelihood(o["delayed"], Y),
    "forecast of modes": lambda o: np.isfinite(o["switching forecast"].output_interval()),
    "forecast of an ensemble": lambda o: o["ensemble forecast"].output_interval(),
    "forecast of counts": lambda o: o["counts forecast"].output_interval(),
    "dates of a run": lambda o: o["series run"].to_frame().index.second.to_numpy(),
    "components": lambda o: kf.series.decompose(o["series"], o["smoothed"]).mean,
    "grid": lambda o: kf.sweep(lambda p: p["q"] * p["r"], o["grid"]),
    "fits": lambda o: [o[x].interval() for x in ("series fit", "saved series fit")],
}
