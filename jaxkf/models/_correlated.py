"""Process noise that is correlated with the measurement noise of the same step."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._pytree import evolve
from jaxkf.linalg._arrays import matmul
from jaxkf.models._checks import size_of
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import Diagonal, PerStep, joint_noise, over_steps


def decorrelated(model: Any, steps: int, dtype: Any, first_step: Any = 0) -> tuple[Any, Any]:
    """An ordinary model of the state [x; w; v], and the covariance of the first (w, v).

    Each transition draws a fresh (w, v), and y has no other noise. The prior stays that of x.
    """
    if model.cross_cov is None:
        return model, None
    n, q, m = len(model.prior.mean), size_of(model.Q, 0), size_of(model.R, 0)
    joint = joint_noise(model.Q, model.R, model.cross_cov, steps)
    first, later = (
        (joint.values[0], evolve(joint, values=joint.values[1:]))
        if isinstance(joint, PerStep)
        else (joint, joint)
    )
    identity = jnp.eye(n + q + m, dtype=dtype)
    x, w, v = identity[:n], identity[n : n + q], identity[n + q :]
    G = x[:, :n] if model.G is None else model.G
    noise = {
        "Q": later,
        "G": identity[:, n:],
        "R": Diagonal(jnp.zeros(m, dtype)),
        "cross_cov": None,
    }

    def each(function: Any, *entries: Any) -> Any:
        if entries[0] is None:
            return None
        return over_steps(
            lambda *arrays: function(*(a.astype(dtype) for a in arrays)), entries, steps
        )

    if isinstance(model, LinearModel):
        F = each(lambda F, G: matmul(x.T, matmul(F, x) + matmul(G, w)), model.F, G)
        B, offset = (each(lambda a: matmul(x.T, a), a) for a in (model.B, model.state_offset))
        return evolve(
            model,
            F=F,
            B=B,
            state_offset=offset,
            H=each(lambda H: matmul(H, x) + v, model.H),
            **noise,
        ), first

    def f(z: jax.Array, u: Any, k: jax.Array) -> jax.Array:
        state, drawn = z[:n], z[n : n + q]
        if model.additive:
            loading = jnp.asarray(G.values)[k - first_step] if isinstance(G, PerStep) else G
            moved = model.f(state, u, k) + matmul(loading.astype(dtype), drawn)
        else:
            moved = model.f(state, u, k, drawn)
        return jnp.pad(moved, (0, q + m))

    def h(z: jax.Array, u: Any, k: jax.Array) -> jax.Array:
        return model.h(z[:n], u, k) + z[n + q :]

    return evolve(model, f=f, h=h, additive=True, **noise), first
