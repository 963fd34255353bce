"""A whole fit, a single online step, the steady-state filter, shared covariances, and scale."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkf as kf
from benchmarks.cases import CASES, Q_TRUE
from benchmarks.measure import cost, timed

Line = tuple[str, str, float, float, float, str]  # What, who, run (s), compile (s), MB, result.


def _line(
    what: str, who: str, call: Callable[[], Any], show: Callable[[Any], str] = lambda _: ""
) -> Line:
    result, first = timed(call)
    return what, who, *cost(call, first), show(result)


def whole_fit(libraries: list[str]) -> Iterator[Line]:
    """Both variances of a local level of 10,000 steps, from q = r = 1."""
    what, prior = "fit 2 variances, 10,000 steps", kf.Gaussian(0, 10)

    def build(p: Any) -> kf.LinearModel:
        return kf.systems.random_walk(p[0], p[1], prior=prior)

    def reached(p: Any) -> str:
        return f"log-likelihood {kf.log_likelihood(build(np.asarray(p)), y):.3f}"

    y = np.asarray(kf.simulate(jax.random.key(0), build([0.01, 4.0]), steps=10_000).y)
    yield _line(
        what, "jaxkf, with errors", lambda: kf.fit(build, kf.Positive([1, 1]), y).params, reached
    )
    if "statsmodels" in libraries:
        from statsmodels.api import tsa

        peer = tsa.UnobservedComponents(y, "llevel", loglikelihood_burn=0)
        peer.ssm.initialize_known(np.zeros(1), np.full((1, 1), 10.0))
        yield _line(
            what,
            "statsmodels",
            lambda: peer.fit([1, 1], disp=False, return_params=True)[::-1],
            reached,
        )
    if "dynamax" in libraries:
        from dynamax.linear_gaussian_ssm import LinearGaussianSSM

        model = LinearGaussianSSM(1, 1)
        one = jnp.eye(1)
        given = (
            "dynamics_weights",
            "dynamics_covariance",
            "emission_weights",
            "emission_covariance",
        )
        start, free = model.initialize(
            initial_mean=jnp.zeros(1), initial_covariance=10 * one, **dict.fromkeys(given, one)
        )
        for fixed in (*free.initial, *free.dynamics[:2], *free.emissions[:2]):
            fixed.trainable = False

        def by_adam(y: Any) -> Any:  # It cannot be put under jit, so each call compiles.
            found = model.fit_sgd(start, free, y, optimizer=optax.adam(0.3), num_epochs=100)[0]
            return found.dynamics.cov[0, 0], found.emissions.cov[0, 0]

        yield _line(what, "dynamax, 100 Adam steps", lambda: by_adam(y), reached)


def online_step(libraries: list[str]) -> Iterator[Line]:
    what, case = "1,000 online steps of the tracker", CASES["tracker"]
    model, y = case.build(Q_TRUE), case.record(1000)[0]
    step = jax.jit(lambda state, y: kf.predict(model, kf.update(model, state, y)[0]))

    start = kf.initial_state(model)

    def ours() -> Any:
        state = start
        for reading in y:
            state = jax.block_until_ready(step(state, reading))
        return state.mean

    yield _line(what, "jaxkf", ours, lambda mean: f"x[0] = {mean[0]:.6f}")
    if "filterpy" in libraries:
        from filterpy.kalman import KalmanFilter

        m = case.plain(float)

        def theirs() -> Any:
            peer = KalmanFilter(4, 2)
            peer.x, peer.F, peer.H, peer.Q = m["mean"], m["F"], m["H"], Q_TRUE * m["Q"]
            for reading in y:
                peer.update(reading)
                peer.predict()
            return peer.x

        yield _line(what, "filterpy", theirs, lambda mean: f"x[0] = {mean[0]:.6f}")


def _likelihood(name: str, q: Any, data: Any, method: Any = None) -> jax.Array:
    return kf.log_likelihood(CASES[name].build(q), *data, method=method)


def fixed_gain(_: list[str]) -> Iterator[Line]:
    run = jax.jit(_likelihood, static_argnums=0)
    for name in ("motor", "dense8"):
        data = jax.device_put(CASES[name].record(100_000))
        for method in (kf.KF(), kf.SteadyState()):
            yield _line(
                f"{name}, 100,000 steps",
                type(method).__name__,
                partial(run, name, Q_TRUE, data, method),
            )


def plain_vmap(_: list[str]) -> Iterator[Line]:
    ys = jnp.tile(CASES["dense8"].record(500)[0], (256, 1, 1))
    run = jax.jit(jax.vmap(lambda y: _likelihood("dense8", Q_TRUE, [y])))
    for who, data in (("no gaps", ys), ("gaps", ys.at[:, ::7, 0].set(np.nan))):
        yield _line("jax.vmap over 256 × 500 steps of dense8", who, partial(run, data))


def record_length(_: list[str]) -> Iterator[Line]:
    """For the compile times."""
    for name in ("motor", "dense8"):
        record = CASES[name].record(1_000_000)
        for steps in (100, 10_000, 1_000_000):
            data = jax.device_put([None if x is None else x[:steps] for x in record])
            slope = jax.jit(jax.grad(partial(_likelihood, name)))
            yield _line(f"{name}, gradient", f"{steps:,} steps", partial(slope, Q_TRUE, data))


def scale(_: list[str]) -> Iterator[Line]:
    member = partial(_likelihood, "motor", data=CASES["motor"].record(500))
    for count in (100_000, 1_000_000):
        yield _line(
            "motor, sweep of 500 steps",
            f"{count:,} members",
            partial(kf.sweep, member, jnp.logspace(-4, 0, count)),
        )
    slope = jax.jit(jax.grad(partial(_likelihood, "motor")))
    data = jax.device_put(CASES["motor"].record(10_000_000))
    yield _line("motor, gradient", "10,000,000 steps", partial(slope, Q_TRUE, data))


EXTRAS = (whole_fit, online_step, fixed_gain, plain_vmap, record_length, scale)
