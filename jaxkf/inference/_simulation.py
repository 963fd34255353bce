"""`simulate`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import check_key
from jaxkf._pytree import pytree
from jaxkf._status import first_fault
from jaxkf._tracing import compiled
from jaxkf.inference._functions import bind_functions
from jaxkf.inference._job import Job
from jaxkf.inference._methods import KF
from jaxkf.inference._system import wrap
from jaxkf.inference._timeline import Timeline
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Noise
from jaxkf.linalg._scan import scan
from jaxkf.models import _data as data
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model, Record
from jaxkf.models._values import Diffuse


@pytree
class Simulation:
    """What `simulate` returns. It also unpacks, as x, y.

    Attributes:
        x: (T, n), the true states.
        y: (T, m), the readings.
    """

    x: jax.Array
    y: jax.Array

    def __iter__(self) -> Iterator[jax.Array]:
        return iter((self.x, self.y))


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
    check_key(key)
    data.check_model(model)
    require_drawable(model)
    dtype = data.dtype_for(model, u)
    steps, u = data.steps_and_inputs(model, u, dtype, steps)
    y = np.zeros((steps, size_of(model.R, 0)), dtype)
    return _simulate(key, Job(bind_functions(model, u, dtype), KF(), Record(y, u)))


def require_drawable(*models: Any) -> None:
    if any(isinstance(model.prior, Diffuse) for model in models):
        raise ValueError(
            "prior is Diffuse, which cannot be drawn from. Simulate with a Gaussian prior."
        )


@compiled
def _simulate(key: jax.Array, job: Job) -> Simulation:
    timeline, (steps, outputs) = Timeline(job), job.data.y.shape
    convert, system = timeline.convert, timeline.system
    inputs = covariance.factored(timeline.step(timeline.first_row).system.transition.noise).size
    shapes = system.prior.mean.shape, (steps, inputs), (steps, outputs)
    first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [convert.dtype] * 3)

    def advance(x: Tensor, numbers: Any) -> tuple[Tensor, Any]:
        row, w, v = numbers
        now, u, k, _ = timeline.step(row)
        y = now.observation.output(x, u, k, _scaled(now.observation.noise, v))
        following = now.transition.output(x, u, k, _scaled(now.transition.noise, w))
        return following, xp.dense((x[: timeline.states], y))

    start = wrap(
        system.prior.mean + _scaled(system.prior.cov, convert.tensor(first)),
        system.transition.angles,
    )
    draws = (convert.tensor(x, varying=True) for x in (w, v))
    _, history = scan(advance, start, (timeline.rows, *draws))
    ok = first_fault(convert.faults).ok
    return Simulation(*(jnp.where(ok, rows, jnp.nan) for rows in history))


def _scaled(noise: Noise, standard: Tensor) -> Tensor:
    return xp.matmul(covariance.cholesky(noise), standard)
