"""Covariances held as factors, and differentiated as matrices.

Values come from the factors, which stay positive semi-definite in any precision. Derivatives
do not: a factorisation has none at a singular matrix, and reverse mode through one is slow.
Instead each operation states the derivative of the covariance *matrix* that it returns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._tangents import attach, with_value
from jaxkf.linalg._unrolled import Unrolled, is_known, is_unrolled, is_zero


class Factored(NamedTuple):
    """P = basis · diag(weights) · basisᵀ, where `basis` may have any number of columns.

    `basis` and `weights` are frozen. The tangent of `proxy` is the tangent of P, stored by
    `xp.lower`. The value of `proxy` is never read, so it costs nothing in a plain run.
    """

    basis: Tensor
    weights: Tensor
    proxy: Tensor

    @property
    def size(self) -> int:
        return self.basis.shape[0]


# Independent components are held as the vector of their variances.
Noise = Factored | Tensor


def roundoff(dtype: Any) -> float:
    """A variance below this fraction of the variances it came from is rounding error."""
    eps = float(jnp.finfo(dtype).eps)
    return (eps * (500 if eps < 1e-10 else 4)) ** 2


def new_proxy(basis: Tensor, weights: Tensor) -> Tensor:
    """A proxy with a leaf wherever the covariance of these factors can be other than zero."""
    size = len(basis)
    if not is_unrolled(basis):
        return jnp.zeros((size, size), basis.dtype)
    live = np.array([[not is_zero(e) for e in row] for row in basis.entries], bool)
    live &= np.array([not is_zero(w) for w in weights.entries], bool)
    coupled, leaf = np.tril(live @ live.T), jnp.zeros((), basis.dtype)
    return Unrolled.from_function(lambda i: leaf if coupled[i] else 0.0, (size, size), basis.dtype)


def tangent_of(proxy_tangent: Tensor | None, like: Factored) -> Tensor:
    """The full tangent of P, from what a derivative rule is given for its proxy."""
    if proxy_tangent is None:
        return xp.zeros((like.size, like.size), like.basis)
    return xp.mirror(proxy_tangent)


def factored(noise: Noise) -> Factored:
    if isinstance(noise, Factored):
        return noise
    identity = xp.eye(len(noise), noise)
    return Factored(identity, xp.frozen(noise), identity * noise[None, :])


def matrix(noise: Noise) -> Tensor:
    """P itself, exactly symmetric."""
    basis, weights, proxy = factored(noise)
    value = xp.lower(xp.symmetric_product(basis * weights[None, :], basis))
    return xp.mirror(with_value(proxy, value))


def variances(cov: Factored) -> Tensor:
    """The diagonal of P, frozen."""
    return xp.matmul(cov.basis * cov.basis, cov.weights)


def pivots(cov: Factored) -> Tensor:
    """On a triangular basis: each component's variance given those before it, frozen."""
    return cov.weights * xp.diagonal(cov.basis) * xp.diagonal(cov.basis)


def transform(a: Tensor, noise: Noise) -> Factored:
    """A P Aᵀ."""
    cov = factored(noise)
    basis = xp.matmul(xp.frozen(a), cov.basis)
    proxy = attach(_transform_tangent, new_proxy(basis, cov.weights), (a, cov))
    return Factored(basis, cov.weights, proxy)


def _transform_tangent(inputs: Any, _: Any, tangents: Any) -> Tensor | None:
    (a, cov), (da, dcov) = inputs, tangents
    if da is None and dcov.proxy is None:
        return None
    left = xp.matmul(a, tangent_of(dcov.proxy, cov))
    carried = xp.lower(xp.symmetric_product(left, a))
    if da is None:
        return carried
    half = xp.matmul(da, xp.matmul(a, matrix(cov)).T)
    return carried + (xp.lower(half) + xp.lower(half.T))


