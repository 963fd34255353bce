"""Checks of a model's entries. Shapes are always checked, and values if they are concrete."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, is_concrete
from jaxkf.base._inputs import as_floats, first_index
from jaxkf.base._status import warn
from jaxkf.linalg._factorize import factorize
from jaxkf.models._distributions import is_covariance
from jaxkf.models._named import geometry_of
from jaxkf.models._trees import is_tree, named_leaves
from jaxkf.models._values import Diagonal, Diffuse, Gaussian, PerStep, joint_noise

# In a `PerStep` of these, the part that belongs to a missing reading may be NaN: see `_gaps`.
_MAY_HAVE_GAPS = ("H", "C", "D", "R", "observation_offset")


def step_shape(value: Any) -> tuple[int, ...]:
    """Return the shape that an entry has at one step."""
    skip = int(isinstance(value, PerStep))
    value = value.values if skip else value
    if isinstance(value, Diagonal):
        shape = np.shape(value.variances)[skip:]
        return shape + shape[-1:]
    return np.shape(value)[skip:]


def size_of(value: Any, axis: int) -> int:
    """Return the number of rows (axis 0) or columns (axis -1) that a matrix claims."""
    return max((step_shape(value) or (1,))[axis], 1)


def check_array(
    name: str, value: Any, shape: tuple[int, ...], reason: str, required: bool = False
) -> None:
    if value is None and not required:
        return
    array = value.values if isinstance(value, PerStep) else value
    if isinstance(array, (Diagonal, Gaussian, PerStep)):
        raise ValueError(
            f"{name} must be an array or a PerStep of one, but holds a {type(array).__name__}. "
            "Diagonal is for covariances only: write a diagonal matrix as jnp.diag(values)."
        )
    _check_shape(name, value, shape, reason, _matrix_remedy(name, value, shape))
    _check_finite(name, array, gaps=isinstance(value, PerStep) and name in _MAY_HAVE_GAPS)


def check_covariance(name: str, value: Any, size: int, reason: str) -> None:
    remedy = f"For independent components write {name}=kf.Diagonal([...]) with {size} variances"
    remedy += f", or v * jnp.eye({size}) for equal ones." if size > 1 else ", or just the number."
    if isinstance(value, PerStep):
        remedy = f"For independent components write {name}=kf.PerStep(kf.Diagonal(values)), with "
        remedy += f"variances of shape (T, {size})."
    _check_shape(name, value, (size, size), reason, remedy)
    gaps = isinstance(value, PerStep) and name in _MAY_HAVE_GAPS
    value = value.values if isinstance(value, PerStep) else value
    array = value.variances if isinstance(value, Diagonal) else value
    if not is_concrete(array):
        return
    array = np.asarray(array)
    _check_finite(name, array, gaps)
    if gaps and np.isnan(array).any():  # Which rows and columns count depends on y.
        array = np.nan_to_num(array) if isinstance(value, Diagonal) else _known_part(array)
    if isinstance(value, Diagonal) or size == 1:
        if np.any(array < 0):
            raise ValueError(
                f"{name} is not positive semi-definite: it has the negative variance "
                f"{array.min():.3g}. Use variances of 0 or more; in a fit, declare them Positive."
            )
    elif not _is_plainly_valid(array) and not np.all(valid := factorize(array, array.dtype)[2]):
        place = first_index(~valid)
        raise ValueError(_why_not_a_covariance(f"{name}{place or ''}", array[tuple(place)]))


def _is_plainly_valid(matrices: np.ndarray) -> bool:
    """Tell whether they hold only variances of 0 or more. Factoring is much of a small call."""
    return bool(np.all(np.where(np.eye(matrices.shape[-1]), matrices >= 0, matrices == 0)))


def _known_part(matrices: np.ndarray) -> np.ndarray:
    """Zero each row and column that holds NaN, or whose variance is NaN."""
    unknown = np.isnan(np.diagonal(matrices, axis1=1, axis2=2))
    for _ in range(2):
        known = np.where(unknown[:, :, None] | unknown[:, None, :], 0, matrices)
        unknown = unknown | np.isnan(known).any(1) | np.isnan(known).any(2)
    return known


def require_prior(prior: Any) -> None:
    if not isinstance(prior, (Gaussian, Diffuse)):
        raise ValueError(
            f"prior must be a Gaussian or Diffuse, but is a {type(prior).__name__}. "
            "Write prior=kf.Gaussian(mean, cov)."
        )


def check_prior(prior: Gaussian | Diffuse, prefix: str = "prior.") -> int:
    """Check the prior, and return the number of states."""
    if isinstance(prior, Diffuse):
        if prior.rest is not None:
            check_prior(prior.rest)
        return prior.n
    if any(isinstance(part, PerStep) for part in (prior.mean, prior.cov)):
        raise ValueError("prior describes the state at y[0] alone, but holds a PerStep. Remove it.")
    if is_tree(prior.mean):
        size = geometry_of(prior).size
        for name, part in named_leaves(prior.mean)[0].items():
            for array in jax.tree.leaves(part):
                _check_finite(f"{prefix}mean[{name!r}]", array)
        check_covariance(f"{prefix}cov", prior.cov, size, f"as {prefix}mean has {size} coordinates")
        return size
    if len(step_shape(prior.mean)) > len(step_shape(prior.cov)) == 1:
        raise ValueError("prior has a matrix for its mean. The order is Gaussian(mean, cov).")
    size = max(int(np.prod(step_shape(prior.mean))), 1)
    check_array(f"{prefix}mean", prior.mean, (size,), "as a vector of states", required=True)
    check_covariance(f"{prefix}cov", prior.cov, size, f"as {prefix}mean has {size} states")
    return size


def check_process_noise(Q: Any, G: Any, states: int, name: str = "Q") -> None:
    """Check Q and G. What a function Q returns is checked when it is traced."""
    inputs = states
    reason = f"as there are {states} states and no G to say where fewer noise inputs enter"
    if G is not None:
        inputs = size_of(G, -1) if len(step_shape(G)) > 1 else size_of(Q, 0)
        check_array("G", G, (states, inputs), f"as there are {states} states")
        reason = f"as G has {inputs} columns"
    if not callable(Q):
        check_covariance(name, Q, inputs, reason)


def check_cross_covariance(model: Any) -> None:
    if model.cross_cov is None:
        return
    if not is_covariance(model.R):
        raise ValueError("R is a function or a distribution, which a cross_cov cannot follow.")
    if callable(model.Q):
        raise ValueError(
            "Q is a function, which a cross_cov cannot follow. Use additive=False with a constant "
            "Q, and scale w by the state inside f."
        )
    entries, q, m = (model.Q, model.R, model.cross_cov), size_of(model.Q, 0), size_of(model.R, 0)
    check_array("cross_cov", model.cross_cov, (q, m), f"as Q has {q} rows and R has {m}")
    if is_concrete(entries):
        steps = max(len(jax.tree.leaves(x)[0]) if isinstance(x, PerStep) else 1 for x in entries)
        with jax.core.eval_context():
            joint = joint_noise(*entries, steps)
        check_covariance("[[Q, cross_cov], [cross_cov.T, R]]", joint, q + m, "")


def check_linear(model: Any, dynamics: str, output: str, noise: str) -> tuple[int, int]:
    """Check all but the process noise, under the given names. Return the states and the inputs."""
    n, H, R = check_prior(model.prior), getattr(model, output), getattr(model, noise)
    m = size_of(H if step_shape(H)[1:] == (n,) or not is_covariance(R) else R, 0)
    p = input_count(model)
    states, outputs = f"as the prior has {n} states", f"as {output} has {m} rows"
    check_array(dynamics, getattr(model, dynamics), (n, n), states, required=True)
    check_array(output, H, (m, n), f"{states} and {noise} {m} outputs", required=True)
    if m > 1 and size_of(R, 0) == 1 and not isinstance(H, PerStep):
        outputs += f" (if they are steps, write {output}=kf.PerStep(jnp.array({output})[:, None]))"
    if is_covariance(R):
        check_covariance(noise, R, m, outputs)
    if len(B := step_shape(model.B)) == 2 and B[0] != n == B[1]:  # Transposed.
        p = B[0]
    check_array("B", model.B, (n, p), states)
    check_array("D", model.D, (m, p), f"{outputs} and there are {p} inputs")
    check_array("state_offset", model.state_offset, (n,), states)
    check_array("observation_offset", model.observation_offset, (m,), outputs)
    return n, p


def input_count(model: Any) -> int:
    """Return the number of columns of a linear model's u."""
    matrix = model.D if model.B is None else model.B
    if matrix is None:
        return 0
    return size_of(matrix, -1) if len(step_shape(matrix)) > 1 else 1


