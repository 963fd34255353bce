"""`fit` and `score`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxkf._inputs import checked_count, to_jax
from jaxkf._pytree import evolve
from jaxkf._reuse import compile_reusing
from jaxkf._status import Cause, warn, warn_if_failed
from jaxkf._tracing import is_concrete, is_staging
from jaxkf.models._data import Model
from jaxkf.tuning._landscape import Problem
from jaxkf.tuning._objectives import Likelihood, checked_objective, total_loss
from jaxkf.tuning._progress import progress_bar
from jaxkf.tuning._result import Fit, FitStatus, History
from jaxkf.tuning._search import MAX_CURVED, RUNNING, Plain, Preconditioned, Progress, select
from jaxkf.tuning._sequences import Sequences
from jaxkf.tuning._space import Space
from jaxkf.tuning._starts import starting_points
from jaxkf.tuning._uncertainty import assess


def fit(
    build: Callable[[Any], Model],
    params: Any,
    y: Any,
    u: Any = None,
    *,
    method: Any = None,
    objective: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    log_prior: Callable[[Any], Any] | None = None,
    starts: Any = 1,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn parameters by gradient descent:  minimise objective(build(p)) − log_prior(p).

    By default this is maximum likelihood by L-BFGS, with no learning rate to choose, and
    starting values may be orders of magnitude off. It works under `jit` and `vmap`.

    Args:
        build: Takes plain arrays in the structure of `params`, and returns a model.
        params: Any pytree of starting values. A leaf is a number or array (free), `Positive`,
            `Bounded` or `Covariance`.
        y: The readings, as for `filter`, or `Sequences`.
        u: The inputs, as for `filter`.
        method: As for `filter`, or a function of the parameters that returns a method.
        objective: `Likelihood()` by default, another objective, or (model, y, u) -> loss.
        optimizer: Any optax optimiser. It moves the unconstrained coordinates.
        log_prior: A function of the parameters, for a MAP estimate.
        starts: How many starts to run as one batch: `params`, and others scattered around it.
            Or the starts themselves, as a `grid` or stacked in the structure of `params`.
        batch_size: How many `Sequences` each step of `optimizer` draws.
        key: For scattered starts and minibatches. The default is a fixed one.
        max_steps: The most iterations: 500, or 2,000 with an `optimizer`.
        tolerance: The fit has converged when the loss can fall by no more than this: in nats
            for a likelihood, else as a fraction. It is 1e-6, or 1e-2 with an `optimizer`, or 0.5
            with minibatches. For other objectives the last two are 100 times smaller.
        progress: Show a bar. By default, only for a long fit on a terminal.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(p["level"], 0))
        >>> fit = kf.fit(build, {"level": 0.0, "r": kf.Positive(100.0)}, [1, 3, 1, 3])
        >>> print(f"{fit.params['level']:.3f} ± {fit.stderr['level']:.3f}, {fit.status.message}")
        2.000 ± 0.500, converged
    """
    if not callable(build):
        raise ValueError(
            "build must be a function from parameters to a model, but is a "
            f"{type(build).__name__}. Write def build(p): return kf.LinearModel(...)."
        )
    space = Space.of(params, y, u)
    recipe = _Recipe(build, method, log_prior, optimizer, batch_size, max_steps)
    first = space.rebuild([to_jax(leaf.value) for leaf in space.leaves])
    objective, data = checked_objective(objective, *recipe.model_and_method(first), y, u)
    recipe = recipe.checked(data)
    if is_concrete(data.y) and np.isnan(data.y).all():
        raise ValueError("y holds no reading: it is all NaN. There is nothing to fit to.")
    if tolerance is None:
        tolerance = 0.5 if batch_size else 1e-2
        tolerance *= 1 if isinstance(objective, Likelihood) else 1e-2
        tolerance = 1e-6 if optimizer is None else tolerance
    elif is_concrete(tolerance) and not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more, but is {tolerance!r}.")
    scatter, draws = jax.random.split(jax.random.key(0) if key is None else key)
    task = _Task(
        space, objective, data, float(tolerance) if is_concrete(tolerance) else tolerance, draws
    )
    result = _run(recipe, task, starting_points(space, starts, scatter), progress)
    warn_if_failed(result.status)
    params, stderr = space.rebuild(result.params), space.rebuild(result.stderr)
    history = result.history
    if is_concrete(result.iterations):
        history = jax.tree.map(
            lambda x: to_jax(np.asarray(x)[: int(result.iterations) + 1]), history
        )
    history = History(history.loss, history.params and space.rebuild(history.params))
    return evolve(result, params=params, stderr=stderr, model=build(params), history=history)


