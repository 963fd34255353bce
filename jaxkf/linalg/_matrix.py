"""A covariance held as a float64 matrix, with a bound on its own rounding error.

It is several times faster than factors, but its updates subtract. Rounding moves entry (i, j) of P
by about eps·sᵢ·sⱼ, where s² is the size of the terms in each variance. As a share of P, in the
direction where that is worst, this is about eps times the *amplification* Σ sᵢ² (P⁻¹)ᵢᵢ. The
Riccati recursion is monotone and concave, so such a share does not grow at later steps.

The float64 arrays are frozen, and only functions marked `in_float64` compute with them. All that
goes in or out has the model's dtype, so JAX need not have float64 turned on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import in_float64, ops, stored, unless_needless, with_kept_trace
from jaxkf.linalg._factorize import eliminated
from jaxkf.linalg._plain import symmetrized
from jaxkf.linalg._ud import UD

# By the model's bytes for each number. They leave 6 digits for float32, and 11 for float64.
_MAX_AMPLIFICATION = {4: 1e10, 8: 1e5}
_ROOM_FOR_AN_UPDATE = 30


def max_amplification(dtype: np.dtype) -> float:
    return _MAX_AMPLIFICATION[np.dtype(dtype).itemsize]


class CovarianceMatrix(NamedTuple):
    """P, under the methods of a `UD`. Its `proxy` carries the derivative in the same way."""

    values: jax.Array  # (n, n)
    sizes: jax.Array  # (n,): s², and inf if a term may be indefinite.
    precisions: jax.Array | None  # (n,): at least the diagonal of P⁻¹, if any bound is known.
    proxy: jax.Array

    @classmethod
    @in_float64
    def of(cls, noise: "CovarianceMatrix | UD | jax.Array") -> "CovarianceMatrix":
        """Convert factors, or the variances of independent components."""
        if isinstance(noise, CovarianceMatrix):
            return noise
        if isinstance(noise, UD):
            basis, weights = _wide(noise.basis), _wide(noise.weights)
            values = ops.product(basis * weights[None, :], basis.T)
            sizes = ops.product(basis * basis, weights)
            return cls(values, jnp.where((weights < 0).any(), jnp.inf, sizes), None, noise.proxy)
        variances = _wide(noise)
        sizes = jnp.where(variances < 0, jnp.inf, variances)
        values, proxy = (ops.eye(len(x), x) * x[None, :] for x in (variances, noise))
        return cls(values, sizes, 1 / abs(variances), proxy)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def weights(self) -> jax.Array:
        """The variances. As with factors, a failure shows in them."""
        return self.variances()

    @in_float64
    def entries(self) -> jax.Array:
        return _narrow(symmetrized(self.values), self.proxy.dtype)

    @in_float64
    def variances(self) -> jax.Array:
        return _narrow(ops.diagonal(self.values), self.proxy.dtype)

    def pivots(self) -> jax.Array:
        return self.factors().weights

    @in_float64
    def factors(self) -> UD:
        """Return P as L D Lᵀ, with L unit lower triangular."""
        (lower, pivots, _), dtype = eliminated(self.values), self.proxy.dtype
        return UD(_narrow(lower, dtype), _narrow(pivots, dtype), self.proxy)

    @in_float64
    def transformed(self, a: jax.Array) -> "CovarianceMatrix":
        a, blank = _wide(a), jnp.zeros((len(a), len(a)), a.dtype)
        values = ops.product(a, ops.product(a, self.values).T)
        return CovarianceMatrix(values, ops.product(a * a, self.sizes), None, blank)

    @in_float64
    def plus(self, other: "CovarianceMatrix") -> "CovarianceMatrix":
        """Add the two. The sum is at least either, so it keeps their bounds on P⁻¹."""
        bounds = [x.precisions for x in (self, other) if x.precisions is not None]
        precisions = jnp.minimum(bounds[0], bounds[-1]) if bounds else None
        values, sizes = self.values + other.values, self.sizes + other.sizes
        return CovarianceMatrix(values, sizes, precisions, self.proxy + other.proxy)

    @in_float64
    @with_kept_trace
    def compressed(self) -> "CovarianceMatrix":
        """Return P symmetric, with a bound on P⁻¹. It inverts P only if its bound is too loose."""
        values = symmetrized(self.values)

        def exact() -> jax.Array:
            return eliminated(values).precisions()

        if self.precisions is None:
            return self._replace(values=values, precisions=exact())
        is_loose = self.amplification() > max_amplification(self.proxy.dtype) / _ROOM_FOR_AN_UPDATE
        precisions = unless_needless(is_loose, exact, self.precisions)
        return self._replace(values=values, precisions=precisions)

    def triangularized(self) -> "CovarianceMatrix":
        """Compress it. A matrix has no basis to arrange."""
        return self.compressed()

    @in_float64
    def amplification(self) -> jax.Array:
        """Return Σ sᵢ² (P⁻¹)ᵢᵢ, or more. A component that is exactly certain has no rounding."""
        assert self.precisions is not None
        return jnp.where(self.sizes == 0, 0, self.sizes * self.precisions).sum()

    @in_float64
    def is_inaccurate(self) -> jax.Array:
        return _is_excessive(self.amplification(), self.values, self.proxy.dtype)


class MatrixUpdate(NamedTuple):
    """A frozen update, with S = H P Hᵀ + R = L D Lᵀ. All but `cov` is in the model's dtype."""

    cov: CovarianceMatrix  # P − K S Kᵀ
    gains: jax.Array  # (m, n): D⁻¹ L⁻¹ H P
    precisions: jax.Array  # (m,): D⁻¹
    whitener: jax.Array  # L⁻¹
    explained: jax.Array  # tr K H
    inaccurate: jax.Array


