"""The linear filter, parallel in time (Särkkä and García-Fernández, 2021)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf._pytree import pytree
from jaxkf._status import Cause
from jaxkf.inference._methods import KF, Method
from jaxkf.inference._system import Belief, Converter, System
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import matmul
from jaxkf.linalg._covariance import Factored
from jaxkf.linalg._doubling import identity_like, product, symmetrized
from jaxkf.linalg._factorize import factorize
from jaxkf.models._data import Model
from jaxkf.models._values import Diffuse


class _Stretch(NamedTuple):
    """Some steps, given the state x at their start.

    The state after them is N(A x + b, C), and their readings' likelihood is exp(ηᵀx − xᵀJx/2).
    """

    A: jax.Array
    b: jax.Array
    C: jax.Array
    eta: jax.Array
    J: jax.Array

    def then(self, other: "_Stretch") -> "_Stretch":
        inverse = jnp.linalg.inv(identity_like(self.A) + matmul(self.C, other.J))
        ahead, back = matmul(other.A, inverse), matmul(inverse, self.A).T
        return _Stretch(
            matmul(ahead, self.A),
            matmul(ahead, self.b + matmul(self.C, other.eta)) + other.b,
            symmetrized(product(ahead, self.C, other.A.T)) + other.C,
            matmul(back, other.eta - matmul(other.J, self.b)) + self.eta,
            symmetrized(product(back, other.J, self.A)) + self.J,
        )


@pytree
class ParallelKF(KF):
    """The KF in O(log T) sequential stages, by `lax.associative_scan`.

    It is meant for one long record on an accelerator. On a CPU it is slower than `KF()`. It
    joins stretches of time in covariance form, so R must be positive definite, the prior must
    not be `Diffuse`, and a very vague prior wants float64.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> kf.filter(model, [4, 6], method=kf.ParallelKF()).mean.round(9).tolist()
        [[2.0], [4.0]]
    """

    _may_unroll = False

    def _for(self, model: Model, dtype: Any) -> Method:
        KF._for(self, model, dtype)
        if (
            isinstance(model.prior, Diffuse)
            or model.cross_cov is not None
            or self.outliers is not None
        ):
            raise ValueError(
                "method ParallelKF() takes no Diffuse prior, cross_cov or outliers. Use kf.KF()."
            )
        return self

    def _bound(self, model: Model, system: System, convert: Converter) -> Method:
        noise = getattr(system.observation.noise, "values", system.observation.noise)
        convert.faults.append(
            (Cause.NOISELESS, jnp.any(getattr(noise, "weights", noise) == 0, axis=-1))
        )
        return self

    def _all_predictions(self, system: System, rows: Any, start: Belief) -> Belief:
        origin, blank = jnp.zeros_like(start.mean), jnp.zeros_like(start.cov.proxy)

        def stretch(row: Any) -> _Stretch:
            now, seen = system.at_step(row.entries), ~jnp.isnan(row.y)
            move, read = now.transition, now.observation
            R = covariance.matrix(read.noise)
            R = jnp.where(seen[:, None] & seen[None, :], R, identity_like(R))
            weighted = jnp.linalg.solve(R, jnp.where(seen[:, None], read.matrix, 0)).T
            eta = matmul(weighted, jnp.where(seen, row.y, 0) - read(origin, row.u, row.k))
            noise = covariance.matrix(move.loaded_noise)
            return _Stretch(
                move.matrix, move(origin, row.u, row.k), noise, eta, matmul(weighted, read.matrix)
            )

        prior = _Stretch(blank, start.mean, start.matrix(), origin, blank)
        stretches = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b[:-1]]), prior, jax.vmap(stretch)(rows)
        )
        joined = lax.associative_scan(jax.vmap(_Stretch.then), stretches)
        return Belief(joined.b, Factored(*factorize(joined.C, origin.dtype)[:2], joined.C))
