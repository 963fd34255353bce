"""Objectives other than the likelihood. None of them gives standard errors."""

import functools
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import assign, compiled, evolve, private, pytree, static
from jaxkf.base._inputs import as_floats, checked_count, working_dtype
from jaxkf.base._tables import index_of
from jaxkf.base._types import Given, Named, Numbers
from jaxkf.data._labels import check_indexes
from jaxkf.data._record import Record, as_rows
from jaxkf.diagnostics._consistency import error_squares, innovation_squares
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import filter_of
from jaxkf.engine.gaussian._recursion import Linear, Recursion
from jaxkf.fitting.objectives._objective import FilterCall, Objective, unless_failed
from jaxkf.inference._filtering import FilterResult, run_filter
from jaxkf.inference.records._sequences import Sequences, padded_parts, require_lengths
from jaxkf.linalg._belief import Point
from jaxkf.models._checks import size_of
from jaxkf.models._geometry import Geometry
from jaxkf.models._switching import SwitchingModel
from jaxkf.models._trees import is_named_record
from jaxkf.models._values import with_arrays


class _MeanSquare(Objective):
    weights: Any
    _weighted: Any  # The name that each weight is for, if they were given by name.

    def __post_init__(self) -> None:
        if isinstance(self.weights, dict):
            assign(self, _weighted=tuple(self.weights), weights=list(self.weights.values()))
        if self.weights is not None:
            weights = np.atleast_1d(as_floats("weights", self.weights))
            if weights.ndim > 1 or not np.all(weights >= 0) or not weights.any():
                raise ValueError(
                    f"weights must be a vector of numbers ≥ 0, not all 0, but is {self.weights}."
                )
            assign(self, weights=tuple(weights.tolist()))

    def _squares(
        self, run: FilterResult, errors: jax.Array, scored: jax.Array, columns: Geometry
    ) -> jax.Array:
        weights = np.asarray(self.weights or [1] * errors.shape[1], errors.dtype)
        if self._weighted:
            given, weights = weights, np.zeros(columns.size, errors.dtype)
            for name, weight in zip(self._weighted, given, strict=True):
                weights[list(columns.indices("weights", name))] = weight
        if len(weights) != (width := errors.shape[1]):
            raise ValueError(
                f"weights must have {width} entries, one per column, but has {len(weights)}."
            )
        counted = scored[:, None] & ~jnp.isnan(errors) & (weights > 0)[None, :]
        total = (weights[None, :] * jnp.where(counted, errors, 0) ** 2).sum()
        return unless_failed(run.log_likelihood, total, counted.any(1).sum().astype(total.dtype))

    def _loss(self, sums: jax.Array) -> jax.Array:
        return sums[0] / sums[1]


class _WithTruth(Objective):
    x: Any

    def _for(self, y: Any, indexes: list[Any]) -> Any:
        Objective._for(self, y, indexes)
        if isinstance(y, Sequences):
            x, lengths = padded_parts("x", self.x, working_dtype(y))
            require_lengths("x", lengths, y.lengths)
            truths = self.x if isinstance(self.x, (list, tuple)) else []
        elif is_named_record(self.x):
            x, truths = with_arrays("x", self.x, y.dtype, 2), []
        else:
            x, truths = as_rows("x", self.x, y.dtype), [self.x]
        for index, truth in zip(indexes, truths, strict=False):
            check_indexes({"y": index, "the truth x": index_of(truth)})
        return evolve(self, x=x)


@pytree
class TruthError(_WithTruth, _MeanSquare):
    """The mean over steps of  Σᵢ weights[i] (x[k, i] − mean[k, i])²,  against a known truth.

    Args:
        x: The true states, (T, n) or some of the named ones, with NaN where not known. For
            `Sequences`, a list of them. A rotation's squared error is that of its angle.
        weights: (n,), or a dict of a number by name, to pick or scale the states. The default is 1
            for each.
        burn_in: How many steps are filtered but not scored.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> kf.score(model, [4, 6], objective=kf.TruthError([3, 7])).item()
        5.0
    """

    x: Given[Annotated[Numbers | Named, "T n"]]
    weights: Given[Annotated[Numbers | Named | None, "n"]] = static(None)
    burn_in: int = static(0)
    _weighted: Any = private()

    def _sums(self, call: FilterCall) -> jax.Array:
        run = run_filter(call.arguments(), fields=("mean",))
        return self._squares(run, run._errors(self.x), self._scored(call.data), run._geometry)


