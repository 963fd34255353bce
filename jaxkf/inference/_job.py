"""The arguments of a run, checked, and the state that it may start from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxkf._pytree import assign, evolve, pytree, static
from jaxkf._tracing import is_concrete
from jaxkf.inference._functions import bind_functions
from jaxkf.inference._memory import Memory
from jaxkf.inference._methods import EKF, Method
from jaxkf.inference._migration import migrated
from jaxkf.inference._outliers import Outliers
from jaxkf.inference._schedule import sampled, scheduled, warn_of_few_intervals
from jaxkf.inference._system import Belief
from jaxkf.models._data import AnyModel, Model, Record, checked_record
from jaxkf.models._gaps import with_stand_ins
from jaxkf.models._integration import watching_tables


@pytree
class FilterState:
    """A filter's belief between calls, with its covariance still in factors.

    It comes from `initial_state`, `update`, `predict`, or a result's `state`. It is a pytree of
    fixed shape, so it can be the carry of a `lax.scan`.

    Attributes:
        step: The k that the belief is about. For a continuous model between readings, it is the k
            of the next one.
    """

    step: jax.Array
    _belief: Belief
    _states: int = static()
    _memory: Any = None  # A `Memory`.
    _clock: Any = None  # A `Clock`, for a continuous model.
    _labels = None  # Of the data so far. They are not part of the pytree.

    def __post_init__(self) -> None:
        if self._memory is None:
            assign(self, _memory=Memory.blank(self.step, self._belief.mean.dtype))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        assign(self, **fields)
        assign(self, _belief=migrated(self._belief))
        self.__post_init__()

    @property
    def time(self) -> Any:
        """For a continuous model, the time that the belief is about. Otherwise None.

        It is a number, a `timedelta64`, or a `datetime64`, which for zoned dates is in UTC. Under
        a trace only numbers can be had, and the others are NaN.
        """
        return None if self._clock is None else self._clock.stamp()

    @property
    def mean(self) -> jax.Array:
        """Shape (n,)."""
        return self._belief.estimate[..., : self._states]

    @property
    def cov(self) -> jax.Array:
        """Shape (n, n)."""
        function = _covariance_of
        for _ in range(self.step.ndim):
            function = jax.vmap(function)
        return function(self._belief)[..., : self._states, : self._states]

    def _unless(self, failed: jax.Array) -> "FilterState":
        return evolve(self, _belief=self._belief.unless(failed))

    def _ending(self, job: "Job") -> "FilterState":
        """This state as the one after the job's last step, which its model may not define."""
        dtype, duration = job.data.y.dtype, job.data.duration
        before = Memory.blank(0, dtype) if job.start is None else job.start._memory.as_dtype(dtype)
        state = evolve(self, _memory=before.after(duration, len(job.data.y)))
        return state if duration is None else state._unless(jnp.isnan(duration))


@jax.jit
def _covariance_of(belief: Belief) -> jax.Array:
    return belief.matrix()


class Job(NamedTuple):
    """`model` has been through `bind_functions`, and `method` through its `_for`."""

    model: Model
    method: Method
    data: Record
    start: FilterState | None = None


def prepare(model: AnyModel, method: Any, data: Record, start: Any = None) -> Job:
    return bound(checked_job(model, method, data, start))


def checked_job(model: AnyModel, method: Any, data: Record, start: Any = None) -> Job:
    """All that needs no trace of f and h. A continuous model is sampled at its intervals."""
    data = checked_record(model, data, floats_of(start))
    if start is not None:
        check_state(start, model)
    stepped, data = in_steps(model, data)
    method = _checked_method(method, stepped, data.y.dtype)
    if start is not None and method._extra_states(stepped):
        raise ValueError(
            "the augmented UKF cannot start from a state, as it predicts each reading together "
            "with the step before it. Use kf.UKF() here."
        )
    return Job(stepped, method, data, start)


def floats_of(state: Any) -> Any:
    """An array in the dtype of a state, which costs less than its mean. None for anything else."""
    return state._belief.mean if isinstance(state, FilterState) else None


def in_steps(model: Any, data: Record) -> tuple[Model, Record]:
    """A checked model and record, as the loop takes them: discrete, and with no NaN but in y."""
    if data.intervals is not None:
        model, data = sampled(model, data)
    return with_stand_ins(model, data)


def bound(job: Job) -> Job:
    """The job with its f told the time, and with f and h ready for the loop."""
    model, data, start = scheduled(job.model, job.data, job.start)
    with watching_tables() as tables:
        model = bind_functions(model, data.u, data.y.dtype)
    first = 0 if start is None else start.step
    if tables and len(data.y) > 1:
        needed = len(data.y) - 1 + (int(first) if is_concrete(first) else 0)
        warn_of_few_intervals(min(tables), needed)
    return Job(model, job.method, data, start)


def _checked_method(method: Any, model: Model, dtype: Any) -> Method:
    method = EKF() if method is None else method
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance such as kf.EKF() or kf.UKF(), but is {method!r}."
        )
    method = method._for(model, dtype)
    if method.outliers is not None:
        if not isinstance(method.outliers, Outliers):
            raise ValueError(
                f"outliers must be kf.Gate() or kf.StudentT(), but is {method.outliers!r}."
            )
        method.outliers._check(model)
    return method


def check_state(start: Any, model: AnyModel) -> None:
    if not isinstance(start, FilterState):
        advice = "Pass run.state, or kf.initial_state(model)."
        if isinstance(start, tuple):
            advice = "update returns a pair: write state, info = kf.update(...)."
        raise ValueError(
            f"the state to start from must be a FilterState, but is a {type(start).__name__}. "
            + advice
        )
    if (*start._belief.mean.shape[:-1], start._states) != model.prior.mean.shape:
        raise ValueError(
            f"the state to start from has a mean of shape {start.mean.shape}, but the model's is "
            f"{model.prior.mean.shape}. Use a state of this model, and jax.vmap for a batch."
        )
