"""Find the parameters, and combinations of them, whose whole effect a diffuse state absorbs.

Along such a direction the loss and its derivatives hold only rounding error. A search that has no
units would take that for a weak effect, and follow it. What gives it a scale is the state: the
direction moves the estimate of the state, and leaves the residuals as they are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import Tensor, is_concrete, ops, pytree, reads_arguments, static
from jaxkf.data._record import Record
from jaxkf.inference import _loop as loop
from jaxkf.inference._arguments import prepare
from jaxkf.inference._spaces import space_of
from jaxkf.inference._update import Update
from jaxkf.linalg import _least_squares as least_squares
from jaxkf.linalg._diffuse import Rows
from jaxkf.linalg._plain import scrambled
from jaxkf.methods._enkf import AnyMethod
from jaxkf.models._kinds import AnyModel, Model
from jaxkf.models._values import Diffuse
from jaxkf.tuning._objectives import Objective
from jaxkf.tuning._problem import Array, Loss, Problem
from jaxkf.tuning._sequences import Sequences

_FORCING = ("B", "D", "state_offset", "observation_offset")
_GAINS = ("F", "H", "A", "C")
_NOISES = ("Q", "R", "G", "cross_cov", "Q_density", "R_density", "input_noise")

_SPARE_SUMS = 4  # Of the residuals, beyond one for each coordinate.
_STATE_SUMS = 4
_LONGEST_LOGARITHM = 2.0  # A trial moves a constrained coordinate by at most this much.
_TRIAL = {4: 50, 8: 1e8}  # In standard deviations of the state, by the bytes of the dtype.
_UNCHANGED = 0.5  # In nats, over such a trial.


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

    def _sums(self, model: Model, method: AnyMethod | None, data: Record) -> jax.Array:
        noises = _leaves(model, _NOISES) + _leaves(getattr(model.prior, "rest", None), ("cov",))
        varying = {id(x): x for x in noises if not is_concrete(x)}
        model = jax.tree.map(lambda x: lax.stop_gradient(x) if id(x) in varying else x, model)
        space = space_of(prepare(model, None, data), keeps_rows=False)
        outcome = loop.run(space, _keep_rows, given_diffuse=True)
        (rows, signal), delta = outcome.history, outcome.last.diffuse.solution.mean

        live = jnp.where(self._scored(data)[:, None], rows.precisions, 0)
        flat = Rows(*(lax.collapse(x, 0, 2) for x in rows._replace(precisions=live)))
        weights, whitened, errors = flat.weighted()
        residuals = ops.matmul(whitened[:, :-1], delta) + whitened[:, -1]
        # What δ still moves is summed over the whole record, and so gathers rounding error.
        gathered = max(len(weights) ** 0.5 / 16, 1) * ops.matmul(errors, scrambled(delta))
        moved = gathered + ops.frozen(weights) * jnp.where(weights > 0, signal.ravel(), 0)
        entries = [jnp.nan_to_num(x).ravel().astype(delta.dtype) for x in varying.values()]
        # The sums of `Sequences` are added up, so each record needs random numbers of its own.
        turn = lax.bitcast_convert_type(jnp.nansum(data.y).astype(np.float32), np.int32)
        sums = [
            _random_sums(jnp.roll(residuals, turn), self.coordinates + _SPARE_SUMS),
            _random_sums(moved, _STATE_SUMS),
            _random_sums(jnp.concatenate([jnp.zeros(1, delta.dtype), *entries]), 1),
        ]
        return jnp.concatenate(sums)

    def _loss(self, sums: jax.Array) -> jax.Array:
        return sums


def _keep_rows(update: Update) -> tuple[Rows | None, Tensor]:
    return update.rows, ops.matmul(update.H, update.predicted.mean)


def _random_sums(vector: jax.Array, count: int) -> jax.Array:
    return jnp.pad(scrambled(vector), (0, -len(vector) % count)).reshape(-1, count).sum(0)


def absorbed_moves(problem: Problem, z: Array) -> Array:
    """Return (n, n): row k is an absorbed move that holding coordinate k rules out, or else 0.

    The loss has the last word on each, as an objective may read more than the residuals.
    """
    flow, xp = problem.flow, problem.flow.numpy
    if problem.sketch is None:
        return xp.zeros((len(z), len(z)), problem.dtype)
    arrays = z.astype(problem.dtype), problem.has_ends, problem.held
    moves = flow.call(_null_moves, problem.sketch, *arrays)
    due = moves.any(1)
    order, distances = xp.argsort(~due), xp.asarray([0, -1, 1], problem.dtype)

    def confirm(i: Array, moves: Array) -> Array:
        move = moves[order[i]]
        values = problem.along(z, move, distances)
        allowed = _UNCHANGED * problem.unit(values[0]) + problem.eps**0.5 * abs(values[0])
        return flow.put(moves, order[i], xp.where(abs(values - values[0]).max() < allowed, move, 0))

    return flow.fold(due.sum(), confirm, moves)


@jax.jit
def _null_moves(sketch: Loss, z: jax.Array, has_ends: jax.Array, held: jax.Array) -> jax.Array:
    """Find the moves that change the residuals by no more than the state's rounding error."""
    size, eps = len(z), float(jnp.finfo(z.dtype).eps)

    def sums(z: jax.Array) -> jax.Array:
        with_prior, plain = sketch(z)
        return jnp.append(plain[:-1], with_prior[-1])

    # A start is often special: a in a·exp(b·t) is a constant only while b = 0.
    nearby = z + eps**0.25 * scrambled(jnp.where(has_ends | (z == 0), 1, z))
    values, pull = jax.vjp(sums, nearby)
    jacobian = lax.map(lambda row: pull(row)[0], jnp.eye(len(values), dtype=z.dtype))
    # A coordinate that a noise or the log-prior reads has an effect of its own.
    eligible = (jacobian[-1] == 0) & jnp.isfinite(jacobian).all(0) & ~held
    jacobian = jnp.where(eligible[None, :], jacobian[:-1], 0)
    largest = jnp.abs(jacobian).max(0)
    scale = jnp.where(largest > 0, largest, 1)
    jacobian = jacobian / scale[None, :]

    rows = jnp.pad(jacobian[:-_STATE_SUMS], [(0, 0), (0, 1)])
    lengths = jnp.linalg.norm(jacobian, axis=0)
    errors = lengths[None] * (16 if z.dtype.itemsize > 4 else 1)  # float64 has digits to spare.
    null = least_squares.solve_all(least_squares.unknown(size, z.dtype)[0], rows, errors).null.T
    moves = _TRIAL[z.dtype.itemsize] * null / jnp.linalg.norm(null, axis=1, keepdims=True)
    moves = moves / scale[None, :]
    logarithms = jnp.where(has_ends[None, :], jnp.abs(moves), 0).max(1, keepdims=True)
    moves = moves / jnp.maximum(logarithms / _LONGEST_LOGARITHM, 1)
    # Beside a constrained coordinate the valley bends or ends, so holding one could cut it short.
    bounded = (has_ends[None, :] & (null != 0)).any(1) & ((null != 0).sum(1) > 1)
    return jnp.where(((largest > 0) & null.any(1) & ~bounded)[:, None], moves, 0)
