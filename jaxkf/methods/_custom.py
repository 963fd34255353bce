"""A user's `Method`, traced on every call as f and h are, and turned into a `Recursion`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import checked_count
from jaxkf.backend import Staged, Tensor, explaining, lift, ops, pytree, stage, static
from jaxkf.data._record import Record
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Belief, wrap
from jaxkf.linalg._doubling import symmetrized
from jaxkf.linalg._ud import UD
from jaxkf.methods._ekf import EKF
from jaxkf.methods._equation import Equation
from jaxkf.methods._functions import function_options, row_shapes
from jaxkf.methods._kf import KF
from jaxkf.methods._method import Method
from jaxkf.methods._quadrature import Angles
from jaxkf.methods._recursion import Linearization, Recursion
from jaxkf.methods._sigma_points import SigmaPointMethod
from jaxkf.models import _checks as checks
from jaxkf.models._correlated import with_joint_functions
from jaxkf.models._kinds import Model, output_count
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import Diffuse


@pytree
class Custom(Recursion):
    """Each function takes (mean, cov, arguments), as JAX arrays, and returns a `Linearization`."""

    of_transition: Staged | None
    of_observation: Staged | None
    has_error: bool = static()

    def linearize(self, equation: Equation, belief: Belief, u: Tensor, k: Any) -> Linearization:
        arguments = u, k
        if equation.function is None:
            arguments = equation.matrix, equation(ops.zeros(belief.mean.shape, belief.mean), u, k)
        function: Any = self.of_transition if equation.is_transition else self.of_observation
        value, slope, error = lift(function, belief.mean, ud.matrix(belief.cov), arguments)
        if error is not None:
            error = UD(ops.frozen(error.basis), ops.frozen(error.weights), ops.lower(error.proxy))
        return Linearization(value, slope, error)

    def compress(self, cov: UD) -> UD:
        """An error covariance may be indefinite, as that of a rule with a negative weight is."""
        return ud.triangularize(cov) if self.has_error else ud.compress(cov)


def is_custom(method: Any) -> bool:
    """Whether it has a `linearize` other than the library's own."""
    function = getattr(getattr(method, "linearize", None), "__func__", None)
    owners = KF, EKF, SigmaPointMethod
    return not any(isinstance(method, kind) and function is kind.linearize for kind in owners)


def custom_recursion(method: Method, model: Model, data: Record, first_step: Any) -> Custom:
    """The model's f and h are staged already, or are None if the call does not need them."""
    if isinstance(model.prior, Diffuse):
        raise ValueError(
            f"prior is Diffuse, which leaves {type(method).__name__}.linearize no covariance to "
            "work with. Give a wide Gaussian, or use kf.KF()."
        )
    dtype, n, m = data.y.dtype, len(model.prior.mean), output_count(model)
    q, has_error = checks.size_of(model.Q, 0), []
    if model.cross_cov is not None:
        n += q + m
        model = model if isinstance(model, LinearModel) else with_joint_functions(model, first_step)

    def staged(fn: Any, inputs: int, outputs: int, angles: Angles) -> Staged | None:
        if fn is None:
            return None

        def linearized(mean: jax.Array, cov: jax.Array, arguments: Any) -> Linearization:
            function = _continuous(lambda x: fn(x, *arguments), mean, angles)
            with explaining(f"{type(method).__name__}.linearize"):
                result = method.linearize(function, mean, cov)
            value, slope, error = _checked(type(method).__name__, result, outputs, mean)
            has_error.append(error is not None)
            noise = None if error is None else _factored(error, slope, cov)
            return Linearization(value, slope, noise)

        def like(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        arguments = (like(outputs, inputs), like(outputs)) if fn is _affine else row_shapes(data)
        options = function_options(reverse_mode=False)
        return stage(linearized, like(inputs), like(inputs, inputs), arguments, options=options)

    if isinstance(model, LinearModel):
        f, h = (staged(_affine, n, outputs, Angles((), ())) for outputs in (n, m))
    else:
        size, whole = (n, model.f) if model.additive else (n + q, _of_joint_vector(model.f, n))
        f = staged(model.f and whole, size, n, Angles(model.state_angles, tuple(range(size))))
        h = staged(model.h, n, m, Angles(model.observation_angles, model.state_angles))
    iterations = checked_count("iterations", method.iterations) if isinstance(method, EKF) else 1
    return Custom(f, h, any(has_error), outliers=method.outliers, iterations=iterations)


def _affine(x: jax.Array, matrix: jax.Array, offset: jax.Array) -> jax.Array:
    return ops.matmul(matrix, x) + offset


def _of_joint_vector(f: Any, n: int) -> Callable[..., jax.Array]:
    return lambda z, u, k: f(z[:n], u, k, z[n:])


def _continuous(fn: Callable[[Any], Any], mean: jax.Array, angles: Angles) -> Callable[[Any], Any]:
    """`fn` with no jump of 2π in its angles, so that values near the mean can be averaged."""
    if not angles.outputs:
        return fn
    mean, fraction = ops.frozen(mean), float(jnp.finfo(mean.dtype).eps) ** 0.4
    centre, winding = fn(mean), np.isin(range(len(mean)), angles.inputs)

    def unwrapped(x: jax.Array) -> jax.Array:
        nearby = fn(mean + jnp.where(winding, (ops.frozen(x) - mean) * fraction, 0))
        value, expected = fn(x), centre + wrap(nearby - centre, angles.outputs) / fraction
        away = ops.frozen(value - expected)
        return value + (wrap(away, angles.outputs) - away)

    return unwrapped


def _checked(name: str, result: Any, m: int, mean: jax.Array) -> list[Any]:
    shapes = {"value": (m,), "slope": (m, len(mean)), "error_cov": (m, m)}
    if not isinstance(result, (tuple, list)) or len(result) != 3:
        raise ValueError(
            f"{name}.linearize must return (value, slope, error_cov), with None for no error_cov, "
            f"but returns {result!r:.60}."
        )
    for (part, shape), array in zip(shapes.items(), result, strict=True):
        found = None if array is None else jnp.asarray(array).shape or (1,) * len(shape)
        if found != shape and (part, found) != ("error_cov", None):
            raise ValueError(
                f"{name}.linearize must return a {part} of shape {shape}, as fn takes "
                f"{len(mean)} entries to {m}, but its shape is {found}. It serves both f and h, "
                "so take the sizes from mean and fn(mean)."
            )
    pairs = zip(result, shapes.values(), strict=True)
    return [None if x is None else jnp.asarray(x, mean.dtype).reshape(shape) for x, shape in pairs]


def _factored(error: jax.Array, slope: jax.Array, cov: jax.Array) -> UD:
    """By its eigenvectors, in units of the output's spread.

    It is often a difference that is all rounding error, which a Cholesky factor would magnify.
    """
    error = symmetrized(error)
    matrix, slope, cov = ops.frozen((error, jnp.abs(slope), cov))
    spread = ops.matmul(slope, jnp.sqrt(jnp.abs(jnp.diagonal(cov))))
    spread += jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    units = jnp.where(spread == 0, 1, spread)
    scaled = matrix / units[:, None] / units[None, :]
    weights, basis = jnp.linalg.eigh(scaled) if len(error) > 1 else (scaled[0], np.ones((1, 1)))
    rounding = (weights < 0) & (weights > -(jnp.finfo(error.dtype).eps ** 0.6))
    return UD(spread[:, None] * basis.astype(error.dtype), jnp.where(rounding, 0, weights), error)
