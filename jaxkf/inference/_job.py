"""The arguments of a run, checked, and laid out step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._pytree import evolve, pytree, static
from jaxkf._setup import dispatches_each_operation
from jaxkf._status import Cause
from jaxkf._tracing import is_concrete
from jaxkf.inference._functions import bind_functions
from jaxkf.inference._methods import EKF, KF, Method, Step
from jaxkf.inference._outliers import Outliers
from jaxkf.inference._system import Belief, Converter, build_system, is_small, with_noise
from jaxkf.inference._update import Update, update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.models._checks import size_of
from jaxkf.models._correlated import decorrelated
from jaxkf.models._data import Model, Record, checked_record, per_step_lengths
from jaxkf.models._linear import LinearModel
from jaxkf.models._matrices import COVARIANCE_FIELDS
from jaxkf.models._values import Diffuse

# Below these steps, and steps × states³, watching a covariance settle is not worth its compilation.
_MIN_SETTLING_STEPS, _MIN_SETTLING_WORK = 256, 10**6
_MAX_DISPATCHED_ENTRIES = 10  # With a fuller F, scalar operations are too many to dispatch.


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
        mean, cov, vague = self._belief
        mean, weights = (jnp.where(failed, jnp.nan, x) for x in (mean, cov.weights))
        return evolve(self, _belief=Belief(mean, cov._replace(weights=weights), vague))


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


def _may_settle(job: Job) -> bool:
    """Whether the covariance can settle: see `_settling`. With over √T gaps it seldom would."""
    model, y = job.model, job.data.y
    work = _MIN_SETTLING_WORK / (5 if dispatches_each_operation() else 1)
    return (
        isinstance(model, LinearModel)
        and type(job.method) is KF
        and job.method.outliers is None
        and len(y) >= max(_MIN_SETTLING_STEPS, work / len(model.prior.mean) ** 3)
        and model.cross_cov is None
        and not isinstance(model.prior, Diffuse)
        and per_step_lengths(model).keys().isdisjoint(COVARIANCE_FIELDS)
        and not (is_concrete(y) and np.isnan(y).any(1).sum() ** 2 > len(y))
    )


def _nonzero_count(matrix: Any) -> int:
    return int(np.count_nonzero(matrix)) if is_concrete(matrix) else matrix.size


class Row(NamedTuple):
    """What a loop slices for one step."""

    entries: list[Any]
    y: Tensor
    u: Tensor
    k: Any
    next_u: Tensor


class Timeline:
    """A job in tensors of one implementation. `room` is for states that a later pass adds."""

    def __init__(self, job: Job, room: int = 0) -> None:
        y, u, self.length, self.job = job.data.y, job.data.u, job.data.length, job
        self.states, steps = len(job.model.prior.mean), len(y)
        self.first_step = 0 if job.start is None else job.start.step
        model, first_noise = decorrelated(job.model, steps, y.dtype, self.first_step)
        extra = job.method._extra_states(model) + (0 if first_noise is None else len(first_noise))
        settles = _may_settle(job)
        unrolled = job.method._may_unroll and is_small(model, extra + room)
        if settles and dispatches_each_operation():
            unrolled &= _nonzero_count(model.F) <= _MAX_DISPATCHED_ENTRIES
        self.may_settle = settles and not unrolled
        self.convert = convert = Converter(y.dtype, steps, unrolled)

        system = build_system(model, convert)
        prior = system.prior if job.start is None else self.resumed().marginal(self.states)
        if first_noise is not None:
            prior = with_noise(prior, convert.noise(first_noise, Cause.BAD_Q))
        self.system = evolve(system, prior=prior)
        self.method = job.method._bound(model, self.system, convert)

        gapless = job.data.complete or (is_concrete(y) and not np.isnan(y).any())
        self._always = convert.tensor(np.ones(size_of(model.R, 0), bool)) if gapless else None
        next_u = u[np.minimum(np.arange(steps) + 1, steps - 1)] if extra and u is not None else None
        y, u, next_u = (convert.tensor(x, varying=True) for x in (y, u, next_u))
        self.rows = Row(system.varying, y, u, jnp.arange(steps) + self.first_step, next_u)

    @property
    def first_row(self) -> Row:
        return jax.tree.map(lambda x: x[0], self.rows)

    def step(self, row: Row) -> Step:
        return Step(self.system.at_step(row.entries), row.u, row.k, row.next_u)

    def observed(self, row: Row) -> Tensor:
        return xp.equal(row.y, row.y) if self._always is None else self._always

    def advance(
        self, method: Method, belief: Belief, row: Row, with_gain: bool
    ) -> tuple[Belief, Update]:
        """One whole step: the belief before the next reading, and the update on the way."""
        step = self.step(row)
        done = update(method, step, belief, row.y, self.observed(row), with_gain)
        return method._predict(step, done.filtered), done

    def resumed(self) -> Belief:
        assert self.job.start is not None
        return self.convert.belief(self.job.start._belief)

    def state(self, belief: Belief, step: Any) -> FilterState:
        return FilterState(jnp.asarray(step, self.rows.k.dtype), belief.dense(), self.states)
