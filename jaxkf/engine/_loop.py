"""The one time loop."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxkf.backend import (
    Tensor,
    chosen_form,
    copier_for_members,
    current_driver,
    in_any_member,
    ops,
    scan,
    traced_once,
    with_value,
)
from jaxkf.base._status import Cause, Status
from jaxkf.engine._fields import Fields
from jaxkf.engine._likelihood import LikelihoodSum, Term
from jaxkf.linalg._ud import with_frozen_factors

if TYPE_CHECKING:
    from jaxkf.engine._filter import Filter, Row

Keep = Callable[[Any], Any]  # What a run keeps of each update.
Running = tuple[Any, LikelihoodSum]  # The carry: a belief, and the sum so far.
Body = Callable[..., tuple[Running, Any]]


class Steps(NamedTuple):
    """Where all the steps of a record lead."""

    last: Any
    total: LikelihoodSum
    history: Any
    lost_digits: Any = False  # For each step, if that shows only at the end.


class Outcome(NamedTuple):
    log_likelihood: jax.Array
    status: Status
    history: Any  # What `keep` returned at each step.
    last: Any  # The belief for the step after the last,
    last_status: Status  # which also depends on the interval that leads there.

    @property
    def is_refused(self) -> jax.Array:
        return self.status.code == Cause.INACCURATE_MATRIX.value


def keep_nothing(_: object) -> None:
    return None


def keep_term(update: Any) -> Tensor:
    return update.log_likelihood


def run(estimator: "Filter", keep: Keep = keep_nothing, given_diffuse: bool = False) -> Outcome:
    """Filter the whole record. `keep` keys the loop's trace, so it must not be a closure.

    If it needs the updates only `given_diffuse` states, those are solved for once, at the end.
    """
    driver, form = current_driver(), chosen_form.value if estimator.plan.tries_matrix else "factors"
    is_attempt = form == "auto" and driver.retries
    settings = keep, given_diffuse or keep is keep_nothing
    outcome = _in_form(estimator, "attempt" if is_attempt else form, *settings)
    if is_attempt:
        driver.flags.append(outcome.is_refused)
    return outcome


@traced_once
def _in_form(estimator: "Filter", form: str, *settings: Any) -> Outcome:
    """Run in a `covariance_form`, or as an "attempt" if the host will answer a refusal."""
    if form != "matrix" and not estimator.plan.for_target().tries_matrix:
        return _run(estimator, *settings)
    if form == "auto":
        return _on_either(estimator, *settings)
    return _run(estimator.on_matrices(), *settings)


def _on_either(estimator: "Filter", *settings: Any) -> Outcome:
    """Run on matrices, and again on factors if any member of a batch is refused."""
    on_matrices = jax.jit(lambda estimator: _run(estimator.on_matrices(), *settings), inline=True)
    attempt = on_matrices(stop_gradient(estimator))

    def kept(estimator: "Filter") -> Outcome:
        # This run is there only for its derivative, which a refused one could make NaN.
        return jax.tree.map(with_value, on_matrices(estimator), attempt)

    def redone(estimator: "Filter") -> Outcome:
        return _run(with_frozen_factors(estimator), *settings)

    # Branches share their stored values' places, where a second derivative would thaw the factors.
    branches = map(jax.checkpoint, (redone, kept))
    return jax.lax.cond(in_any_member(attempt.is_refused), *branches, estimator)


def _run(estimator: "Filter", keep: Keep, given_diffuse: bool) -> Outcome:
    with_gain = isinstance(keep, Fields) and "gain" in keep.names
    last, total, history, lost_digits = estimator.over_record(keep, with_gain, given_diffuse)
    last_status = total.status(estimator.faults, lost_digits)
    total = total.of_rows(len(estimator.rows.k) if estimator.length is None else estimator.length)
    # This does without the status, so that a loop whose status is not read need not keep one.
    trusted = (total.doubt == 0) & ~jnp.any(lost_digits)
    sound = jnp.isfinite(total.value) & estimator.is_sound & (trusted | estimator.lenient)
    log_likelihood = jnp.where(sound, total.value, -jnp.inf)
    status = total.status(estimator.faults, lost_digits)
    return Outcome(log_likelihood, status, history, last, last_status)


def steps(estimator: "Filter", start: Any, keep: Keep, with_gain: bool) -> Steps:
    """Scan the rows in order, from the belief `start`."""
    body = summing(estimator, keep, with_gain)
    carry = start, LikelihoodSum.empty(estimator.layout.dtype)
    rows: Any = estimator.rows
    if estimator.length is not None:
        k = jnp.arange(len(rows.k))
        moves = (k < estimator.length - 1) | (k == len(k) - 1)
        body, rows = _replaying(body, estimator.layout), (rows, moves)
    (last, total), history = scan(estimator.plan, body, carry, rows)
    return Steps(last, total, history)


def _replaying(body: Body, layout: ops.Layout) -> Body:
    """Move the carry only in flagged rows, so that the padding takes the last real step again.

    A step beyond the record's end could meet a NaN, which reverse mode and a smoother would spread.
    """

    def flagged(carry: Running, row: tuple["Row", jax.Array]) -> tuple[Running, Any]:
        new, kept = body(carry, row[0])
        flag = layout.tensor(row[1])

        def in_layout(x: Any) -> bool:  # A carry holds both the layout's tensors and plain arrays.
            return type(x) is type(flag)

        def chosen(a: Tensor, b: Tensor) -> Tensor:
            return a if a is b else ops.where(flag if in_layout(a) else row[1], a, b)

        return jax.tree.map(chosen, new, carry, is_leaf=in_layout), kept

    return flagged


def summing(estimator: "Filter", keep: Keep, with_gain: bool) -> Body:
    """Make the loop's body, which takes one step and adds its term to the sum."""
    own_copy = copier_for_members(estimator.rows.y)

    def body(carry: Running, row: "Row") -> tuple[Running, Any]:
        row = row._replace(y=own_copy(row.y))
        belief, term, kept = checked_step(estimator, keep, with_gain, carry[0], row)
        return (belief, carry[1].plus(term)), kept

    return body


def checked_step(
    estimator: "Filter", keep: Keep, with_gain: bool, belief: Any, row: "Row"
) -> tuple[Any, Term, Any]:
    """Update and predict. Return the next belief, the step's term, and what is kept of it."""
    belief, update, term = estimator.advance(row, belief, with_gain)
    if (is_bad := estimator.has_bad_process_noise(row, update.filtered)) is not False:
        term = term.failed(Cause.BAD_Q, is_bad)
    if (is_long := estimator.is_long_step(row, update.filtered, belief)) is not False:
        term = term.doubted(Cause.LONG_STEP, is_long & (term.doubt == 0))
    return belief, term, ops.dense(keep(update))