def add(first: Noise, second: Noise) -> Factored:
    """P₁ + P₂, by setting their columns side by side."""
    a, b = factored(first), factored(second)
    weights = xp.concatenate([a.weights, b.weights])
    return Factored(xp.concatenate([a.basis, b.basis], 1), weights, a.proxy + b.proxy)


def join(first: Noise, second: Noise) -> Factored:
    """The covariance of two independent vectors, stacked."""
    a, b = factored(first), factored(second)
    weights = xp.concatenate([a.weights, b.weights])
    return Factored(
        xp.block_diagonal(a.basis, b.basis), weights, xp.block_diagonal(a.proxy, b.proxy)
    )


def leading(cov: Factored, size: int) -> Factored:
    """The covariance of the first `size` components, if the basis is lower triangular."""
    return Factored(cov.basis[:size, :size], cov.weights[:size], cov.proxy[:size, :size])


def marginal(cov: Factored, size: int) -> Factored:
    """The covariance of the first `size` components, on any basis."""
    return Factored(cov.basis[:size], cov.weights, cov.proxy[:size, :size])


def gram(columns: Tensor) -> Factored:
    """C Cᵀ."""
    ones = xp.constant(np.ones(columns.shape[1]), columns)
    return Factored(xp.frozen(columns), ones, xp.lower(xp.symmetric_product(columns, columns)))


def dense(cov: Factored) -> Factored:
    """The same covariance in JAX arrays."""
    return xp.dense(cov._replace(proxy=xp.mirror(cov.proxy)))


def cholesky(noise: Noise) -> Tensor:
    """The lower triangular S with S Sᵀ = P, which may be singular, with its derivative."""
    lower, pivots, _ = axes(triangularize(factored(noise)))
    null = xp.equal(pivots, 0.0)
    return lower * xp.where(null, 0.0, xp.sqrt(xp.where(null, 1.0, pivots)))[None, :]


def compress(cov: Factored) -> Factored:
    """The same P on a square, lower triangular basis. The weights must not be negative."""
    if is_unrolled(cov.basis) or cov.size < xp.LARGE:
        return Factored(*_gram_schmidt(cov.basis, cov.weights, None), cov.proxy)
    root = square_root(cov).T
    root = jnp.pad(root, ((0, max(0, cov.size - len(root))), (0, 0)))
    return Factored(jnp.linalg.qr(root, mode="r").T, jnp.ones(cov.size, root.dtype), cov.proxy)


def square_root(cov: Factored) -> Tensor:
    """A frozen S with S Sᵀ = P."""
    return cov.basis * xp.sqrt(cov.weights)[None, :]


def triangularize(cov: Factored) -> Factored:
    """The same P as L D Lᵀ, L unit lower triangular. Pivots of rounding error become 0."""
    floors = roundoff(cov.basis.dtype) * variances(cov)
    return Factored(*_gram_schmidt(cov.basis, cov.weights, floors), cov.proxy)


def _gram_schmidt(rows: Tensor, weights: Tensor, floors: Tensor | None) -> tuple[Tensor, Tensor]:
    """L and D, with rows·diag(weights)·rowsᵀ = L D Lᵀ.

    One pass leaks eps² of the largest variance into the smallest. In float32 that shows with a
    vague prior, so a second pass removes it.
    """
    lower, pivots, rows = _orthogonalize(rows, weights, floors)
    if rows.dtype.itemsize > 4 or len(rows) == 1:
        return lower, pivots
    correction, pivots, _ = _orthogonalize(xp.once(rows), weights, floors)
    return xp.matmul(lower, correction), pivots


