"""Nonlinear differential equations, stepped by Runge–Kutta."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxkf._calling import check_signature
from jaxkf._inputs import cast, checked_count, working_dtype
from jaxkf.linalg._arrays import matmul
from jaxkf.models._nonlinear import NonlinearModel, call_checked
from jaxkf.models._ode import ODEModel
from jaxkf.models._streams import checked_intervals
from jaxkf.models._values import PerStep


def rk4(ode: Callable[..., Any], dt: Any, *, substeps: int = 1) -> Callable[..., jax.Array]:
    """Turn  x′ = ode(x, u, params, t)  into the `f` of a `NonlinearModel`.

    It takes classical Runge–Kutta steps with u held. Time starts at 0 at y[0].

    Args:
        ode: Returns shape (n,).
        dt: One interval, or one for each step, as for `discretize`.
        substeps: Runge–Kutta steps per interval.

    Example:
        >>> f = kf.rk4(lambda x, u, params, t: -x, 1.0, substeps=20)
        >>> round(f(jnp.ones(1), None, None, 0).item(), 6)
        0.367879
    """
    check_signature("ode", ode, "x", "u", "params", "t")
    substeps = checked_count("substeps", substeps)
    dts = checked_intervals(dt, working_dtype(dt))

    def f(x: jax.Array, u: Any, params: Any, k: Any) -> jax.Array:
        start, h = _span(dts, k, x.dtype)
        h = h / substeps

        def step(i: Any, x: jax.Array) -> jax.Array:
            return _runge_kutta(ode, x, u, params, start + h * jnp.asarray(i, x.dtype), h)

        return _repeat(step, x, substeps)

    return f


def integrated(model: ODEModel, dt: Any) -> NonlinearModel:
    model._check()
    dtype = working_dtype(model, dt)
    dts, count, ode = checked_intervals(dt, dtype), model.substeps, model.ode

    def f(x: jax.Array, u: Any, parts: Any, k: Any, w: jax.Array) -> jax.Array:
        params, dts, G = parts
        start, h = _span(dts, k, x.dtype)
        h, kicks = h / count, w.reshape(count, -1)

        def step(i: Any, x: jax.Array) -> jax.Array:
            t = start + h * jnp.asarray(i, x.dtype)
            x = _runge_kutta(ode, x, u, params, t, h / 2)
            x += kicks[i] if G is None else matmul(G.astype(x.dtype), kicks[i])
            return _runge_kutta(ode, x, u, params, t + h / 2, h / 2)

        return _repeat(step, x, count)

    def h(x: jax.Array, u: Any, parts: Any, k: Any, h: Any = model.h) -> Any:
        return h(x, u, parts[0], k)

    def scaled(density: jax.Array) -> jax.Array:
        density = density.astype(dtype)
        each = (
            jnp.tile(density, count)
            if density.ndim == 1
            else jnp.kron(jnp.eye(count, dtype=dtype), density)
        )
        return jnp.tensordot(dts / count, each, axes=0)

    check_signature("h", model.h, "x", "u", "params", "k")
    Q = jax.tree.map(scaled, model.Q_density)
    angles = {"state_angles": model.state_angles, "observation_angles": model.observation_angles}
    parts = model.params, dts, model.G
    return NonlinearModel(
        f, h, PerStep(Q) if dts.ndim else Q, model.R, model.prior, parts, additive=False, **angles
    )


def _span(dts: Any, k: Any, dtype: Any) -> tuple[jax.Array, Any]:
    """When step k starts, and how long it lasts."""
    if dts.ndim:
        return jnp.asarray(dts.cumsum() - dts, dtype)[k], jnp.asarray(dts, dtype)[k]
    return cast(dts, dtype) * jnp.asarray(k, dtype), cast(dts, dtype)


def _repeat(step: Callable[[Any, jax.Array], jax.Array], x: jax.Array, count: int) -> jax.Array:
    return step(0, x) if count == 1 else lax.fori_loop(0, count, step, x)


def _runge_kutta(
    ode: Callable[..., Any], x: jax.Array, u: Any, params: Any, t: Any, h: Any
) -> jax.Array:
    def slope(x: jax.Array, t: Any) -> jax.Array:
        return call_checked("ode", ode, len(x), x, u, params, t)

    k1 = slope(x, t)
    k2 = slope(x + h / 2 * k1, t + h / 2)
    k3 = slope(x + h / 2 * k2, t + h / 2)
    k4 = slope(x + h * k3, t + h)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