def score(
    model: Model, y: Any, u: Any = None, *, method: Any = None, objective: Any = None
) -> jax.Array:
    """The loss that `fit` would minimise, for one model: lower is better, and inf if it fails.

    To score the later part of a record as held-out data, pass the whole record, with the
    training part as the objective's `burn_in`. The arguments are those of `fit`.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> bool(kf.score(model, [4, 2]) == -kf.log_likelihood(model, [4, 2]))
        True
    """
    objective, data = checked_objective(objective, model, method, y, u)
    loss = total_loss(objective, model, method, data)
    if is_concrete(loss) and not np.isfinite(loss):
        warn("the loss is not finite. Call filter on this model, and read its status.")
    return loss


class _Task(NamedTuple):
    """The arrays of a fit. New values for them need no new compilation."""

    space: Space
    objective: Any
    data: Any
    tolerance: Any
    key: jax.Array


class _Recipe(NamedTuple):
    """The functions and settings of a fit."""

    build: Callable[[Any], Model]
    method: Any
    log_prior: Callable[[Any], Any] | None
    optimizer: Any
    batch_size: int | None
    max_steps: Any

    def checked(self, data: Any) -> "_Recipe":
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(
                "optimizer must be an optax optimiser, such as optax.adam(0.05), but is "
                f"{self.optimizer!r}."
            )
        for name in ("batch_size", "max_steps"):
            if getattr(self, name) is not None:
                checked_count(name, getattr(self, name))
        if self.batch_size and (self.optimizer is None or not isinstance(data, Sequences)):
            raise ValueError(
                "batch_size needs y=kf.Sequences(...) to draw from, and a stochastic optimizer "
                "such as optax.adam(0.05). Pass both, or leave it out."
            )
        return self._replace(max_steps=self.max_steps or (500 if self.optimizer is None else 2000))

    def model_and_method(self, params: Any) -> tuple[Model, Any]:
        tuned = callable(self.method) and not isinstance(self.method, type)
        return self.build(params), self.method(params) if tuned else self.method

    def loss(self, task: _Task, z: jax.Array, picks: Any = None) -> jax.Array:
        low, high = task.space.limits()
        params = task.space.rebuild(
            task.space.decode(jnp.where(z < low, low, jnp.where(z > high, high, z)))
        )
        loss = total_loss(task.objective, *self.model_and_method(params), task.data, picks)
        loss = loss if self.log_prior is None else loss - jnp.sum(self.log_prior(params))
        return loss.astype(z.dtype)

    def problem(self, task: _Task) -> Problem:
        low, high = task.space.limits()
        absolute = isinstance(task.objective, Likelihood)
        return Problem(
            functools.partial(self.loss, task),
            low,
            high,
            jnp.asarray(task.tolerance, low.dtype),
            absolute,
        )

    def search(self, task: _Task) -> Any:
        curved = sum(task.space.sizes) <= MAX_CURVED
        if self.optimizer is None:
            return Preconditioned() if curved else Plain(optax.lbfgs(), curved)
        if self.batch_size is None:
            return Plain(self.optimizer, curved)
        count = len(task.data.y)
        size = min(self.batch_size, count)

        def estimate(z: jax.Array, step: jax.Array) -> jax.Array:
            picks = jax.random.choice(
                jax.random.fold_in(task.key, step), count, (size,), replace=False
            )
            return self.loss(task, z, picks)

        return Plain(self.optimizer, curved, estimate)


def _run(recipe: _Recipe, task: _Task, points: jax.Array, progress: bool | None) -> Fit:
    """Advance all starts, round by round, until each has ended."""
    if is_staging():
        one_round = functools.partial(_advance, recipe, task)
        states = lax.while_loop(_unfinished, one_round, _start(recipe, task, points))
        return _conclude(recipe, task, states)

    def compiled(function: Callable[..., Any], argument: Any) -> Callable[..., Any]:
        return compile_reusing(
            functools.partial(function, recipe), function, recipe, task, argument
        )

    states = compiled(_start, points)(task, points)
    advance = compiled(_advance, states)
    with progress_bar("fit", " iterations", None, progress if is_concrete(task) else False) as bar:
        while is_concrete(states) and np.any(np.asarray(states.code) == RUNNING):
            states = advance(task, states)
            if is_concrete(states):
                bar.set_postfix(loss=f"{np.min(np.asarray(states.value)):.8g}", refresh=False)
                bar.update(int(np.max(np.asarray(states.steps))) - bar.n)
    if not is_concrete(states):  # Under vmap, the host cannot tell when all have ended.
        states = lax.while_loop(_unfinished, functools.partial(advance, task), states)
    return compiled(_conclude, states)(task, states)


