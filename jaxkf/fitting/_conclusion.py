"""From where the search ended to a `Fit`: its status, and its error bars in natural units."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.backend import evolve, flow_for, is_placed, pytree, static
from jaxkf.base._status import Cause
from jaxkf.fitting._result import Fit, FitStatus, History
from jaxkf.fitting._sandwich import Sandwich
from jaxkf.fitting._solve import Ending
from jaxkf.fitting.objectives._innovations import checks_in
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._estimates import Population, record_estimates
from jaxkf.fitting.population._loss import RecordSearches
from jaxkf.fitting.population._marginal import RecordMode
from jaxkf.fitting.search._descent import BEYOND_ROUNDING
from jaxkf.fitting.search._problem import LAST_DIGITS, ROUNDING, Array, Loss, Problem
from jaxkf.fitting.verdict._directions import Directions, Kind
from jaxkf.linalg._plain import symmetrized

_OVERFLOW = 0.45  # The share of the dtype's exponents from which derivatives may overflow.
_HANGS_ON_A_DIGIT = 0.05  # In nats for each reading: a nudge that costs more shows no real noise.
_SAME_LOSS = 0.1  # In nats. A start that ends this close to the best one,
_SAME_PLACE = 2  # and within this many standard errors, has found the same minimum.
_LEEWAY = 5  # An entry may shift this many times as far as a rise pays for.


@pytree
class Conclusion:
    """What it takes to turn an `Ending` into a `Fit`."""

    space: ParameterSpace
    likelihood: Loss | None  # If the loss is something else.
    sandwich: Sandwich | None
    burn_in: int = static()
    may_jump: bool = static()  # The likelihood, as the readings change.

    def of(self, problem: Problem, ending: Ending) -> Fit:
        """Return the result, with lists of values for the user's pytrees, and with no names."""
        flow, xp, space = problem.flow, problem.flow.numpy, self.space
        scored, z = evolve(problem, loss=self.likelihood or problem.loss), ending.iterates.kept.z
        scores, sums, is_exact, is_lost = self._scores(scored, z)

        extreme = problem.has_ends & (abs(z) > _OVERFLOW * np.log(np.finfo(problem.dtype).max))
        overflows = (ending.code == Cause.STALLED.value) & extreme.any()
        runs_away = overflows | (ending.code == Cause.OUT_OF_RANGE.value)
        y = _numpy_for_readings(problem).asarray(scored.loss.y)
        silent = xp.asarray((~(abs(y) > 0)).reshape(-1, y.shape[-1]).all(0).any())
        degenerate = (is_exact | (runs_away & silent)) if problem.absolute else runs_away
        causes = Cause.DEGENERATE, Cause.OUT_OF_RANGE, Cause.FIT_LOST_DIGITS
        code = xp.select([degenerate, runs_away, is_lost], list(map(int, causes)), ending.code)
        code = xp.where(ending.code == Cause.INTERRUPTED.value, ending.code, code)

        def typed(x: Array) -> Array:
            return x.astype({"f": problem.dtype, "i": np.int32, "b": bool}[x.dtype.kind])

        ending = jax.tree.map(lambda x: typed(xp.asarray(x)), ending._replace(code=code))
        status, errors, covariance = self._judged(problem, ending)
        (z, loss), iterates = ending.iterates.kept, ending.iterates
        shifts = abs(flow.each(space.natural, ending.starts.z) - space.natural(z)[None])
        allowed = problem.allowance(loss) + _SAME_LOSS * problem.unit(loss)
        is_level = ending.starts.value - loss <= allowed
        limits, params = xp.full_like(z, np.nan), space.decode(z)
        for k, place in (ending.limits or {}).items():
            limits[k] = space.natural(place)[k] if status.on_bound[k] else np.nan
        path = None if iterates.path is None else flow.each(space.decode, iterates.path)
        fit = Fit(
            params=params,
            stderr=space.arrange_errors(params, errors, covariance),
            model=None,
            loss=loss,
            history=History(iterates.losses, path),
            status=status,
            iterations=iterates.steps,
            covariance=covariance,
            start_losses=ending.starts.value,
            _space=space,
            limits=limits,
            same_minimum=is_level & ~(shifts > _SAME_PLACE * errors[None]).any(1),
            **scores,
        )
        if not space.varying:
            return evolve(fit, **checks_in(sums[0]))
        strict, given = (jax.tree.map(lambda x, i=i: x[i], sums) for i in (0, 1))
        return self._with_records(problem, ending, fit, given, strict.each)

    def _with_records(
        self, problem: Problem, ending: Ending, fit: Fit, found: RecordSearches, checked: RecordMode
    ) -> Fit:
        """Add the spreads, and each record's own estimates."""
        xp, space, z, status = problem.flow.numpy, self.space, ending.iterates.kept.z, fit.status
        basis = xp.zeros((0, 0), z.dtype) if ending.directions is None else ending.directions.basis
        mode = found.each._replace(rises=checked.rises, overlooked=checked.overlooked)
        given = space, z, mode, basis, xp.diagonal(status.confounded)
        values, errors, is_flat, laplace_errors = problem.flow.call(record_estimates, *given)
        is_diagnosed = ending.directions is not None or not z.size
        converged = (ending.code == Cause.NONE.value) & is_diagnosed
        errors = {i: xp.where(converged, x, np.nan) for i, x in errors.items()}
        is_flat = is_flat & converged
        code = xp.where(is_flat.any(), np.int32(Cause.UNIDENTIFIED), status.code)
        step = xp.where(code == 0, -1, fit.iterations)
        flags = {"flat_records": is_flat} if is_diagnosed else {}
        status = evolve(
            status, code=code, step=step, failed_records=~(found.losses < np.inf), **flags
        )
        pairs = list(zip(space.pooled, space.spreads, strict=True))
        spreads, spread_errors = ({i: x[j] for i, j in pairs} for x in (fit.params, fit.stderr))
        population = Population(spreads, spread_errors, values, errors, laplace_errors)
        return evolve(fit, status=status, _population=population)

    def _scores(self, problem: Problem, z: Array) -> tuple[dict[str, Array], Any, Array, Array]:
        """Return the likelihood's fields and sums, and two ways in which rounding may rule it.

        The first row of the sums is that of a run that is not `lenient`.

        If it hangs on the readings' last digit, the noise has shrunk to rounding error, which alone
        stops it from vanishing. Or the filter may have lost its digits.

        A density `may_jump` at the readings themselves, as at whole counts or at a limit of
        censoring. Then two nudges are compared with each other, as both have made that jump.
        """
        flow, xp = problem.flow, _numpy_for_readings(problem)
        y, z = xp.asarray(problem.loss.y), z.astype(problem.dtype)
        odd = xp.arange(y.size).reshape(y.shape) // y.shape[-1] % 2 == 1
        nudge = y * xp.where(odd, -LAST_DIGITS, LAST_DIGITS).astype(y.dtype) * np.finfo(y.dtype).eps

        def score(i: Array) -> tuple[Array, Array]:
            nudged = xp.where(i < 2, y, y + xp.where(i == 2, nudge, 2 * nudge))
            return evolve(problem, loss=evolve(problem.loss, y=nudged)).parts(z, i > 0)[1:]

        losses, sums = flow.in_turn(score, np.arange(4 if self.may_jump else 3))
        strict, given, change = losses[0], losses[1], losses[-1] - losses[-2]
        readings = flow.numpy.asarray(xp.sum(~xp.isnan(y[..., self.burn_in :, :])))[()]
        rounding = BEYOND_ROUNDING * problem.eps * abs(given)
        is_exact = abs(change) > _HANGS_ON_A_DIGIT * readings + rounding
        scores = {"log_likelihood": -given, "readings": readings}
        return scores, sums, is_exact, xp.isfinite(given) & ~xp.isfinite(strict)

    def _judged(self, problem: Problem, ending: Ending) -> tuple[FitStatus, Array, Array]:
        """Return the status, and the standard errors and covariance of the entries."""
        xp, z, code = problem.flow.numpy, ending.iterates.kept.z, ending.code
        errors, steps = xp.full_like(z, xp.nan), ending.iterates.steps
        if (directions := ending.directions) is None:
            blank = xp.zeros(0, bool), xp.zeros((0, 0), bool), ()
            status = FitStatus(code, xp.where(code == 0, -1, steps), *blank)
            return status, errors, xp.zeros((0, 0), z.dtype)
        found, converged = _assess(self.space, directions, self.sandwich), code == 0
        on_bound, confounded = converged & found.on_bound, converged & found.confounded
        flat = xp.diagonal(confounded)
        code = xp.where(flat.any(), np.int32(Cause.UNIDENTIFIED), code)
        sound = converged & problem.absolute & ~flat & ~on_bound & ~ending.held
        covariance = xp.where(sound[:, None] & sound[None, :], found.covariance, xp.nan)
        errors = xp.where(sound, found.stderr, xp.where(flat & problem.absolute, xp.inf, errors))
        is_open = directions.kinds == Kind.DOUBTFUL
        is_open |= ~is_open.any() & directions.basis.any(1)  # Their errors were still in question.
        flags = on_bound, confounded, (), ending.held, is_open & (code == Cause.UNDECIDED.value)
        return FitStatus(code, xp.where(code == 0, -1, steps), *flags), errors, covariance


