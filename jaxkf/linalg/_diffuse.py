"""Exact conditioning of the covariance  P + κ·vague  in the limit κ → ∞ (Koopman and Durbin)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import (
    Conditioned,
    Reading,
    as_scalars,
    condition,
    floors_of,
    observe,
    without_certain,
)
from jaxkf.linalg._covariance import Factored


def vague_floors(vague: Factored) -> Tensor:
    """Variances below these are rounding error, with room for it to build up over many steps."""
    return covariance.variances(vague) * float(jnp.finfo(vague.basis.dtype).eps) ** 1.4


def condition_diffuse(
    cov: Factored, vague: Factored, reading: Reading, innovations: Tensor
) -> Conditioned:
    """`condition`, at its usual cost once nothing vague is left."""

    def ordinary() -> Conditioned:
        result = condition(cov, reading, innovations)
        return result._replace(vague=vague, vague_precisions=xp.zeros((len(reading.h),), reading.h))

    left = xp.any_of(xp.less(0.0, covariance.variances(vague)))
    return xp.branch(
        left, jax.checkpoint(lambda: _in_turn(cov, vague, reading, innovations)), ordinary
    )


def _in_turn(cov: Factored, vague: Factored, reading: Reading, innovations: Tensor) -> Conditioned:
    """A component that sees anything vague pins that down, and tells nothing about the rest."""
    size, state_floors = cov.size, vague_floors(vague)
    floors = floors_of(cov, reading), xp.frozen(xp.matmul(reading.h * reading.h, state_floors))
    cov, h, noise = as_scalars(cov, reading)
    if cov.size > size:
        cov = covariance.compress(cov)
        vague = covariance.join(vague, xp.zeros((cov.size - size,), h))

    def update(carry: Any, row: Any) -> tuple[Any, Any]:
        (cov, vague, shift), (h, r, observed, (floor, vague_floor), innovation) = carry, row
        vague, pinning, vague_precision = observe(vague, h, xp.zeros((), h), observed, vague_floor)
        cov, gain, precision = observe(
            cov, h, r, xp.both(observed, xp.equal(vague_precision, 0.0)), floor
        )
        kept = covariance.transform(xp.eye(cov.size, h) - xp.outer(pinning, h), cov)
        cov = covariance.compress(
            covariance.add(kept, covariance.transform(pinning[:, None], r[None]))
        )
        residual = innovation - xp.matmul(h, shift)
        shift = shift + xp.outer(gain + pinning, residual)
        return (cov, vague, shift), (precision, residual, vague_precision)

    start = cov, vague, xp.zeros((cov.size, innovations.shape[1]), h)
    (cov, vague, shift), rows = xp.fold(
        update, start, (h, noise, reading.observed, floors, innovations)
    )
    precisions, residuals, vague_precisions = rows
    vague = without_certain(covariance.leading(vague, size), state_floors, True)
    return Conditioned(
        covariance.leading(cov, size), shift[:size], precisions, residuals, vague, vague_precisions
    )


def limit(finite: Tensor, vague: Factored | None, floors: Tensor = 0.0) -> Tensor:
    """The matrix  finite + κ·vague  as κ → ∞. Vague variances up to `floors` count as none."""
    if vague is None:
        return finite
    part, variances = xp.frozen(covariance.matrix(vague)), covariance.variances(vague)
    live = xp.less(floors, variances)
    least = xp.outer(xp.sqrt(vague_floors(vague)), xp.sqrt(variances))
    infinite = xp.both(xp.both(live[:, None], live[None, :]), xp.less(least, xp.absolute(part)))
    return xp.where(
        infinite, xp.where(xp.less(part, 0.0), -jnp.inf, xp.constant(jnp.inf, part)), finite
    )