@in_float64
@with_kept_trace
def matrix_update(
    cov: CovarianceMatrix, h: jax.Array, noise: CovarianceMatrix, observed: jax.Array
) -> MatrixUpdate:
    """Condition on the observed components. The rows of h are 0 for the others.

    The new P⁻¹ is the old one plus Hᵀ R⁻¹ H, which bounds the amplification of P and S alike.
    """
    h, dtype = _wide(h), h.dtype
    noise = noise.compressed() if noise.precisions is None else noise
    assert noise.precisions is not None
    cross = ops.product(h, cov.values)
    signal = ops.product(cross, h.T)
    S = signal + jnp.where(ops.outer(observed, observed), noise.values, 0)
    found = eliminated(S)
    whitened = ops.product(found.whitener, cross)
    gains = whitened * found.inverses[:, None]
    values = cov.values - ops.product(gains.T, whitened)
    updated = CovarianceMatrix(values, ops.diagonal(values), None, jnp.zeros_like(cov.proxy))

    of_outputs = (ops.product(h * h, cov.sizes) + noise.sizes) * noise.precisions
    amplification = cov.amplification() + jnp.where(observed, of_outputs, 0).sum()
    # A product with L⁻¹ costs its condition number as well.
    conditioning = jnp.where(observed, ops.diagonal(S) * found.precisions(), 0).mean()
    amplification *= jnp.sqrt(1 + conditioning)
    whitener = found.whitener
    explained = ops.product(found.inverses, ops.product(whitener, signal) * whitener).sum()
    narrow = [_narrow(x, dtype) for x in (gains, found.inverses, whitener, explained)]
    # Sigma points from an inaccurate P may not be finite, and then nor is S.
    inaccurate = cov.is_inaccurate() | _is_excessive(amplification, S, dtype)
    return MatrixUpdate._make([updated, *narrow, inaccurate])


def _is_excessive(amplification: jax.Array, matrix: jax.Array, dtype: np.dtype) -> jax.Array:
    """Tell whether too few digits are left. Factors would not mend a matrix that is not finite."""
    return ~(amplification < max_amplification(dtype)) & jnp.isfinite(ops.diagonal(matrix).sum())


def _wide(array: jax.Array) -> jax.Array:
    return stop_gradient(array).astype(np.float64)


def _narrow(array: jax.Array, dtype: np.dtype) -> jax.Array:
    """Return to the model's dtype. Reverse mode stores this, and so never needs the matrix."""
    return stored(array.astype(dtype))
