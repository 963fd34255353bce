"""A model and its record, in the one form that the time loop reads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Fault, first_fault
from jaxkf.backend import (
    Plan,
    Tensor,
    Workload,
    choose_plan,
    evolve,
    is_concrete,
    ops,
    pytree,
    static,
)
from jaxkf.inference._arguments import Arguments
from jaxkf.inference._head_start import with_head_start
from jaxkf.inference._state import FilterState
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Belief, with_noise
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.methods._density import Density
from jaxkf.methods._equation import Equation, Step, equations_of
from jaxkf.methods._kf import Linear
from jaxkf.methods._moments import has_moments
from jaxkf.methods._noise import factored_noise, joins_the_state
from jaxkf.methods._recursion import Recursion
from jaxkf.methods._steady_state import FixedGain
from jaxkf.models import _checks as checks
from jaxkf.models._correlated import decorrelated
from jaxkf.models._geometry import Geometry
from jaxkf.models._kinds import output_count, per_step_lengths
from jaxkf.models._linear import LinearModel
from jaxkf.models._matrices import COVARIANCE_FIELDS
from jaxkf.models._turns import with_exact_turns
from jaxkf.models._values import Diffuse, PerStep


class Row(NamedTuple):
    """What a loop slices for one step."""

    entries: list[Any]  # Those of the equations that vary in time.
    y: Tensor
    u: Tensor
    k: Any
    next_u: Tensor
    y_anchor: Tensor


@pytree
class StateSpace:
    """Its structure holds all that is known while tracing, and its leaves all other numbers."""

    recursion: Recursion
    prior: Belief  # Of the first row: the model's, or that of the state to start from.
    equations: tuple[Equation, Equation]  # The transition and the observation.
    rows: Row
    always_observed: Tensor | None
    length: Any  # The rows from here on are padding.
    lenient: Any
    faults: list[Fault]  # Of traced values, which could not be checked beforehand.
    states: int = static()  # The model's own. A belief may have more after them.
    plan: Plan = static()
    falls_back: bool = static()
    layout: ops.Layout = static()

    @classmethod
    def of(
        cls, arguments: Arguments, room: int = 0, may_unroll: bool = True, keeps_rows: bool = True
    ) -> "StateSpace":
        """`room` is for states that a later pass adds. The other two only guide the plan."""
        given, recursion, data, charts, start = arguments
        steps, dtype, first_step = len(data.y), data.y.dtype, 0 if start is None else start.step
        model, first_noise = decorrelated(given, steps, dtype, first_step)
        model = with_exact_turns(model) if _runs_diffuse(arguments) else model
        extra = recursion.extra_states + (0 if first_noise is None else len(first_noise))
        work = _workload(arguments, model, extra + room, may_unroll)
        plan = choose_plan(work._replace(solves_at_end=not keeps_rows))
        layout = ops.Layout(dtype, steps, plan.unrolled)

        prior, prior_faults = _prior(arguments, model, first_noise, layout)
        transition, observation, noise_faults = equations_of(model, given, charts, layout)
        recursion = recursion.prepared(model, observation, layout)

        next_u = None
        if recursion.extra_states and data.u is not None:
            next_u = data.u[np.minimum(np.arange(steps) + 1, steps - 1)]
        series = data.y, data.u, next_u, data.anchor
        y, u, next_u, y_anchor = (layout.tensor(x, varying=True) for x in series)
        entries = jax.tree.leaves((transition, observation), is_leaf=_varies)
        varying = [entry.values for entry in entries if _varies(entry)]
        gapless = data.complete or (is_concrete(data.y) and not np.isnan(data.y).any())
        return cls(
            recursion=recursion,
            prior=prior,
            equations=(transition, observation),
            rows=Row(varying, y, u, jnp.arange(steps) + first_step, next_u, y_anchor),
            always_observed=layout.tensor(np.ones(data.y.shape[1], bool)) if gapless else None,
            length=data.length,
            lenient=data.lenient,
            faults=[*prior_faults, *noise_faults, *recursion.faults],
            states=len(given.prior.mean),
            plan=plan,
            falls_back=data.falls_back,
            layout=layout,
        )

    def step(self, row: Row) -> Step:
        entries = iter(row.entries)
        transition, observation = jax.tree.map(
            lambda x: next(entries) if _varies(x) else x, self.equations, is_leaf=_varies
        )
        observed = self.always_observed
        observed = ops.equal(row.y, row.y) if observed is None else observed
        return Step(transition.with_added_noise(), observation, row.y, observed, *row[2:])

    def without_rows(self) -> "StateSpace":
        """All that `step` reads."""
        return evolve(self, prior=None, rows=None, length=None, lenient=None, faults=[])

    @property
    def noises_vary(self) -> list[bool]:
        """For each equation."""
        return [_varies(x.noise) or _varies(x.G) for x in self.equations]

    def step_at(self, index: Any) -> Step:
        return self.step(jax.tree.map(lambda x: x[index], self.rows))

    def first_belief(self) -> Belief:
        return self.recursion.start(self.step_at(0), self.prior)

    def state(self, belief: Belief, step: Any) -> FilterState:
        step, named = jnp.asarray(step, self.rows.k.dtype), self.geometries[0].if_named
        return FilterState(step, belief.dense(), self.states, _geometry=named)

    @property
    def geometries(self) -> tuple[Geometry, Geometry]:
        """Of the states and of the readings."""
        return self.equations[0].chart.geometry, self.equations[1].chart.geometry

    @property
    def is_sound(self) -> jax.Array:
        return first_fault(self.faults).ok


def _varies(entry: Any) -> bool:
    return isinstance(entry, PerStep)


def _is_diffuse(arguments: Arguments) -> bool:
    model, start = arguments.model, arguments.start
    return isinstance(model.prior, Diffuse) if start is None else start._belief.diffuse is not None


def _runs_diffuse(arguments: Arguments) -> bool:
    """Only the KF itself carries a diffuse part. Other methods take a finite belief."""
    return _is_diffuse(arguments) and type(arguments.recursion) is Linear


def stored_belief(arguments: Arguments, layout: ops.Layout) -> tuple[Belief, list[Fault]]:
    """That of the state to start from, with any components beyond the model's states."""
    assert arguments.start is not None
    belief, faults = arguments.start._belief, []
    if _is_diffuse(arguments) and not _runs_diffuse(arguments):
        if not isinstance(arguments.recursion, FixedGain):  # It has a covariance of its own.
            faults = [(Cause.BAD_PRIOR, belief.is_infinite().any())]
        belief = belief.collapsed()
    return belief.in_layout(layout), faults


