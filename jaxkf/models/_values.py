"""What a model's entries can be besides plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._inputs import as_floats, cast, common_dtype, own_dtype, to_jax
from jaxkf._pytree import assign, pytree
from jaxkf.linalg._arrays import matmul, symmetric_product


@pytree
class Gaussian:
    """The belief x ~ N(mean, cov).

    Args:
        mean: Shape (n,).
        cov: Shape (n, n), or a `Diagonal`. It may be singular.

    Example:
        >>> kf.Gaussian(0, 4).cov.shape
        (1, 1)
    """

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        store(self, mean=1, cov=2)


@pytree
class Diagonal:
    """The covariance diag(variances) of independent components.

    It stands wherever a covariance does, and is faster than the full matrix.

    Args:
        variances: Shape (n,). Zeros are allowed.

    Example:
        >>> kf.Gaussian([0, 0], kf.Diagonal([4, 0])).cov.variances.tolist()
        [4.0, 0.0]
    """

    variances: Any

    def __post_init__(self) -> None:
        store(self, variances=1)


@pytree
class PerStep:
    """A matrix, offset or covariance that varies in time. The leading axis is time.

    Entry k of H, D, R or `observation_offset` belongs to y[k], so there are T. Entry k of F, B,
    G, Q or `state_offset` takes state k to k + 1, so there are T or T − 1.

    Args:
        values: Shape (T, ...), or (T,) for a scalar at each step, or `Diagonal` of shape (T, n).

    Example:
        >>> model = kf.LinearModel(F=kf.PerStep([2, 0.5]), H=1, Q=0, R=1, prior=kf.Gaussian(1, 0))
        >>> kf.filter(model, [1, 3, 2]).mean.ravel().tolist()
        [1.0, 2.0, 1.0]
    """

    values: Any

    def __post_init__(self) -> None:
        store(self, values=0)


def full_covariance(cov: Any, loading: Any = None) -> jax.Array:
    """loading · cov · loadingᵀ as a plain matrix, from a matrix or a `Diagonal`."""
    cov = jnp.diag(cov.variances) if isinstance(cov, Diagonal) else jnp.asarray(cov)
    return cov if loading is None else symmetric_product(matmul(loading, cov), loading)


def store(node: Any, **ranks: int) -> None:
    """Convert the named fields to JAX arrays, with each scalar raised to the given rank.

    Numbers and lists take the dtype of the arrays beside them. If there are none, the node
    records that it has no dtype of its own, and leaves the choice to its model or to the data.
    """
    values = {name: getattr(node, name) for name in ranks}
    dtype = common_dtype(values.values())
    stored = {name: _convert(name, value, ranks[name], dtype) for name, value in values.items()}
    assign(node, _own_dtype=dtype, **stored)


def _convert(name: str, value: Any, rank: int, dtype: Any) -> Any:
    if value is None:
        return None
    if not isinstance(value, (Gaussian, Diagonal, PerStep)):
        array = as_floats(name, value, dtype)
        return to_jax(array.reshape((1,) * rank) if array.ndim == 0 else array)
    if dtype is not None and own_dtype(value) is None:
        value = jax.tree.map(lambda x: to_jax(cast(x, dtype)), value)
    if isinstance(value, Diagonal) and isinstance(value.variances, PerStep):
        value = PerStep(Diagonal(value.variances.values))
    if isinstance(value, PerStep):
        scalar = (1,) * (1 if isinstance(value.values, Diagonal) else rank)
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda x: x.reshape(-1, *scalar) if x.ndim == 1 else x, value)
    return value
