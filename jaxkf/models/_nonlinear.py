"""The nonlinear state-space model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxkf._inputs import checked_indices
from jaxkf.backend import assign, check_signature, explaining, pytree, static
from jaxkf.models import _checks as checks
from jaxkf.models._values import Gaussian, store

_ARGUMENTS = ("x", "u", "params", "k", "w")
_ABSENT = (
    "u, which was not given (pass it after y)",
    "params, which is None (give the model params=...)",
)


@pytree
class NonlinearModel:
    """A nonlinear system with Gaussian noise. No Jacobian is asked for.

        x[k+1] = f(x[k], u[k], params, k) + G w[k],    w ~ N(0, Q)
        y[k]   = h(x[k], u[k], params, k) + v[k],      v ~ N(0, R)

    Args:
        f: Returns shape (n,). `u[k]` has shape (p,), or is None without inputs. `f` and `h` are
            pure JAX functions, and may close over traced values.
        h: Returns shape (m,).
        Q: Shape (q, q). Like R, it may be singular, a `Diagonal` or a `PerStep`.
        R: Shape (m, m).
        prior: The state at y[0], before that reading is used.
        params: Any pytree, handed to `f` and `h`.
        G: Shape (n, q), a `PerStep`, or None for the identity.
        additive: If False, x[k+1] = f(x[k], u[k], params, k, w[k]), and there is no G.
        state_angles: Indices of the states that are angles in radians. Their estimates are
            wrapped to [−π, π].
        observation_angles: Indices of the outputs that are angles. Their innovations take the
            short way round.
        cross_cov: As for `LinearModel`.

    Example:
        >>> def swing(x, u, params, k):
        ...     angle, rate = x
        ...     return jnp.array([angle + 0.01 * rate, rate - 0.01 * params * jnp.sin(angle)])
        >>> model = kf.NonlinearModel(
        ...     f=swing, h=lambda x, u, params, k: x[0], params=9.81,
        ...     Q=kf.Diagonal([0, 1e-3]), R=0.01, prior=kf.Gaussian([1, 0], jnp.eye(2)),
        ... )
        >>> kf.filter(model, [1.0, 0.98, 0.95], method=kf.UKF()).mean.shape
        (3, 2)
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    Q: Any
    R: Any
    prior: Gaussian
    params: Any = None
    G: Any = None
    additive: bool = static(True)
    state_angles: Any = static(())
    observation_angles: Any = static(())
    cross_cov: Any = None

    def __post_init__(self) -> None:
        checks.require_prior(self.prior)
        store(self, prior=0, Q=2, R=2, G=2, cross_cov=2)
        self._check()
        for name, count in (("f", 4 if self.additive else 5), ("h", 4)):
            function, hint = getattr(self, name), "Only f takes the noise w, with additive=False."
            hint = hint if callable(function) else "For matrices, use LinearModel."
            check_signature(name, function, *_ARGUMENTS[:count], hint=hint)
        states, outputs = len(self.prior.mean), checks.size_of(self.R, 0)
        assign(
            self,
            additive=bool(self.additive),
            state_angles=checked_indices("state_angles", self.state_angles, states),
            observation_angles=checked_indices(
                "observation_angles", self.observation_angles, outputs
            ),
        )

    def _check(self) -> None:
        if not isinstance(self.prior, Gaussian):
            raise ValueError(
                "prior is Diffuse, which leaves a nonlinear model no point to linearise at. "
                "Give a wide Gaussian around your best guess."
            )
        n = checks.check_prior(self.prior)
        checks.check_covariance("R", self.R, checks.size_of(self.R, 0), "as a covariance")
        if self.additive:
            checks.check_process_noise(self.Q, self.G, n)
        elif self.G is None:
            checks.check_covariance("Q", self.Q, checks.size_of(self.Q, 0), "as a covariance")
        else:
            raise ValueError("G is given with additive=False. Drop G, and apply it to w inside f.")
        checks.check_cross_covariance(self)


def call_checked(name: str, function: Callable[..., Any], size: int, *args: Any) -> jax.Array:
    """Call f or h, and return a vector of `size` entries in the dtype of the state."""
    try:
        with explaining(name, args[2]):
            result = function(*args)
    except (TypeError, AttributeError) as error:
        absent = [text for text, x in zip(_ABSENT, args[1:3], strict=True) if x is None]
        if absent and "NoneType" in str(error):
            raise ValueError(f"{name} seems to use {', or '.join(absent)}.") from error
        error.add_note(f"This is in {name}. There, x and u are vectors: one input is u[0].")
        raise
    if result is None:
        raise ValueError(f"{name} returned None. Return an array of shape ({size},).")
    result = jnp.asarray(result, args[0].dtype)
    if (result.shape or (1,)) != (size,):
        source = f"the prior has {size} states" if name != "h" else f"R has {size} rows"
        raise ValueError(
            f"{name} must return shape ({size},), as {source}, but returns {result.shape}. "
            "Return one flat vector, and note that x and u are vectors even with one entry."
        )
    return result.reshape(size)
