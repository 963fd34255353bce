"""Operations on covariances, and their derivatives.

Values come from the factors, which stay positive semi-definite in any precision. Derivatives
do not: a factorisation has none at a singular matrix, and reverse mode through one is slow.
Instead each operation states the derivative of the covariance *matrix* that it returns.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import Tensor, attach, ops, solve_unit_lower, with_value
from jaxkf.linalg._matrix import CovarianceMatrix
from jaxkf.linalg._ud import UD

AnyCovariance = Any  # A `UD` or a `CovarianceMatrix`. The sum of one of each is a matrix.
Noise = Any  # Either of those, or for independent components the vector of their variances.


def is_independent(noise: Noise) -> bool:
    return not isinstance(noise, (UD, CovarianceMatrix))


def is_compressed(prior: Noise) -> bool:
    """Tell whether a prior is as a filter carries it. Variances are, but for QR's unit weights."""
    if isinstance(prior, CovarianceMatrix):
        return prior.precisions is not None
    return is_independent(prior) and not ops.is_large(prior, len(prior))


def negligible_share(dtype: np.dtype) -> float:
    """Return the share of a variance below which is rounding error, which a smoother magnifies."""
    return float(jnp.finfo(dtype).eps) ** (1.0 if dtype.itemsize > 4 else 1.4)


def tangent_of(proxy_tangent: Tensor | None, like: AnyCovariance) -> Tensor:
    """Return the full tangent of P, from what a derivative rule is given for its proxy."""
    if proxy_tangent is None:
        return ops.zeros((like.size, like.size), like.proxy)
    return ops.mirror(proxy_tangent)


def factored(noise: Noise) -> AnyCovariance:
    """Turn independent variances into factors, and leave any other covariance as it is."""
    if not is_independent(noise):
        return noise
    identity = ops.eye(len(noise), noise)
    return UD(identity, stop_gradient(noise), identity * noise[None, :])


def like(cov: Noise, noise: Noise) -> Noise:
    """Return the noise as a `CovarianceMatrix` if `cov` is one, and else as it is."""
    return CovarianceMatrix.of(noise) if isinstance(cov, CovarianceMatrix) else noise


def matrix(noise: Noise) -> Tensor:
    """Return P itself, exactly symmetric."""
    cov = factored(noise)
    return ops.mirror(with_value(cov.proxy, cov.entries()))


def transform(a: Tensor, noise: Noise) -> AnyCovariance:
    """Return A P Aᵀ."""
    if is_independent(noise):
        proxy = ops.lower(ops.symmetric_product(a * noise[None, :], a))
        return UD(stop_gradient(a), stop_gradient(noise), proxy)
    moved = noise.transformed(stop_gradient(a))
    return moved._replace(proxy=attach(_transform_tangent, moved.proxy, (a, noise)))


def _transform_tangent(inputs: Any, _: Any, tangents: Any) -> Tensor | None:
    (a, cov), (da, dcov) = inputs, tangents
    if da is None and dcov.proxy is None:
        return None
    left = ops.matmul(a, tangent_of(dcov.proxy, cov))
    carried = ops.lower(ops.symmetric_product(left, a))
    if da is None:
        return carried
    half = ops.matmul(da, ops.matmul(a, matrix(cov)).T)
    return carried + (ops.lower(half) + ops.lower(half.T))


def add(first: Noise, second: Noise) -> AnyCovariance:
    """Return P₁ + P₂."""
    return factored(like(second, first)).plus(factored(like(first, second)))


def join(first: Noise, second: Noise) -> UD:
    """Return the covariance of two independent vectors, stacked."""
    return factored(first).factors().joined(factored(second).factors())


def mixture(shares: jax.Array, covs: UD, offsets: jax.Array) -> UD:
    """Return Σ shares[i] (P[i] + offsets[i] offsets[i]ᵀ), for JAX arrays stacked along i."""
    basis = jnp.concatenate([covs.basis, offsets[:, :, None]], 2)
    weights = jnp.concatenate([shares[:, None] * covs.weights, shares[:, None]], 1)
    within = (shares[:, None, None] * jax.vmap(matrix)(covs)).sum(0)
    between = ops.symmetric_product(offsets.T * shares[None, :], offsets.T)
    basis = basis.swapaxes(0, 1).reshape(basis.shape[1], -1)
    return UD(stop_gradient(basis), stop_gradient(weights.ravel()), within + between)


def gram(columns: Tensor) -> UD:
    """Return C Cᵀ."""
    return transform(columns, ops.constant(np.ones(columns.shape[1]), columns))


def dense(cov: AnyCovariance) -> AnyCovariance:
    """Convert a covariance to JAX arrays."""
    return ops.dense(cov._replace(proxy=ops.mirror(cov.proxy)))


def cholesky(noise: Noise) -> Tensor:
    """Return the lower triangular S with S Sᵀ = P, which may be singular, with its derivative."""
    lower, pivots, _ = axes(factored(noise).triangularized())
    return lower * root(pivots)[None, :]


def size_of(noise: Noise) -> int:
    return len(noise) if is_independent(noise) else noise.size


def root(noise: Noise) -> Tensor:
    """Return `cholesky`, or for independent components only its diagonal."""
    if isinstance(noise, UD):
        return cholesky(noise)
    null = noise == 0
    return ops.where(null, 0.0, ops.sqrt(ops.where(null, 1.0, noise)))


def scaled(root: Tensor, standard: Tensor) -> Tensor:
    """Turn standard normal draws, one vector or rows of them, into draws with that `root`."""
    if root.ndim == 2:
        return ops.matmul(standard, root.T)
    return standard * (root if standard.ndim == 1 else root[None])


def axes(cov: AnyCovariance) -> tuple[Tensor, Tensor, Tensor]:
    """Return L and D of a triangularized covariance, with derivatives, and a remainder N = 0.

    Factors cannot follow a change that gives variance to a direction that has none. That part
    is the tangent of N:  dP = d(L D Lᵀ) + L dN Lᵀ.
    """
    cov = cov.factors()
    ones = ops.constant(np.ones((cov.size, 1)), cov.basis)
    remainder = ops.blank_product(ones, ops.eye(1, cov.basis)[0])
    lower, pivots, remainder = attach(_axes_tangent, (*cov[:2], remainder), (cov.proxy,))
    return lower, pivots, ops.mirror(remainder)


def _axes_tangent(_: Any, outputs: Any, tangents: Any) -> tuple[Any, Any, Any]:
    (lower, pivots, _), (dproxy,) = outputs, tangents
    if dproxy is None:
        return None, None, None
    inverse = solve_unit_lower(lower, ops.eye(len(lower), lower))
    change = ops.matmul(inverse, ops.matmul(inverse, ops.mirror(dproxy)).T)
    null = pivots == 0
    inverses = ops.where(null, 0.0, 1.0 / ops.where(null, 1.0, pivots))
    below = change * ops.constant(np.tri(len(lower), k=-1), lower)
    lost = ops.where(null[None, :], below, 0.0)
    grown = ops.where(null, ops.diagonal(change), 0.0)
    remainder = lost + lost.T + ops.eye(len(lower), lower) * grown[None, :]
    dlower = ops.matmul(lower, below * inverses[None, :])
    return dlower, ops.where(null, 0.0, ops.diagonal(change)), ops.lower(remainder)
