"""L D Lᵀ of a positive definite matrix, with derivatives. It does not pivot, or check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import attach, eliminate, matmul, ops


class LDL(NamedTuple):
    """A = lower · diag(pivots) · lowerᵀ, where `lower` is unit triangular."""

    lower: jax.Array
    pivots: jax.Array
    whitener: jax.Array  # L⁻¹

    def precisions(self) -> jax.Array:
        """The diagonal of A⁻¹, frozen. It is inf unless A is positive definite."""
        _, pivots, whitener = ops.frozen(self)
        diagonal = matmul(1 / pivots, whitener * whitener)
        return jnp.where((pivots > 0).all(), diagonal, jnp.inf)


def ldl(matrix: jax.Array) -> LDL:
    packed, identity = eliminate(ops.frozen(matrix)), ops.eye(len(matrix), matrix)
    pivots, below = ops.diagonal(packed), np.tri(len(matrix), k=-1, dtype=bool)
    lower = jnp.where(below, packed.T / pivots[None, :], identity)
    return attach(_tangent, LDL(lower, pivots, jnp.where(below, packed, identity)), (matrix,))


def _tangent(_: Any, outputs: LDL, tangents: Any) -> LDL:
    """L⁻¹ dA L⁻ᵀ = N D + dD + D Nᵀ, where N = L⁻¹ dL is strictly lower triangular."""
    lower, pivots, whitener = outputs
    change = matmul(matmul(whitener, tangents[0]), whitener.T)
    N = jnp.where(np.tri(len(lower), k=-1, dtype=bool), change / pivots[None, :], 0)
    return LDL(matmul(lower, N), ops.diagonal(change), -matmul(N, whitener))