def _unfinished(states: Progress) -> jax.Array:
    return jnp.any(states.code == RUNNING)


def _each(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, but a batch of one runs unbatched, which is much faster."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))


def _start(recipe: _Recipe, task: _Task, points: jax.Array) -> Progress:
    return _each(lambda z: recipe.search(task).start(z, recipe.max_steps), points)


def _advance(recipe: _Recipe, task: _Task, states: Progress) -> Progress:
    def one(state: Progress) -> Progress:
        return select(
            state.code == RUNNING, recipe.search(task).advance(recipe.problem(task), state), state
        )

    return _each(one, states)


def _conclude(recipe: _Recipe, task: _Task, states: Progress) -> Fit:
    """The result for the best start, with lists of values in place of the user's pytrees."""
    losses = jnp.where(jnp.isfinite(states.value), states.value, jnp.inf)
    state = jax.tree.map(lambda x: x[jnp.argmin(losses)], states)
    state = recipe.search(task).conclude(recipe.problem(task), state)
    space, values = task.space, task.space.decode(state.z)
    is_likelihood = isinstance(task.objective, Likelihood)
    log_likelihood, readings, at_roundoff = _scores(recipe, task, values)
    code = jnp.where(at_roundoff & is_likelihood, np.int32(Cause.DEGENERATE), state.code)
    status, errors, covariance = _judge(space, state._replace(code=code), is_likelihood)
    path = None if state.path is None else jax.vmap(space.decode)(state.path)
    return Fit(
        params=values,
        stderr=space.arrange(errors),
        model=None,
        log_likelihood=log_likelihood,
        loss=losses.min(),
        history=History(state.losses, path),
        status=status,
        iterations=state.steps,
        covariance=covariance,
        readings=readings,
        start_losses=losses,
        _space=space,
    )


def _scores(recipe: _Recipe, task: _Task, values: list[jax.Array]) -> tuple[jax.Array, ...]:
    """The log-likelihood, its count of readings, and whether it hangs on their last digit.

    If it does, the noise has shrunk to rounding error, which alone stops it from vanishing.
    """
    objective = task.objective if isinstance(task.objective, Likelihood) else Likelihood()
    model, method = recipe.model_and_method(task.space.rebuild(values))
    y = jnp.asarray(task.data.y)
    signs = jnp.where(jnp.arange(y.size).reshape(y.shape) // y.shape[-1] % 2 == 0, 1, -1).astype(
        y.dtype
    )

    def loss(nudge: jax.Array) -> jax.Array:
        nudged = y + y * signs * nudge
        data = evolve(task.data, y=nudged)
        return total_loss(objective, model, method, data)

    given, nudged = lax.map(loss, jnp.array([0, 4 * jnp.finfo(y.dtype).eps], y.dtype))
    readings = jnp.sum(~jnp.isnan(y[..., objective.burn_in :, :]))
    return -given, readings, jnp.abs(nudged - given) > 0.05 * readings


def _judge(
    space: Space, state: Progress, is_likelihood: bool
) -> tuple[FitStatus, jax.Array, jax.Array]:
    """The status, and the standard errors and covariance of the entries."""
    z, code = state.z, state.code
    errors = jnp.full_like(z, jnp.nan)
    names: tuple[str, ...] = ()
    on_bound, confounded = jnp.zeros(0, bool), jnp.zeros((0, 0), bool)
    covariance = jnp.zeros((0, 0), z.dtype)
    if state.local is not None and state.survey is not None:
        found = assess(space, z, state.local, state.survey)
        code = jnp.where((code == 0) & found.saddle, np.int32(Cause.STALLED), code)
        converged = code == 0
        names, on_bound, confounded = (
            space.names,
            converged & found.on_bound,
            converged & found.confounded,
        )
        flat = jnp.diagonal(confounded)
        code = jnp.where(flat.any(), np.int32(Cause.UNIDENTIFIED), code)
        sound = converged & is_likelihood & ~flat & ~on_bound
        covariance = jnp.where(sound[:, None] & sound[None, :], found.covariance, jnp.nan)
        errors = jnp.where(flat & is_likelihood, jnp.inf, jnp.sqrt(jnp.diagonal(covariance)))
    return (
        FitStatus(code, jnp.where(code == 0, -1, state.steps), on_bound, confounded, names),
        errors,
        covariance,
    )
