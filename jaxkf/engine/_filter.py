"""A filter, bound to a model and its record, as the time loop reads it."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jax.typing import ArrayLike

from jaxkf.backend import Plan, Tensor, assign, is_concrete, numpy_for, ops, pytree, static
from jaxkf.base._status import Cause, Fault, first_fault
from jaxkf.engine import _loop as loop
from jaxkf.engine._equation import Equation, Step, equations_of
from jaxkf.engine._family import Arguments
from jaxkf.engine._likelihood import Term
from jaxkf.engine._step_check import StepCheck
from jaxkf.linalg._belief import Point
from jaxkf.models._geometry import Geometry
from jaxkf.models._values import varies
from jaxkf.special._mixtures import NormalMixture


class Row(NamedTuple):
    """What a loop slices for one step."""

    entries: list[Any]  # Those of the equations that vary in time.
    y: Tensor
    u: Tensor
    k: Any
    next_u: Tensor
    y_anchor: Tensor
    own: Any = None  # What only one family reads.


@pytree
class Filter(abc.ABC):
    """The steps of one kind of belief: a Gaussian, one for each mode, or an ensemble.

    Its structure holds all that is known while tracing, and its leaves all other numbers. A
    subclass is made from `shared_fields`, and its own.

    A belief is a NamedTuple, with the attributes and methods of a `Belief` that the verbs read:
    `mean`, `estimate`, `anchor`, `point`, `diffuse`, `variances`, `matrix`, `collapsed`, `unless`
    and `dense`. Any other needs its own `stored` and `is_long_step`. An update is a `Summary`, or
    has its attributes.
    """

    _: dataclasses.KW_ONLY
    recursion: Any  # As in `Arguments`.
    equations: tuple[Equation, Equation]  # The transition and the observation.
    rows: Row
    always_observed: Tensor | None
    length: Any  # The rows from here on are padding, and repeat the last real one.
    lenient: Any
    faults: list[Fault]  # Of traced values, which could not be checked beforehand.
    step_check: StepCheck | None
    states: int = static()  # The model's own. A belief may have more after them.
    plan: Plan = static()
    layout: ops.Layout = static()

    def __post_init__(self) -> None:
        """Repeat the last real row in the padding, which then holds nothing that could fail."""
        if self.length is None:
            return

        def is_real(rows: Any) -> jax.Array:
            return (jnp.arange(len(rows)) < self.length).reshape(-1, *[1] * (rows.ndim - 1))

        def repeated(rows: Any) -> jax.Array:
            return jnp.where(is_real(rows), rows, jnp.asarray(rows)[self.length - 1][None])

        faults = [(cause, x & is_real(x) if jnp.ndim(x) else x) for cause, x in self.faults]
        assign(self, rows=jax.tree.map(repeated, self.rows), faults=faults)

    @abc.abstractmethod
    def first_belief(self) -> Any:
        """Return the belief before the first reading."""

    @abc.abstractmethod
    def updated(self, row: Row, belief: Any, with_gain: bool) -> tuple[Any, Term]:
        """Update on y[k], without f. The first result has the new belief as its `filtered`."""

    @abc.abstractmethod
    def predicted(self, row: Row, belief: Any) -> Any:
        """Predict one step on, with u[k]."""

    @abc.abstractmethod
    def expected(self, row: Row, belief: Any) -> tuple[Point, jax.Array]:
        """Return the mean of y[k], and the variance of each of its components."""

    def advance(self, row: Row, belief: Any, with_gain: bool) -> tuple[Any, Any, Term]:
        """Update, then predict. Returns the belief before y[k + 1] first."""
        update, term = self.updated(row, belief, with_gain)
        return self.predicted(row, update.filtered), update, term

    def over_record(self, keep: loop.Keep, with_gain: bool, given_diffuse: bool) -> loop.Steps:
        """Take all the steps."""
        return loop.steps(self, self.first_belief(), keep, with_gain)

    def on_matrices(self) -> "Filter":
        """Return the same filter with any covariance that it carries as a `CovarianceMatrix`."""
        return self

    def mixture(self, row: Row, belief: Any, variances: jax.Array) -> NormalMixture:
        """Return the distribution of y[k] less its mean, given its `expected` variances."""
        return NormalMixture.centred(variances)

    def is_long_step(self, row: Row, before: Any, after: Any) -> jax.Array | bool:
        """Tell whether the prediction between the two beliefs took too few Runge–Kutta steps."""
        if (check := self.step_check) is None:
            return False
        return check.fails(self.step(row), before.point, before.variances(), after.variances())

    def has_bad_process_noise(self, row: Row, belief: Any) -> jax.Array | bool:
        """Tell whether a function Q gives no covariance for the prediction from this belief."""
        return self.equations[0].has_bad_noise_at(belief.point, row.u, row.k)

    def step(self, row: Row) -> Step:
        """Put a row together with the equations as they are at that step."""
        entries = iter(row.entries)
        transition, observation = jax.tree.map(
            lambda x: next(entries) if varies(x) else x, self.equations, is_leaf=varies
        )
        observed = self.always_observed
        observed = row.y == row.y if observed is None else observed
        return Step(transition, observation, row.y, observed, *row[2:6])

    def row_at(self, index: Any) -> Row:
        return jax.tree.map(lambda x: x[index], self.rows)

    def step_at(self, index: Any) -> Step:
        return self.step(self.row_at(index))

    def stored(self, belief: Any) -> tuple[Any, Any]:
        """Return what a `FilterState` holds of a belief: the whole, and any modes."""
        return belief.dense(), None

    @property
    def geometries(self) -> tuple[Geometry, Geometry]:
        """The geometries of the states and of the readings."""
        return self.equations[0].chart.geometry, self.equations[1].chart.geometry

    @property
    def is_sound(self) -> jax.Array:
        return first_fault(self.faults).ok


def filter_of(arguments: Arguments, may_unroll: bool = True, keeps_rows: bool = True) -> Filter:
    """Make the filter of the arguments' family. The options only guide the plan."""
    return arguments.family.filter(arguments, may_unroll=may_unroll, keeps_rows=keeps_rows)


