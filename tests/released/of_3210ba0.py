"""The objects that release 3210ba0 stored, and what is done with them."""

import jax
import numpy as np
import pandas as pd

import jaxkf as kf
from tests.released import interface
from tests.released.interface import U, Y, outcome

SAVED = ()  # It had no `kf.save`.


def objects():
    made = models() | settings()
    return made | results(made)


def models():
    F, prior = [[1, 1], [0, 0.8]], kf.Gaussian([0, 1], [[2, 0.5], [0.5, 1]])
    unit, growing = kf.Gaussian(0, 1), kf.PerStep(np.linspace(1, 2, 6))
    offsets = {"state_offset": [0.1, 0], "observation_offset": 0.2}
    return {
        "linear": kf.LinearModel(
            F, [[1, 0]], 0.3, 0.5, prior, B=[[0], [1]], D=0.1, G=[[0.5], [1]], **offsets
        ),
        "varying": kf.LinearModel(1, growing, kf.Diagonal([1]), growing, unit, cross_cov=0.2),
        "diffuse": kf.systems.constant_velocity(0.1, 0.5, prior=kf.Diffuse(2)),
        "partly diffuse": kf.LinearModel(
            F, [[1, 0]], kf.Diagonal([0.1, 0.2]), 1, kf.Diffuse(2, only=[0], rest=unit)
        ),
        "continuous": kf.systems.double_integrator(1.0, 0.5),
        "plant": kf.LinearModel(1.1, 1, 1, 1, unit, B=1),
        "nonlinear": kf.systems.growth(),
        "sinusoid": kf.systems.sinusoid(0.1, 1, prior=prior),
        "ode": kf.ODEModel(interface.decay, interface.first, 0.1, 1, unit, {"rate": 0.7}),
    }


def settings():
    return {
        "KF": kf.KF(),
        "EKF": kf.EKF(2, outliers=kf.StudentT(5.0)),
        "UKF": kf.UKF(0.9, outliers=kf.Gate(0.9999)),
        "other methods": [kf.CKF(), kf.GaussHermite(4), kf.ParallelKF(), kf.SteadyState()],
        "PredictionError": kf.PredictionError(2, burn_in=1),
        "other objectives": [
            kf.Likelihood(1),
            kf.NISConsistency(),
            kf.NEESConsistency(np.ones((6, 2))),
            kf.TruthError(np.ones((6, 2))),
        ],
        "constraints": [kf.Positive(2.0), kf.Bounded(1.0, 0, 3), kf.Covariance(np.eye(2))],
        "sequences": kf.Sequences([Y, Y[:4]]),
        "grid": kf.grid(q=[1.0, 2, 3], r=[[1, 2], [3, 4]]),
    }


def results(o):
    def build(p):
        return kf.systems.random_walk(p["q"], 0.1, prior=kf.Gaussian(p["start"], 0.2))

    key, start = jax.random.key(0), {"q": kf.Positive(1.0), "start": 0.0}
    dates = pd.to_datetime([f"2024-03-{day}" for day in range(11, 17)])
    run = kf.filter(o["linear"], pd.Series(Y, dates), U)
    diffuse_run = kf.filter(o["diffuse"], Y)
    controller = kf.lqg(o["plant"], 1, 1)
    return {
        "run": run,
        "state": run.state,
        "diffuse run": diffuse_run,
        "diffuse state": kf.filter(o["diffuse"], [0.3]).state,
        "initial state": kf.initial_state(o["partly diffuse"]),
        "nonlinear state": kf.filter(o["nonlinear"], Y).state,
        "ode state": kf.filter(kf.discretize(o["ode"], 0.5), Y).state,
        "smoothed": kf.smooth(o["linear"], Y, U),
        "forecast": kf.forecast(o["diffuse"], diffuse_run, steps=2),
        "simulation": kf.simulate(key, o["linear"], U),
        "steady state": kf.steady_state(o["plant"]),
        "Kalman–Bucy run": kf.kalman_bucy(
            kf.ContinuousModel(-1, 1, kf.Gaussian(0, 1), Q_density=1, R_density=1), U, dt=0.1
        ),
        "diagnostics": [kf.nis(run), kf.whiteness(run, lags=2), kf.observability(o["linear"])],
        "fit": kf.fit(build, start, Y),
        "profile": kf.profile(build, start, Y, name="q", values=[0.6, 0.9, 1.3, 2, 3]),
        "regulator": kf.dlqr(1.1, 1, 1, 1),
        "controller": controller,
        "closed loop": kf.simulate_closed_loop(key, o["plant"], controller, steps=4),
    }


def online(model, state):
    state, info = kf.update(model, state, 1.5)
    return info.log_likelihood, kf.predict(model, state)


def fitted(fit):
    return fit.interval(), fit.aic, fit.bic, fit.correlation, kf.log_likelihood(fit.model, Y)


# Each takes the dict of all the stored objects.
USES = {
    "linear model": lambda o: outcome(kf.filter(o["linear"], Y, U, method=o["KF"])),
    "time-varying model": lambda o: kf.log_likelihood(o["varying"], Y),
    "partly diffuse model": lambda o: kf.log_likelihood(o["partly diffuse"], Y),
    "continuous model": lambda o: kf.discretize(o["continuous"], 0.1),
    "nonlinear model": lambda o: outcome(kf.filter(o["nonlinear"], Y, method=o["UKF"])),
    "iterated EKF": lambda o: kf.log_likelihood(o["nonlinear"], Y, method=o["EKF"]),
    "state": lambda o: outcome(kf.filter(o["linear"], Y, U, start=o["state"])),
    "state after a diffuse phase": lambda o: outcome(
        kf.filter(o["diffuse"], Y, start=o["diffuse run"].state)
    ),
    "state in a diffuse phase": lambda o: outcome(
        kf.filter(o["diffuse"], Y, start=o["diffuse state"])
    ),
    "state in a diffuse phase, online": lambda o: online(o["diffuse"], o["diffuse state"]),
    "state before a diffuse phase": lambda o: kf.log_likelihood(
        o["partly diffuse"], Y, start=o["initial state"]
    ),
    "nonlinear state": lambda o: online(o["nonlinear"], o["nonlinear state"]),
    "state of an ODE": lambda o: outcome(
        kf.filter(kf.discretize(o["ode"], 0.5), Y, start=o["ode state"])
    ),
    "forecast from a run": lambda o: kf.forecast(o["diffuse"], o["diffuse run"], steps=2),
    "forecast": lambda o: (o["forecast"].interval(), o["forecast"].output_interval()),
    "diagnostics of a run": lambda o: (kf.nis(o["run"]), kf.nees(o["smoothed"], np.ones((6, 2)))),
    "dates of a run": lambda o: o["run"].to_frame().index.day.to_numpy(),
    "grid": lambda o: kf.sweep(lambda p: p["q"] * p["r"].sum(), o["grid"]),
    "objective": lambda o: kf.score(o["linear"], Y, U, objective=o["PredictionError"]),
    "sequences": lambda o: kf.score(o["fit"].model, o["sequences"]),
    "fit": lambda o: fitted(o["fit"]),
    "profile": lambda o: o["profile"].interval(0.3),
    "controller": lambda o: kf.closed_loop_matrix(o["plant"], o["controller"]),
}
