"""Nonlinear differential equations, stepped by Runge–Kutta."""

import abc
import contextlib
import contextvars
import copy
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxkf.backend import LOOPED_STAGES, cast, check_signature, enters_scope, matmul, numpy_for
from jaxkf.base._inputs import checked_count, working_dtype
from jaxkf.base._types import Numbers
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._projection import clipped
from jaxkf.models._checks import checked_intervals, size_of
from jaxkf.models._geometry import Geometry
from jaxkf.models._manifolds import boxminus, boxplus
from jaxkf.models._named import geometry_of
from jaxkf.models._named_inputs import with_errors
from jaxkf.models._noise_functions import added_process_noise, checked_root
from jaxkf.models._nonlinear import NonlinearModel, as_vector, call_explained
from jaxkf.models._ode import ODEModel
from jaxkf.models._values import Diagonal, ModelFunction, PerStep, full_covariance


@dataclasses.dataclass
class Watch:
    """What the caller of an f learns of the integrators that run inside it."""

    has_integrated: bool = False
    tables: list[int] = dataclasses.field(default_factory=list)  # The length of each dt vector.

    def look_at(self, jaxpr: Any) -> None:
        """Find the integrators in a trace, as a `jit` that has been traced does not call them."""
        self.has_integrated |= enters_scope(jaxpr, _SCOPE)


_watch: contextvars.ContextVar[Watch] = contextvars.ContextVar("watch")
_SCOPE = "jaxkf_runge_kutta"
# While it is set, integrators cut their steps another way, which shows their error.
recut = jax.make_user_context(False)


class Integrator(abc.ABC):
    """An `f` that integrates an ode. A run tells it when each row starts, and how long it lasts.

    Called as a plain function, it counts k and t from the first of its own intervals.
    """

    ode: ModelFunction

    @abc.abstractmethod
    def intervals(self, params: Any) -> Any:
        """Return one dt, or a vector of them."""

    @abc.abstractmethod
    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        """Return the state at the time start + dt."""

    def within(self, bounds: dict[int, Any] | None) -> "Integrator":
        """Make a copy that never calls its ode outside a model's `state_bounds`."""
        confined = copy.copy(self)
        confined.ode = functools.partial(_confined, self.ode, bounds) if bounds else self.ode
        return confined

    def __call__(self, x: jax.Array, u: Any, params: Any, k: Any, *w: Any) -> jax.Array:
        dts, dtype = self.intervals(params), dtype_of(x)
        if not dts.ndim:
            dt = cast(dts, dtype)
            return self.over(dt * jnp.asarray(k, dtype), dt, x, u, params, *w)
        _watch.get(Watch()).tables.append(len(dts))
        start, dt = (jnp.asarray(table, dtype)[k] for table in (dts.cumsum() - dts, dts))
        # A run also takes the step after its last row, for which T − 1 intervals have no entry.
        later = self.over(start, dt, x, u, params, *w)
        return jax.tree.map(lambda x: jnp.where(k <= len(dts), x, jnp.nan), later)


def dtype_of(x: Any) -> np.dtype:
    """Return the dtype of a state or a reading, which may have parts."""
    return jax.tree.leaves(x)[0].dtype


@contextlib.contextmanager
def watching() -> Iterator[Watch]:
    """Watch the integrators that are called meanwhile. An outer watch learns of them too."""
    outer = _watch.get(Watch())
    token = _watch.set(watch := Watch())
    try:
        yield watch
    finally:
        _watch.reset(token)
        outer.tables += watch.tables
        outer.has_integrated |= watch.has_integrated


def rk4(ode: ModelFunction, dt: Numbers | PerStep, *, substeps: int = 1) -> ModelFunction:
    """Turn  x′ = ode(x, u, params, t)  into the `f` of a `NonlinearModel`.

    It takes classical Runge–Kutta steps with u held. Time starts at 0 at y[0], and counts on
    through a later piece, a forecast or an online step.

    That needs the result to be the model's `f` itself. Inside an `f` of your own it sees only k:
    then t is k·dt, and a vector dt must cover the whole record from k = 0.

    Args:
        ode: Returns shape (n,), or rates by name, as in an `ODEModel`.
        dt: One interval, or T or T − 1 for the T rows that are passed, as for `discretize`. A
            longer vector is for the whole record, and each piece takes its part.
        substeps: Runge–Kutta steps per interval. If they are too few, a run's status says so.

    Example:
        >>> f = kf.rk4(lambda x, u, params, t: -x, 1.0, substeps=20)
        >>> round(f(jnp.ones(1), None, None, 0).item(), 6)
        0.367879
    """
    check_signature("ode", ode, "x", "u", "params", "t")
    substeps = checked_count("substeps", substeps)
    return RungeKutta(ode, checked_intervals(dt, working_dtype(dt)), substeps)


