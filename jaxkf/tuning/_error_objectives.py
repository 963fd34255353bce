"""Objectives other than the likelihood. None of them gives standard errors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._inputs import as_floats, checked_count, working_dtype
from jaxkf._pytree import assign, evolve, pytree, static
from jaxkf._tables import index_of
from jaxkf._tracing import compiled
from jaxkf.diagnostics._consistency import error_squares, innovation_squares
from jaxkf.inference._filtering import FilterResult, run_filter
from jaxkf.inference._job import Job, prepare
from jaxkf.inference._system import Converter, build_system, wrap
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model, Record, as_rows
from jaxkf.models._labels import check_indexes
from jaxkf.tuning._objectives import Objective, unless_failed
from jaxkf.tuning._sequences import Sequences, padded, require_lengths


class _MeanSquare(Objective):
    weights: Any

    def __post_init__(self) -> None:
        if self.weights is not None:
            weights = np.atleast_1d(as_floats("weights", self.weights))
            if weights.ndim > 1 or not np.all(weights >= 0) or not weights.any():
                raise ValueError(
                    f"weights must be a vector of numbers ≥ 0, not all 0, but is {self.weights}."
                )
            assign(self, weights=tuple(weights.tolist()))

    def _squares(self, run: FilterResult, errors: jax.Array, scored: jax.Array) -> jax.Array:
        weights = np.asarray(self.weights or [1] * errors.shape[1], errors.dtype)
        if len(weights) != errors.shape[1]:
            raise ValueError(
                f"weights must have {errors.shape[1]} entries, one per column, but has "
                f"{len(weights)}."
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
            x, lengths = padded("x", self.x, working_dtype(y), "constant")
            require_lengths("x", lengths, y.lengths)
            truths = self.x if isinstance(self.x, (list, tuple)) else []
        else:
            x, truths = as_rows("x", self.x, y.dtype), [self.x]
        for index, truth in zip(indexes, truths, strict=False):
            check_indexes({"y": index, "the truth x": index_of(truth)})
        return evolve(self, x=x)


@pytree
class TruthError(_WithTruth, _MeanSquare):
    """The mean over steps of  Σᵢ weights[i] (x[k, i] − mean[k, i])²,  against a known truth.

    Args:
        x: The true states, (T, n), with NaN where not known. For `Sequences`, a list of them.
        weights: (n,), to pick or scale the states. The default is 1 for each.
        burn_in: How many steps are filtered but not scored.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> kf.score(model, [4, 6], objective=kf.TruthError([3, 7])).item()
        5.0
    """

    x: Any
    weights: Any = static(None)
    burn_in: int = static(0)

    def _sums(self, model: Model, method: Any, data: Record) -> jax.Array:
        run = run_filter(prepare(model, method, data))
        return self._squares(run, run.error(self.x), self._scored(data))


@pytree
class PredictionError(_MeanSquare):
    """The mean over steps of  Σᵢ weights[i] (y[k, i] − ŷ[k, i])²,  for ŷ made `horizon` earlier.

    ŷ[k] runs the filter's prediction from step k − horizon on through the model, without noise.

    Args:
        horizon: How many steps ahead to predict.
        weights: (m,), to pick or scale the outputs. The default is 1 for each.
        burn_in: The first step that is scored, if it is later than `horizon`.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> kf.score(model, [4, 6, 5], objective=kf.PredictionError(horizon=2)).item()
        9.0
    """

    horizon: int = static(1)
    weights: Any = static(None)
    burn_in: int = static(0)

    def _sums(self, model: Model, method: Any, data: Record) -> jax.Array:
        job, horizon = prepare(model, method, data), checked_count("horizon", self.horizon)
        if horizon >= len(data.y):
            raise ValueError(
                f"horizon is {horizon}, but the record has only {len(data.y)} steps. Shorten it."
            )
        run, y = run_filter(job), jnp.asarray(job.data.y)[horizon:]
        errors, scored = _errors_ahead(job, run, horizon=horizon), self._scored(data)[horizon:]
        lost = (scored[:, None] & jnp.isnan(errors) & ~jnp.isnan(y)).any()
        return jnp.where(lost, jnp.inf, self._squares(run, errors, scored))


@functools.partial(compiled, static=("horizon",))
def _errors_ahead(job: Job, run: FilterResult, *, horizon: int) -> jax.Array:
    """y[k] less its prediction from step k − horizon, for k ≥ horizon."""
    steps, dtype = len(job.data.y), job.data.y.dtype
    convert = Converter(dtype, steps, unrolled=False)
    system, y = build_system(job.model, convert), jnp.asarray(job.data.y)
    rows = system.varying, convert.tensor(job.data.u)
    calm = jnp.zeros(size_of(job.model.Q, 0), dtype)

    def at(k: jax.Array) -> tuple[Any, Any]:
        entries, u = jax.tree.map(lambda x: x[k], rows)
        return system.at_step(entries), u

    def advance(x: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        now, u = at(k)
        return now.transition.output(x, u, k, calm), None

    def error(k: jax.Array) -> jax.Array:
        ks = k + jnp.arange(1 - horizon, 0)
        x, (now, u) = lax.scan(advance, run.predicted_mean[k + 1 - horizon], ks)[0], at(k)
        misfit = jnp.where(jnp.isnan(y[k]), 0, y[k]) - now.observation(x, u, k)
        return jnp.where(jnp.isnan(y[k]), jnp.nan, wrap(misfit, now.observation.angles))

    return jax.vmap(error)(jnp.arange(horizon, steps))


class _ChiSquare(Objective):
    """A χ² variable with d degrees of freedom has the mean d and the variance 2 d."""

    def _moments(
        self, run: FilterResult, values: jax.Array, dof: jax.Array, data: Record
    ) -> jax.Array:
        values, dof = (
            jnp.where(self._scored(data), x, 0).astype(values.dtype) for x in (values, dof)
        )
        return unless_failed(
            run.log_likelihood, values.sum(), ((values - dof) ** 2).sum(), dof.sum()
        )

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

    def _sums(self, model: Model, method: Any, data: Record) -> jax.Array:
        run = run_filter(prepare(model, method, data))
        return self._moments(run, *innovation_squares(run), data)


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

    x: Any
    burn_in: int = static(0)

    def _sums(self, model: Model, method: Any, data: Record) -> jax.Array:
        run = run_filter(prepare(model, method, data))
        return self._moments(run, *error_squares(run, self.x), data)