def _prior(
    arguments: Arguments, model: Any, first_noise: Any, layout: ops.Layout
) -> tuple[Belief, list[Fault]]:
    cov, faults = factored_noise(model.prior.cov, layout, Cause.BAD_PRIOR)
    n = len(model.prior.mean)
    if arguments.start is not None:
        stored, more = stored_belief(arguments, layout)
        prior, faults = stored.marginal(n), faults + more
    else:
        chart, _, anchor = arguments.charts
        mean, anchor = chart.settled(layout.tensor(model.prior.mean), layout.tensor(anchor))
        prior = Belief(mean, ud.factored(cov), anchor=anchor)
        if _runs_diffuse(arguments):
            loading = layout.tensor(np.eye(n)[:, list(model.prior.only)])
            prior = prior._replace(diffuse=DiffusePart.of(loading))
    if first_noise is not None:
        noise, more = factored_noise(first_noise, layout, Cause.BAD_Q)
        prior, faults = with_noise(prior, noise), faults + more
    return prior if prior.diffuse is None else with_head_start(prior, model, layout), faults


def _workload(arguments: Arguments, model: Any, extra_states: int, may_unroll: bool) -> Workload:
    """`model` is the arguments' own, decorrelated."""
    recursion, y, outputs = arguments.recursion, arguments.data.y, output_count(model)
    charts = arguments.charts
    reweights = recursion.outliers is not None or isinstance(model.R, Density)
    is_plain = not _is_diffuse(arguments) and arguments.model.cross_cov is None
    may_settle = (
        isinstance(model, LinearModel)
        and type(recursion) is Linear
        and not reweights
        and is_plain
        and per_step_lengths(model).keys().isdisjoint(COVARIANCE_FIELDS)
    )
    F: Any = getattr(model, "F", None)
    is_known = F is not None and not _varies(F) and is_concrete(F)
    entries = np.count_nonzero(F) if is_known else len(model.prior.mean) ** 2
    return Workload(
        steps=len(y),
        runs=arguments.data.runs,
        states=len(model.prior.mean) + extra_states,
        outputs=outputs,
        noise_inputs=checks.size_of(model.Q, 0),
        joined_noises=outputs if joins_the_state(model.R) else 0,
        diffuse_states=len(model.prior.only) if isinstance(model.prior, Diffuse) else 0,
        transition_entries=int(entries),
        gaps=int(np.isnan(y).any(1).sum()) if may_settle and is_concrete(y) else 0,
        may_unroll=may_unroll and recursion.may_unroll and not (reweights or charts.states.bounded),
        may_settle=may_settle,
        may_use_matrices=is_plain
        and y.dtype == np.float64
        and has_moments(recursion, model, charts),
    )
