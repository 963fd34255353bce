"""From where the searches ended to a `Fit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._pytree import evolve
from jaxkf._status import Cause
from jaxkf.tuning._objectives import Likelihood, total_loss
from jaxkf.tuning._recipe import Recipe, Task
from jaxkf.tuning._result import Fit, FitStatus, History
from jaxkf.tuning._search import Progress
from jaxkf.tuning._space import Space
from jaxkf.tuning._uncertainty import assess


def conclude(recipe: Recipe, task: Task, states: Progress) -> Fit:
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


def _scores(recipe: Recipe, task: Task, values: list[jax.Array]) -> tuple[jax.Array, ...]:
    """The log-likelihood, its count of readings, and whether it hangs on their last digit.

    If it does, the noise has shrunk to rounding error, which alone stops it from vanishing.
    """
    objective = task.objective if isinstance(task.objective, Likelihood) else Likelihood()
    model, method = recipe.model_and_method(task.space.rebuild(values))
    y = jnp.asarray(task.data.y)
    odd = jnp.arange(y.size).reshape(y.shape) // y.shape[-1] % 2 == 1
    signs = jnp.where(odd, -1, 1).astype(y.dtype)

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
        names = space.names
        on_bound = converged & found.on_bound
        confounded = converged & found.confounded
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
