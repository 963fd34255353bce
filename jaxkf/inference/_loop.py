"""The one time loop: update on y[k], then predict with u[k]."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Fault, Status, first_fault
from jaxkf._tracing import is_concrete
from jaxkf.inference._methods import Method, Step
from jaxkf.inference._system import Belief, Converter, build_system, is_small, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned
from jaxkf.linalg._covariance import Noise
from jaxkf.linalg._scan import scan
from jaxkf.models._data import Model, Record


class Update(NamedTuple):
    """Everything that one reading did."""

    predicted: Belief
    filtered: Belief
    observed: Tensor
    innovation: Tensor  # 0 where not observed.
    slope: Tensor
    noise: Noise
    conditioned: Conditioned  # Column 0 is for the innovation. Any others give the gain.
    log_likelihood: Tensor


class _Tally(NamedTuple):
    total: jax.Array
    lost: jax.Array  # What rounding has dropped from `total`, for Kahan's summation.
    code: jax.Array
    good_steps: jax.Array


Recorder = Callable[[Step, Update], Any]


def run(
    model: Model, method: Method, data: Record, record: Recorder | None
) -> tuple[jax.Array, Status, Any]:
    """Return the log-likelihood, the status, and what `record` returned at each step."""
    y, u, length = data
    extra, steps = method._extra_states(model), len(y)
    convert = Converter(y.dtype, steps, is_small(model, extra))
    system = build_system(model, convert)
    method = method._bound(model, system, convert)
    gapless = is_concrete(y) and not np.isnan(y).any()
    always = convert.tensor(np.ones(y.shape[1], bool)) if gapless else None
    us = convert.tensor(u, varying=True)
    next_us = (
        convert.tensor(u[np.minimum(np.arange(steps) + 1, steps - 1)], True)
        if extra and u is not None
        else None
    )
    rows = system.varying, convert.tensor(y, varying=True), us, jnp.arange(steps), next_us

    def step_of(row: Any) -> Step:
        return Step(system.at_step(row[0]), *row[2:])

    def advance(carry: tuple[Belief, _Tally], row: Any) -> tuple[Any, Any]:
        (belief, tally), step, y = carry, step_of(row), row[1]
        observed = xp.equal(y, y) if always is None else always
        done = update(method, step, belief, y, observed, with_gain=record is not None)
        carry = method._predict(step, done.filtered), _count(tally, done)
        return carry, None if record is None else xp.dense(record(step, done))

    zero, none = jnp.zeros((), y.dtype), jnp.zeros((), jnp.int32)
    start = method._start(step_of(jax.tree.map(lambda x: x[0], rows)))
    (_, tally), history = scan(advance, (start, _Tally(zero, zero, none, none)), rows, length)

    faults = [*data_faults(y, u), *convert.faults, *method._faults(model, y.dtype)]
    status = first_fault(faults, tally.code, tally.good_steps)
    sound = jnp.isfinite(tally.total) & first_fault(faults).ok
    return jnp.where(sound, tally.total, -jnp.inf), status, history


def update(
    method: Method, step: Step, belief: Belief, y: Tensor, observed: Tensor, with_gain: bool
) -> Update:
    """Condition the belief on the observed components of y."""
    equation = step.system.observation
    value, slope, noise = method._expect(step, belief)
    innovation = wrap(xp.where(observed, xp.where(observed, y, 0.0) - value, 0.0), equation.angles)
    columns = innovation[:, None]
    if with_gain:
        columns = xp.concatenate([columns, xp.where(observed[None, :], xp.eye(len(y), y), 0.0)], 1)
    # h need not be defined for what was not measured.
    used = slope if equation.function is None else xp.where(observed[:, None], slope, 0.0)
    result = method._condition(step, belief.cov, used, noise, observed, columns)
    filtered = Belief(wrap(belief.mean + result.shift[:, 0], equation.state_angles), result.cov)

    residuals, precisions = result.residuals[:, 0], result.precisions
    log_densities = xp.log(xp.where(observed, precisions * (0.5 / math.pi), 1.0))
    log_likelihood = 0.5 * (log_densities - residuals * (residuals * precisions)).sum(0)
    return Update(belief, filtered, observed, innovation, slope, noise, result, log_likelihood)


def _count(tally: _Tally, done: Update) -> _Tally:
    """Add a step to the tally. A failure of any kind leaves the total not finite."""
    mean, cov = xp.frozen(done.filtered)
    precisions = done.conditioned.precisions
    finite = xp.isfinite(mean.sum(0) + cov.weights.sum(0))
    negative = xp.any_of(
        xp.less(xp.concatenate([done.predicted.cov.weights, cov.weights, precisions]), 0.0)
    )
    singular = xp.both(finite, xp.any_of(xp.both(done.observed, xp.equal(precisions, 0.0))))
    term, finite, negative, singular = xp.dense((done.log_likelihood, finite, negative, singular))
    term = jnp.where(finite & ~negative, term, jnp.nan)

    causes = (np.int32(cause) for cause in (Cause.INDEFINITE, Cause.SINGULAR, Cause.NOT_FINITE))
    cause = jnp.where(negative, next(causes), jnp.where(singular, *causes))
    term = term - tally.lost
    total = tally.total + term
    good = jnp.isfinite(total)
    code = jnp.where(good | (tally.code != 0), tally.code, cause)
    lost = xp.frozen((total - tally.total) - term) if total.dtype == jnp.float32 else tally.lost
    return _Tally(total, lost, code, tally.good_steps + good.astype(jnp.int32))


def data_faults(y: Any, u: Any) -> list[Fault]:
    faults = [] if is_concrete(y) else [(Cause.INFINITE_Y, jnp.isinf(y).any(1))]
    return faults if is_concrete(u) else [*faults, (Cause.BAD_U, ~jnp.isfinite(u).all(1))]