class RungeKutta(Integrator):
    def __init__(self, ode: ModelFunction, dts: Any, substeps: int) -> None:
        self.ode, self.dts, self.substeps = ode, dts, substeps

    def __call__(self, x: jax.Array, u: Any, params: Any, k: Any) -> jax.Array:  # type: ignore[override]
        return super().__call__(x, u, params, k)

    def __repr__(self) -> str:
        return f"rk4({getattr(self.ode, '__name__', 'ode')})"

    def intervals(self, params: Any) -> Any:
        return self.dts

    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        count = self.substeps * (2 if recut.value else 1)
        h = dt / count

        def step(i: Any, x: jax.Array) -> jax.Array:
            return _runge_kutta(self.ode, x, u, params, start + h * jnp.asarray(i, dtype_of(x)), h)

        return step(0, x) if count == 1 else lax.fori_loop(0, count, step, x)


class SampledODE(Integrator):
    """The f of a sampled `ODEModel`, whose params are (its own, dt, G).

    w holds the noise of each substep in turn, and then the error of each noisy input. If the
    density is a function, that noise has a density of 1, and is scaled where it enters.
    """

    density: ModelFunction | None = None
    written_states: tuple[str, ...] | None = None
    bounds: dict[int, Any] | None = None
    noisy_parts: Geometry | None = None  # Of an `input_noise` that has names.

    def __init__(self, model: ODEModel) -> None:
        self.ode, self.substeps, self.noisy_parts = model.ode, model.substeps, model._inputs
        if callable(model.Q_density):
            self.density, self.written_states = model.Q_density, model._written_states
        self.noisy_inputs = 0 if model.input_noise is None else size_of(model.input_noise, 0)

    def __repr__(self) -> str:
        return f"sampled({getattr(self.ode, '__name__', 'ode')})"

    def intervals(self, params: Any) -> Any:
        return params[1]

    def within(self, bounds: dict[int, Any] | None) -> Integrator:
        confined: Any = super().within(bounds)
        confined.bounds = bounds or self.bounds
        return confined

    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        (params, _, G), (noise,), h = params, w, dt / self.substeps
        if self.noisy_inputs:
            u = with_errors(u, noise[-self.noisy_inputs :], self.noisy_parts)
            noise = noise[: -self.noisy_inputs]
        states, dtype = _geometry_of(x), dtype_of(x)
        kicks = noise.reshape(self.substeps, len(noise) // self.substeps)
        if not kicks.size:
            kicks = jnp.zeros((self.substeps, states.size), dtype)
        elif G is not None and self.density is None:
            kicks = matmul(kicks, G.astype(dtype).T)

        # One loop over both parts of all substeps, so that the ode is compiled half as often.
        def part(x: jax.Array, row: Any) -> tuple[jax.Array, None]:
            t, share, kick = row
            later = _runge_kutta(self.ode, x, u, params, t, h * share)
            if self.density is not None:
                kick = self._scaled(kick, G, later, u, params, t + h * share)
            return boxplus(later, states.split(kick)), None

        # More substeps would need more noises, so the other cut moves each kick off the middle.
        shares = np.tile([0.75, 0.25] if recut.value else [0.5, 0.5], self.substeps).astype(dtype)
        times = start + h * (shares.cumsum() - shares)
        after_parts = jnp.stack([kicks, jnp.zeros_like(kicks)], 1).reshape(-1, kicks.shape[1])
        return lax.scan(part, x, (times, shares, after_parts))[0]

    def _scaled(self, kick: jax.Array, G: Any, x: Any, *arguments: Any) -> jax.Array:
        """Turn noise of density 1 into the change of x, under the density at x."""
        assert self.density is not None
        states = _geometry_of(x)
        if self.bounds:
            values, anchor = states.pack("x", x, kick.dtype)
            limits = _limits(self.bounds, states.size, kick.dtype)
            x = states.unpack(clipped(values, *limits), anchor)
        found = call_explained("Q_density", self.density, x, *arguments)
        cov = added_process_noise("Q_density", found, kick.dtype, states, G, self.written_states)
        kick = covariance.scaled(checked_root(cov).astype(kick.dtype), kick)
        return kick if G is None else matmul(G.astype(kick.dtype), kick)


class SampledOutput:
    """The h of a sampled `ODEModel`, or its R."""

    def __init__(self, h: ModelFunction) -> None:
        self.h = h

    def __repr__(self) -> str:
        return getattr(self.h, "__name__", "h")

    def __call__(self, x: jax.Array, u: Any, params: Any, k: Any) -> Any:
        return self.h(x, u, params[0], k)


def integrated(model: ODEModel, dt: Any) -> NonlinearModel:
    model._check()
    check_signature("h", model.h, "x", "u", "params", "k")
    dts = checked_intervals(dt, working_dtype(model, dt))
    Q = _step_noise(model, dts)
    return NonlinearModel(
        SampledODE(model),
        SampledOutput(model.h),
        PerStep(Q) if dts.ndim else Q,
        SampledOutput(model.R) if callable(model.R) else model.R,
        model.prior,
        (model.params, dts, model.G),
        additive=False,
        state_angles=model.state_angles,
        observation_angles=model.observation_angles,
        state_bounds=model.state_bounds,
        _readings=model._readings,
    )


def _step_noise(model: ODEModel, dts: Any) -> Any:
    """Return the covariance of `SampledODE`'s w, for each of `dts`."""
    white = model.Q_density
    if callable(white):
        size = geometry_of(model.prior).size if model.G is None else size_of(model.G, -1)
        white = Diagonal(np.ones(size))
    white, held = jax.tree.map(lambda x: cast(x, dts.dtype), (white, model.input_noise))
    count, diagonal = model.substeps, all(isinstance(x, Diagonal | None) for x in (white, held))

    def over(dt: jax.Array) -> jax.Array:
        xp, blocks = numpy_for((white, held, dt)), []
        if white is not None and diagonal:
            blocks.append(xp.tile(white.variances, count) * (dt / count))
        elif white is not None:
            each = jnp.kron(jnp.eye(count, dtype=dt.dtype), full_covariance(white))
            blocks.append(each * (dt / count))
        if held is not None:
            blocks.append(held.variances if diagonal else full_covariance(held))
        return xp.concatenate(blocks) if diagonal else block_diag(*blocks)

    values = jax.vmap(over)(dts) if dts.ndim else over(dts)
    return Diagonal(values) if diagonal else values


def _geometry_of(x: Any) -> Geometry:
    return Geometry.vector(len(x)) if hasattr(x, "dtype") else Geometry.of(x)


def _limits(bounds: dict[int, Any], size: int, dtype: np.dtype) -> jax.Array:
    return jnp.asarray([bounds.get(i, (-np.inf, np.inf)) for i in range(size)], dtype).T


def _confined(ode: Any, bounds: dict[int, Any], x: Any, u: Any, params: Any, t: Any) -> Any:
    """Clip the ode's state. A state that it presses against a bound loses its derivative there."""
    states, dtype = _geometry_of(x), dtype_of(x)
    low, high = _limits(bounds, states.size, dtype)
    values, anchor = states.pack("x", x, dtype)
    values = clipped(values, low, high)
    rates = _rates(ode, lax.stop_gradient(states.unpack(values, anchor)), u, params, t)
    pressed = ((values == low) & (rates < 0)) | ((values == high) & (rates > 0))
    values = jnp.where(pressed, lax.stop_gradient(values), values)
    return ode(states.unpack(values, anchor), u, params, t)


def _rates(ode: ModelFunction, x: Any, u: Any, params: Any, t: Any) -> jax.Array:
    """Call the ode, and return one rate for each coordinate."""
    states, dtype = _geometry_of(x), dtype_of(x)
    rates = call_explained("ode", ode, x, u, params, t)
    if not states.is_named:
        return as_vector("ode", rates, states.size, dtype)
    return jnp.asarray(states.join("the result of ode", rates, dtype))


def _runge_kutta(ode: ModelFunction, x: Any, u: Any, params: Any, t: Any, h: Any) -> Any:
    """Take an RK4 step. On a manifold it is Munthe-Kaas's method, in the coordinates about x."""
    states, dtype = _geometry_of(x), dtype_of(x)

    def moved(x: Any, delta: jax.Array) -> Any:
        return boxplus(x, states.split(delta))

    def slope(there: Any, t: Any) -> jax.Array:
        rates = _rates(ode, there, u, params, t)

        def about_x(delta: jax.Array) -> jax.Array:
            return states.join("x", boxminus(moved(there, delta), x), dtype)

        return jax.jvp(about_x, (jnp.zeros_like(rates),), (rates,))[1] if states.curved else rates

    def stage(last: jax.Array, lead: Any) -> jax.Array:
        return slope(moved(x, lead * last), t + lead)

    if states.size >= LOOPED_STAGES:
        leads, still = h * np.array([0, 0.5, 0.5, 1], dtype), jnp.zeros(states.size, dtype)
        k1, k2, k3, k4 = lax.scan(lambda *args: (stage(*args),) * 2, still, leads)[1]
    else:
        k1, k2, k3, k4 = itertools.accumulate([h / 2, h / 2, h], stage, initial=slope(x, t))
    with jax.named_scope(_SCOPE):
        return moved(x, h / 6 * (k1 + 2 * (k2 + k3) + k4))
