"""From where the search ended to a `Fit`."""

from typing import Any

import jax
import numpy as np

from jaxkf._status import Cause
from jaxkf.backend import evolve, flow_for, is_placed
from jaxkf.tuning._problem import Array, Loss, Problem
from jaxkf.tuning._result import Fit, FitStatus, History
from jaxkf.tuning._rounds import Ending
from jaxkf.tuning._sandwich import Sandwich
from jaxkf.tuning._space import Space
from jaxkf.tuning._uncertainty import assess


def conclude(
    problem: Problem,
    likelihood: Loss,
    burn_in: int,
    space: Space,
    ending: Ending,
    sandwich: Sandwich | None,
    may_jump: bool,
) -> Fit:
    """The result, with lists of values in place of the user's pytrees, and with no names."""
    xp, code, z = problem.flow.numpy, ending.code, ending.iterates.kept.z
    scored = evolve(problem, loss=likelihood)
    log_likelihood, readings, exact, lost = _scores(scored, z, burn_in, may_jump)

    # Derivatives overflow long before values do.
    extreme = problem.has_ends & (abs(z) > 0.45 * np.log(np.finfo(problem.dtype).max))
    code = xp.where((code == Cause.STALLED.value) & extreme.any(), int(Cause.OUT_OF_RANGE), code)
    runs_away = code == Cause.OUT_OF_RANGE.value
    y = _numpy_for_readings(problem).asarray(likelihood.y)
    silent = xp.asarray((~(abs(y) > 0)).reshape(-1, y.shape[-1]).all(0).any())
    degenerate = (exact | (runs_away & silent)) if problem.absolute else runs_away
    code = xp.where(lost & (code != Cause.OUT_OF_RANGE.value), int(Cause.FIT_LOST_DIGITS), code)
    code = xp.where(degenerate, int(Cause.DEGENERATE), code)

    def typed(x: Array) -> Array:
        return x.astype({"f": problem.dtype, "i": np.int32, "b": bool}[x.dtype.kind])

    ending = jax.tree.map(lambda x: typed(xp.asarray(x)), ending._replace(code=code))
    status, errors, covariance = _judge(space, ending, sandwich, problem.absolute)
    iterates = ending.iterates
    params, path = jax.block_until_ready(_decoded(space, iterates.kept.z, iterates.path))
    return Fit(
        params=params,
        stderr=space.arrange_errors(params, errors, covariance),
        model=None,
        log_likelihood=log_likelihood,
        loss=iterates.kept.value,
        history=History(iterates.losses, path),
        status=status,
        iterations=iterates.steps,
        covariance=covariance,
        readings=readings,
        start_losses=ending.start_losses,
        _space=space,
    )


def _scores(problem: Problem, z: Array, burn_in: int, may_jump: bool) -> tuple[Array, ...]:
    """The log-likelihood, its count of readings, and two ways in which rounding may rule it.

    If it hangs on the readings' last digit, the noise has shrunk to rounding error, which alone
    stops it from vanishing. Or the filter may have lost its digits.

    A density `may_jump` at the readings themselves, as at whole counts or at a limit of censoring.
    Then two nudges are compared with each other, as both have made that jump.
    """
    flow, xp = problem.flow, _numpy_for_readings(problem)
    y = xp.asarray(problem.loss.y)
    odd = xp.arange(y.size).reshape(y.shape) // y.shape[-1] % 2 == 1
    nudge = y * xp.where(odd, -4, 4).astype(y.dtype) * np.finfo(y.dtype).eps

    def score(i: Array, scores: Array) -> Array:
        nudged = xp.where(i < 2, y, y + xp.where(i == 2, nudge, 2 * nudge))
        changed = evolve(problem, loss=evolve(problem.loss, y=nudged))
        return flow.put(scores, i, changed.parts(z, lenient=flow.numpy.asarray(i > 0))[1])

    count = 4 if may_jump else 3
    scores = flow.fold(count, score, flow.numpy.zeros(count, problem.dtype))
    strict, given, change = scores[0], scores[1], scores[-1] - scores[-2]
    readings = flow.numpy.asarray(xp.sum(~xp.isnan(y[..., burn_in:, :])))[()]
    exact = abs(change) > 0.05 * readings + 100 * problem.eps * abs(given)
    return -given, readings, exact, xp.isfinite(given) & ~xp.isfinite(strict)


def _numpy_for_readings(problem: Problem) -> Any:
    return jax.numpy if is_placed(problem.loss.y) else problem.flow.numpy


@jax.jit
def _decoded(space: Space, z: Array, path: Array | None) -> tuple[Any, Any]:
    return space.decode(z), None if path is None else jax.vmap(space.decode)(path)


def _judge(
    space: Space, ending: Ending, sandwich: Sandwich | None, is_likelihood: bool
) -> tuple[FitStatus, Array, Array]:
    """The status, and the standard errors and covariance of the entries."""
    z, code, held = ending.iterates.kept.z, ending.code, None
    xp = flow_for(z).numpy
    errors = xp.full_like(z, xp.nan)
    on_bound, confounded = xp.zeros(0, bool), xp.zeros((0, 0), bool)
    covariance = xp.zeros((0, 0), z.dtype)
    if ending.directions is not None:
        found = assess(space, ending.directions, sandwich)
        converged = code == 0
        on_bound, held = converged & found.on_bound, ending.held
        confounded = converged & found.confounded
        flat = xp.diagonal(confounded)
        code = xp.where(flat.any(), np.int32(Cause.UNIDENTIFIED), code)
        sound = converged & is_likelihood & ~flat & ~on_bound & ~held
        covariance = xp.where(sound[:, None] & sound[None, :], found.covariance, xp.nan)
        errors = xp.where(sound, found.stderr, xp.where(flat & is_likelihood, xp.inf, errors))
    step = xp.where(code == 0, -1, ending.iterates.steps)
    return FitStatus(code, step, on_bound, confounded, (), held), errors, covariance
