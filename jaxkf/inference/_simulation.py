"""`simulate`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._inputs import checked_count
from jaxkf._pytree import pytree
from jaxkf._status import first_fault
from jaxkf._tracing import compiled
from jaxkf.inference._system import Converter, bind_functions, build_system, is_small, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Noise
from jaxkf.linalg._scan import scan
from jaxkf.models import _data as data
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model


@pytree
class Simulation:
    """What `simulate` returns.

    Attributes:
        x: (T, n), the true states.
        y: (T, m), the readings.
    """

    x: jax.Array
    y: jax.Array


def simulate(
    key: jax.Array, model: Model, u: Any = None, *, steps: int | None = None
) -> Simulation:
    """Draw x[0] from the prior, then run the model's equations with random w and v.

    For a fixed key the result is differentiable in the model. Under a trace, an invalid
    covariance gives NaN.

    Args:
        key: From `jax.random.key(seed)`.
        model: A `LinearModel` or a `NonlinearModel`.
        u: Shape (T, p), or (T,) for one input.
        steps: T. It may be left out if u, or a `PerStep` in the output equation, gives it.

    Example:
        >>> model = kf.LinearModel(F=2, H=1, Q=0, R=1, prior=kf.Gaussian(1, 0))
        >>> kf.simulate(jax.random.key(0), model, steps=3).x.ravel().tolist()
        [1.0, 2.0, 4.0]
    """
    if getattr(key, "dtype", None) is None or not (
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32
    ):
        raise ValueError(
            f"key must be a JAX random key, but is a {type(key).__name__}. Pass jax.random.key(seed) first."
        )
    data.check_model(model)
    steps = None if steps is None else checked_count("steps", steps)
    dtype = data.dtype_for(model, u)
    u = data.inputs(model, u, dtype, steps)
    lengths = [
        n for name, n in data.per_step_lengths(model).items() if name in data.OBSERVATION_FIELDS
    ]
    steps = steps or (len(u) if u is not None else next(iter(lengths), None))
    if steps is None:
        raise ValueError("steps is missing, and there is no u to give it. Pass steps=T.")
    data.check_steps(model, steps)
    return _simulate(key, bind_functions(model, u, dtype), u, steps=steps, dtype=dtype)


@functools.partial(compiled, static=("steps", "dtype"))
def _simulate(key: jax.Array, model: Model, u: Any, *, steps: int, dtype: Any) -> Simulation:
    convert = Converter(dtype, steps, is_small(model))
    system = build_system(model, convert)
    shapes = model.prior.mean.shape, (steps, size_of(model.Q, 0)), (steps, size_of(model.R, 0))
    first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [dtype] * 3)

    def advance(x: Tensor, row: Any) -> tuple[Tensor, Any]:
        entries, k, u, w, v = row
        now = system.at_step(entries)
        y = now.observation.output(x, u, k, _scaled(now.observation.noise, v))
        return now.transition.output(x, u, k, _scaled(now.transition.noise, w)), xp.dense((x, y))

    start = system.prior.mean + _scaled(system.prior.cov, convert.tensor(first))
    rows = system.varying, jnp.arange(steps), *(convert.tensor(x, varying=True) for x in (u, w, v))
    history = scan(advance, wrap(start, system.transition.angles), rows)[1]
    valid = first_fault(convert.faults).ok
    return Simulation(*(jnp.where(valid, rows, jnp.nan) for rows in history))


def _scaled(noise: Noise, standard: Tensor) -> Tensor:
    lower, pivots, _ = covariance.axes(covariance.triangularize(covariance.factored(noise)))
    null = xp.equal(pivots, 0.0)
    return xp.matmul(lower, xp.where(null, 0.0, xp.sqrt(xp.where(null, 1.0, pivots))) * standard)
