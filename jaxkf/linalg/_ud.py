"""Covariances held as UD factors, and differentiated as matrices.

Values come from the factors, which stay positive semi-definite in any precision. Derivatives
do not: a factorisation has none at a singular matrix, and reverse mode through one is slow.
Instead each operation states the derivative of the covariance *matrix* that it returns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import (
    Tensor,
    attach,
    ops,
    orthogonalize,
    solve_unit_lower,
    triangular_factor,
    with_value,
)


class UD(NamedTuple):
    """P = basis · diag(weights) · basisᵀ, where `basis` may have any number of columns.

    Square and unit triangular, it is the U of Bierman's U D Uᵀ, here lower and not upper.

    `basis` and `weights` are frozen. The tangent of `proxy` is the tangent of P, stored by
    `ops.lower`. The value of `proxy` is never read, so it costs nothing in a plain run.
    """

    basis: Tensor
    weights: Tensor
    proxy: Tensor

    @property
    def size(self) -> int:
        return self.basis.shape[0]


# Independent components are held as the vector of their variances.
Noise = UD | Tensor


def roundoff(dtype: Any) -> float:
    """A variance below this fraction of the variances it came from is rounding error."""
    eps = float(jnp.finfo(dtype).eps)
    return (eps * (500 if eps < 1e-10 else 4)) ** 2


def negligible_share(dtype: Any) -> float:
    """A direction with less of a variance holds rounding error, which a smoother would magnify."""
    return float(jnp.finfo(dtype).eps) ** (1.0 if dtype.itemsize > 4 else 1.4)


def tangent_of(proxy_tangent: Tensor | None, like: UD) -> Tensor:
    """The full tangent of P, from what a derivative rule is given for its proxy."""
    if proxy_tangent is None:
        return ops.zeros((like.size, like.size), like.basis)
    return ops.mirror(proxy_tangent)


def factored(noise: Noise) -> UD:
    if isinstance(noise, UD):
        return noise
    identity = ops.eye(len(noise), noise)
    return UD(identity, ops.frozen(noise), identity * noise[None, :])


def matrix(noise: Noise) -> Tensor:
    """P itself, exactly symmetric."""
    basis, weights, proxy = factored(noise)
    value = ops.lower(ops.symmetric_product(basis * weights[None, :], basis))
    return ops.mirror(with_value(proxy, value))


def variances(cov: UD) -> Tensor:
    """The diagonal of P, frozen."""
    return ops.matmul(cov.basis * cov.basis, cov.weights)


def pivots(cov: UD) -> Tensor:
    """On a triangular basis: each component's variance given those before it, frozen."""
    return cov.weights * ops.diagonal(cov.basis) * ops.diagonal(cov.basis)


def transform(a: Tensor, noise: Noise) -> UD:
    """A P Aᵀ."""
    cov = factored(noise)
    basis = ops.matmul(ops.frozen(a), cov.basis)
    proxy = attach(_transform_tangent, ops.blank_product(basis, cov.weights), (a, cov))
    return UD(basis, cov.weights, proxy)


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


def add(first: Noise, second: Noise) -> UD:
    """P₁ + P₂, by setting their columns side by side."""
    a, b = factored(first), factored(second)
    weights = ops.concatenate([a.weights, b.weights])
    return UD(ops.concatenate([a.basis, b.basis], 1), weights, a.proxy + b.proxy)


def join(first: Noise, second: Noise) -> UD:
    """The covariance of two independent vectors, stacked."""
    a, b = factored(first), factored(second)
    weights = ops.concatenate([a.weights, b.weights])
    return UD(ops.block_diagonal(a.basis, b.basis), weights, ops.block_diagonal(a.proxy, b.proxy))


def mixture(shares: jax.Array, covs: UD, offsets: jax.Array) -> UD:
    """Σ shares[i] (P[i] + offsets[i] offsets[i]ᵀ), for JAX arrays that are stacked along i."""
    basis = jnp.concatenate([covs.basis, offsets[:, :, None]], 2)
    weights = jnp.concatenate([shares[:, None] * covs.weights, shares[:, None]], 1)
    within = (shares[:, None, None] * jax.vmap(matrix)(covs)).sum(0)
    between = ops.symmetric_product(offsets.T * shares[None, :], offsets.T)
    basis = basis.swapaxes(0, 1).reshape(basis.shape[1], -1)
    return UD(ops.frozen(basis), ops.frozen(weights.ravel()), within + between)


def leading(cov: UD, size: int) -> UD:
    """The covariance of the first `size` components, if the basis is lower triangular."""
    return UD(cov.basis[:size, :size], cov.weights[:size], cov.proxy[:size, :size])


