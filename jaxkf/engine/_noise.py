"""A model's covariances as the factors that a filter reads."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import Staged, Tensor, cast, evolve, is_concrete, lift, ops, pytree, static
from jaxkf.base._status import Cause, Fault, first_fault
from jaxkf.engine._density import Density
from jaxkf.linalg._belief import Point
from jaxkf.linalg._covariances import Noise
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._ud import UD
from jaxkf.models._values import Diagonal, Diffuse, PerStep


@pytree
class StateNoise:
    """A Q or an R that is a function of the state."""

    function: Staged  # (point, u, k) -> the result of `checked_noise`.
    shape: tuple[int, int] = static()

    def at(self, point: Point, u: Tensor, k: Any) -> Noise:
        noise = lift(self.function, point, u, k)
        return from_arrays(noise) if isinstance(noise, UD) else noise


def checked_noise(cov: Any, dtype: Any) -> Noise:
    """Factor what a function has returned. Its variances are NaN if it is no covariance."""
    noise, faults = factored_noise(cov, ops.Layout(dtype, 1, unrolled=False), Cause.BAD_R)
    valid = first_fault(faults).ok
    if isinstance(noise, UD):
        return noise._replace(weights=jnp.where(valid, noise.weights, jnp.nan))
    return jnp.where(valid, noise, jnp.nan)


def from_arrays(cov: UD) -> UD:
    """Return the factors that a lifted function gave, in the form that a filter carries."""
    return UD(stop_gradient(cov.basis), stop_gradient(cov.weights), ops.lower(cov.proxy))


def factored_noise(
    cov: Any, layout: ops.Layout, cause: Cause, varying: bool = False
) -> tuple[Any, list[Fault]]:
    """Turn a model's covariance into `Noise`. One that is traced, and so unchecked, has a fault."""
    if isinstance(cov, PerStep):
        values, faults = factored_noise(cov.values, layout, cause, varying=True)
        return evolve(cov, values=values), faults
    if (variances := _independent_variances(cov)) is not None:
        noise = layout.tensor(variances, varying)
        if is_concrete(variances):
            return noise, []
        return noise, [(cause, ~jnp.all((variances >= 0) & (variances < jnp.inf), -1))]
    matrix = cast(cov, layout.dtype)
    basis, weights, valid = factorize(matrix, cov.dtype)
    symmetric = 0.5 * (matrix + matrix.swapaxes(-1, -2))
    basis, weights, symmetric = (layout.tensor(x, varying) for x in (basis, weights, symmetric))
    return UD(basis, weights, ops.lower(symmetric)), [] if is_concrete(valid) else [(cause, ~valid)]


def with_plain_variances(model: Any) -> Any:
    """Put a `Diagonal` for each matrix that is known to be one, which a `jit` would hide."""

    def plain(cov: Any) -> Any:
        is_matrix = isinstance(cov, (jax.Array, np.ndarray))
        variances = _independent_variances(cov) if is_matrix else None
        # Its constructor would convert them again, and copy them to the device.
        return cov if variances is None else evolve(object.__new__(Diagonal), variances=variances)

    prior = model.prior
    prior = prior if isinstance(prior, Diffuse) else evolve(prior, cov=plain(prior.cov))
    return evolve(model, Q=plain(model.Q), R=plain(model.R), prior=prior)


def joins_the_state(R: Any) -> bool:
    """Tell whether an update must add this noise to the state, as it cannot decorrelate it."""
    if isinstance(R, StateNoise):
        return R.function.result.num_leaves > 1
    if isinstance(R, Density):
        return False
    R = R.values if isinstance(R, PerStep) else R
    return _independent_variances(R) is None and may_be_singular(R)


def _independent_variances(cov: Any) -> Any:
    """Return the diagonal of a covariance, if it is known to have nothing else."""
    if isinstance(cov, Diagonal):
        return cov.variances
    size = cov.shape[-1]
    if is_concrete(cov):
        cov = np.asarray(cov)
        coupled = np.any(cov[..., ~np.eye(size, dtype=bool)])
        return None if coupled else np.diagonal(cov, axis1=-2, axis2=-1)
    return cov[..., 0] if size == 1 else None


def may_be_singular(cov: Any) -> bool:
    cov = cov.values if isinstance(cov, PerStep) else cov
    if isinstance(cov, Density):
        return False
    if isinstance(cov, StateNoise) or not is_concrete(cov):
        return True
    pivots = cov.variances if isinstance(cov, Diagonal) else factorize(cov, cov.dtype)[1]
    return not np.asarray(pivots).all()
