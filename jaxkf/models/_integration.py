"""Nonlinear differential equations, stepped by Runge–Kutta."""

import abc
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jaxkf._inputs import checked_count, working_dtype
from jaxkf.backend import cast, check_signature, matmul
from jaxkf.models._checks import checked_intervals, size_of
from jaxkf.models._geometry import Geometry
from jaxkf.models._manifolds import boxminus, boxplus
from jaxkf.models._nonlinear import NonlinearModel, as_vector, call_explained
from jaxkf.models._ode import ODEModel
from jaxkf.models._values import Diagonal, PerStep, full_covariance

_table_lengths: contextvars.ContextVar[list[int]] = contextvars.ContextVar("table_lengths")


class Integrator(abc.ABC):
    """An `f` that integrates an ode. A run tells it when each row starts, and how long it lasts.

    Called as a plain function, it counts k and t from the first of its own intervals.
    """

    @abc.abstractmethod
    def intervals(self, params: Any) -> Any:
        """One dt, or a vector of them."""

    @abc.abstractmethod
    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        """The state at the time start + dt."""

    def __call__(self, x: jax.Array, u: Any, params: Any, k: Any, *w: Any) -> jax.Array:
        dts, dtype = self.intervals(params), dtype_of(x)
        if not dts.ndim:
            dt = cast(dts, dtype)
            return self.over(dt * jnp.asarray(k, dtype), dt, x, u, params, *w)
        _table_lengths.get([]).append(len(dts))
        start, dt = (jnp.asarray(table, dtype)[k] for table in (dts.cumsum() - dts, dts))
        # A run also takes the step after its last row, for which T − 1 intervals have no entry.
        later = self.over(start, dt, x, u, params, *w)
        return jax.tree.map(lambda x: jnp.where(k <= len(dts), x, jnp.nan), later)


def dtype_of(x: Any) -> Any:
    """Of a state or a reading, which may have parts."""
    return jax.tree.leaves(x)[0].dtype


@contextlib.contextmanager
def watching_tables() -> Iterator[list[int]]:
    """The number of intervals of each integrator that is called as a plain function meanwhile."""
    lengths: list[int] = []
    token = _table_lengths.set(lengths)
    try:
        yield lengths
    finally:
        _table_lengths.reset(token)
        _table_lengths.get([]).extend(lengths)


def rk4(ode: Callable[..., Any], dt: Any, *, substeps: int = 1) -> Callable[..., jax.Array]:
    """Turn  x′ = ode(x, u, params, t)  into the `f` of a `NonlinearModel`.

    It takes classical Runge–Kutta steps with u held. Time starts at 0 at y[0], and counts on
    through a later piece, a forecast or an online step.

    That needs the result to be the model's `f` itself. Inside an `f` of your own it sees only k:
    then t is k·dt, and a vector dt must cover the whole record from k = 0.

    Args:
        ode: Returns shape (n,), or rates by name, as in an `ODEModel`.
        dt: One interval, or T or T − 1 for the T rows that are passed, as for `discretize`. A
            longer vector is for the whole record, and each piece takes its part.
        substeps: Runge–Kutta steps per interval.

    Example:
        >>> f = kf.rk4(lambda x, u, params, t: -x, 1.0, substeps=20)
        >>> round(f(jnp.ones(1), None, None, 0).item(), 6)
        0.367879
    """
    check_signature("ode", ode, "x", "u", "params", "t")
    substeps = checked_count("substeps", substeps)
    return RungeKutta(ode, checked_intervals(dt, working_dtype(dt)), substeps)


class RungeKutta(Integrator):
    def __init__(self, ode: Callable[..., Any], dts: Any, substeps: int) -> None:
        self.ode, self.dts, self.substeps = ode, dts, substeps

    def __call__(self, x: jax.Array, u: Any, params: Any, k: Any) -> jax.Array:  # type: ignore[override]
        return super().__call__(x, u, params, k)

    def __repr__(self) -> str:
        return f"rk4({getattr(self.ode, '__name__', 'ode')})"

    def intervals(self, params: Any) -> Any:
        return self.dts

    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        h = dt / self.substeps

        def step(i: Any, x: jax.Array) -> jax.Array:
            return _runge_kutta(self.ode, x, u, params, start + h * jnp.asarray(i, dtype_of(x)), h)

        return step(0, x) if self.substeps == 1 else lax.fori_loop(0, self.substeps, step, x)


