"""The `Filter` that carries one Gaussian."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import Workload, choose_plan, evolve, is_concrete, ops, pytree
from jaxkf.base._status import Cause, Fault
from jaxkf.engine import _loop as loop
from jaxkf.engine._density import Density
from jaxkf.engine._equation import Step
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import Filter, Row, shared_fields
from jaxkf.engine._likelihood import Term
from jaxkf.engine._noise import factored_noise, joins_the_state
from jaxkf.engine.gaussian._diffuse import diffuse_steps, with_finite_variance
from jaxkf.engine.gaussian._recursion import Recursion
from jaxkf.engine.gaussian._settling import settling_steps
from jaxkf.engine.gaussian._step import filter_step, reading_step
from jaxkf.engine.gaussian._update import GaussianUpdate
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief, Point, with_noise
from jaxkf.linalg._covariances import Noise
from jaxkf.linalg._diffuse import DiffusePart
from jaxkf.linalg._matrix import CovarianceMatrix
from jaxkf.linalg._ud import UD
from jaxkf.models import _checks as checks
from jaxkf.models._correlated import decorrelated
from jaxkf.models._kinds import output_count, per_step_lengths
from jaxkf.models._linear import LinearModel
from jaxkf.models._matrices import COVARIANCE_FIELDS
from jaxkf.models._turns import with_exact_turns
from jaxkf.models._values import Diffuse, varies


@pytree
class GaussianFilter(Filter):
    _: dataclasses.KW_ONLY
    recursion: Recursion
    prior: Belief  # The model's, or that of the state to start from. Its cov is any `Noise`.

    @classmethod
    def of(
        cls, arguments: Arguments, room: int = 0, may_unroll: bool = True, keeps_rows: bool = True
    ) -> "GaussianFilter":
        """Make the filter, with `room` for a later pass's states. The flags only guide the plan."""
        given, recursion, _, data, _, start, *_ = arguments
        steps, dtype, first_step = len(data.y), data.y.dtype, 0 if start is None else start.step
        model, first_noise = decorrelated(given, steps, dtype, first_step)
        model = with_exact_turns(model) if _runs_diffuse(arguments) else model
        extra = recursion.extra_states + (0 if first_noise is None else len(first_noise))
        work = _workload(arguments, model, extra + room, may_unroll)
        plan = choose_plan(work._replace(solves_at_end=not keeps_rows))
        shared = shared_fields(arguments, model, plan)
        (transition, observation), layout = shared["equations"], shared["layout"]
        if not (varies(transition.noise) or varies(transition.G)):
            transition = transition.with_added_noise()
        prior, prior_faults = _prior(arguments, model, first_noise, layout)
        recursion = recursion.bound_to(model, observation, layout)
        faults = [*prior_faults, *shared["faults"], *recursion.faults]
        shared |= {"recursion": recursion, "equations": (transition, observation), "faults": faults}
        return cls(**shared, prior=prior)

    def step(self, row: Row) -> Step:
        step = Filter.step(self, row)
        return step._replace(transition=step.transition.with_added_noise())

    def first_belief(self) -> Belief:
        cov = covariance.factored(self.prior.cov)
        cov = cov if covariance.is_compressed(self.prior.cov) else self.recursion.compress(cov)
        return self.recursion.start(self.step_at(0), self.prior._replace(cov=cov))

    def updated(self, row: Row, belief: Belief, with_gain: bool) -> tuple[GaussianUpdate, Term]:
        return reading_step(self.recursion, self.step(row), belief, with_gain)

    def predicted(self, row: Row, belief: Belief) -> Belief:
        return self.recursion.predict(self.step(row), belief)

    def advance(
        self, row: Row, belief: Belief, with_gain: bool
    ) -> tuple[Belief, GaussianUpdate, Term]:
        return filter_step(self.recursion, self.step(row), belief, with_gain)

    def over_record(self, keep: loop.Keep, with_gain: bool, given_diffuse: bool) -> loop.Steps:
        start = self.first_belief()
        if start.diffuse is None:
            found = self.steps(start, keep, with_gain)
        else:
            reweights = self.recursion.outliers is not None or self.equations[1].density
            steps = functools.partial(self.steps, with_gain=with_gain)
            found = diffuse_steps(self, steps, start, keep, given_diffuse and not reweights)
        if not isinstance(cov := found.last.cov, CovarianceMatrix):
            return found
        spoiled = jnp.where(cov.is_inaccurate(), jnp.nan, jnp.zeros_like(found.total.value))
        total = found.total.corrected(spoiled, Cause.INACCURATE_MATRIX)
        return found._replace(last=found.last.in_factors(), total=total)

    def steps(self, start: Belief, keep: loop.Keep, with_gain: bool) -> loop.Steps:
        """Go over the rows, from the belief `start`."""
        scan = settling_steps if self.plan.for_target().settles else loop.steps
        return scan(self, start, keep, with_gain)

    def expected(self, row: Row, belief: Belief) -> tuple[Point, jax.Array]:
        output = self.output(row, belief)
        return Point(output.estimate, output.anchor), jnp.diagonal(output.matrix())

    def output(self, row: Row, belief: Belief) -> Belief:
        """Return the belief about y[k]."""
        expected, H, R = self.recursion.linearized_h(
            self.step(row).with_noise_at(belief.point), belief
        )
        return belief.of_output(expected.values, H, R)._replace(anchor=expected.anchor)

    def on_matrices(self) -> "GaussianFilter":
        """Return the same filter with a `CovarianceMatrix` for its prior and its fixed noises."""

        def converted(noise: Noise) -> Noise:
            return CovarianceMatrix.of(noise).compressed() if isinstance(noise, UD) else noise

        transition, observation = self.equations
        equations = (
            evolve(transition, added_noise=converted(transition.added_noise)),
            evolve(observation, noise=converted(observation.noise), may_be_exact=False),
        )
        prior = self.prior._replace(cov=CovarianceMatrix.of(self.prior.cov))
        return evolve(self, equations=equations, prior=prior)


