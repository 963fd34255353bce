"""`simulate`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._inputs import check_key
from jaxkf.backend import Tensor, compiled, ops, pytree, scan, traced_once
from jaxkf.data._labels import checked_labels
from jaxkf.inference._arguments import Arguments, prepare
from jaxkf.inference._calls import unread_record
from jaxkf.inference._state_space import StateSpace
from jaxkf.inference._timing import timed_record
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Point
from jaxkf.linalg._ud import Noise
from jaxkf.models._kinds import AnyModel, check_model
from jaxkf.models._values import Diffuse


@pytree
class Simulation:
    """What `simulate` returns. It also unpacks, as x, y.

    Attributes:
        x: (T, n), or by name: the true states.
        y: (T, m), or by name: the readings.
    """

    x: Any
    y: Any

    def __iter__(self) -> Iterator[Any]:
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
            free run shows what the model explains from u alone. If R is a distribution, y is then
            the signal.

    Example:
        >>> model = kf.LinearModel(F=2, H=1, Q=0, R=1, prior=kf.Gaussian(1, 0))
        >>> kf.simulate(jax.random.key(0), model, steps=3).x.ravel().tolist()
        [1.0, 2.0, 4.0]
        >>> kf.simulate(None, model, steps=3, noise=False).y.ravel().tolist()
        [1.0, 2.0, 4.0]
    """
    if noise:
        check_key(key)
    check_model(model, timed=times is not None)
    require_drawable(model)
    data, _ = timed_record(model, None, unread_record(model, u, steps, times), times)
    checked_labels(model, None, u, times)
    return _simulate(
        key if noise else None, prepare(model, None, data, needed="fhs" if noise else "fh")
    )


def require_drawable(*models: Any) -> None:
    if any(isinstance(model.prior, Diffuse) for model in models):
        raise ValueError(
            "prior is Diffuse, which has no mean and cannot be drawn from. Simulate with a "
            "Gaussian prior."
        )


@compiled
def _simulate(key: jax.Array | None, arguments: Arguments) -> Simulation:
    """With no key, there is no noise."""
    space, (steps, outputs) = StateSpace.of(arguments), arguments.data.y.shape
    dtype, noises = space.layout.dtype, ud.factored(space.step_at(0).transition.noise).size
    shapes = space.prior.mean.shape, (steps, noises), (steps, outputs)
    if key is None:
        first, w, v = (jnp.zeros(shape, dtype) for shape in shapes)
    else:
        first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [dtype] * 3)
    x, y = _path(space, key is not None, first=first, w=w, v=v)
    if (density := space.equations[1].density) and density.sample and key is not None:
        keys = jax.random.key_data(jax.random.split(jax.random.fold_in(key, 1), steps))
        y = Point(jax.vmap(density.sample)(keys, y.values, space.rows.k))
    if (undefined := arguments.data.undefined) is not None:
        noisy = False if key is None else undefined.variance | undefined.unbounded
        y = y._replace(values=jnp.where(undefined.mean | noisy, jnp.nan, y.values))
    ok = space.is_sound
    if arguments.data.intervals is not None:
        ok &= ~jnp.isnan(arguments.data.intervals).any()
    states, readings = space.geometries
    x, y = jax.tree.map(lambda rows: jnp.where(ok, rows, jnp.nan), (x, y))
    return Simulation(states.unpack(*x), readings.unpack(*y))


@traced_once
def _path(space: StateSpace, noisy: bool, *, first: jax.Array, w: jax.Array, v: jax.Array) -> Any:
    """The states and the readings, from standard normal draws."""
    layout, prior, transition = space.layout, space.prior, space.step_at(0).transition

    def scaled(noise: Noise, standard: Tensor) -> Tensor:
        return ops.matmul(ud.cholesky(noise), standard) if noisy else standard

    def advance(x: Point, numbers: Any) -> tuple[Point, Any]:
        row, w, v = numbers
        transition, observation, *_ = space.step(row).with_noise_at(x)
        y = observation.output(x, row.u, row.k, scaled(observation.noise, v))
        following = transition.output(x, row.u, row.k, scaled(transition.noise, w))
        return following, ops.dense((x._replace(values=x.values[: space.states]), y))

    start = transition.chart.settled(
        prior.mean + scaled(prior.cov, layout.tensor(first)), prior.anchor
    )
    draws = (layout.tensor(x, varying=True) for x in (w, v))
    return scan(space.plan, advance, start, (space.rows, *draws))[1]
