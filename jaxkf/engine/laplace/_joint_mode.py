"""The most probable path, and Laplace's approximation about it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import matmul, ops
from jaxkf.base._status import Cause, Fault, Status, first_fault
from jaxkf.engine import _loop as loop
from jaxkf.engine._density import SHORTEST_STEP, negligible_fall
from jaxkf.engine._family import Arguments, Smoothed
from jaxkf.engine._noise import StateNoise
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.gaussian._recursion import Extended
from jaxkf.engine.gaussian._update import GaussianUpdate
from jaxkf.engine.laplace._path_cost import Newton, Path, PathCost, root_of
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Point
from jaxkf.linalg._plain import product, symmetrized
from jaxkf.models._values import Diffuse


class Mode(NamedTuple):
    mean: jax.Array
    log_likelihood: jax.Array
    status: Status
    first_spread: jax.Array  # A factor of the covariance of x[0].
    newton: Newton

    def covariances(self) -> tuple[jax.Array, jax.Array]:
        """Return the covariance of each state, and of the next with it."""

        def advance(cov: jax.Array, links: Any) -> tuple[jax.Array, Any]:
            A, B = links
            return symmetrized(product(A, cov, A.T) + matmul(B, B.T)), (cov, matmul(A, cov))

        first = matmul(self.first_spread, self.first_spread.T)
        return lax.scan(advance, first, (self.newton.closed_loop, self.newton.spread))[1]

    def deviations(self, key: jax.Array, count: int) -> jax.Array:
        """Draw deviations of shape (count, T, n) from the mean."""

        def advance(away: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            A, B, standard = row
            return matmul(A, away) + matmul(B, standard), away

        steps, _, q = self.newton.spread.shape
        keys = jax.random.split(key)
        first = jax.random.normal(keys[0], (self.first_spread.shape[1], count), self.mean.dtype)
        noises = jax.random.normal(keys[1], (steps, q, count), self.mean.dtype)
        rows = self.newton.closed_loop, self.newton.spread, noises
        return jnp.moveaxis(lax.scan(advance, matmul(self.first_spread, first), rows)[1], 2, 0)


def joint_mode(arguments: Arguments) -> Mode:
    """Find the mode. The search is not differentiated: two exact steps then give derivatives."""
    problem = _problem(arguments)
    path, cost, of_filter = _first_path(stop_gradient(problem))
    path = _newton_search(stop_gradient(problem), path, cost, arguments.recursion.newton_steps)

    def polish(path: Path, share: jax.Array) -> tuple[Path, Any]:
        newton = problem.newton(path, False)
        path, cost = problem.followed(path, newton, share)
        return path, (cost, newton.total("log_det"), newton)

    shares = np.array([1, 1, 0], cost.dtype)  # The last pass only measures, in the same code.
    path, (costs, log_dets, newtons) = lax.scan(jax.checkpoint(polish), path, shares)
    newton, value = jax.tree.map(lambda x: x[-1], newtons), -costs[-1] - log_dets[-1] / 2

    estimator, eps = problem.estimator, float(jnp.finfo(value.dtype).eps)
    found = (newton.total("fall") < negligible_fall(value) + 1e-8) & jnp.isfinite(value)
    # A path that runs off to infinity also stops gaining, but each step flattens its Hessian.
    found &= abs(log_dets[-1] - log_dets[-2]) < 0.1 + negligible_fall(log_dets[-2])
    lost = newton.steps.amplification.at[0].max(newton.first.amplification) * eps > eps**0.375
    failed = first_fault([*estimator.faults, *_faults(estimator)])
    doubted = first_fault([(Cause.NO_MODE, ~found), (Cause.LOST_DIGITS, lost & found)])
    doubted = ops.choose(found & (of_filter.code == Cause.LONG_STEP.value), of_filter, doubted)
    status = ops.choose(failed.ok, doubted, failed)
    sound = failed.ok & found & (status.ok | estimator.lenient)
    first_spread = matmul(problem.root, newton.first.root)
    return Mode(path.x, jnp.where(sound, value, -jnp.inf), status, first_spread, newton)


def smoothed_to_mode(arguments: Arguments, lags: bool) -> Smoothed:
    """Return the mode, with the covariances that its Hessian gives."""
    mode = joint_mode(arguments)
    cov, lag_cov = mode.covariances()
    return Smoothed(Point(mode.mean), cov, mode.log_likelihood, mode.status, lag_cov)


def paths_about_mode(key: jax.Array, arguments: Arguments, count: int) -> tuple[Any, Status]:
    """Draw paths from the Gaussian about the mode."""
    mode, chart = joint_mode(arguments), arguments.charts.states
    paths = chart.wrap(mode.mean[None] + mode.deviations(key, count))
    return chart.geometry.unpack(jnp.where(mode.status.ok, paths, jnp.nan)), mode.status


def _problem(arguments: Arguments) -> PathCost:
    model, charts, start = arguments.model, arguments.charts, arguments.start
    if not (charts.states.is_free and charts.readings.is_free) or model.cross_cov is not None:
        raise ValueError(
            "Laplace() cannot smooth a model with a manifold, bounds or a cross_cov. Use "
            "method=kf.EKF(), or kf.EKF(iterations=...) for Gaussian readings."
        )
    if isinstance(model.Q, StateNoise):
        raise ValueError(
            "Q is a function, with which Laplace() has no smoother and no likelihood. Use "
            "method=kf.EKF(), or additive=False with a constant Q, and scale w inside f."
        )
    estimator = GaussianFilter.of(arguments._replace(recursion=Extended()), may_unroll=False)
    root = root_of(covariance.factored(estimator.prior.cov))
    only = model.prior.only if isinstance(model.prior, Diffuse) and start is None else ()
    loading = np.eye(len(root), dtype=root.dtype)[:, list(only)]
    weights = jnp.repeat(jnp.array([1, 0], root.dtype), np.array([root.shape[1], len(only)]))
    return PathCost(estimator, jnp.concatenate([root, loading], 1), weights)


def _faults(estimator: GaussianFilter) -> list[Fault]:
    faults: list[Fault] = [(Cause.INFINITE_Y, jnp.isinf(estimator.rows.y).any(1))]
    if estimator.rows.u is not None:
        faults.append((Cause.BAD_U, ~jnp.isfinite(estimator.rows.u).all(1)))
    output = estimator.equations[1]
    if output.may_be_exact and output.state_noise is None:
        exact: Any = jax.vmap(lambda row: estimator.step(row).observation.exact)(estimator.rows)
        faults.append((Cause.NOISELESS, (exact & ~jnp.isnan(estimator.rows.y)).any(1)))
    return faults


def _newton_search(problem: PathCost, path: Path, cost: jax.Array, max_steps: int) -> Path:
    """Run Newton's method, with the safe step where the Hessian is not positive definite."""

    class Iterate(NamedTuple):
        path: Path
        cost: jax.Array
        safe: jax.Array
        steps: jax.Array
        is_open: jax.Array

    def improve(state: Iterate) -> Iterate:
        newton = problem.newton(state.path, state.safe)
        fall = newton.total("fall")

        def is_worse(trial: Any) -> jax.Array:
            share, _, cost = trial
            return ~(cost <= state.cost - 1e-4 * share * fall) & (share > SHORTEST_STEP)

        def halved(trial: Any) -> Any:
            return trial[0] / 2, *problem.followed(state.path, newton, trial[0] / 2)

        moves = fall > negligible_fall(jnp.where(jnp.isfinite(state.cost), state.cost, 0))
        start = jnp.where(moves, 2, 0).astype(fall.dtype), state.path, jnp.full_like(fall, jnp.nan)
        _, path, cost = lax.while_loop(is_worse, halved, start)
        better = cost < state.cost
        path, cost = ops.choose(better, (path, cost), (state.path, state.cost))
        is_open = better | (~state.safe & (moves | jnp.isnan(fall)))
        return Iterate(path, cost, ~better, state.steps + 1, is_open)

    start = Iterate(path, cost, jnp.asarray(True), jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda s: s.is_open & (s.steps < max_steps), improve, start).path


def _first_path(problem: PathCost) -> tuple[Path, jax.Array, Status]:
    """Return the free run, or for a nonlinear model a step from the filter's path, if better.

    Also returns its cost, and the status of that filter.
    """
    blank, still = problem.blank()
    path, cost = problem.followed(blank, still, 0)
    cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
    if problem.estimator.equations[0].function is None:
        return path, cost, first_fault([])
    run = loop.run(problem.estimator, _mean_of)
    filtered = blank._replace(x=run.history)
    other = problem.followed(filtered, problem.newton(filtered, True), 1)
    path, cost = ops.choose(other[1] < cost, other, (path, cost))
    return path, cost, run.status


def _mean_of(update: GaussianUpdate) -> jax.Array:
    return update.filtered.mean