def _orthogonalize(rows: Tensor, weights: Tensor, floors: Tensor | None) -> tuple[Tensor, ...]:
    """Thornton's modified weighted Gram–Schmidt: L, D, and the orthogonal rows L⁻¹·rows."""
    size = len(rows)

    def pivot_of(norm: Tensor, j: Any) -> Tensor:
        if floors is None:
            return norm
        return xp.where(xp.less_equal(xp.absolute(norm), floors[j]), 0.0, norm)

    if is_unrolled(rows):
        columns, pivots, done = [], [], []
        for j in range(size):
            products = xp.matmul(rows, rows[0] * weights)
            if (column := _lone_one(rows[0])) is not None and (floors is None or j == 0):
                pivots.append(products[0])
                below = rows[1:, column]
            else:
                pivots.append(pivot_of(products[0], j))
                below = products[1:] * xp.reciprocal(pivots[j]) if j < size - 1 else products[1:]
            columns.append(xp.concatenate([xp.eye(j + 1, rows)[j], below]))
            done.append(rows[0])
            rows = rows[1:] - xp.outer(below, rows[0])
        return xp.stack(columns).T, xp.stack(pivots), xp.stack(done)

    index = jnp.arange(size)

    def eliminate(rows: Tensor, j: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        products = xp.matmul(rows, rows[j] * weights)
        pivot = pivot_of(products[j], j)
        below = jnp.where(index > j, products * xp.reciprocal(pivot), 0)
        return rows - xp.outer(below, rows[j]), (below, pivot)

    rows, (transposed, diagonal) = lax.scan(eliminate, rows, index)
    return transposed.T + xp.eye(size, rows), diagonal, rows


def _lone_one(row: Unrolled) -> int | None:
    """Where the 1 is, in a row known to be a unit vector. It is eliminated with no division."""
    found = [i for i, entry in enumerate(row.entries) if not is_zero(entry)]
    lone = len(found) == 1 and is_known(entry := row.entries[found[0]]) and entry == 1
    return found[0] if lone else None


def solve_unit_lower(lower: Tensor, right: Tensor) -> Tensor:
    """L⁻¹ B for a unit lower triangular L."""
    if is_unrolled(lower):
        solved = right[:1]
        for i in range(1, len(lower)):
            solved = xp.concatenate([solved, (right[i] - xp.matmul(lower[i, :i], solved))[None]])
        return solved
    if len(lower) >= xp.LARGE:
        return lax.linalg.triangular_solve(
            lower, right, left_side=True, lower=True, unit_diagonal=True
        )
    strict = jnp.tril(lower, -1)
    for j in range(len(lower) - 1):
        right = right - xp.outer(strict[:, j], right[j])
    return right


def axes(cov: Factored) -> tuple[Tensor, Tensor, Tensor]:
    """L and D of a triangularized covariance, with derivatives, and a remainder N = 0.

    Factors cannot follow a change that gives variance to a direction that has none. That part
    is the tangent of N:  dP = d(L D Lᵀ) + L dN Lᵀ.
    """
    remainder = new_proxy(xp.constant(np.ones((cov.size, 1)), cov.basis), xp.eye(1, cov.basis)[0])
    lower, pivots, remainder = attach(_axes_tangent, (*cov[:2], remainder), (cov.proxy,))
    return lower, pivots, xp.mirror(remainder)


def _axes_tangent(_: Any, outputs: Any, tangents: Any) -> tuple[Any, Any, Any]:
    (lower, pivots, _), (dproxy,) = outputs, tangents
    if dproxy is None:
        return None, None, None
    change = solve_unit_lower(lower, solve_unit_lower(lower, xp.mirror(dproxy)).T)
    null = xp.equal(pivots, 0.0)
    inverses = xp.where(null, 0.0, 1.0 / xp.where(null, 1.0, pivots))
    below = change * xp.constant(np.tri(len(lower), k=-1), lower)
    lost = xp.where(null[None, :], below, 0.0)
    grown = xp.where(null, xp.diagonal(change), 0.0)
    remainder = lost + lost.T + xp.eye(len(lower), lower) * grown[None, :]
    dlower = xp.matmul(lower, below * inverses[None, :])
    return dlower, xp.where(null, 0.0, xp.diagonal(change)), xp.lower(remainder)
