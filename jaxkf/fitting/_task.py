"""From the arguments of `fit` to a search with no Python function left in it."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxkf.backend import (
    chosen_form,
    evolve,
    is_concrete,
    is_transforming,
    on_factors,
    pytree,
    to_jax,
    where_it_lies,
)
from jaxkf.engine.gaussian._vague_prior import needs_factors
from jaxkf.fitting import _misuse as misuse
from jaxkf.fitting._conclusion import Conclusion
from jaxkf.fitting._sandwich import Sandwich
from jaxkf.fitting._settings import Settings
from jaxkf.fitting._solve import Solver
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.objectives._innovations import CheckedLikelihood
from jaxkf.fitting.objectives._objective import (
    Likelihood,
    Objective,
    checked_objective,
    in_any_mode,
)
from jaxkf.fitting.objectives._sketch import Sketch, may_absorb
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.params._starts import keys_from
from jaxkf.fitting.search._optimizer import Minibatches, Optimizer
from jaxkf.fitting.search._problem import MAX_CURVED, Problem
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._kinds import AnyModel, may_jump_at_readings


class FitInputs(NamedTuple):
    """What a fit is about, once it is checked."""

    functions: UserFunctions
    space: ParameterSpace
    objective: Objective
    data: Any  # A `Record`, or `Sequences`.
    model: AnyModel  # At the start, as is the method. With covariates, it is that of record 0,
    models: Any  # and this a function of them.
    method: Any

    @classmethod
    def of(
        cls, functions: UserFunctions, params: Any, y: Any, u: Any, objective: Any, times: Any
    ) -> "FitInputs":
        covariates = y.covariates if isinstance(y, Sequences) else None
        remedy = "y=kf.Sequences(..., covariates=...)"
        misuse.check_build(functions.build, covariates is not None, remedy)
        if isinstance(y, dict) and not all(hasattr(x, "__len__") for x in y.values()):
            raise ValueError("y is a dict. The order is fit(build, params, y, u).")
        space = ParameterSpace.of(params, y, u)
        misuse.check_population(space, y, objective)
        if covariates is not None:
            functions = functions._replace(covariates=(to_jax(rows_at(covariates, 0)),))
        first = space.rebuild([to_jax(leaf.value) for leaf in space.leaves])
        models, method = functions.for_all_records(first)
        objective, data = checked_objective(objective, models, method, y, u, times)
        if is_concrete(data.y) and where_it_lies(lambda y: (y != y).all(), data.y):
            raise ValueError("y holds no reading: it is all NaN. There is nothing to fit to.")
        model = models if covariates is None else functions.model(first)
        return cls(functions, space, objective, data, model, models, method)


@pytree
class Task:
    """A fit as a pytree of programs."""

    problem: Problem
    solver: Solver
    conclusion: Conclusion

    @classmethod
    def of(
        cls, inputs: FitInputs, settings: Settings, key: jax.Array | None, runs: float
    ) -> "Task":
        """Trace the loss for about that many `runs`, and all else that a search needs."""
        # The trace of the loss will hide the numbers that show this.
        is_auto = chosen_form.value == "auto"
        is_too_vague = is_auto and in_any_mode(needs_factors, inputs.model, inputs.data)
        with on_factors() if is_too_vague else contextlib.nullcontext():
            return _traced(
                inputs._replace(functions=inputs.functions._replace(runs=runs)), settings, key
            )


def _traced(inputs: FitInputs, settings: Settings, key: jax.Array | None) -> Task:
    functions, space, objective, data, model, *_ = inputs
    absolute, size = isinstance(objective, Likelihood), sum(space.sizes)
    optimizer, batches, sandwich = settings.optimizer, None, None
    if optimizer is None and size > MAX_CURVED:
        optimizer = optax.lbfgs()
    optimizer = optimizer if size else None
    # An optimizer evaluates the loss inside a loop of its own.
    searched = functions._replace(retries=not is_transforming() and optimizer is None)
    is_checked = type(objective) is Likelihood and not functions.samples
    checked = CheckedLikelihood(objective.burn_in) if is_checked else objective
    loss, sketch = searched.loss(space, checked, data), None

    def model_at(z: jax.Array) -> AnyModel:
        return functions.model(space.rebuild(space.decode(z)))

    if size <= MAX_CURVED and may_absorb(model, data, model_at, np.zeros(size, space.dtype)):
        with on_factors():
            sketch = functions.loss(space, Sketch(size), data)
    held = np.zeros(size, bool)
    problem = Problem(loss, space.chart(), held, settings.tolerance, sketch, absolute=absolute)
    problem = evolve(problem, profiled=bool(space.per_record) and size <= MAX_CURVED)
    if settings.batch_size:
        picks = np.arange(min(settings.batch_size, len(data.y)), dtype=np.int32)
        sampled = functions.loss(space, objective, data, picks)
        batches = Minibatches(sampled, keys_from(key)[1], len(data.y))
    if settings.stderr == "sandwich":
        terms = functions.terms(space, objective, data)
        sandwich = Sandwich(terms, functions.prior(space), settings.lags, objective.burn_in)
    if optimizer is not None:
        optimizer = Optimizer.of(optimizer, space.nested, space.flat, problem, batches)
    diagnoses = bool(settings.diagnose) and settings.has_exact_gradient and size <= MAX_CURVED
    likelihood = None if absolute else functions._replace(runs=1).loss(space, Likelihood(), data)
    scoring = objective.burn_in if absolute else 0, may_jump_at_readings(model)
    solver = Solver(optimizer, settings.max_probes, settings.max_steps, diagnoses)
    return Task(problem, solver, Conclusion(space.bare(), likelihood, sandwich, *scoring))
