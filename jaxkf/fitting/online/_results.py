"""What `adapt` returns, and the state that it goes on from."""

import dataclasses
from typing import Annotated, Any, NamedTuple

import jax

from jaxkf.backend import evolve, pytree
from jaxkf.base._types import PyTree
from jaxkf.fitting.online._learner import Learner
from jaxkf.fitting.online._slopes import Slopes
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._state import FilterState


class Adaptation(NamedTuple):
    """What is carried from row to row, beside the filter's state."""

    learner: Learner
    slopes: Slopes
    rejections: jax.Array  # (m,): the share of each output's readings that a gate rejects, of late.


@pytree
class AdaptState(FilterState):
    """A `FilterState` that also holds the parameters, and what has been learned about them.

    Pass it as the `start` of `adapt` or `adapt_step` to go on. Any other verb, such as `forecast`,
    takes it as a plain state. It is a pytree of fixed shape, and `save` and pickle keep it.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=1, prior=kf.Gaussian(p["level"], 0))
        >>> state = kf.adapt(build, {"level": 3.0}, [3.0, 3.0]).state
        >>> kf.forecast(build(state.params), state, steps=1).mean.tolist()
        [[3.0]]
    """

    _adaptation: Any = None  # An `Adaptation`.
    _space: Any = None  # A `ParameterSpace`.

    @classmethod
    def _of(cls, state: FilterState, adaptation: Adaptation, space: ParameterSpace) -> "AdaptState":
        return evolve(object.__new__(cls), **vars(state), _adaptation=adaptation, _space=space)

    @property
    def params(self) -> PyTree:
        """The parameters for the next reading: plain arrays, in the structure of `start`."""
        z = self._adaptation.learner.coordinates
        decoded = self._for_each(lambda pair: _decoded(*pair))
        return self._space.rebuild(decoded((self._space.bare(), z)))

    def _plain(self) -> FilterState:
        return FilterState(*(getattr(self, x.name) for x in dataclasses.fields(FilterState)))


@jax.jit
def _decoded(space: ParameterSpace, z: jax.Array) -> list[jax.Array]:
    return space.decode(z)


@pytree
class AdaptResult(FilterResult):
    """What `adapt` returns: a `FilterResult`, with the parameters at each step.

    Row k of the filter's fields uses the parameters of row k − 1, or for row 0 those of `start`. So
    `log_likelihood` scores each reading before anything is learned from it.

    Attributes:
        params: Like `start`, with T rows in each leaf. Row k is given y[0] … y[k].
        stderr: Their standard errors, if the model is right and they have not changed within the
            memory. It is inf for a parameter that the readings so far cannot tell.
        state: An `AdaptState`, to resume or forecast from.
    """

    state: AdaptState
    params: Annotated[PyTree, "T ..."] = None
    stderr: Annotated[PyTree, "T ..."] = None
