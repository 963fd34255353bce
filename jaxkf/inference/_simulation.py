"""`simulate`."""

import functools
from collections.abc import Iterator
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from jaxkf.backend import Tensor, compiled, ops, pytree, scan, traced_once
from jaxkf.base._inputs import check_key
from jaxkf.base._status import Cause, Status, first_fault, warn_if_failed
from jaxkf.base._types import Inputs, PyTree, Times
from jaxkf.data._labels import checked_labels
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import Filter, Row, filter_of
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.switching._filter import SwitchingFilter
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._record import unread_record
from jaxkf.inference.calls._timing import timed_record
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Point
from jaxkf.linalg._covariances import Noise
from jaxkf.models._kinds import AnyModel, check_model
from jaxkf.models._switching import SwitchingModel, modes_of
from jaxkf.models._values import Diffuse


@pytree
class Simulation:
    """What `simulate` returns. It also unpacks, as x, y.

    Attributes:
        x: (T, n), or by name: the true states.
        y: (T, m), or by name: the readings.
        modes: (T,), the true modes of a `SwitchingModel`. Otherwise None.
    """

    x: Annotated[PyTree, "T n"]
    y: Annotated[PyTree, "T m"]
    modes: Annotated[jax.Array | None, "T"] = None

    def __iter__(self) -> Iterator[PyTree]:
        return iter((self.x, self.y))


def simulate(
    key: jax.Array | None,
    model: AnyModel,
    u: Inputs | None = None,
    *,
    steps: int | None = None,
    times: Times | None = None,
    noise: bool = True,
) -> Simulation:
    """Draw x[0] from the prior, then run the model's equations with random w and v.

    For a fixed key the result is differentiable in the model. Under a trace, an invalid
    covariance or time gives NaN. Outside one, a Runge–Kutta step that is too long gives a warning.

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
    require_drawable(*modes_of(model))
    if isinstance(model, SwitchingModel) and not noise:
        raise ValueError("a SwitchingModel has no run without noise. Simulate one of its models.")
    data, _ = timed_record(model, None, unread_record(model, u, steps, times), times)
    checked_labels(model, None, u, times)
    arguments = prepare(model, None, data, needed="fhs" if noise else "fh")
    simulation, status = _simulate(key if noise else None, arguments)
    if status is not None:
        warn_if_failed(status)
    return simulation


def require_drawable(*models: Any) -> None:
    if any(isinstance(model.prior, Diffuse) for model in models):
        raise ValueError(
            "prior is Diffuse, which has no mean and cannot be drawn from. Simulate with a "
            "Gaussian prior."
        )


@compiled
def _simulate(key: jax.Array | None, arguments: Arguments) -> tuple[Simulation, Status | None]:
    """Simulate, with no noise if there is no key. The status judges any Runge–Kutta steps."""
    estimator, (steps, outputs) = filter_of(arguments), arguments.data.y.shape
    each, dtype, modes = _modes_in(estimator), estimator.layout.dtype, None
    noises = max(x.step_at(0).transition.noise_size for x in each)
    shapes = each[0].prior.mean.shape, (steps, noises), (steps, outputs)
    if key is None:
        first, w, v = (jnp.zeros(shape, dtype) for shape in shapes)
    else:
        first, w, v = map(jax.random.normal, jax.random.split(key, 3), shapes, [dtype] * 3)
    if isinstance(estimator, SwitchingFilter) and key is not None:
        modes = _draw_modes(jax.random.fold_in(key, 3), estimator)
    x, y, is_long = _path(estimator, key is not None, first=first, w=w, v=v, modes=modes)
    if key is not None:
        options = [_draw_readings(jax.random.fold_in(key, 1), mode, y) for mode in each]
        y = jax.vmap(_picked)(modes, options)
    if (undefined := arguments.data.undefined) is not None:
        noisy = False if key is None else undefined.variance | undefined.unbounded
        y = y._replace(values=jnp.where(undefined.mean | noisy, jnp.nan, y.values))
    ok = estimator.is_sound
    if arguments.data.intervals is not None:
        ok &= ~jnp.isnan(arguments.data.intervals).any()
    states, readings = estimator.geometries
    x, y = jax.tree.map(lambda rows: jnp.where(ok, rows, jnp.nan), (x, y))
    status = None
    if any(mode.step_check is not None for mode in each):
        status = first_fault([(Cause.LONG_STEP, is_long[:-1] & ok)])
    return Simulation(states.unpack(*x), readings.unpack(*y), modes), status


def _modes_in(estimator: Any) -> tuple[GaussianFilter, ...]:
    return estimator.modes if isinstance(estimator, SwitchingFilter) else (estimator,)


def _picked(mode: jax.Array | None, options: list[Any]) -> Any:
    if mode is None:
        return options[0]
    return jax.tree.map(functools.partial(jax.lax.select_n, mode), *options)


def _draw_modes(key: jax.Array, estimator: SwitchingFilter) -> jax.Array:
    def advance(p: jax.Array, drawn: tuple[jax.Array, Row]) -> tuple[jax.Array, jax.Array]:
        mode = jax.random.categorical(drawn[0], jnp.log(p)).astype(jnp.int32)
        return estimator.transition_at(drawn[1])[mode], mode

    keys = jax.random.split(key, len(estimator.rows.k))
    return jax.lax.scan(advance, estimator.chances.probabilities, (keys, estimator.rows))[1]


def _draw_readings(key: jax.Array, estimator: GaussianFilter, y: Point) -> Point:
    """Draw the readings about their signal y, if R is a distribution."""
    density = estimator.equations[1].density
    if not (density and density.sample):
        return y
    keys = jax.random.key_data(jax.random.split(key, len(estimator.rows.k)))
    return Point(jax.vmap(density.sample)(keys, y.values, estimator.rows.k))


@traced_once
def _path(
    estimator: Filter, noisy: bool, *, first: jax.Array, w: jax.Array, v: jax.Array, modes: Any
) -> Any:
    """Make the states and the readings from standard normal draws, and flag the long steps."""
    layout, each = estimator.layout, _modes_in(estimator)

    def scaled(noise: Noise, standard: Tensor) -> Tensor:
        standard = standard[: covariance.size_of(noise)]
        return covariance.scaled(covariance.root(noise), standard) if noisy else standard

    def drawn(mode: GaussianFilter) -> Point:
        prior, chart = mode.prior, mode.equations[0].chart
        return chart.settled(prior.mean + scaled(prior.cov, layout.tensor(first)), prior.anchor)

    def advance(x: Point, numbers: Any) -> tuple[Point, Any]:
        rows, w, v, now, then = numbers
        steps = [mode.step(row) for mode, row in zip(each, rows, strict=True)]
        steps = [step.with_noise_at(x).with_process_noise_at(x) for step in steps]
        y = [h.output(x, u, k, scaled(h.noise, v)) for _, h, _, _, u, k, *_ in steps]
        following = [f.output(x, u, k, scaled(f.noise, w)) for f, _, _, _, u, k, *_ in steps]
        kept = x._replace(values=x.values[: estimator.states]), _picked(now, y)
        is_long = [
            jnp.array(False) if mode.step_check is None else mode.step_check.fails(step, x)
            for mode, step in zip(each, steps, strict=True)
        ]
        return _picked(then, following), (*ops.dense(kept), _picked(then, is_long))

    start = _picked(None if modes is None else modes[0], list(map(drawn, each)))
    draws = (layout.tensor(x, varying=True) for x in (w, v))
    path = modes, None if modes is None else jnp.roll(modes, -1)
    return scan(estimator.plan, advance, start, ([x.rows for x in each], *draws, *path))[1]
