"""What a function Q or R returns, as the plain covariance that a constant one is stored as."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import is_concrete, ops
from jaxkf.base._inputs import as_floats
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._ud import UD
from jaxkf.models._checks import check_covariance, check_process_noise, size_of
from jaxkf.models._geometry import Geometry
from jaxkf.models._named import is_named_covariance, plain_covariance, written_parts
from jaxkf.models._order import BOTH, COLUMNS, Reordering
from jaxkf.models._values import Diagonal


def plain_noise(R: Any, readings: Geometry, dtype: np.dtype) -> Any:
    """Turn what a function R has returned into a matrix or a `Diagonal`."""
    R = _plain("the result of R", R, dtype, readings)[0]
    check_covariance("the result of R", R, readings.size, f"as h returns {readings.size} readings")
    return R


def added_process_noise(
    name: str, Q: Any, dtype: np.dtype, states: Geometry, G: Any, written: tuple[str, ...] | None
) -> Any:
    """Do as `plain_noise` for a w that is added to the states, which were `written` in an order."""
    label = f"the result of {name}"
    cov, own = _plain(label, Q, dtype, states if G is None else None)
    check_process_noise(cov, G, states.size, label)
    if own and (order := Reordering.of(written_parts(Q), own)):
        order.warn(label, ["G"] * order.changes(G, COLUMNS))
    if G is None and not is_named_covariance(Q) and (order := Reordering.of(written, states)):
        order.warn("prior.mean", [label] * (not is_concrete(cov) or order.changes(cov, BOTH)))
    return cov


def inner_process_noise(Q: Any, dtype: np.dtype) -> tuple[Any, Geometry]:
    """Do as `plain_noise` for a w that f takes, and lay out that w."""
    cov, own = _plain("the result of Q", Q, dtype, None)
    check_covariance("the result of Q", cov, size_of(cov, 0), "as a covariance")
    return cov, own or Geometry.vector(size_of(cov, 0))


def _plain(label: str, cov: Any, dtype: np.dtype, wanted: Geometry | None) -> tuple[Any, Any]:
    cov, own = plain_covariance(label, cov, dtype, wanted)
    if not isinstance(cov, Diagonal):
        cov = as_floats(label, cov, dtype)
        cov = cov.reshape(1, 1) if cov.size == 1 else cov
    return cov, own


def checked_root(cov: Any) -> jax.Array:
    """Return the `root` of a matrix or a `Diagonal`. It holds NaN if that is no covariance."""
    if isinstance(cov, Diagonal):
        return covariance.root(jnp.asarray(cov.variances))
    basis, weights, valid = factorize(cov := jnp.asarray(cov), cov.dtype)
    factors = UD(jnp.asarray(basis), jnp.asarray(weights), ops.lower(cov))
    return covariance.cholesky(factors) * jnp.where(valid, 1, jnp.nan).astype(cov.dtype)