class SampledODE(Integrator):
    """The f of a sampled `ODEModel`, whose params are (its own, dt, G).

    w holds the noise of each substep in turn, and then the error of each noisy input.
    """

    def __init__(self, model: ODEModel) -> None:
        self.ode, self.substeps = model.ode, model.substeps
        self.noisy_inputs = 0 if model.input_noise is None else size_of(model.input_noise, 0)

    def __repr__(self) -> str:
        return f"sampled({getattr(self.ode, '__name__', 'ode')})"

    def intervals(self, params: Any) -> Any:
        return params[1]

    def over(self, start: Any, dt: Any, x: jax.Array, u: Any, params: Any, *w: Any) -> jax.Array:
        (params, _, G), (noise,), h = params, w, dt / self.substeps
        if self.noisy_inputs:
            noise, u = noise[: -self.noisy_inputs], u + noise[-self.noisy_inputs :]
        states, dtype = _geometry_of(x), dtype_of(x)
        kicks = noise.reshape(self.substeps, len(noise) // self.substeps)
        if not kicks.size:
            kicks = jnp.zeros((self.substeps, states.size), dtype)
        elif G is not None:
            kicks = matmul(kicks, G.astype(dtype).T)

        # One loop over the halves of all substeps, so that the ode is compiled half as often.
        def half(x: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            t, kick = row
            return boxplus(_runge_kutta(self.ode, x, u, params, t, h / 2), states.split(kick)), None

        times = start + h / 2 * jnp.arange(2 * self.substeps, dtype=dtype)
        after_halves = jnp.stack([kicks, jnp.zeros_like(kicks)], 1).reshape(-1, states.size)
        return lax.scan(half, x, (times, after_halves))[0]


class SampledOutput:
    """The h of a sampled `ODEModel`, or its R."""

    def __init__(self, h: Callable[..., Any]) -> None:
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
    """The covariance of `SampledODE`'s w, for each of `dts`."""
    noises = model.Q_density, model.input_noise
    white, held = jax.tree.map(lambda x: jnp.asarray(x, dts.dtype), noises)
    count, diagonal = model.substeps, all(isinstance(x, Diagonal | None) for x in (white, held))

    def over(dt: jax.Array) -> jax.Array:
        blocks = []
        if white is not None and diagonal:
            blocks.append(jnp.tile(white.variances, count) * (dt / count))
        elif white is not None:
            each = jnp.kron(jnp.eye(count, dtype=dt.dtype), full_covariance(white))
            blocks.append(each * (dt / count))
        if held is not None:
            blocks.append(held.variances if diagonal else full_covariance(held))
        return jnp.concatenate(blocks) if diagonal else block_diag(*blocks)

    values = (jax.vmap(over) if dts.ndim else over)(jnp.asarray(dts))
    return Diagonal(values) if diagonal else values


def _geometry_of(x: Any) -> Geometry:
    return Geometry.vector(len(x)) if hasattr(x, "dtype") else Geometry.of(x)


def _runge_kutta(ode: Callable[..., Any], x: Any, u: Any, params: Any, t: Any, h: Any) -> Any:
    """On a manifold it is Munthe-Kaas's method: a step in the coordinates about x."""
    states, dtype = _geometry_of(x), dtype_of(x)

    def moved(x: Any, delta: jax.Array) -> Any:
        return boxplus(x, states.split(delta))

    def slope(there: Any, t: Any) -> jax.Array:
        rates = call_explained("ode", ode, there, u, params, t)
        if not states.is_named:
            return as_vector("ode", rates, states.size, dtype)
        rates = jnp.asarray(states.join("the result of ode", rates, dtype))

        def about_x(delta: jax.Array) -> jax.Array:
            return states.join("x", boxminus(moved(there, delta), x), dtype)

        return jax.jvp(about_x, (jnp.zeros_like(rates),), (rates,))[1] if states.curved else rates

    k1 = slope(x, t)
    k2 = slope(moved(x, h / 2 * k1), t + h / 2)
    k3 = slope(moved(x, h / 2 * k2), t + h / 2)
    k4 = slope(moved(x, h * k3), t + h)
    return moved(x, h / 6 * (k1 + 2 * (k2 + k3) + k4))