def _check_shape(name: str, value: Any, shape: tuple[int, ...], reason: str, remedy: str) -> None:
    if value is None:
        raise ValueError(f"{name} is None, but must have shape {shape}. For none, pass zeros.")
    found = step_shape(value)
    many_scalars = set(shape) == {1} and len(found) == 1 < found[0]
    if isinstance(value, PerStep):
        if np.ndim(getattr(value.values, "variances", value.values)) == 0:
            raise ValueError(f"{name} is a PerStep with no time axis. Give it one entry per step.")
        name = f"{name}, at each step,"
    elif found == (*shape, 1) and len(shape) == 1:
        remedy = "Vectors are flat, not columns: pass jnp.array(...).ravel() of it."
    elif found[1:] in (shape, (1,) * len(shape)) or many_scalars:
        remedy = "Diagonal takes a vector of variances. " * isinstance(value, Diagonal)
        if name.isidentifier() and not name.endswith(("density", "noise")) and name != "A":
            remedy += f"If its first axis is time, write {name}=kf.PerStep(...). "
        remedy += "For a batch of models, use jax.vmap or kf.sweep."
    if found != shape:
        raise ValueError(f"{name} must have shape {shape}, {reason}, but has {found}. {remedy}")


def _matrix_remedy(name: str, value: Any, shape: tuple[int, ...]) -> str:
    found = step_shape(value)
    if math.prod(found) != math.prod(shape):
        return "Nothing broadcasts: write out every entry."
    transposed = len(shape) == 2 and found == shape[::-1]
    if not isinstance(value, PerStep):
        return "Transpose it." if transposed else f"Write jnp.array({name}).reshape{shape}."
    change = "swapaxes(1, 2)" if transposed else f"reshape{(-1, *shape)}"
    return f"Write {name}=kf.PerStep(jnp.array(values).{change})."


