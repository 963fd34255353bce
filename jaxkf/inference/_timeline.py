"""A job laid out step by step, for the loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._pytree import evolve
from jaxkf._setup import dispatches_each_operation
from jaxkf._status import Cause
from jaxkf._tracing import is_concrete
from jaxkf.inference._job import FilterState, Job
from jaxkf.inference._methods import KF, Method, Step
from jaxkf.inference._system import Belief, Converter, build_system, is_small, with_noise
from jaxkf.inference._update import Update, update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.models._checks import size_of
from jaxkf.models._correlated import decorrelated
from jaxkf.models._data import per_step_lengths
from jaxkf.models._linear import LinearModel
from jaxkf.models._matrices import COVARIANCE_FIELDS
from jaxkf.models._values import Diffuse

# Below these steps, and steps × states³, watching a covariance settle is not worth its compilation.
_MIN_SETTLING_STEPS, _MIN_SETTLING_WORK = 256, 10**6
_MAX_DISPATCHED_ENTRIES = 10  # With a fuller F, scalar operations are too many to dispatch.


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