@pytree
class PredictionError(_MeanSquare):
    """The mean over steps of  Σᵢ weights[i] (y[k, i] − ŷ[k, i])²,  for ŷ made `horizon` earlier.

    ŷ[k] runs the filter's prediction from step k − horizon on through the model, without noise.

    Args:
        horizon: How many steps ahead to predict.
        weights: (m,), or by name, to pick or scale the outputs. The default is 1 for each.
        burn_in: The first step that is scored, if it is later than `horizon`.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> kf.score(model, [4, 6, 5], objective=kf.PredictionError(horizon=2)).item()
        9.0
    """

    horizon: int = static(1)
    weights: Given[Annotated[Numbers | Named | None, "m"]] = static(None)
    burn_in: int = static(0)
    _weighted: Any = private()

    def _for(self, y: Any, indexes: list[Any]) -> Any:
        steps = y.y.shape[1] if isinstance(y, Sequences) else len(y)
        if (horizon := checked_count("horizon", self.horizon)) >= steps:
            raise ValueError(
                f"horizon is {horizon}, but the record has only {steps} steps. Shorten it."
            )
        return Objective._for(self, y, indexes)

    def _sums(self, call: FilterCall) -> jax.Array:
        if isinstance(call.model, SwitchingModel):
            raise ValueError(
                "PredictionError runs one model without noise, which a SwitchingModel is not. Use "
                "kf.Likelihood(), and kf.backtest to score its forecasts."
            )
        arguments, horizon = call.arguments(), int(self.horizon)
        run = run_filter(arguments, fields=("mean", "predicted_mean"))
        y = jnp.asarray(arguments.data.y)[horizon:]
        errors = _errors_ahead(arguments, run, horizon=horizon)
        scored = self._scored(call.data)[horizon:]
        lost = (scored[:, None] & jnp.isnan(errors) & ~jnp.isnan(y)).any()
        squares = self._squares(run, errors, scored, arguments.charts.readings.geometry)
        return jnp.where(lost, jnp.inf, squares)


@functools.partial(compiled, static=("horizon",))
def _errors_ahead(arguments: Arguments, run: FilterResult, *, horizon: int) -> jax.Array:
    """Return y[k] less its prediction from step k − horizon, for k ≥ horizon."""
    model = evolve(arguments.model, cross_cov=None)  # No noise is drawn.
    y = jnp.asarray(arguments.data.y)
    recursion = Linear() if isinstance(arguments.recursion, Recursion) else arguments.recursion
    estimator = filter_of(arguments._replace(model=model, recursion=recursion), may_unroll=False)
    calm = jnp.zeros(size_of(model.Q, 0), y.dtype)
    predicted = estimator.geometries[0].pack("mean", run.predicted_mean, y.dtype, (len(y),))

    def advance(x: Point, k: jax.Array) -> tuple[Point, None]:
        step = estimator.step_at(k)
        return step.transition.output(x, step.u, k, calm), None

    def error(k: jax.Array) -> jax.Array:
        first, step = k + 1 - horizon, estimator.step_at(k)
        start = jax.tree.map(lambda rows: jnp.asarray(rows)[first], predicted)
        x = lax.scan(advance, start, first + jnp.arange(horizon - 1))[0]
        expected = step.observation.output(x, step.u, k, jnp.zeros_like(step.y))
        reading = Point(step.y, step.y_anchor)
        misfit = step.observation.chart.difference(reading, expected, step.observed)
        return jnp.where(step.observed, misfit, jnp.nan)

    return jax.vmap(error)(jnp.arange(horizon, len(y)))


class _ChiSquare(Objective):
    """A loss on the moments of a χ² variable: for d degrees of freedom, mean d and variance 2 d."""

    def _moments(
        self, run: FilterResult, values: jax.Array, dof: jax.Array, data: Record
    ) -> jax.Array:
        dtype = values.dtype
        values, dof = (jnp.where(self._scored(data), x, 0).astype(dtype) for x in (values, dof))
        spread = ((values - dof) ** 2).sum()
        return unless_failed(run.log_likelihood, values.sum(), spread, dof.sum())

    def _loss(self, sums: jax.Array) -> jax.Array:
        return jnp.log(sums[0] / sums[2]) ** 2 + jnp.log(sums[1] / (2 * sums[2])) ** 2


@pytree
class NISConsistency(_ChiSquare):
    """How far the NIS ε is from χ² with d degrees of freedom, in its mean and its spread.

        log²(Σ ε / Σ d) + log²(Σ (ε − d)² / Σ 2 d)

    Two moments fix at most two parameters, and the second is noisy. It suits a common scale on
    Q and R best.

    Args:
        burn_in: How many steps are filtered but not scored.

    Example:
        >>> model = kf.systems.random_walk(0.1, 1)
        >>> y = kf.simulate(jax.random.key(0), model, steps=5000).y
        >>> bool(kf.score(model, y, objective=kf.NISConsistency()) < 0.05)
        True
    """

    burn_in: int = static(0)

    def _sums(self, call: FilterCall) -> jax.Array:
        run = run_filter(call.arguments(), fields=("mean", "standardized_innovation"))
        return self._moments(run, *innovation_squares(run), call.data)


@pytree
class NEESConsistency(_WithTruth, _ChiSquare):
    """`NISConsistency` for the NEES, against a known truth.

    Args:
        x: The true states, (T, n), with NaN where not known. For `Sequences`, a list of them.
        burn_in: How many steps are filtered but not scored.

    Example:
        >>> model = kf.systems.random_walk(0.1, 1)
        >>> truth = kf.simulate(jax.random.key(0), model, steps=5000)
        >>> bool(kf.score(model, truth.y, objective=kf.NEESConsistency(truth.x)) < 0.05)
        True
    """

    x: Given[Annotated[Numbers | Named, "T n"]]
    burn_in: int = static(0)

    def _sums(self, call: FilterCall) -> jax.Array:
        run = run_filter(call.arguments())
        return self._moments(run, *error_squares(run, self.x), call.data)
