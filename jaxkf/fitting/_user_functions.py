"""Trace the user's functions into programs over coordinates, afresh on every call.

Nothing else sees those functions. So a fit cannot be stale, and equal programs share their
compilation whatever numbers they hold.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import (
    SOUND_DERIVATIVES,
    Options,
    Staged,
    driving,
    evolve,
    explaining,
    on_factors,
    stage,
)
from jaxkf.fitting._sandwich import StepTerms
from jaxkf.fitting.objectives._objective import Objective, loss_and_sums
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.search._problem import Loss
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._kinds import AnyModel


class UserFunctions(NamedTuple):
    """The functions of a fit."""

    build: Callable[[Any], AnyModel]
    method: Any
    log_prior: Callable[[Any], Any] | None
    runs: float = 1  # About how often a loss will be evaluated.
    retries: bool = False  # Only a `HostProblem` will evaluate it.

    def model(self, params: Any) -> AnyModel:
        with explaining("build", params):
            model = self.build(params)
        if isinstance(model, (jax.Array, float)) or model is None:
            raise ValueError(
                f"build must return a model, but returns {model!r:.60}. For a loss of your own, "
                "pass objective=."
            )
        return model

    def model_and_method(self, params: Any) -> tuple[AnyModel, Any]:
        tuned = callable(self.method) and not isinstance(self.method, type)
        return self.model(params), self.method(params) if tuned else self.method

    def loss(self, space: ParameterSpace, objective: Any, data: Any, picks: Any = None) -> Loss:
        """Trace the loss, the same without the log-prior, and the objective's sums.

        With `picks`, they are estimated from the records that have those numbers.
        """

        def parts(params: Any, objective: Any, data: Any, lenient: Any, picks: Any) -> Any:
            model, method = self.model_and_method(params)
            loss, sums = loss_and_sums(objective, model, method, data, picks, lenient)
            prior = 0 if self.log_prior is None else jnp.sum(self.log_prior(params))
            return loss - prior, loss, sums

        return self._over_coordinates(parts, space, objective, data, picks)

    def terms(self, space: ParameterSpace, objective: Objective, data: Any) -> Loss:
        """Trace the negative log-likelihood of each record at each step."""

        def terms(params: Any, objective: Any, data: Any, _: Any) -> jax.Array:
            model, method = self.model_and_method(params)
            of_picks = partial(loss_and_sums, objective, model, method, data, lenient=True)
            if not isinstance(data, Sequences):
                return of_picks()[0][None]
            return jax.vmap(of_picks)(jnp.arange(len(data.y))[:, None])[0] / len(data.y)

        once = self._replace(runs=1)
        return once._over_coordinates(terms, space, StepTerms(objective.burn_in), data)

    def prior(self, space: ParameterSpace) -> Staged | None:
        """Trace the log-prior, as a function of the natural entries."""
        if (log_prior := self.log_prior) is None:
            return None
        return stage(lambda x: jnp.sum(log_prior(space.rebuild(space.arrange(x)))), _like(space))

    def _over_coordinates(
        self, fn: Callable[..., Any], space: ParameterSpace, objective: Any, data: Any, *more: Any
    ) -> Loss:
        """Trace fn(params, objective, data, lenient, *more), over their arrays."""
        others, tree = jax.tree.flatten((space, objective, evolve(data, y=None), more))
        shapes = _like(space), data.y, others, np.True_
        options = Options(rewrite=SOUND_DERIVATIVES)

        def traced(z: jax.Array, y: jax.Array, others: list[Any], lenient: jax.Array) -> Any:
            space, objective, data, more = tree.unflatten(others)
            params = space.rebuild(space.decode(z))
            with driving(self.runs, self.retries, searches=True) as driver:
                result = fn(params, objective, evolve(data, y=y), lenient, *more)
            return jax.tree.map(lambda x: x.astype(z.dtype), result), driver.refusal()

        @cache
        def fallback() -> Staged:
            with on_factors():
                return stage(traced, *shapes, options=options)

        staged = stage(traced, *shapes, options=options)
        return Loss(staged, data.y, others, trace_fallback=fallback)


def _like(space: ParameterSpace) -> np.ndarray:
    return np.zeros(sum(space.sizes), space.dtype)
