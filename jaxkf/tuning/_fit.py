"""`fit` and `score`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxkf._calling import check_signature
from jaxkf._inputs import to_jax
from jaxkf._pytree import evolve
from jaxkf._staging import Staged, stage
from jaxkf._status import warn, warn_if_failed
from jaxkf._tracing import is_concrete, is_staging
from jaxkf.models._data import Model
from jaxkf.tuning._conclusion import conclude
from jaxkf.tuning._objectives import checked_objective, total_loss
from jaxkf.tuning._progress import progress_bar
from jaxkf.tuning._recipe import Recipe, Task
from jaxkf.tuning._result import Fit, History
from jaxkf.tuning._search import RUNNING, Progress
from jaxkf.tuning._space import Space
from jaxkf.tuning._starts import starting_points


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
    check_signature(
        "build",
        build,
        "params",
        hint="It takes all parameters as one pytree, and returns a model.",
        unwrap=False,
    )
    if isinstance(y, dict):
        raise ValueError("y is a dict. The order is fit(build, params, y, u).")
    space = Space.of(params, y, u)
    recipe = Recipe(build, method, log_prior, optimizer, batch_size, max_steps)
    first = space.rebuild([to_jax(leaf.value) for leaf in space.leaves])
    objective, data = checked_objective(objective, *recipe.model_and_method(first), y, u)
    recipe = recipe.checked(data)
    if is_concrete(data.y) and np.isnan(data.y).all():
        raise ValueError("y holds no reading: it is all NaN. There is nothing to fit to.")
    scatter, draws = jax.random.split(jax.random.key(0) if key is None else key)
    task = Task(space, objective, data, recipe.tolerance(tolerance, objective), draws)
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


def _run(recipe: Recipe, task: Task, points: jax.Array, progress: bool | None) -> Fit:
    """Advance all starts, round by round, until each has ended."""
    if is_staging():
        one_round = functools.partial(_advance, recipe, task)
        states = lax.while_loop(_unfinished, one_round, _start(recipe, task, points))
        return conclude(recipe, task, states)

    def compiled(function: Callable[..., Any], argument: Any) -> Callable[..., Any]:
        staged = stage(functools.partial(function, recipe), task, argument)
        return functools.partial(_call, staged)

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
    return compiled(conclude, states)(task, states)


@jax.jit
def _call(function: Staged, *args: Any) -> Any:
    return function(*args)


def _unfinished(states: Progress) -> jax.Array:
    return jnp.any(states.code == RUNNING)


def _each(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, but a batch of one runs unbatched, which is much faster."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))


def _start(recipe: Recipe, task: Task, points: jax.Array) -> Progress:
    return _each(lambda z: recipe.search(task).start(z, recipe.max_steps), points)


def _advance(recipe: Recipe, task: Task, states: Progress) -> Progress:
    def one(state: Progress) -> Progress:
        return optax.tree.where(
            state.code == RUNNING, recipe.search(task).advance(recipe.problem(task), state), state
        )

    return _each(one, states)