def _check_finite(name: str, array: Any, gaps: bool = False) -> None:
    if is_concrete(array) and np.any(bad := np.isinf(array) if gaps else ~np.isfinite(array)):
        place = first_index(bad)
        raise ValueError(
            f"{name} must be finite, but holds {np.asarray(array)[tuple(place)]} at {place}. Give "
            "this entry a value. Only y may hold NaN, and a PerStep in its equation where y does."
        )


def _why_not_a_covariance(name: str, matrix: np.ndarray) -> str:
    asymmetry = np.abs(matrix - matrix.T)
    if factorize((matrix + matrix.T) / 2, matrix.dtype)[2]:
        return (
            f"{name} is not symmetric: it differs from its transpose by {asymmetry.max():.3g} "
            f"at {first_index(asymmetry == asymmetry.max())}. Pass the covariance, not a factor."
        )
    return (
        f"{name} is not a symmetric, positive semi-definite covariance: its smallest eigenvalue "
        f"is {np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]:.3g}. Keep variances at 0 or more "
        "and correlations within ±1, or build it as A @ A.T."
    )


def checked_intervals(dt: Any, dtype: np.dtype, positive: bool = False) -> Any:
    """Check one interval or a vector of them. Under a trace, a wrong one becomes NaN."""
    given = dt.values if isinstance(dt, PerStep) else dt
    advice = "Pass numbers. kf.intervals(times) makes them from dates."
    dts = cast(as_floats("dt", given, dtype, advice=advice), dtype)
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
            f"{'above 0' if positive else 'not negative'}. Sort the readings by time, and pass "
            "kf.intervals(times)."
        )
    if dts.size >= 10 and dts[0] == 0 and np.all(np.diff(dts) > 0):
        warn(
            "dt starts at 0 and only rises, like time stamps. For those, pass kf.intervals(times).",
            UserWarning,
        )
    return dts
