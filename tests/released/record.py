"""Write the files beside this one. It was run once, on the release, with JAX 0.10.2:

mkdir release && git archive 3210ba0 jaxkf | tar x -C release
PYTHONPATH=release:. python -P -m tests.released.record
"""

import json
import pickle

import jax
import numpy as np
import pandas as pd

import jaxkf as kf
from tests.released import interface
from tests.released.interface import U, Y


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


def main():
    jax.config.update("jax_enable_x64", True)
    objects = models() | settings()
    objects |= results(objects)
    stored = {name: pickle.dumps(value) for name, value in objects.items()}
    objects = {name: pickle.loads(data) for name, data in stored.items()}

    def listed(value):
        return {path: x.tolist() for path, x in interface.numbers(value).items()}

    contents = {name: listed(value) for name, value in objects.items()}
    outcomes = {name: listed(use(objects)) for name, use in interface.USES.items()}
    interface.OBJECTS.write_bytes(pickle.dumps((stored, contents, outcomes)))
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface.signatures().items()]
    interface.SIGNATURES.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
