"""Stop propagating a covariance once it has settled, and take it up again at a gap.

On a time-invariant linear model, the covariance and all its derivatives approach their limits as
Aᵏ · Aᵏᵀ shrinks, with A = F (I − K H). Once that is below rounding error, further steps could
change none of them, and only the mean needs the loop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf._tracing import in_any_member
from jaxkf.inference._fixed_gain import FixedGain
from jaxkf.inference._system import Belief
from jaxkf.inference._tally import Tally, verdict
from jaxkf.inference._timeline import Row, Timeline
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._conditioning import Conditioned
from jaxkf.linalg._covariance import Factored
from jaxkf.linalg._scan import scan_blocks, scan_up_to


class _Carry(NamedTuple):
    belief: Belief
    tally: Tally
    full: Conditioned  # The last update, with the identity for innovations.
    distance: jax.Array  # What may be left of the way to the limit, as a share of the covariance.


def scan_settling(
    timeline: Timeline, start: Belief, record: Callable[[Update], Any], with_gain: bool
) -> tuple[tuple[Belief, Tally], Any]:
    """Run in blocks of about √T steps, each of which either propagates the covariance or not."""
    squarings = int(math.log2(len(timeline.rows.k)) // 2)
    F, H = xp.frozen((timeline.system.transition.matrix, timeline.system.observation.matrix))

    def propagate(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        def step(moving: Any, row: Row) -> tuple[Any, Any]:
            belief, done = timeline.advance(timeline.method, moving[0], row, with_gain=True)
            tally = moving[1].plus(*verdict(done, row))
            return (belief, tally, _gain_of(done.conditioned)), record(done)

        (belief, tally, full), outputs = scan_up_to(step, carry[:3], rows, length)
        closed_loop = F - xp.matmul(xp.matmul(F, xp.frozen(full.shift)), H)
        shrunk = carry.distance * _contraction(closed_loop, belief.cov, squarings)
        counts = _is_near(carry.belief.cov, belief.cov) & ~jnp.isnan(rows.y).any() & (shrunk < 1)
        return _Carry(belief, tally, full, jnp.where(counts, shrunk, 1)), outputs

    def coast(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        cov = carry.belief.cov
        method = FixedGain(cov, carry.full.with_log_peak(), gapless=True)

        def step(moving: Any, row: Row) -> tuple[Any, Any]:
            belief, done = timeline.advance(method, Belief(moving[0], cov), row, with_gain)
            return (belief.mean, moving[1].plus(*verdict(done, row))), record(done)

        (mean, tally), outputs = scan_up_to(step, (carry.belief.mean, carry.tally), rows, length)
        return carry._replace(belief=Belief(mean, cov), tally=tally), outputs

    def block(carry: _Carry, rows: Row, length: Any) -> tuple[_Carry, Any]:
        changing = jnp.isnan(rows.y).any(1) | ~_is_rounding(carry.distance, carry.belief.cov)
        if length is not None:
            changing &= jnp.arange(len(changing)) < length
        # A batch takes one branch together. A member that has failed does not hold it up.
        needed = in_any_member(changing.any() & (carry.tally.code == 0))
        return lax.cond(needed, *map(jax.checkpoint, (propagate, coast)), carry, rows, length)

    m, n = H.shape
    blank = Conditioned(start.cov, *(xp.zeros(shape, H) for shape in ((n, m), (m,), (m, m))))
    carry = _Carry(start, Tally.empty(H.dtype), blank, jnp.ones((), H.dtype))
    carry, history = scan_blocks(block, carry, timeline.rows, timeline.length, 2**squarings)
    return (carry.belief, carry.tally), history


def _gain_of(result: Conditioned) -> Conditioned:
    return Conditioned(result.cov, result.shift[:, 1:], result.precisions, result.residuals[:, 1:])


def _spreads(cov: Factored) -> jax.Array:
    """Each state's variance, and below it the variance given the states before it."""
    return jnp.stack([covariance.variances(cov), covariance.pivots(cov)])


def _contraction(closed_loop: jax.Array, cov: Factored, squarings: int) -> jax.Array:
    """The squared norm of a power of A, with each state in units of its standard deviation."""
    scale = jnp.sqrt(covariance.variances(cov))
    scaled = closed_loop * scale[None, :] / scale[:, None]
    return jnp.sum(xp.repeat(lambda a: xp.matmul(a, a), scaled, squarings) ** 2)


def _is_near(before: Factored, after: Factored) -> jax.Array:
    """Whether the last gain stands for all those of a block, as it does close to the limit."""
    return jnp.all(jnp.abs(_spreads(before) / _spreads(after) - 1) < 0.5)


def _is_rounding(distance: jax.Array, cov: Factored) -> jax.Array:
    """Whether `distance` is below rounding error even for the best known direction."""
    variances, pivots = _spreads(cov)
    return jnp.all(distance * variances < jnp.finfo(pivots.dtype).eps * pivots)
