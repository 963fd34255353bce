"""The nonlinear state-space model."""

# mypy: disable-error-code="assignment"
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from jaxkf.backend import assign, check_signature, explaining, private, pytree, static, transient
from jaxkf.base._inputs import checked_indices
from jaxkf.base._types import Given, Keys, PyTree, Scalar
from jaxkf.models import _checks as checks
from jaxkf.models._distributions import Distribution, is_covariance
from jaxkf.models._geometry import keys_of
from jaxkf.models._named import checked_bounds, geometry_of, store_model
from jaxkf.models._trees import is_tree, named_leaves
from jaxkf.models._values import CovarianceEntry, Gaussian, MatrixEntry, ModelFunction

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
        f: Returns shape (n,), or a pytree like the prior's mean. `u[k]` has shape (p,), or the
            named parts of u, or is None without inputs. `f` and `h` are pure JAX functions, and
            may close over traced values.
        h: Returns shape (m,), or a pytree of named readings.
        Q: Shape (q, q). Like R, it may be singular, a `Diagonal` or a `PerStep`, or be given by
            name. With `additive=False`, w then has those names. Or it is a function
            Q(x, u, params, k) of the filtered state, which returns that of the step to k + 1.
        R: Shape (m, m), or a function R(x, u, params, k) of the predicted state that returns it, or
            a `Distribution` with h for its signal.
        prior: The state at y[0], before that reading is used. If it holds a `Rotation`, noise
            turns that in the body frame:  R ← f(…)·exp(w).
        params: Any pytree, handed to `f` and `h`.
        G: Shape (n, q), a `PerStep`, or None for the identity.
        additive: If False, x[k+1] = f(x[k], u[k], params, k, w[k]), and there is no G.
        state_angles: Indices or names of the states that are angles in radians. Their estimates
            are wrapped to [−π, π].
        observation_angles: Those of the outputs that are angles. Their innovations take the
            short way round.
        cross_cov: As for `LinearModel`.
        state_bounds: A dict from a name or an index to (low, high), with None for an open side.
            Each estimate is moved to the most probable point inside them.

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

    f: ModelFunction
    h: ModelFunction
    Q: Given[Annotated[CovarianceEntry | ModelFunction, "q q"]]
    R: Given[Annotated[CovarianceEntry | Distribution | ModelFunction, "m m"]]
    prior: Gaussian
    params: PyTree = None
    G: Given[Annotated[MatrixEntry | None, "n q"]] = None
    additive: bool = static(True)
    state_angles: Given[Keys] = static(())
    observation_angles: Given[Keys] = static(())
    cross_cov: Given[Annotated[MatrixEntry | None, "q m"]] = None
    state_bounds: Given[Mapping[Any, Sequence[Scalar | None]] | None] = None
    _noises: Any = private()  # The `Geometry` of a Q that has names of its own,
    _readings: Any = private()  # and of such an R.
    _by_name: Any = transient()  # The fields that were given by name, and now hold positions.
    _written_states: Any = private()  # Their order on the page, to check a function Q against.

    def __post_init__(self) -> None:
        checks.require_prior(self.prior)
        on_states = bool(self.additive) and self.G is None
        store_nonlinear(self, "Q", on_states, Q=2, G=2, cross_cov=2)
        self._check()
        if callable(self.Q):
            check_signature("Q", self.Q, *_ARGUMENTS[:4])
        for name, count in (("f", 4 if self.additive else 5), ("h", 4)):
            function, hint = getattr(self, name), "Only f takes the noise w, with additive=False."
            hint = hint if callable(function) else "For matrices, use LinearModel."
            check_signature(name, function, *_ARGUMENTS[:count], hint=hint)
        assign(self, additive=bool(self.additive))
        if is_covariance(self.R) and str not in map(type, self.observation_angles):
            outputs = checks.size_of(self.R, 0)
            angles = checked_indices("observation_angles", self.observation_angles, outputs)
            assign(self, observation_angles=angles)

    def _check(self) -> None:
        if not isinstance(self.prior, Gaussian):
            raise ValueError(
                "prior is Diffuse, which leaves a nonlinear model no point to linearise at. "
                "Give a wide Gaussian around your best guess."
            )
        n = checks.check_prior(self.prior)
        if is_covariance(self.R):
            checks.check_covariance("R", self.R, checks.size_of(self.R, 0), "as a covariance")
        if self.additive:
            checks.check_process_noise(self.Q, self.G, n)
        elif self.G is not None:
            raise ValueError("G is given with additive=False. Drop G, and apply it to w inside f.")
        elif not callable(self.Q):
            checks.check_covariance("Q", self.Q, checks.size_of(self.Q, 0), "as a covariance")
        checks.check_cross_covariance(self)


def store_nonlinear(model: Any, process: str, on_states: bool, **ranks: int) -> None:
    """Convert the entries, and turn the names of states into indices."""
    if callable(model.R):
        check_signature("R", model.R, *_ARGUMENTS[:4])
    names = store_model(model, process, on_states, R=2, **ranks)
    fields = {process: "_noises", "R": "_readings"}
    for name, field in (fields | {x: "_inputs" for x in ranks if x == "input_noise"}).items():
        own = names.get(name, getattr(model, field, None))  # `dataclasses.replace` passes it on.
        fits = own and own.size == checks.size_of(getattr(model, name), 0)
        assign(model, **{field: own if fits else None})
    states = geometry_of(model.prior).with_angles("state_angles", model.state_angles)
    assign(model, state_angles=states.angles, observation_angles=keys_of(model.observation_angles))
    assign(model, state_bounds=checked_bounds(model.state_bounds, states))


def call_explained(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call f, h, Q, R or an ode on (x, u, params, …)."""
    try:
        with explaining(name, args[2]):
            result = function(*args)
    except (TypeError, AttributeError) as error:
        absent = [text for text, x in zip(_ABSENT, args[1:3], strict=True) if x is None]
        if absent and "NoneType" in str(error):
            raise ValueError(f"{name} seems to use {', or '.join(absent)}.") from error
        error.add_note(f"This is in {name}. There, {_how_passed(*args[:2])}.")
        raise
    except KeyError as error:
        if is_tree(args[1]):
            error.add_note(f"In {name}, {_how_passed(*args[:2])}.")
        raise
    if result is None:
        raise ValueError(f"{name} returned None. Return an array, or a pytree of them.")
    return result


def _how_passed(x: Any, u: Any) -> str:
    if u is not None and not hasattr(u, "dtype"):
        return f"u has the parts {list(named_leaves(u)[0])}"
    vectors = "x and u are vectors" if hasattr(x, "dtype") else "u is a vector"
    return f"{vectors}: one input is u[0]. To read inputs by name, pass u as a dict, or dict(frame)"


def as_vector(name: str, result: Any, size: int, dtype: Any) -> jax.Array:
    """Check and convert what f or h has returned, in a model with no names."""
    if is_tree(result):
        raise ValueError(
            f"{name} must return shape ({size},), as the prior's mean is a vector, but returns a "
            f"{type(result).__name__} of parts. Return one flat vector, or name the prior's parts."
        )
    result = jnp.asarray(result, dtype)
    if (result.shape or (1,)) != (size,):
        source = f"the prior has {size} states" if name != "h" else f"R has {size} rows"
        raise ValueError(
            f"{name} must return shape ({size},), as {source}, but returns {result.shape}. "
            "Return one flat vector, and note that x and u are vectors even with one entry."
        )
    return result.reshape(size)
