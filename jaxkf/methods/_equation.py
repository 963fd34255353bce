"""A model's two equations as a filter reads them: tensors of one layout, with factored noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Fault
from jaxkf.backend import Tensor, assign, cast, evolve, is_concrete, lift, ops, pytree, static
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import wrap
from jaxkf.linalg._factorize import factorize
from jaxkf.linalg._ud import UD, Noise
from jaxkf.models._kinds import Model
from jaxkf.models._linear import LinearModel
from jaxkf.models._values import Diagonal, PerStep


@pytree
class Equation:
    """One of a model's two equations: out = function(x, u, k) + G · noise.

    A linear one has no `function`: out = matrix x + input_matrix u + offset + G · noise.
    """

    noise: Noise
    G: Tensor = None
    added_noise: Noise = None  # The covariance of G · noise.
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
        out = ops.matmul(self.matrix, x)
        if self.input_matrix is not None:
            out = out + ops.matmul(self.input_matrix, u)
        return out if self.offset is None else out + self.offset

    def of_one_vector(self) -> Callable[..., jax.Array]:
        """`function` as a function of (z, u, k), where z is x, or [x; w] if w is not additive."""
        if self.additive:
            return self.function
        function, split = self.function, -ud.factored(self.noise).size
        return lambda z, u, k: function(z[:split], u, k, z[split:])

    def output(self, x: Tensor, u: Tensor, k: Any, noise: Tensor) -> Tensor:
        """The output for a given value of the noise."""
        if not self.additive:
            return wrap(self(x, u, k, noise), self.angles)
        noise = noise if self.G is None else ops.matmul(self.G, noise)
        return wrap(self(x, u, k) + noise, self.angles)

    @property
    def exact(self) -> Tensor | None:
        """Which components may hold no noise of their own. None if it is known that none do."""
        if not self.may_be_exact:
            return None
        if isinstance(self.noise, UD):
            return ops.stack([ops.any_of(ops.equal(self.noise.weights, 0.0))] * self.noise.size)
        return ops.equal(self.noise, 0.0)

    def with_added_noise(self) -> "Equation":
        """The same equation, with `added_noise` filled in."""
        if self.added_noise is not None:
            return self
        if self.G is None:
            return evolve(self, added_noise=self.noise)
        return evolve(self, added_noise=ud.transform(self.G, self.noise))


class Step(NamedTuple):
    """The equations and the data at one step. `next_u` is there for methods that look ahead."""

    transition: Equation
    observation: Equation
    y: Tensor
    observed: Tensor  # Which components of y are not missing.
    u: Tensor
    k: Any
    next_u: Tensor


def equations_of(model: Model, layout: ops.Layout) -> tuple[Equation, Equation, list[Fault]]:
    """The transition and the observation. Entries that vary in time are still `PerStep`."""

    def entry(value: Any) -> Any:
        if isinstance(value, PerStep):
            return evolve(value, values=layout.tensor(value.values, varying=True))
        return layout.tensor(value)

    def linear(equation: Equation, *entries: Any) -> Equation:
        matrix, input_matrix, offset = map(entry, entries)
        return evolve(equation, matrix=matrix, input_matrix=input_matrix, offset=offset)

    Q, bad_Q = factored_noise(model.Q, layout, Cause.BAD_Q)
    transition = Equation(Q, entry(model.G), is_transition=True)
    if not any(isinstance(x, PerStep) for x in (model.Q, model.G)):
        transition = transition.with_added_noise()
    R, bad_R = factored_noise(model.R, layout, Cause.BAD_R)
    observation = Equation(R, may_be_exact=_may_be_singular(model.R))
    if isinstance(model, LinearModel):
        transition = linear(transition, model.F, model.B, model.state_offset)
        observation = linear(observation, model.H, model.D, model.observation_offset)
    else:
        assign(transition, function=model.f, angles=model.state_angles, additive=model.additive)
        assign(observation, function=model.h, angles=model.observation_angles)
        for equation in (transition, observation):
            assign(equation, state_angles=model.state_angles)
    return transition, observation, bad_Q + bad_R


def factored_noise(
    cov: Any, layout: ops.Layout, cause: Cause, varying: bool = False
) -> tuple[Any, list[Fault]]:
    """A covariance of a model as `Noise`. One that is traced, and so unchecked, has a fault."""
    if isinstance(cov, PerStep):
        values, faults = factored_noise(cov.values, layout, cause, varying=True)
        return evolve(cov, values=values), faults
    if (variances := _independent_variances(cov)) is not None:
        noise = layout.tensor(variances, varying)
        if is_concrete(variances):
            return noise, []
        return noise, [(cause, ~jnp.all((variances >= 0) & (variances < jnp.inf), -1))]
    matrix = cast(cov, layout.dtype)
    basis, weights, valid = factorize(matrix, cov.dtype)
    symmetric = 0.5 * (matrix + matrix.swapaxes(-1, -2))
    basis, weights, symmetric = (layout.tensor(x, varying) for x in (basis, weights, symmetric))
    return UD(basis, weights, ops.lower(symmetric)), [] if is_concrete(valid) else [(cause, ~valid)]


def joins_the_state(R: Any) -> bool:
    """Whether an update must add this noise to the state, as it cannot decorrelate it."""
    R = R.values if isinstance(R, PerStep) else R
    return _independent_variances(R) is None and _may_be_singular(R)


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
    cov = cov.values if isinstance(cov, PerStep) else cov
    if not is_concrete(cov):
        return True
    pivots = cov.variances if isinstance(cov, Diagonal) else factorize(cov, cov.dtype)[1]
    return not np.asarray(pivots).all()
