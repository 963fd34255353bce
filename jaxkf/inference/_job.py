"""The arguments of a run, checked, and the state that it may start from."""

from typing import Any, NamedTuple

import jax

from jaxkf._pytree import evolve, pytree, static
from jaxkf.inference._functions import bind_functions
from jaxkf.inference._methods import EKF, Method
from jaxkf.inference._outliers import Outliers
from jaxkf.inference._system import Belief
from jaxkf.models._data import Model, Record, checked_record


@pytree
class FilterState:
    """A filter's belief between calls, with its covariance still in factors.

    It comes from `initial_state`, `update`, `predict`, or a result's `state`. It is a pytree of
    fixed shape, so it can be the carry of a `lax.scan`.

    Attributes:
        step: The k that the belief is about.
    """

    step: jax.Array
    _belief: Belief
    _states: int = static()

    @property
    def mean(self) -> jax.Array:
        """Shape (n,)."""
        return self._belief.mean[..., : self._states]

    @property
    def cov(self) -> jax.Array:
        """Shape (n, n)."""
        function = _covariance_of
        for _ in range(self.step.ndim):
            function = jax.vmap(function)
        return function(self._belief)[..., : self._states, : self._states]

    def _unless(self, failed: jax.Array) -> "FilterState":
        return evolve(self, _belief=self._belief.unless(failed))


@jax.jit
def _covariance_of(belief: Belief) -> jax.Array:
    return belief.matrix()


class Job(NamedTuple):
    """`model` has been through `bind_functions`, and `method` through its `_for`."""

    model: Model
    method: Method
    data: Record
    start: FilterState | None = None


def prepare(model: Model, method: Any, data: Record, start: Any = None) -> Job:
    data = checked_record(model, data, getattr(start, "mean", None))
    method = EKF() if method is None else method
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance such as kf.EKF() or kf.UKF(), but is {method!r}."
        )
    method = method._for(model, data.y.dtype)
    if method.outliers is not None:
        if not isinstance(method.outliers, Outliers):
            raise ValueError(
                f"outliers must be kf.Gate() or kf.StudentT(), but is {method.outliers!r}."
            )
        method.outliers._check(model)
    if start is not None:
        _check_start(start, model, method)
    return Job(bind_functions(model, data.u, data.y.dtype), method, data, start)


def _check_start(start: Any, model: Model, method: Method) -> None:
    if not isinstance(start, FilterState):
        advice = "Pass run.state, or kf.initial_state(model)."
        if isinstance(start, tuple):
            advice = "update returns a pair: write state, info = kf.update(...)."
        raise ValueError(
            f"the state to start from must be a FilterState, but is a {type(start).__name__}. "
            + advice
        )
    if start.mean.shape != model.prior.mean.shape:
        raise ValueError(
            f"the state to start from has a mean of shape {start.mean.shape}, but the model's is "
            f"{model.prior.mean.shape}. Use a state of this model, and jax.vmap for a batch."
        )
    if method._extra_states(model):
        raise ValueError(
            "the augmented UKF cannot start from a state, as it predicts each reading together "
            "with the step before it. Use kf.UKF() here."
        )
