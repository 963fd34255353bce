"""The scan that filters a row, weighs it, and moves the parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxkf.backend import Staged, evolve, matmul, ops
from jaxkf.base._status import Cause, Status, blank_failed, first_fault, has_rows
from jaxkf.data._record import Record
from jaxkf.engine._chart import Chart
from jaxkf.engine.gaussian import GAUSSIAN
from jaxkf.fitting.online._evidence import Evidence, Innovation, weighed, without_absorbed
from jaxkf.fitting.online._learner import Learner
from jaxkf.fitting.online._results import Adaptation, AdaptResult
from jaxkf.fitting.online._slopes import Slopes, differentiated, float_leaves, mean_slopes, shifted
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._estimates import names_for
from jaxkf.inference._memory import OK, at_step, first_failure, packed, unpacked
from jaxkf.inference._state import FilterState

Carry = tuple[FilterState, Adaptation]


@jax.jit
def first_carry(prior: Staged, space: ParameterSpace, data: Record) -> Carry:
    """Start at the prior, which may itself depend on the parameters."""

    def at(z: jax.Array, _: None) -> Any:
        return float_leaves(state := prior(z, data)), state

    slopes, state = differentiated(at, z := space.start(), None, ())
    return state, Adaptation(Learner.at(z), slopes, jnp.zeros(data.y.shape[1], data.y.dtype))


def filtered_row(
    step: Staged, data: Record, i: jax.Array, z: jax.Array, state: FilterState, slopes: Slopes
) -> Any:
    """Return the slopes of the next state and of the innovation, then what `step` returns."""

    def at(z: jax.Array, before: FilterState) -> Any:
        run, bounds = step(z, before, data, i)
        pairs = zip(jax.tree.leaves(run.state), jax.tree.leaves(before), strict=True)
        after = jax.tree.structure(before).unflatten([new.astype(old.dtype) for new, old in pairs])
        return (float_leaves(after), Innovation.of(run)), (evolve(run, state=after), bounds)

    return differentiated(at, z, state, slopes)


@jax.jit
def run_adapt(
    step: Staged,
    space: ParameterSpace,
    data: Record,
    charts: Any,
    outliers: Any,
    memory: jax.Array,
    start: Carry,
) -> tuple[AdaptResult, Adaptation]:
    """Go over the record. The result's state is a plain one, and its parameters are lists."""

    def body(carry: Carry, i: jax.Array) -> tuple[Carry, dict[str, Any]]:
        state, (learner, slopes, rejections) = carry
        z = learner.coordinates
        (slopes, of_innovation), (run, bounds) = filtered_row(step, data, i, z, state, slopes)
        chart: Chart = evolve(charts.states, bounds=bounds)
        of_mean = mean_slopes(chart, z, run.state, slopes)
        evidence, rejections = weighed(run, of_innovation, outliers, rejections)
        if state._belief.diffuse is not None:
            evidence = without_absorbed(evidence, learner.untold, of_mean, jnp.diagonal(run.cov[0]))
        evidence = Evidence(*(x.astype(z.dtype) for x in evidence))
        faults = [
            (Cause.BAD_MEMORY, ~(memory >= 1)),
            (Cause.NO_SLOPE, ~jnp.isfinite(evidence.score + evidence.information.sum(0)).all()),
        ]
        state = _failed(run.state, first_fault(faults), first + i)
        after = learner.after(evidence, memory.astype(z.dtype), space)
        learner = ops.choose(has_rows(unpacked(state._failure)), after, learner)

        # To first order, this is the mean that the new values would have given from the start.
        # Without it, a slow filter would go on reporting an error that has been mended.
        change = (learner.coordinates - z).astype(of_mean.dtype)
        shift = matmul(change, jnp.where(change[:, None] == 0, 0, of_mean))
        state = shifted(chart, state, shift)
        rows = jax.tree.map(lambda x: x[0], {x: getattr(run, x) for x in GAUSSIAN.fields})
        rows |= {"params": space.decode(learner.coordinates), "stderr": learner.errors(space)}
        return (state, Adaptation(learner, slopes, rejections)), rows

    steps, first = len(data.y), start[0].step.astype(jnp.int32) + start[0]._memory.updated
    with jax.default_matmul_precision("highest"):
        (state, adaptation), rows = jax.lax.scan(body, start, jnp.arange(steps, dtype=jnp.int32))
    status = unpacked(state._failure)
    status = at_step(status, jnp.maximum(status.step - first, 0))
    # The interval after the last row spoils only the state.
    is_after = (status.code == Cause.LONG_STEP.value) & (status.step == steps - 1)
    status = ops.choose(is_after & start[0].status.ok & (data.intervals is None), OK, status)
    rows = blank_failed(rows, status)
    total = jnp.where(status.ok, rows["step_log_likelihood"].sum(), -jnp.inf)
    names = names_for(charts.states.geometry, charts.readings.geometry)
    rows |= {"log_likelihood": total, "status": status, "state": state}
    return AdaptResult(**rows, **names), adaptation


def _failed(state: FilterState, fault: Status, k: jax.Array) -> FilterState:
    """Fail the state at step k, unless the filter itself has failed."""
    status = first_failure(unpacked(state._failure), at_step(fault, k))
    return evolve(state, _failure=packed(status))._unless(~has_rows(status))