def marginal(cov: UD, size: int) -> UD:
    """The covariance of the first `size` components, on any basis."""
    return UD(cov.basis[:size], cov.weights, cov.proxy[:size, :size])


def gram(columns: Tensor) -> UD:
    """C Cᵀ."""
    ones = ops.constant(np.ones(columns.shape[1]), columns)
    return UD(ops.frozen(columns), ones, ops.lower(ops.symmetric_product(columns, columns)))


def dense(cov: UD) -> UD:
    """The same covariance in JAX arrays."""
    return ops.dense(cov._replace(proxy=ops.mirror(cov.proxy)))


def cholesky(noise: Noise) -> Tensor:
    """The lower triangular S with S Sᵀ = P, which may be singular, with its derivative."""
    lower, pivots, _ = axes(triangularize(factored(noise)))
    null = ops.equal(pivots, 0.0)
    return lower * ops.where(null, 0.0, ops.sqrt(ops.where(null, 1.0, pivots)))[None, :]


def size_of(noise: Noise) -> int:
    return noise.size if isinstance(noise, UD) else len(noise)


def root(noise: Noise) -> Tensor:
    """`cholesky`, or for independent components only its diagonal."""
    if isinstance(noise, UD):
        return cholesky(noise)
    null = ops.equal(noise, 0.0)
    return ops.where(null, 0.0, ops.sqrt(ops.where(null, 1.0, noise)))


def scaled(root: Tensor, standard: Tensor) -> Tensor:
    """Draws with that `root`, from one vector or from rows of standard normal ones."""
    if root.ndim == 2:
        return ops.matmul(standard, root.T)
    return standard * (root if standard.ndim == 1 else root[None])


def compress(cov: UD) -> UD:
    """The same P on a square, lower triangular basis. The weights must not be negative."""
    if not ops.is_large(cov.basis, cov.size):
        return UD(*_gram_schmidt(cov.basis, cov.weights, None), cov.proxy)
    lower = triangular_factor(square_root(cov).T).T
    return UD(lower, jnp.ones(cov.size, lower.dtype), cov.proxy)


def square_root(cov: UD) -> Tensor:
    """A frozen S with S Sᵀ = P."""
    return cov.basis * ops.sqrt(cov.weights)[None, :]


def triangularize(cov: UD) -> UD:
    """The same P as L D Lᵀ, L unit lower triangular. Pivots of rounding error become 0."""
    floors = roundoff(cov.basis.dtype) * variances(cov)
    return UD(*_gram_schmidt(cov.basis, cov.weights, floors), cov.proxy)


def _gram_schmidt(rows: Tensor, weights: Tensor, floors: Tensor | None) -> tuple[Tensor, Tensor]:
    """L and D, with rows·diag(weights)·rowsᵀ = L D Lᵀ.

    One pass leaks eps² of the largest variance into the smallest. In float32 that shows with a
    vague prior, so a second pass removes it.
    """
    lower, pivots, rows = orthogonalize(rows, weights, floors)
    if rows.dtype.itemsize > 4 or len(rows) == 1:
        return lower, pivots
    correction, pivots, _ = orthogonalize(ops.once(rows), weights, floors)
    return ops.matmul(lower, correction), pivots


def axes(cov: UD) -> tuple[Tensor, Tensor, Tensor]:
    """L and D of a triangularized covariance, with derivatives, and a remainder N = 0.

    Factors cannot follow a change that gives variance to a direction that has none. That part
    is the tangent of N:  dP = d(L D Lᵀ) + L dN Lᵀ.
    """
    ones = ops.constant(np.ones((cov.size, 1)), cov.basis)
    remainder = ops.blank_product(ones, ops.eye(1, cov.basis)[0])
    lower, pivots, remainder = attach(_axes_tangent, (*cov[:2], remainder), (cov.proxy,))
    return lower, pivots, ops.mirror(remainder)


def _axes_tangent(_: Any, outputs: Any, tangents: Any) -> tuple[Any, Any, Any]:
    (lower, pivots, _), (dproxy,) = outputs, tangents
    if dproxy is None:
        return None, None, None
    change = solve_unit_lower(lower, solve_unit_lower(lower, ops.mirror(dproxy)).T)
    null = ops.equal(pivots, 0.0)
    inverses = ops.where(null, 0.0, 1.0 / ops.where(null, 1.0, pivots))
    below = change * ops.constant(np.tri(len(lower), k=-1), lower)
    lost = ops.where(null[None, :], below, 0.0)
    grown = ops.where(null, ops.diagonal(change), 0.0)
    remainder = lost + lost.T + ops.eye(len(lower), lower) * grown[None, :]
    dlower = ops.matmul(lower, below * inverses[None, :])
    return dlower, ops.where(null, 0.0, ops.diagonal(change)), ops.lower(remainder)
