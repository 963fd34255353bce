"""Find the parameters, and combinations of them, whose whole effect a diffuse state absorbs.

Along such a direction the loss and its derivatives hold only rounding error. A search that has no
units would take that for a weak effect, and follow it. What gives it a scale is the state: the
direction moves the estimate of the state, and leaves the residuals as they are. Coordinates that
the loss itself minimises over absorb parameters in the same way.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import numpy_for
from jaxkf.fitting.search._problem import ROUNDING, Array, Loss, Problem
from jaxkf.linalg import _least_squares as least_squares
from jaxkf.linalg._plain import scrambled

SPARE_SUMS = 4  # Of the residuals, beyond one for each coordinate.
STATE_SUMS = 4  # Of the state's part in them.
_LONGEST_LOGARITHM = 2.0  # A trial moves a constrained coordinate by at most this much.
_TRIAL = {4: 50, 8: 1e8}  # In standard deviations of the state, by the bytes of the dtype.
_NEARBY = 0.25  # A power of eps: a share that leaves a special point, and changes little else.
_UNCHANGED = 0.5  # In nats, over such a trial.


def absorbed_moves(problem: Problem, z: Array) -> Array:
    """Return (n, n): row k is an absorbed move that holding coordinate k rules out, or else 0.

    The loss has the last word on each, as an objective may read more than the residuals.
    """
    flow, xp = problem.flow, problem.flow.numpy
    z, moves = z.astype(problem.dtype), xp.zeros((len(z), len(z)), problem.dtype)
    if problem.sketch is None and not problem.profiled:
        return moves
    if problem.sketch is not None:
        moves = flow.call(_null_moves, problem.sketch, z, problem.has_ends, problem.held)
    if problem.profiled:
        slopes = problem.parts(_nearby(z, problem.has_ends))[-1].absorbed
        longest = xp.where(problem.has_ends, _LONGEST_LOGARITHM, np.inf)
        lengths = xp.minimum(_TRIAL[z.dtype.itemsize] / slopes, longest).astype(z.dtype)
        moves = xp.where(((slopes > 0) & ~problem.held)[:, None], xp.diag(lengths), moves)
    due = moves.any(1)
    order, distances = xp.argsort(~due), xp.asarray([0, -1, 1], problem.dtype)

    def confirm(i: Array, moves: Array) -> Array:
        move = moves[order[i]]
        values = problem.along(z, move, distances)
        allowed = _UNCHANGED * problem.unit(values[0]) + problem.eps**0.5 * abs(values[0])
        return flow.put(moves, order[i], xp.where(abs(values - values[0]).max() < allowed, move, 0))

    return flow.fold(due.sum(), confirm, moves)


def _nearby(z: Array, has_ends: Array) -> Array:
    """Leave a point that may be special: a in a·exp(b·t) is a constant only while b = 0."""
    sizes = numpy_for(z).where(has_ends | (z == 0), 1, z)
    return z + float(np.finfo(z.dtype).eps) ** _NEARBY * scrambled(sizes)


@jax.jit
def _null_moves(sketch: Loss, z: jax.Array, has_ends: jax.Array, held: jax.Array) -> jax.Array:
    """Find the moves that change the residuals by no more than the state's rounding error."""
    size = len(z)

    def sums(z: jax.Array) -> jax.Array:
        with_prior, plain, _ = sketch(z)
        return jnp.append(plain[:-1], with_prior[-1])

    values, pull = jax.vjp(sums, _nearby(z, has_ends))
    jacobian = lax.map(lambda row: pull(row)[0], jnp.eye(len(values), dtype=z.dtype))
    # A coordinate that a noise or the log-prior reads has an effect of its own.
    eligible = (jacobian[-1] == 0) & jnp.isfinite(jacobian).all(0) & ~held
    jacobian = jnp.where(eligible[None, :], jacobian[:-1], 0)
    largest = jnp.abs(jacobian).max(0)
    scale = jnp.where(largest > 0, largest, 1)
    jacobian = jacobian / scale[None, :]

    rows = jnp.pad(jacobian[:-STATE_SUMS], [(0, 0), (0, 1)])
    margin = ROUNDING if z.dtype.itemsize > 4 else 1  # float64 has digits to spare.
    errors = margin * jnp.linalg.norm(jacobian, axis=0, keepdims=True)
    null = least_squares.solve_all(least_squares.unknown(size, z.dtype)[0], rows, errors).null.T
    moves = _TRIAL[z.dtype.itemsize] * null / jnp.linalg.norm(null, axis=1, keepdims=True)
    moves = moves / scale[None, :]
    logarithms = jnp.where(has_ends[None, :], jnp.abs(moves), 0).max(1, keepdims=True)
    moves = moves / jnp.maximum(logarithms / _LONGEST_LOGARITHM, 1)
    # Beside a constrained coordinate the valley bends or ends, so holding one could cut it short.
    bounded = (has_ends[None, :] & (null != 0)).any(1) & ((null != 0).sum(1) > 1)
    return jnp.where(((largest > 0) & null.any(1) & ~bounded)[:, None], moves, 0)
