"""`simulate`."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._pytree import pytree
from jaxkf._tracing import compiled
from jaxkf.inference._loop import first_fault
from jaxkf.inference._system import Converter, Equation, bind_functions, build_system, is_small, wrap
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


def simulate(key: jax.Array, model: Model, u: Any = None, *, steps: int | None = None) -> Simulation:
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
        raise ValueError(f"key must be a JAX random key, but is a {type(key).__name__}. Pass jax.random.key(seed) first.")
    data.check_model(model)
    if steps is not None and not (hasattr(steps, "__index__") and steps > 0):
        raise ValueError(f"steps must be a positive integer, but is {steps!r}.")
    dtype = data.dtype_for(model, u)
    u = data.inputs(model, u, dtype, steps)
    lengths = [n for name, n in data.per_step_lengths(model).items() if name in data.OBSERVATION_FIELDS]
    steps = steps or (len(u) if u is not None else next(iter(lengths), None))
    if steps is None:
        raise ValueError("steps is missing, and there is no u to give it. Pass steps=T.")
    data.check_steps(model, steps)
    return _simulate(key, bind_functions(model, u, dtype), u, steps=operator.index(steps), dtype=dtype)


@functools.partial(compiled, static=("steps", "dtype"))
def _simulate(key: jax.Array, model: Model, u: Any, *, steps: int, dtype: Any) -> Simulation:
    convert = Converter(dtype, steps, is_small(model))
    system = build_system(model, convert)
    shapes = model.prior.mean.shape, (steps, size_of(model.Q, 0)), (steps, size_of(model.R, 0))
    first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [dtype] * 3)

    def advance(x: Tensor, row: Any) -> tuple[Tensor, Any]:
        entries, k, u, w, v = row
        now = system.at_step(entries)
        return draw(now.transition, x, u, k, w), xp.dense((x, draw(now.observation, x, u, k, v)))

    start = system.prior.mean + _scaled(system.prior.cov, convert.tensor(first))
    rows = system.varying, jnp.arange(steps), *(convert.tensor(x, varying=True) for x in (u, w, v))
    history = scan(advance, wrap(start, system.transition.angles), rows)[1]
    valid = first_fault(jnp.int32(0), jnp.int32(0), convert.faults).ok
    return Simulation(*(jnp.where(valid, rows, jnp.nan) for rows in history))


def draw(equation: Equation, x: Tensor, u: Tensor, k: Any, standard: Tensor) -> Tensor:
    """The equation's output, with its noise made from standard normal numbers."""
    noise = _scaled(equation.noise, standard)
    if not equation.additive:
        return wrap(equation(x, u, k, noise), equation.angles)
    noise = noise if equation.loading is None else xp.matmul(equation.loading, noise)
    return wrap(equation(x, u, k) + noise, equation.angles)


def _scaled(noise: Noise, standard: Tensor) -> Tensor:
    lower, pivots, _ = covariance.axes(covariance.triangularize(covariance.factored(noise)))
    null = xp.equal(pivots, 0.0)
    return xp.matmul(lower, xp.where(null, 0.0, xp.sqrt(xp.where(null, 1.0, pivots))) * standard)
