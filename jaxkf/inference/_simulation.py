"""`simulate`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import check_key
from jaxkf._pytree import evolve, pytree
from jaxkf._status import first_fault
from jaxkf._tracing import compiled
from jaxkf.inference._clock import timed_record
from jaxkf.inference._job import Job, bound, in_steps
from jaxkf.inference._methods import KF
from jaxkf.inference._system import wrap
from jaxkf.inference._timeline import Timeline
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Noise
from jaxkf.linalg._scan import scan
from jaxkf.models import _data as data
from jaxkf.models._data import AnyModel, Record
from jaxkf.models._labels import checked_labels
from jaxkf.models._stamps import read_stamps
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
    key: jax.Array | None,
    model: AnyModel,
    u: Any = None,
    *,
    steps: int | None = None,
    times: Any = None,
    noise: bool = True,
) -> Simulation:
    """Draw x[0] from the prior, then run the model's equations with random w and v.

    For a fixed key the result is differentiable in the model. Under a trace, an invalid
    covariance or time gives NaN.

    Args:
        key: From `jax.random.key(seed)`.
        model: As for `filter`.
        u: Shape (T, p), or (T,) for one input.
        steps: T. It may be left out if u, `times` or a `PerStep` in the output equation gives it.
        times: As for `filter`.
        noise: If False, x[0] is the prior's mean, w and v are zero, and `key` may be None. This
            free run shows what the model explains from u alone.

    Example:
        >>> model = kf.LinearModel(F=2, H=1, Q=0, R=1, prior=kf.Gaussian(1, 0))
        >>> kf.simulate(jax.random.key(0), model, steps=3).x.ravel().tolist()
        [1.0, 2.0, 4.0]
        >>> kf.simulate(None, model, steps=3, noise=False).y.ravel().tolist()
        [1.0, 2.0, 4.0]
    """
    if noise:
        check_key(key)
    data.check_model(model, timed=times is not None)
    require_drawable(model)
    dtype = data.dtype_for(model, u)
    if times is not None and steps is None:
        steps = len(read_stamps("times", times).values)
    steps, rows = data.steps_and_inputs(model, u, dtype, steps)
    record = Record(np.full((steps, data.output_count(model)), np.nan, dtype), rows)
    if times is not None:
        record = timed_record(model, None, record.y, rows, times)[0]
    checked_labels(model, None, u, times)
    stepped, record = in_steps(model, record)
    job = bound(Job(stepped, KF(), evolve(record, y=np.zeros(record.y.shape, dtype))))
    return _simulate(key if noise else None, job)


def require_drawable(*models: Any) -> None:
    if any(isinstance(model.prior, Diffuse) for model in models):
        raise ValueError(
            "prior is Diffuse, which has no mean and cannot be drawn from. Simulate with a "
            "Gaussian prior."
        )


@compiled
def _simulate(key: jax.Array | None, job: Job) -> Simulation:
    """With no key, there is no noise."""
    timeline, (steps, outputs) = Timeline(job), job.data.y.shape
    convert, system = timeline.convert, timeline.system
    inputs = covariance.factored(timeline.step(timeline.first_row).system.transition.noise).size
    shapes = system.prior.mean.shape, (steps, inputs), (steps, outputs)
    if key is None:
        first, w, v = (jnp.zeros(shape, convert.dtype) for shape in shapes)
    else:
        first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [convert.dtype] * 3)

    def scaled(noise: Noise, standard: Tensor) -> Tensor:
        return standard if key is None else xp.matmul(covariance.cholesky(noise), standard)

    def advance(x: Tensor, numbers: Any) -> tuple[Tensor, Any]:
        row, w, v = numbers
        now, u, k, _ = timeline.step(row)
        y = now.observation.output(x, u, k, scaled(now.observation.noise, v))
        following = now.transition.output(x, u, k, scaled(now.transition.noise, w))
        return following, xp.dense((x[: timeline.states], y))

    start = wrap(
        system.prior.mean + scaled(system.prior.cov, convert.tensor(first)),
        system.transition.angles,
    )
    draws = (convert.tensor(x, varying=True) for x in (w, v))
    x, y = scan(advance, start, (timeline.rows, *draws))[1]
    if (undefined := job.data.undefined) is not None:
        noisy = False if key is None else undefined.variance | undefined.unbounded
        y = jnp.where(undefined.mean | noisy, jnp.nan, y)
    ok = first_fault(convert.faults).ok
    if job.data.intervals is not None:
        ok &= ~jnp.isnan(job.data.intervals).any()
    return Simulation(*(jnp.where(ok, rows, jnp.nan) for rows in (x, y)))
