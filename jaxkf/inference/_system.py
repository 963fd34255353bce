"""A model in the form that the time loop reads: two equations, with factored noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import cast
from jaxkf._pytree import evolve, pytree, static
from jaxkf._reuse import reuse
from jaxkf._staging import stage
from jaxkf._status import Cause, Fault
from jaxkf._tracing import is_concrete, is_staging
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._lifting import lift
from jaxkf.linalg._unrolled import Unrolled
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import NonlinearModel, call_checked
from jaxkf.models._values import Diagonal, PerStep

# Writing a step out in scalars pays up to about this many products. Beyond, compiling is slow.
_MAX_UNROLLED_PRODUCTS = 260


class Belief(NamedTuple):
    mean: Tensor
    cov: Factored


@pytree
class Equation:
    """One of a model's two equations: out = function(x, u, k) + loading · noise.

    A linear one has no `function`: out = matrix x + input_matrix u + offset + loading · noise.
    """

    noise: Noise
    loading: Tensor = None
    loaded_noise: Noise = None  # The covariance of loading · noise.
    exact: Tensor = None  # Which components may hold no noise. None if it is known that none do.
    matrix: Tensor = None
    input_matrix: Tensor = None
    offset: Tensor = None
    function: Any = None
    is_transition: bool = static(False)
    additive: bool = static(True)
    angles: tuple[int, ...] = static(())
    state_angles: tuple[int, ...] = static(())

    def __call__(self, x: Tensor, u: Tensor, k: Any, *w: Tensor) -> Tensor:
        """The output without additive noise."""
        if self.function is not None:
            return lift(self.function, x, u, k, *w)
        out = xp.matmul(self.matrix, x)
        if self.input_matrix is not None:
            out = out + xp.matmul(self.input_matrix, u)
        return out if self.offset is None else out + self.offset

    def output(self, x: Tensor, u: Tensor, k: Any, noise: Tensor) -> Tensor:
        """The output for a given value of the noise."""
        if not self.additive:
            return wrap(self(x, u, k, noise), self.angles)
        noise = noise if self.loading is None else xp.matmul(self.loading, noise)
        return wrap(self(x, u, k) + noise, self.angles)

    def loaded(self) -> "Equation":
        """The same equation, with `loaded_noise` filled in."""
        if self.loaded_noise is not None:
            return self
        if self.loading is None:
            return evolve(self, loaded_noise=self.noise)
        return evolve(self, loaded_noise=covariance.transform(self.loading, self.noise))


@pytree
class System:
    """Time-varying entries are `PerStep`, until `at_step` fills them in."""

    prior: Belief
    transition: Equation
    observation: Equation

    @property
    def varying(self) -> list[Any]:
        """The time-varying entries, for a loop to slice."""
        return [x.values for x in jax.tree.leaves(self, is_leaf=_is_per_step) if _is_per_step(x)]

    def at_step(self, entries: list[Any]) -> "System":
        """The system at the step that `entries`, a slice of `varying`, comes from."""
        remaining = iter(entries)
        now = jax.tree.map(
            lambda x: next(remaining) if _is_per_step(x) else x, self, is_leaf=_is_per_step
        )
        return evolve(now, transition=now.transition.loaded())


def _is_per_step(value: Any) -> bool:
    return isinstance(value, PerStep)


def wrap(values: Tensor, angles: tuple[int, ...]) -> Tensor:
    """Bring the listed components (on the last axis) into [−π, π]. Values there stay exact."""
    if not angles:
        return values
    turn = np.zeros((1,) * (values.ndim - 1) + values.shape[-1:])
    turn[..., list(angles)] = 2 * np.pi
    turns = xp.rint(xp.frozen(values) * xp.constant(turn / (2 * np.pi) ** 2, values))
    return values - turns * xp.constant(turn, values)


def bind_functions(model: Model, u: Any, dtype: Any) -> Model:
    """Fold `params` into f and h, which then take (x, u, k[, w]) and check what they return.

    Outside a trace they are also staged, so that new parameters or closures do not recompile.
    """
    if isinstance(model, LinearModel):
        return model
    states, outputs = len(model.prior.mean), size_of(model.R, 0)

    def checked(parts: tuple[Any, ...], name: str, x: Any, u: Any, k: Any, *w: Any) -> jax.Array:
        f, h, params = parts
        function, size = (f, states) if name == "f" else (h, outputs)
        return call_checked(name, function, size, x, u, params, k, *w)

    parts = model.f, model.h, model.params
    if is_staging():
        f, h = (functools.partial(checked, parts, name) for name in "fh")
    else:
        f, h = _staged(model, checked, parts, u, dtype)
    return evolve(model, f=f, h=h, params=None)


def _staged(model: NonlinearModel, call: Callable[..., Any], parts: Any, u: Any, dtype: Any) -> Any:
    """Trace f and h with the arrays and floats in `parts` as arguments, or reuse that trace."""
    leaves, tree = jax.tree.flatten(parts)
    is_array = [
        isinstance(x, (jax.Array, float))
        or (isinstance(x, (np.ndarray, np.generic)) and x.dtype.kind in "fiub")
        for x in leaves
    ]
    arrays = [x if flag else None for x, flag in zip(leaves, is_array, strict=True)]
    others = [None if flag else x for x, flag in zip(leaves, is_array, strict=True)]

    def vector(size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), dtype)

    k = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    shapes = vector(len(model.prior.mean)), None if u is None else vector(u.shape[1]), k
    noise = () if model.additive else (vector(size_of(model.Q, 0)),)

    def rebuilt(name: str, arrays: list[Any], *args: Any) -> jax.Array:
        merged = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
        return call(tree.unflatten(merged), name, *args)

    def trace() -> Any:
        f = stage(functools.partial(rebuilt, "f"), arrays, *shapes, *noise)
        return f, stage(functools.partial(rebuilt, "h"), arrays, *shapes)

    types = tuple(None if x is None else jax.typeof(x) for x in arrays)
    traced = reuse((tree, types, shapes, noise, size_of(model.R, 0)), others, trace)
    return [jax.tree_util.Partial(_call, function, arrays) for function in traced]


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


class Converter:
    """Converts arrays to one dtype and one implementation, and collects what is wrong with them."""

    def __init__(self, dtype: Any, steps: int, unrolled: bool) -> None:
        self.dtype, self.steps, self.unrolled = dtype, steps, unrolled
        self.faults: list[Fault] = []

    def tensor(self, array: Any, varying: bool = False) -> Tensor:
        if array is None:
            return None
        array = cast(array, bool if array.dtype == bool else self.dtype)
        if varying and len(array) < self.steps:  # The step after the last is never used.
            pad = np.pad if is_concrete(array) else jnp.pad
            widths = [(0, 1)] + [(0, 0)] * (array.ndim - 1)
            array = pad(array, widths, mode="edge" if len(array) else "constant")
        if not self.unrolled:
            return jnp.asarray(array)
        return Unrolled.of_steps(array) if varying else Unrolled.of(array)

    def entry(self, value: Any) -> Any:
        if _is_per_step(value):
            return evolve(value, values=self.tensor(value.values, varying=True))
        return self.tensor(value)

    def noise(self, value: Any, cause: Cause | None, varying: bool = False) -> Any:
        if _is_per_step(value):
            return evolve(value, values=self.noise(value.values, cause, varying=True))
        if (variances := _independent_variances(value)) is not None:
            if cause and not is_concrete(variances):
                self.faults.append((cause, ~jnp.all((variances >= 0) & (variances < jnp.inf), -1)))
            return self.tensor(variances, varying)
        matrix = cast(value, self.dtype)
        basis, weights, valid = factorize(matrix, value.dtype)
        if cause and not is_concrete(valid):
            self.faults.append((cause, ~valid))
        symmetric = 0.5 * (matrix + matrix.swapaxes(-1, -2))
        basis, weights, symmetric = (self.tensor(x, varying) for x in (basis, weights, symmetric))
        return Factored(basis, weights, xp.lower(symmetric))


def _independent_variances(cov: Any) -> Any:
    """The diagonal of a covariance, if it is known to have nothing else."""
    if isinstance(cov, Diagonal):
        return cov.variances
    size = cov.shape[-1]
    if is_concrete(cov):
        cov = np.asarray(cov)
        coupled = np.any(cov[..., ~np.eye(size, dtype=bool)])
        return None if coupled else np.diagonal(cov, axis1=-2, axis2=-1)
    return cov[..., 0] if size == 1 else None


def _exact(cov: Any) -> Any:
    """Flags for the components that a covariance may leave without noise, or None if none."""
    if _is_per_step(cov):
        flags = _exact(cov.values)
        return None if flags is None else evolve(cov, values=flags)
    variances = _independent_variances(cov)
    if variances is None:
        weights = factorize(cov, cov.dtype)[1]
        variances = weights.min(-1, keepdims=True).repeat(weights.shape[-1], -1)
    if not is_concrete(variances):
        return variances == 0
    return flags if np.any(flags := np.asarray(variances) == 0) else None


def is_small(model: Model, extra_states: int = 0) -> bool:
    """Whether the model's steps should be written out in scalars."""
    n, m, q = len(model.prior.mean) + extra_states, size_of(model.R, 0), size_of(model.Q, 0)
    R = model.R.values if _is_per_step(model.R) else model.R
    joint = n + (m if _independent_variances(R) is None else 0)
    return n * n * (n + q) + m * (joint * joint + 20) <= _MAX_UNROLLED_PRODUCTS