def _numpy_for_readings(problem: Problem) -> Any:
    return jax.numpy if is_placed(problem.loss.y) else problem.flow.numpy


class Uncertainty(NamedTuple):
    """One row for each coordinate."""

    covariance: Array  # Along the directions that are determined, with bounds held fixed.
    stderr: Array  # It is finite even where its square is not.
    on_bound: Array
    confounded: Array  # [i, j]: flat directions link the two. [i, i]: i is not determined.


def _assess(space: ParameterSpace, found: Directions, sandwich: Sandwich | None) -> Uncertainty:
    """Turn the diagnosed directions into error bars and flags for the natural entries."""
    flow = flow_for(found.centre)
    xp, measured = flow.numpy, found.kinds == Kind.MEASURED
    centre = space.natural(found.centre)
    rows = flow.tangents(space.natural, found.centre, found.basis)
    ends = flow.each(space.natural, found.ends.reshape(-1, len(centre)))
    shifts = ends.reshape(found.ends.shape) - centre[None, None, :]
    largest = xp.abs(rows).max(0)
    scaled = rows / xp.where(largest > 0, largest, 1)[None, :]
    flags = _flags(space, found, centre, shifts, largest * xp.linalg.norm(scaled, axis=0))

    weighted = scaled
    if sandwich is not None:
        middle = flow.call(Sandwich.middle, sandwich, found.centre, found.basis, centre, rows)
        # A score misses what jumps contribute, so it may not narrow a measured direction.
        middle = middle + xp.diag(xp.where(measured, xp.maximum(1 - xp.diagonal(middle), 0), 0))
        weighted = middle @ scaled
    inner = symmetrized(scaled.T @ weighted)
    stderr = largest * xp.sqrt(xp.diagonal(inner))
    return Uncertainty(inner * xp.outer(largest, largest), stderr, *flags)


