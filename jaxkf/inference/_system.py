"""A model in the form that the time loop reads: two equations, with factored noise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import cast
from jaxkf._pytree import evolve, pytree, static
from jaxkf._status import Cause, Fault
from jaxkf._tracing import is_concrete, numpy_for
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._diffuse import DiffusePart, limit
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._lifting import lift
from jaxkf.linalg._unrolled import Unrolled
from jaxkf.models._checks import size_of
from jaxkf.models._data import Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import Diagonal, Diffuse, PerStep

# Writing a step out in scalars pays up to about this many products. Beyond, compiling is slow.
_MAX_UNROLLED_PRODUCTS = 260


class Belief(NamedTuple):
    """x ~ N(mean, cov). Under a `Diffuse` prior that is for δ = 0, and `diffuse` adds δ."""

    mean: Tensor
    cov: Factored
    diffuse: DiffusePart | None = None

    def matrix(self) -> Tensor:
        return limit(self.cov, self.diffuse)

    @property
    def estimate(self) -> Tensor:
        """The mean of x, with δ integrated out."""
        if self.diffuse is None or self.diffuse.solution is None:
            return self.mean
        return self.mean + xp.converted(xp.dense(self.diffuse).mean, self.mean)

    def collapsed(self) -> "Belief":
        """With δ integrated out, and any infinite part dropped. The basis is then not square."""
        if self.diffuse is None:
            return self
        return Belief(self.estimate, covariance.add(self.cov, self.diffuse.cov))

    def is_infinite(self) -> jax.Array:
        """For each component of a belief with a diffuse part."""
        assert self.diffuse is not None
        return (self.diffuse.infinite(self.cov) != 0).any(1)

    def of_output(self, value: Tensor, slope: Tensor, noise: Noise) -> "Belief":
        """The belief about  value + slope (x − mean) + noise."""
        cov = covariance.add(covariance.transform(slope, self.cov), noise)
        return Belief(value, cov, self.diffuse and self.diffuse.read(slope))

    def marginal(self, size: int) -> "Belief":
        cov = covariance.marginal(self.cov, size)
        return Belief(self.mean[:size], cov, self.diffuse and self.diffuse.resized(size))

    def unless(self, failed: jax.Array) -> "Belief":
        """NaN if `failed`. For JAX arrays only."""
        mean, weights = (jnp.where(failed, jnp.nan, x) for x in (self.mean, self.cov.weights))
        return self._replace(mean=mean, cov=self.cov._replace(weights=weights))

    def dense(self) -> "Belief":
        return Belief(xp.dense(self.mean), covariance.dense(self.cov), xp.dense(self.diffuse))


def with_noise(belief: Belief, noise: Noise) -> Belief:
    """The belief over [x; w]."""
    cov = covariance.join(belief.cov, noise)
    none = xp.zeros((cov.size - len(belief.mean),), belief.mean)
    diffuse = belief.diffuse and belief.diffuse.resized(cov.size)
    return Belief(xp.concatenate([belief.mean, none]), cov, diffuse)


@pytree
class Equation:
    """One of a model's two equations: out = function(x, u, k) + loading · noise.

    A linear one has no `function`: out = matrix x + input_matrix u + offset + loading · noise.
    """

    noise: Noise
    loading: Tensor = None
    loaded_noise: Noise = None  # The covariance of loading · noise.
    matrix: Tensor = None
    input_matrix: Tensor = None
    offset: Tensor = None
    function: Any = None
    may_be_exact: bool = static(False)  # The noise is singular, or traced.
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

    @property
    def exact(self) -> Tensor | None:
        """Which components may hold no noise of their own. None if it is known that none do."""
        if not self.may_be_exact:
            return None
        if isinstance(self.noise, Factored):
            return xp.stack([xp.any_of(xp.equal(self.noise.weights, 0.0))] * self.noise.size)
        return xp.equal(self.noise, 0.0)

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


@pytree
class Converter:
    """Converts arrays to one dtype and one implementation, and collects what is wrong with them."""

    dtype: Any = static()
    steps: int = static()
    unrolled: bool = static()
    faults: list[Fault] = dataclasses.field(default_factory=list)

    def tensor(self, array: Any, varying: bool = False) -> Tensor:
        if array is None:
            return None
        array = cast(array, bool if array.dtype == bool else self.dtype)
        if varying and len(array) < self.steps:  # The step after the last is never used.
            widths = [(0, 1)] + [(0, 0)] * (array.ndim - 1)
            array = numpy_for(array).pad(array, widths, mode="edge" if len(array) else "constant")
        if not self.unrolled:
            return jnp.asarray(array)
        return Unrolled.of_steps(array) if varying else Unrolled.of(array)

    def belief(self, stored: Belief) -> Belief:
        """Undo `Belief.dense`."""
        basis, weights, proxy = map(self.tensor, stored.cov)
        cov = Factored(xp.frozen(basis), xp.frozen(weights), xp.lower(proxy))
        diffuse = jax.tree.map(
            lambda x: jnp.asarray(x, self.dtype if x.dtype.kind == "f" else None), stored.diffuse
        )
        if diffuse is not None:
            loading, drift = map(self.tensor, diffuse[:2])
            diffuse = diffuse._replace(loading=loading, drift=xp.frozen(drift))
        return Belief(self.tensor(stored.mean), cov, diffuse)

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


def _may_be_singular(cov: Any) -> bool:
    cov = cov.values if _is_per_step(cov) else cov
    if not is_concrete(cov):
        return True
    pivots = cov.variances if isinstance(cov, Diagonal) else factorize(cov, cov.dtype)[1]
    return not np.asarray(pivots).all()


def is_small(model: Model, extra_states: int = 0) -> bool:
    """Whether the model's steps should be written out in scalars."""
    n, m, q = len(model.prior.mean) + extra_states, size_of(model.R, 0), size_of(model.Q, 0)
    R = model.R.values if _is_per_step(model.R) else model.R
    joint = n + (m if _independent_variances(R) is None and _may_be_singular(R) else 0)
    products = n * n * (n + q) + m * (joint * joint + 20)
    if isinstance(model.prior, Diffuse):  # Its least squares take their scalars as arrays.
        products += 8 * m * n * n * len(model.prior.only)
    return products <= _MAX_UNROLLED_PRODUCTS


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
        convert.noise(model.R, Cause.BAD_R), may_be_exact=_may_be_singular(model.R)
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
    diffuse = None
    if isinstance(model.prior, Diffuse):
        diffuse = DiffusePart.of(convert.tensor(np.eye(len(mean))[:, list(model.prior.only)]))
    return System(Belief(mean, cov, diffuse), transition, observation)
