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
from jaxkf.fitting.objectives._objective import Likelihood, Objective, loss_and_sums
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._coordinates import sample_values
from jaxkf.fitting.population._loss import record_losses
from jaxkf.fitting.search._problem import Loss
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._kinds import AnyModel


class UserFunctions(NamedTuple):
    """The functions of a fit."""

    build: Callable[..., AnyModel]
    method: Any
    log_prior: Callable[[Any], Any] | None
    covariates: tuple[Any, ...] = ()  # What else `build` takes: at first, those of record 0.
    samples: bool = False  # The loss is a sampler's: a density over coordinates, with no checks.
    runs: float = 1  # About how often a loss will be evaluated.
    retries: bool = False  # Only a `HostProblem` will evaluate it.

    def model(self, params: Any) -> AnyModel:
        with explaining("build", params):
            model = self.build(params, *self.covariates)
        if isinstance(model, (jax.Array, float)) or model is None:
            raise ValueError(
                f"build must return a model, but returns {model!r:.60}. For a loss of your own, "
                "pass objective=."
            )
        return model

    def model_and_method(self, params: Any, covariates: Any = None) -> tuple[AnyModel, Any]:
        """Build both, for the record with these covariates if any are given."""
        own = self if covariates is None else self._replace(covariates=(covariates,))
        return own.model(params), self._method(params)

    def _method(self, params: Any) -> Any:
        tuned = callable(self.method) and not isinstance(self.method, type)
        return self.method(params) if tuned else self.method

    def for_all_records(self, params: Any) -> tuple[Any, Any]:
        """Build the model, or a function of a record's covariates, and the method."""
        if not self.covariates:
            return self.model_and_method(params)
        return (lambda row: self.model_and_method(params, row)[0]), self._method(params)

    def _at(self, space: ParameterSpace, z: jax.Array) -> tuple[Any, Any]:
        """Build both. What varies is that of a sample record, on which every coordinate acts."""
        params = space.rebuild(sample_values(space, z) if space.varying else space.decode(z))
        return self.for_all_records(params)

    def loss(self, space: ParameterSpace, objective: Any, data: Any, picks: Any = None) -> Loss:
        """Trace the loss, the same without the log-prior, and the objective's sums.

        With `picks`, they are estimated from the records that have those numbers. If parameters
        vary between records, a likelihood has their `RecordSearches` in place of its sums.
        """

        def parts(space: Any, z: Any, objective: Any, data: Any, lenient: Any, picks: Any) -> Any:
            sums: Any
            if space.varying and isinstance(objective, Likelihood):
                drawn = data if picks is None else data._take(picks)
                checks = jnp.logical_not(lenient) & (not self.samples)
                each, sums = record_losses(
                    self.model_and_method, space, z, objective, drawn, lenient, checks
                )
                loss = each.sum() * (len(data) / len(drawn))
            else:
                model, method = self._at(space, z)
                loss, sums = loss_and_sums(objective, model, method, data, picks, lenient)
            jacobian = space.log_jacobian(z) if self.samples else 0
            return loss - self._log_prior(space, space.decode(z)) - jacobian, loss, sums

        return self._over_coordinates(parts, space, objective, data, picks)

    def terms(self, space: ParameterSpace, objective: Objective, data: Any) -> Loss:
        """Trace the negative log-likelihood of each record at each step, or its marginal one."""

        def terms(space: Any, z: Any, objective: Any, data: Any, _: Any) -> jax.Array:
            if space.varying:
                whole = Likelihood(objective.burn_in)
                return record_losses(self.model_and_method, space, z, whole, data)[0][:, None]
            model, method = self._at(space, z)
            of_picks = partial(loss_and_sums, objective, model, method, data, lenient=True)
            if not isinstance(data, Sequences):
                return of_picks()[0][None]
            return jax.vmap(of_picks)(jnp.arange(len(data.y))[:, None])[0] / len(data.y)

        once = self._replace(runs=1)
        return once._over_coordinates(terms, space, StepTerms(objective.burn_in), data)

    def prior(self, space: ParameterSpace) -> Staged | None:
        """Trace the log-prior, as a function of the natural entries."""
        if self.log_prior is None:
            return None
        return stage(lambda x: self._log_prior(space, space.arrange(x)), _like(space))

    def _log_prior(self, space: ParameterSpace, values: list[Any]) -> Any:
        if self.log_prior is None:
            return 0
        try:
            return jnp.sum(self.log_prior(space.rebuild_shared(values)))
        except (TypeError, ValueError) as error:
            if space.per_record:
                error.add_note(
                    "log_prior gets None for a PerRecord. To restrain one, make it Pooled."
                )
            raise

    def _over_coordinates(
        self, fn: Callable[..., Any], space: ParameterSpace, objective: Any, data: Any, *more: Any
    ) -> Loss:
        """Trace fn(space, z, objective, data, lenient, *more), over their arrays."""
        others, tree = jax.tree.flatten((space, objective, evolve(data, y=None), more))
        shapes = _like(space), data.y, others, np.True_
        options = Options(rewrite=SOUND_DERIVATIVES)

        def traced(z: jax.Array, y: jax.Array, others: list[Any], lenient: jax.Array) -> Any:
            space, objective, data, more = tree.unflatten(others)
            with driving(self.runs, self.retries) as driver:
                result = fn(space, z, objective, evolve(data, y=y), lenient, *more)
            return jax.tree.map(lambda x: x.astype(z.dtype), result), driver.refusal()

        @cache
        def fallback() -> Staged:
            with on_factors():
                return stage(traced, *shapes, options=options)

        staged = stage(traced, *shapes, options=options)
        return Loss(staged, data.y, others, trace_fallback=fallback)


def _like(space: ParameterSpace) -> np.ndarray:
    return np.zeros(sum(space.sizes), space.dtype)
