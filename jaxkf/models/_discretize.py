"""From continuous time to steps."""

import contextlib
from collections.abc import Callable
from typing import Any, overload

import jax
import jax.numpy as jnp

from jaxkf.backend import assign, cast, evolve, is_concrete, matmul, numpy_for
from jaxkf.base._inputs import own_dtype, working_dtype
from jaxkf.base._types import Numbers
from jaxkf.linalg._exponential import diffused, held_step
from jaxkf.models._checks import checked_intervals
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._distributions import is_covariance
from jaxkf.models._integration import integrated
from jaxkf.models._kinds import Continuous, Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._switching import SwitchingModel, map_modes
from jaxkf.models._values import Diagonal, PerStep, full_covariance


@overload
def discretize(model: ContinuousModel, dt: Numbers | PerStep) -> LinearModel: ...
@overload
def discretize(model: ODEModel, dt: Numbers | PerStep) -> NonlinearModel: ...
@overload
def discretize(model: SwitchingModel, dt: Numbers | PerStep) -> SwitchingModel: ...
def discretize(model: Continuous | SwitchingModel, dt: Numbers | PerStep) -> Model | SwitchingModel:
    """Sample a continuous model exactly, with u held between samples. A may be stiff.

        F = exp(A dt),    B ← ∫ exp(A t) dt B,    Q = ∫ exp(A t) G Q_density Gᵀ exp(A t)ᵀ dt

    `input_noise` enters through the new B.

    Args:
        model: A `ContinuousModel`, which gives a `LinearModel`. Or an `ODEModel`, which is
            integrated as it describes, and gives a `NonlinearModel`. Or a `SwitchingModel` of
            these, whose modes are each sampled.
        dt: One interval, or one for each step, from reading k to k + 1: shape (T − 1,) or (T,).
            With `R_density`, reading k is the mean over dt[k], so there must be T. For time
            stamps, skip this call, and pass the model itself with `times=`.

    Example:
        >>> mass = kf.ContinuousModel(
        ...     A=[[0, 1], [0, 0]], B=[[0], [1]], C=[[1, 0]], R=1, prior=kf.Diffuse(2)
        ... )
        >>> kf.discretize(mass, 0.5).B.tolist()
        [[0.125], [0.5]]
    """
    if isinstance(model, SwitchingModel):
        return map_modes(lambda mode: discretize(mode, dt), model)
    if isinstance(model, ODEModel):
        return integrated(model, dt)
    if not isinstance(model, ContinuousModel):
        raise ValueError(
            f"model must be a ContinuousModel or an ODEModel, but is a {type(model).__name__}."
        )
    model._check()
    dtype = working_dtype(model, dt)
    dts = checked_intervals(dt, dtype, positive=model.R is None)
    varying = dts.ndim == 1

    def entry(function: Callable[..., Any], *arrays: Any) -> Any:
        """Call function(*arrays, dts), at once if possible, so its zeros are known under jit."""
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


def at_intervals(model: Continuous, intervals: Any) -> Model:
    """Sample the model over rows that each come `intervals[k]` after the one before.

    The step after the last row takes no time, so a run ends at its last reading. With
    `R_density`, a row after no time has no finite variance, and the caller must not use it.
    """
    xp, model = numpy_for(intervals), in_dtype(model, intervals.dtype)
    if (density := getattr(model, "R_density", None)) is not None:
        R = _averaged(density, xp.where(intervals > 0, intervals, 1))
        model = evolve(model, R=PerStep(R), R_density=None)
    return discretize(model, xp.concatenate([intervals[1:], xp.zeros_like(intervals[:1])]))


def in_dtype(model: Any, dtype: Any) -> Any:
    """Cast a continuous model to the dtype that a run has chosen, which sampling it then keeps."""
    names = ["ode", "h", "params", "state_bounds", *["R"] * (not is_covariance(model.R))]
    names += ["Q_density"] * callable(model.Q_density)
    given = {name: getattr(model, name) for name in names if hasattr(model, name)}
    arrays = jax.tree.map(lambda x: cast(x, dtype), evolve(model, **dict.fromkeys(given)))
    return evolve(arrays, **given)


def _held(A: jax.Array, load: jax.Array, dts: jax.Array) -> jax.Array:
    return jax.vmap(matmul, (0, None))(held_step(A, dts)[1], jnp.asarray(load))


def _process_noise(A: jax.Array, white: Any, inputs: Any, dts: jax.Array) -> jax.Array:
    Q = diffused(A, full_covariance(*white), dts)
    if not inputs:
        return Q
    return Q + jax.vmap(lambda B: full_covariance(inputs[1], B))(_held(A, inputs[0], dts))


def _averaged(density: Any, dts: jax.Array) -> jax.Array:
    return full_covariance(density)[None] / dts[:, None, None]
