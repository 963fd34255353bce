"""The settings of `kf.systems.orientation`, learned by gradient, and cross-validated.

`fit` minimises BROAD's own score, the mean over trials of the RMS angle to an optical truth, at a
fortieth of the sensor's rate. A weak prior holds each setting near a round first guess. The fit to
all 12 trials gives the library's defaults. Three more fits each leave out every third trial, which
is then scored at the full rate. Each fit takes 30 steps of Adam, and warns that it stops there.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.spatial.transform import Rotation

import jaxkf as kf
from experiments import _broad
from experiments._broad import DT, Trial
from experiments._page import Page
from experiments.attitude import causal, vqf_scores

Settings = kf.systems.OrientationSettings

EVERY, FOLDS, STEPS = 40, 3, 30
GUESS = Settings(
    gyro_noise=3e-4,
    spin_noise=4e-4,
    bias_walk=2e-5,
    moving_bias_walk=2e-4,
    gain_spread=2e-3,
    gyro_lag=0.002,
    accel_noise=0.02,
    speed=0.15,
    resting_speed=0.05,
    mag_lag=0.012,
    heading_noise=0.03,
    disturbed_noise=0.6,
    dip_weight=3.0,
    memory_weight=1.0,
    drift=0.02,
    drift_time=40.0,
    disturbance=0.6,
    disturbance_time=20.0,
)


def record(trial: Trial) -> tuple[Any, np.ndarray]:
    """y and u. The objective sees no more, so u also holds the truth and the first attitude."""
    model, y, u = kf.systems.orientation(*trial.samples, DT, every=EVERY)
    first = np.tile(model.prior.mean["attitude"].quat, (len(u), 1))
    return y, np.column_stack([u, np.nan_to_num(trial.truth[::EVERY]), first])


def rms_degrees(model: kf.NonlinearModel, y: Any, u: jax.Array) -> jax.Array:
    truth, first = u[:, -8:-4], Rotation(u[0, -4:])
    scored = truth.any(1, keepdims=True)
    prior = kf.Gaussian(model.prior.mean | {"attitude": first}, model.prior.cov)
    run = kf.filter(dataclasses.replace(model, prior=prior), y, u[:, :-8], fields=[])
    errors = run.error({"attitude": Rotation(jnp.where(scored, truth, jnp.nan))})["attitude"]
    return jnp.degrees(jnp.sqrt((jnp.where(scored, errors, 0) ** 2).sum() / scored.sum()))


def tuned(trials: list[Trial]) -> Settings:
    def settings(logs: jax.Array) -> Settings:
        return Settings(*(np.array(GUESS) * jnp.exp(logs)))

    def build(logs: jax.Array) -> kf.NonlinearModel:
        gyro, accel, mag = (x[:1] for x in trials[0].samples)
        return kf.systems.orientation(gyro, accel, mag, DT, settings=settings(logs), every=EVERY)[0]

    data = kf.Sequences(*zip(*map(record, trials), strict=True))
    fit = kf.fit(
        build,
        np.zeros(len(GUESS)),
        data,
        objective=rms_degrees,
        log_prior=lambda logs: -0.1 * (logs**2).sum(),
        optimizer=optax.adam(optax.cosine_decay_schedule(0.2, STEPS, alpha=0.2)),
        max_steps=STEPS,
        tolerance=1e-9,
    )
    return Settings(*(float(f"{x:.3g}") for x in settings(fit.params)))


def run(page: Page) -> None:
    trials = _broad.load(page.data)
    rows = zip(GUESS._fields, GUESS, tuned(trials), Settings(), strict=True)
    page.table("Settings", ["", "first guess", "fitted", "the library's"], rows)
    held_out = np.zeros(len(trials))
    for fold in range(FOLDS):
        settings = tuned([x for i, x in enumerate(trials) if i % FOLDS != fold])
        held_out[fold::FOLDS] = [x.score(causal(x, settings)) for x in trials[fold::FOLDS]]
    scores = np.column_stack([held_out, [(vqf_scores(x)[0], *x.published) for x in trials]])
    names, scores = [*(x.name for x in trials), "mean"], np.vstack([scores, scores.mean(0)])
    table = ((name, *row) for name, row in zip(names, scores.round(2), strict=True))
    page.table("RMS error (°)", ["trial", "held out", "VQF", "Madgwick", "Mahony"], table)
