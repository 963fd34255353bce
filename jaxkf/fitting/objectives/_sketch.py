"""A few sums of a filter's residuals, which show what a diffuse state absorbs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import Tensor, evolve, is_concrete, ops, pytree, reads_arguments, static
from jaxkf.data._record import Record
from jaxkf.engine import _loop as loop
from jaxkf.engine._filter import filter_of
from jaxkf.engine.gaussian._update import GaussianUpdate
from jaxkf.fitting.objectives._objective import FilterCall, Objective
from jaxkf.fitting.search._absorbed import SPARE_SUMS, STATE_SUMS
from jaxkf.fitting.search._problem import Array
from jaxkf.inference.records._sequences import Sequences
from jaxkf.linalg._diffuse import Rows
from jaxkf.linalg._plain import scrambled
from jaxkf.models._kinds import AnyModel
from jaxkf.models._values import Diffuse

_FORCING = ("B", "D", "state_offset", "observation_offset")
_GAINS = ("F", "H", "A", "C")
_NOISES = ("Q", "R", "G", "cross_cov", "Q_density", "R_density", "input_noise")


def may_absorb(
    model: AnyModel, data: Record | Sequences, model_at: Callable[[jax.Array], AnyModel], z: Array
) -> bool:
    """Tell whether the model has a diffuse state, and a mean that the coordinates z reach."""
    prior = getattr(data, "priors", None) or getattr(model, "prior", None)
    if not isinstance(prior, Diffuse) or not _forcing(model):
        return False
    is_forced = any(is_concrete(x) and np.any(np.asarray(x)) for x in _forcing(model))

    def mean_entries(z: jax.Array) -> list[Any]:
        model = model_at(z)
        return _forcing(model) + (_leaves(model, _GAINS) if is_forced else [])

    return reads_arguments(jax.make_jaxpr(mean_entries)(z))


def _leaves(holder: object, names: tuple[str, ...]) -> list[Any]:
    return jax.tree.leaves([getattr(holder, name, None) for name in names])


def _forcing(model: Any) -> list[Any]:
    return _leaves(model, _FORCING) + _leaves(getattr(model.prior, "rest", None), ("mean",))


@pytree
class Sketch(Objective):
    """Random sums of the whitened residuals, then of the state's part in them, then of the noises.

    Their Jacobian has the null space and the column lengths of the whole one, in a few rows. What
    is absorbed depends on the model alone, so the default method serves for all.
    """

    coordinates: int = static()

    def _sums(self, call: FilterCall) -> jax.Array:
        model: Any = call.model
        noises = _leaves(model, _NOISES) + _leaves(getattr(model.prior, "rest", None), ("cov",))
        varying = {id(x): x for x in noises if not is_concrete(x)}
        model = jax.tree.map(lambda x: stop_gradient(x) if id(x) in varying else x, model)
        estimator = filter_of(call._replace(model=model, method=None).arguments(), keeps_rows=False)
        # An absorbed offset's derivative cancels against the state's only if both are summed in the
        # same order, which checkpointed blocks would change.
        estimator = evolve(estimator, plan=estimator.plan.without_blocks())
        outcome = loop.run(estimator, _keep_rows, given_diffuse=True)
        (rows, signal), delta = outcome.history, outcome.last.diffuse.solution.mean

        live = jnp.where(self._scored(call.data)[:, None], rows.precisions, 0)
        flat = Rows(*(lax.collapse(x, 0, 2) for x in rows._replace(precisions=live)))
        weights, whitened, errors = flat.weighted()
        residuals = ops.matmul(whitened[:, :-1], delta) + whitened[:, -1]
        # What δ still moves is summed over the whole record, and so gathers rounding error.
        gathered = max(len(weights) ** 0.5 / 16, 1) * ops.matmul(errors, scrambled(delta))
        moved = gathered + stop_gradient(weights) * jnp.where(weights > 0, signal.ravel(), 0)
        entries = [jnp.nan_to_num(x).ravel().astype(delta.dtype) for x in varying.values()]
        # The sums of `Sequences` are added up, so each record needs random numbers of its own.
        turn = lax.bitcast_convert_type(jnp.nansum(call.data.y).astype(np.float32), np.int32)
        of_residuals = _random_sums(jnp.roll(residuals, turn), self.coordinates + SPARE_SUMS)
        of_state = _random_sums(moved, STATE_SUMS)
        of_noises = _random_sums(jnp.concatenate([jnp.zeros(1, delta.dtype), *entries]), 1)
        return jnp.concatenate([of_residuals, of_state, of_noises])

    def _loss(self, sums: jax.Array) -> jax.Array:
        return sums


def _keep_rows(update: GaussianUpdate) -> tuple[Rows | None, Tensor]:
    return update.rows, ops.matmul(update.H, update.predicted.mean)


def _random_sums(vector: jax.Array, count: int) -> jax.Array:
    return jnp.pad(scrambled(vector), (0, -len(vector) % count)).reshape(-1, count).sum(0)
