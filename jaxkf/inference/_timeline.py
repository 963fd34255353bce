"""A job laid out step by step, for the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._pytree import assign, evolve, is_plain_function, pytree, static
from jaxkf._setup import dispatches_each_operation
from jaxkf._status import Cause
from jaxkf._tracing import is_concrete, own_jit
from jaxkf.inference import _digits as digits
from jaxkf.inference._head_start import with_head_start
from jaxkf.inference._job import FilterState, Job
from jaxkf.inference._methods import KF, Method, Step
from jaxkf.inference._steady import SteadyState
from jaxkf.inference._system import Belief, Converter, System, build_system, is_small, with_noise
from jaxkf.inference._update import Update, update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.models._checks import size_of
from jaxkf.models._correlated import decorrelated
from jaxkf.models._data import per_step_lengths
from jaxkf.models._linear import LinearModel
from jaxkf.models._matrices import COVARIANCE_FIELDS
from jaxkf.models._turns import with_exact_turns
from jaxkf.models._values import Diffuse

T = TypeVar("T")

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


@pytree
class Timeline:
    """A job in tensors of one implementation. `room` is for states that a later pass adds.

    Its structure holds all that is known while tracing, and its leaves all other numbers.
    """

    system: System
    method: Method
    rows: Row
    length: Any  # The rows from here on are padding.
    lenient: Any
    first_step: Any
    convert: Converter
    start: Belief | None  # As it was stored, with any states that the method adds.
    always_observed: Tensor | None
    states: int = static()
    may_settle: bool = static()

    def __init__(self, job: Job, room: int = 0) -> None:
        y, u, steps, states = job.data.y, job.data.u, len(job.data.y), len(job.model.prior.mean)
        first_step = 0 if job.start is None else job.start.step
        model, first_noise = decorrelated(job.model, steps, y.dtype, first_step)
        extra = job.method._extra_states(model) + (0 if first_noise is None else len(first_noise))
        start = None if job.start is None else job.start._belief
        diffuse = isinstance(model.prior, Diffuse) if start is None else start.diffuse is not None
        augmented = diffuse and type(job.method) is KF
        model = with_exact_turns(model) if augmented else model
        settles = _may_settle(job) and not diffuse
        unrolled = job.method._may_unroll and is_small(model, extra + room)
        if settles and dispatches_each_operation():
            unrolled &= _nonzero_count(model.F) <= _MAX_DISPATCHED_ENTRIES
        convert = Converter(y.dtype, steps, unrolled)

        system = build_system(model, convert)
        if start is not None and diffuse and not augmented:  # Other methods take a finite belief.
            if not isinstance(job.method, SteadyState):
                convert.faults.append((Cause.BAD_PRIOR, start.is_infinite().any()))
            start = start.collapsed()
        start = None if start is None else convert.belief(start)
        prior = system.prior if start is None else start.marginal(states)
        if first_noise is not None:
            prior = with_noise(prior, convert.noise(first_noise, Cause.BAD_Q))
        prior = with_head_start(prior, model, convert) if augmented else Belief(*prior[:2])
        system = evolve(system, prior=prior)

        gapless = job.data.complete or (is_concrete(y) and not np.isnan(y).any())
        always = convert.tensor(np.ones(size_of(model.R, 0), bool)) if gapless else None
        next_u = u[np.minimum(np.arange(steps) + 1, steps - 1)] if extra and u is not None else None
        y, u, next_u = (convert.tensor(x, varying=True) for x in (y, u, next_u))
        assign(
            self,
            system=system,
            method=job.method._bound(model, system, convert),
            rows=Row(system.varying, y, u, jnp.arange(steps) + first_step, next_u),
            length=job.data.length,
            first_step=first_step,
            convert=convert,
            start=start,
            always_observed=always,
            states=states,
            lenient=job.data.lenient,
            may_settle=settles and not unrolled,
        )

    @property
    def first_row(self) -> Row:
        return jax.tree.map(lambda x: x[0], self.rows)

    def step(self, row: Row) -> Step:
        return Step(self.system.at_step(row.entries), row.u, row.k, row.next_u)

    def observed(self, row: Row) -> Tensor:
        return xp.equal(row.y, row.y) if self.always_observed is None else self.always_observed

    def advance(
        self, method: Method, belief: Belief, row: Row, with_gain: bool
    ) -> tuple[Belief, Update]:
        """One whole step: the belief before the next reading, and the update on the way."""
        step = self.step(row)
        done = update(method, step, belief, row.y, self.observed(row), with_gain)
        following = method._predict(step, done.filtered)
        return following, digits.assessed(method, done, following.cov, row.y, row.k)

    def resumed(self) -> Belief:
        assert self.start is not None
        return self.start

    def state(self, belief: Belief, step: Any) -> FilterState:
        return FilterState(jnp.asarray(step, self.rows.k.dtype), belief.dense(), self.states)


def traced_once(loop: Callable[..., T]) -> Callable[..., T]:
    """Keep the trace of `loop(timeline, *settings, **arrays)`, for calls with other numbers.

    A user's function is traced on every call. This makes the filter inside it cheap to trace.
    """

    @functools.partial(own_jit, static_argnums=1)
    def jitted(timeline: Timeline, settings: Any, arrays: Any) -> T:
        return loop(timeline, *settings, **arrays)

    @functools.wraps(loop)
    def call(timeline: Timeline, *settings: Any, **arrays: Any) -> T:
        equations = timeline.system.transition, timeline.system.observation
        if any(is_plain_function(x.function) for x in equations):  # It may close over anything.
            return loop(timeline, *settings, **arrays)
        return jitted(xp.pattern_only(timeline), settings, arrays)

    return call