def _flags(
    space: ParameterSpace, found: Directions, centre: Array, shifts: Array, spread: Array
) -> tuple[Array, Array]:
    """Find what is on a bound, and what moves together along flat directions.

    To shift a determined entry by s of its standard errors costs s² / 2. One that has shifted
    much further than the rise can pay for is not determined.
    """
    xp = flow_for(centre).numpy
    paid = xp.minimum(_LEEWAY * xp.sqrt(2 * found.rises), 1)[..., None] * spread[None, None]
    rounding = ROUNDING * xp.finfo(centre.dtype).eps * xp.abs(centre)
    flat = found.kinds == Kind.FLAT
    moves = flat[:, None] & (xp.abs(shifts) > paid + rounding[None, None]).any(1)

    # A singular `Covariance`, or used-up `Probabilities`, leave coordinates with no effect.
    spent = flat & ~moves.any(1) & space.may_be_spent()
    on_bound = space.spread_over_joint((found.kinds == Kind.BOUND) | spent)
    moves |= xp.diag(flat)
    moves &= (moves & ~on_bound[None, :]).any(1, keepdims=True)

    linked = moves.astype(centre.dtype)
    for _ in range(len(centre).bit_length()):
        linked = xp.minimum(linked.T @ linked, 1)
    return on_bound & ~moves.any(0), linked > 0
