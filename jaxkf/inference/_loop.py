"""The one time loop: update on y[k], then predict with u[k]."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxkf._status import Status, first_fault
from jaxkf.inference import _digits as digits
from jaxkf.inference._settling import scan_settling
from jaxkf.inference._system import Belief
from jaxkf.inference._tally import Tally, Verdict, verdict
from jaxkf.inference._timeline import Row, Timeline, traced_once
from jaxkf.inference._update import Update
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._diffuse import solve_record
from jaxkf.linalg._scan import scan


class Outcome(NamedTuple):
    log_likelihood: jax.Array
    status: Status
    history: Any  # What `record` returned at each step.
    last: Belief  # Predicted for the step after the last.


def _nothing(_: Update) -> None:
    return None


def run(
    timeline: Timeline,
    record: Callable[[Update], Any] = _nothing,
    with_gain: bool = False,
    given_diffuse: bool = False,
) -> Outcome:
    """`record` keys the loop's trace, so it is best a module's function, and not a closure.

    If it needs the updates only `given_diffuse` states, those are solved for once, at the end.
    """
    return _run(timeline, record, with_gain, given_diffuse or record is _nothing)


def run_with_fields(timeline: Timeline) -> Outcome:
    """The history is the fields of a `FilterResult`."""
    return run(timeline, _Fields(timeline.states), with_gain=True)


def run_with_terms(timeline: Timeline) -> Outcome:
    """The history is each step's log-likelihood."""
    return run(timeline, _term)


@dataclasses.dataclass(frozen=True)
class _Fields:
    states: int

    def __call__(self, done: Update) -> dict[str, Any]:
        return done.described(self.states)


def _term(done: Update) -> Any:
    return done.log_likelihood


@traced_once
def _run(
    timeline: Timeline, record: Callable[[Update], Any], with_gain: bool, given_diffuse: bool
) -> Outcome:
    start = timeline.method._start(timeline.step(timeline.first_row))
    lost_digits: Any = False
    if start.diffuse is None:
        last, tally, history = _steps(timeline, start, record, with_gain)
    else:
        at_end = given_diffuse and timeline.method.outliers is None
        last, tally, history, lost_digits = _diffuse_steps(
            timeline, start, record, with_gain, at_end
        )
    # This does without the status, so that a loop whose status is not read need not keep one.
    faults, precise = timeline.convert.faults, ~(tally.imprecise | jnp.any(lost_digits))
    sound = jnp.isfinite(tally.total) & first_fault(faults).ok & (precise | timeline.lenient)
    total = jnp.where(sound, tally.total, -jnp.inf)
    return Outcome(total, tally.status(faults, lost_digits), history, last)


def _steps(
    timeline: Timeline, start: Belief, record: Callable[[Update], Any], with_gain: bool
) -> tuple[Belief, Tally, Any]:
    method = timeline.method

    def advance(belief: Belief, row: Row) -> tuple[Belief, Verdict, Any]:
        belief, done = timeline.advance(method, belief, row, with_gain)
        return belief, verdict(done, row), xp.dense(record(done))

    def counted(carry: tuple[Belief, Tally], row: Row) -> tuple[Any, Any]:
        belief, judged, output = advance(carry[0], row)
        return (belief, carry[1].plus(*judged)), output

    if (beliefs := method._all_predictions(timeline.system, timeline.rows, start)) is not None:
        beliefs, judged, history = jax.vmap(advance)(beliefs, timeline.rows)
        last, tally = jax.tree.map(lambda x: x[-1], beliefs), Tally.of_all(*judged, timeline.length)
    elif timeline.may_settle:
        (last, tally), history = scan_settling(timeline, start, record, with_gain)
    else:
        carry = start, Tally.empty(start.mean.dtype)
        (last, tally), history = scan(counted, carry, timeline.rows, timeline.length)
    return last, tally, history


def _diffuse_steps(
    timeline: Timeline,
    start: Belief,
    record: Callable[[Update], Any],
    with_gain: bool,
    at_end: bool,
) -> tuple[Belief, Tally, Any, jax.Array]:
    """`_steps`, and the steps that lost digits by way of δ. With `at_end`, δ is solved for once."""
    first = start.diffuse
    assert first is not None
    if at_end:
        start = start._replace(diffuse=first._replace(information=None, solution=None))

    def recorded(done: Update) -> Any:
        return record(done), done.rounding, done.rows if at_end else None

    last, tally, (history, rounding, rows) = _steps(timeline, start, recorded, with_gain)
    assert last.diffuse is not None
    solution, steps = last.diffuse.solution, len(timeline.rows.k)
    live = jnp.arange(steps) < (steps if timeline.length is None else timeline.length)
    if at_end:
        rows = rows._replace(precisions=jnp.where(live[:, None], rows.precisions, 0))
        solution = solve_record(first.information, rows)
        last = last._replace(diffuse=last.diffuse._replace(solution=solution))
        tally = tally.corrected(-0.5 * (solution.cost - first.solution.cost))
    return last, tally, history, live & digits.lost_given(solution, rounding, rows)