def shared_fields(arguments: Arguments, model: Any, plan: Plan) -> dict[str, Any]:
    """Return the fields that every `Filter` has. `model` is the arguments' own, decorrelated."""
    given, recursion, _, data, charts, start, *_ = arguments
    steps, first_step = len(data.y), 0 if start is None else start.step
    layout = ops.Layout(data.y.dtype, steps, plan.unrolled)
    transition, observation, faults = equations_of(model, given, charts, layout)
    impossible = impossible_rotations(charts.readings.geometry, data.anchor)
    faults += [*((Cause.IMPOSSIBLE_Y, rows) for rows in impossible), *arguments.faults]
    next_u = None
    if getattr(recursion, "extra_states", 0) and data.u is not None:
        next_u = data.u[np.minimum(np.arange(steps) + 1, steps - 1)]
    series = data.y, data.u, next_u, data.anchor
    y, u, next_u, y_anchor = (layout.tensor(x, varying=True) for x in series)
    entries = jax.tree.leaves((transition, observation), is_leaf=varies)
    varying = [entry.values for entry in entries if varies(entry)]
    gapless = data.complete or (is_concrete(data.y) and not np.isnan(data.y).any())
    return {
        "recursion": recursion,
        "equations": (transition, observation),
        "rows": Row(varying, y, u, jnp.arange(steps) + first_step, next_u, y_anchor),
        "always_observed": layout.tensor(np.ones(data.y.shape[1], bool)) if gapless else None,
        "length": data.length,
        "lenient": arguments.lenient,
        "faults": faults,
        "step_check": arguments.step_check,
        "states": len(given.prior.mean),
        "plan": plan,
        "layout": layout,
    }


def impossible_rotations(readings: Geometry, anchor: Any) -> list[ArrayLike]:
    """Flag, for each rotation that is read, the rows whose quaternion has a length of 0 or Inf."""
    xp = numpy_for(anchor)
    parts = [anchor[:, part.anchor_span] for part in readings.curved if part.kind is Rotation]
    squares = [xp.square(quaternions).sum(1) for quaternions in parts]
    return [(x == 0) | (x == np.inf) for x in squares]
