"""A fit as a loss over coordinates, and the search that suits it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxkf._calling import explaining
from jaxkf._inputs import checked_count
from jaxkf._tracing import is_concrete
from jaxkf.models._data import Model
from jaxkf.tuning._landscape import Problem
from jaxkf.tuning._objectives import Likelihood, total_loss
from jaxkf.tuning._search import MAX_CURVED, Plain, Preconditioned
from jaxkf.tuning._sequences import Sequences
from jaxkf.tuning._space import Space


class Task(NamedTuple):
    """The arrays of a fit. New values for them need no new compilation."""

    space: Space
    objective: Any
    data: Any
    tolerance: Any
    key: jax.Array


class Recipe(NamedTuple):
    """The functions and settings of a fit."""

    build: Callable[[Any], Model]
    method: Any
    log_prior: Callable[[Any], Any] | None
    optimizer: Any
    batch_size: int | None
    max_steps: Any

    def checked(self, data: Any) -> "Recipe":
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

    def tolerance(self, given: Any, objective: Any) -> Any:
        if not is_concrete(given):
            return given
        if given is not None:
            if not given >= 0:
                raise ValueError(f"tolerance must be 0 or more, but is {given!r}.")
            return float(given)
        if self.optimizer is None:
            return 1e-6
        return (0.5 if self.batch_size else 1e-2) * (
            1 if isinstance(objective, Likelihood) else 1e-2
        )

    def model_and_method(self, params: Any) -> tuple[Model, Any]:
        tuned = callable(self.method) and not isinstance(self.method, type)
        with explaining("build", params):
            model = self.build(params)
        if isinstance(model, (jax.Array, float)) or model is None:
            raise ValueError(
                f"build must return a model, but returns {model!r:.60}. For a loss of your own, "
                "pass objective=."
            )
        return model, self.method(params) if tuned else self.method

    def loss(self, task: Task, z: jax.Array, picks: Any = None) -> jax.Array:
        low, high = task.space.limits()
        params = task.space.rebuild(
            task.space.decode(jnp.where(z < low, low, jnp.where(z > high, high, z)))
        )
        loss = total_loss(task.objective, *self.model_and_method(params), task.data, picks)
        loss = loss if self.log_prior is None else loss - jnp.sum(self.log_prior(params))
        return loss.astype(z.dtype)

    def problem(self, task: Task) -> Problem:
        low, high = task.space.limits()
        absolute = isinstance(task.objective, Likelihood)
        return Problem(
            functools.partial(self.loss, task),
            low,
            high,
            jnp.asarray(task.tolerance, low.dtype),
            absolute,
        )

    def search(self, task: Task) -> Any:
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
