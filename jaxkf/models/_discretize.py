"""From continuous time to steps."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._inputs import as_floats, cast, checked_count, first_index, own_dtype, working_dtype
from jaxkf._pytree import assign
from jaxkf._tracing import is_concrete
from jaxkf.linalg._arrays import matmul
from jaxkf.linalg._exponential import diffused, held_step
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import Diagonal, PerStep, full_covariance


def discretize(model: ContinuousModel, dt: Any) -> LinearModel:
    """Sample a continuous model exactly, with u held between samples. A may be stiff.

        F = exp(A dt),    B ← ∫ exp(A t) dt B,    Q = ∫ exp(A t) G Q_density Gᵀ exp(A t)ᵀ dt

    `input_noise` enters through the new B.

    Args:
        model: A `ContinuousModel`.
        dt: One interval, or one for each step, from reading k to k + 1: shape (T − 1,) or (T,).
            For time stamps, pass `intervals(times)`. With `R_density`, reading k is the mean over
            dt[k], so there must be T.

    Example:
        >>> mass = kf.ContinuousModel(
        ...     A=[[0, 1], [0, 0]], B=[[0], [1]], C=[[1, 0]], R=1, prior=kf.Gaussian([0, 0], jnp.eye(2))
        ... )
        >>> kf.discretize(mass, 0.5).B.tolist()
        [[0.125], [0.5]]
    """
    if not isinstance(model, ContinuousModel):
        raise ValueError(f"model must be a ContinuousModel, but is a {type(model).__name__}.")
    model._check()
    dtype = working_dtype(model, dt)
    dts = checked_intervals(dt, dtype, positive=model.R is None)
    varying = dts.ndim == 1

    def entry(function: Callable[..., Any], *arrays: Any) -> Any:
        """function(*arrays, dts), at once if it can be, so that its zeros are known under jit."""
        if any(x is None for x in arrays):
            return None
        arrays = jax.tree.map(lambda x: cast(x, dtype), arrays)
        with jax.core.eval_context() if is_concrete((arrays, dts)) else contextlib.nullcontext():
            steps = function(*arrays, jnp.atleast_1d(dts))
            return PerStep(steps) if varying else steps[0]

    B = entry(_held, model.A, model.B)
    if model.Q_density is not None:
        inputs = () if model.input_noise is None else (model.B, model.input_noise)
        G, Q = None, entry(_process_noise, model.A, (model.Q_density, model.G), inputs)
    elif model.input_noise is not None:
        G, Q = B, model.input_noise
    else:
        G, Q = None, Diagonal([0] * len(model.A))
    sampled = LinearModel(
        F=entry(lambda A, dts: held_step(A, dts)[0], model.A),
        H=model.C,
        Q=Q,
        R=entry(_averaged, model.R_density) if model.R is None else model.R,
        prior=model.prior,
        B=B,
        D=model.D,
        G=G,
        state_offset=entry(_held, model.A, model.state_offset),
        observation_offset=model.observation_offset,
    )
    if own_dtype([model, dt]) is None:  # Numbers and lists still leave the dtype to the data.
        assign(sampled, _own_dtype=None)
    return sampled


def _held(A: jax.Array, load: jax.Array, dts: jax.Array) -> jax.Array:
    return jax.vmap(matmul, (0, None))(held_step(A, dts)[1], jnp.asarray(load))


def _process_noise(A: jax.Array, white: Any, inputs: Any, dts: jax.Array) -> jax.Array:
    Q = diffused(A, full_covariance(*white), dts)
    if not inputs:
        return Q
    return Q + jax.vmap(lambda B: full_covariance(inputs[1], B))(_held(A, inputs[0], dts))


def _averaged(density: Any, dts: jax.Array) -> jax.Array:
    return full_covariance(density)[None] / dts[:, None, None]


def checked_intervals(dt: Any, dtype: Any, positive: bool = False) -> Any:
    """One interval or a vector of them. Under a trace, a wrong one becomes NaN."""
    dts = cast(as_floats("dt", dt.values if isinstance(dt, PerStep) else dt, dtype), dtype)
    if dts.ndim > 1 or dts.size == 0:
        raise ValueError(
            f"dt must be a number, or a vector with one per step, but has shape {dts.shape}."
        )
    valid = ((dts > 0) if positive else (dts >= 0)) & (dts < np.inf)
    if not is_concrete(dts):
        return jnp.where(valid, dts, jnp.nan)
    if not np.all(valid):
        place = first_index(~valid)
        raise ValueError(
            f"dt{place or ''} is {dts[tuple(place)]}, but must be finite and "
            f"{'above 0' if positive else 'not negative'}. Sort the readings by time."
        )
    return dts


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
    substeps = checked_count("substeps", substeps)
    dts = checked_intervals(dt, working_dtype(dt))

    def f(x: jax.Array, u: Any, params: Any, k: Any) -> jax.Array:
        if dts.ndim:
            h, start = (jnp.asarray(a, x.dtype)[k] for a in (dts, dts.cumsum() - dts))
        else:
            h = cast(dts, x.dtype)
            start = h * jnp.asarray(k, x.dtype)
        h = h / substeps

        def slope(x: jax.Array, t: Any) -> jax.Array:
            result = jnp.asarray(ode(x, u, params, t), x.dtype)
            if (result.shape or (1,)) != x.shape:
                raise ValueError(
                    f"ode must return shape {x.shape}, like x, but returns {result.shape}."
                )
            return result

        def step(i: Any, x: jax.Array) -> jax.Array:
            t = start + h * jnp.asarray(i, x.dtype)
            k1 = slope(x, t)
            k2 = slope(x + h / 2 * k1, t + h / 2)
            k3 = slope(x + h / 2 * k2, t + h / 2)
            k4 = slope(x + h * k3, t + h)
            return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)

        return step(0, x) if substeps == 1 else lax.fori_loop(0, substeps, step, x)

    return f