def _is_diffuse(arguments: Arguments) -> bool:
    model, start = arguments.model, arguments.start
    return isinstance(model.prior, Diffuse) if start is None else start._belief.diffuse is not None


def _runs_diffuse(arguments: Arguments) -> bool:
    """Tell whether the run carries a diffuse part. Only the KF does: others take a finite one."""
    return _is_diffuse(arguments) and arguments.recursion.is_plain_kf


def stored_belief(arguments: Arguments, layout: ops.Layout) -> tuple[Belief, list[Fault]]:
    """Return the belief of the starting state, with any components beyond the model's states."""
    assert arguments.start is not None
    belief, faults = arguments.start._belief, []
    if not isinstance(belief, Belief):  # An ensemble gives its moments.
        belief = belief.collapsed()
    if _is_diffuse(arguments) and not _runs_diffuse(arguments):
        if not arguments.recursion.holds_covariance:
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
        prior = Belief(mean, cov, anchor=anchor)
        if _runs_diffuse(arguments):
            loading = layout.tensor(np.eye(n)[:, list(model.prior.only)])
            prior = prior._replace(diffuse=DiffusePart.of(loading))
    if first_noise is not None:
        noise, more = factored_noise(first_noise, layout, Cause.BAD_Q)
        prior, faults = with_noise(prior, noise), faults + more
    return prior if prior.diffuse is None else with_finite_variance(prior, model, layout), faults


def _workload(arguments: Arguments, model: Any, extra_states: int, may_unroll: bool) -> Workload:
    """Describe the run for the choice of a plan. `model` is the arguments' own, decorrelated."""
    recursion, y, outputs = arguments.recursion, arguments.data.y, output_count(model)
    charts = arguments.charts
    reweights = recursion.outliers is not None or isinstance(model.R, Density)
    is_plain = not _is_diffuse(arguments) and arguments.model.cross_cov is None
    may_settle = (
        isinstance(model, LinearModel)
        and recursion.is_plain_kf
        and not reweights
        and is_plain
        and per_step_lengths(model).keys().isdisjoint(COVARIANCE_FIELDS)
    )
    F: Any = getattr(model, "F", None)
    is_known = F is not None and not varies(F) and is_concrete(F)
    entries = np.count_nonzero(F) if is_known else len(model.prior.mean) ** 2
    return Workload(
        steps=len(y),
        states=len(model.prior.mean) + extra_states,
        outputs=outputs,
        noise_inputs=checks.size_of(model.Q, 0),
        joined_noises=outputs if joins_the_state(model.R) else 0,
        diffuse_states=len(model.prior.only) if isinstance(model.prior, Diffuse) else 0,
        transition_entries=int(entries),
        gaps=int(np.isnan(y).any(1).sum()) if may_settle and is_concrete(y) else 0,
        may_unroll=may_unroll and recursion.may_unroll and not (reweights or charts.states.bounded),
        is_curved=charts.states.is_curved or charts.readings.is_curved,
        may_settle=may_settle,
        # With a cross_cov, the noises join the state, whose covariance is then singular.
        may_use_matrix=recursion.may_use_matrix and arguments.model.cross_cov is None,
        needs_factors=recursion.needs_factors,
    )