def build_system(model: Model, convert: Converter) -> System:
    """`model` has been through `bind_functions`."""
    cov = covariance.factored(convert.noise(model.prior.cov, Cause.BAD_PRIOR))
    mean = convert.tensor(model.prior.mean)
    transition = Equation(
        convert.noise(model.Q, Cause.BAD_Q), convert.entry(model.G), is_transition=True
    )
    if not any(map(_is_per_step, (model.Q, model.G))):
        transition = transition.loaded()
    observation = Equation(
        convert.noise(model.R, Cause.BAD_R), exact=convert.entry(_exact(model.R))
    )

    def linear(equation: Equation, *entries: Any) -> Equation:
        matrix, input_matrix, offset = map(convert.entry, entries)
        return evolve(equation, matrix=matrix, input_matrix=input_matrix, offset=offset)

    if isinstance(model, LinearModel):
        transition = linear(transition, model.F, model.B, model.state_offset)
        observation = linear(observation, model.H, model.D, model.observation_offset)
    else:
        angles = model.state_angles
        transition = evolve(
            transition,
            function=model.f,
            additive=model.additive,
            angles=angles,
            state_angles=angles,
        )
        observation = evolve(
            observation, function=model.h, angles=model.observation_angles, state_angles=angles
        )
        mean = wrap(mean, angles)
    return System(Belief(mean, cov), transition, observation)
