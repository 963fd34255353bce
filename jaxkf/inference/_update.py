"""What one reading does to a belief."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxkf.inference._methods import Method, Step
from jaxkf.inference._system import Belief, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned, Reading, floors_of
from jaxkf.linalg._covariance import Factored, Noise
from jaxkf.linalg._diffuse import Rows, absorb


class Update(NamedTuple):
    predicted: Belief
    filtered: Belief
    observed: Tensor
    used: Tensor  # Observed, and not rejected as an outlier.
    expected: Tensor  # Like the innovation, for δ = 0 if the belief has a diffuse part.
    innovation: Tensor  # 0 where not observed.
    slope: Tensor
    noise: Noise
    conditioned: Conditioned  # Column 0 is for the innovation. Any others give the gain.
    log_likelihood: Tensor
    contradicted: Tensor  # The components that were certain, and were read otherwise.
    rows: Rows | None = None  # Of the problem for δ.
    loading_shift: Tensor = None
    rounding: Any = None  # A `Rounding`, once the prediction that follows is known.

    def dense(self) -> "Update":
        """The same in JAX arrays."""
        noise = covariance.dense(self.noise) if isinstance(self.noise, Factored) else self.noise
        predicted, filtered = self.predicted.dense(), self.filtered.dense()
        return xp.dense(self._replace(noise=noise, predicted=predicted, filtered=filtered))

    def described(self, n: int) -> dict[str, Any]:
        """The fields of a `FilterResult`, for the first n states."""
        return (self if self.rows is None else self.dense())._described(n)

    def _described(self, n: int) -> dict[str, Any]:
        predicted, result, nan = self.predicted, self.conditioned, math.nan
        output, innovation = (
            predicted.of_output(self.expected, self.slope, self.noise),
            self.innovation,
        )
        if output.diffuse is not None:
            innovation = innovation - output.diffuse.mean
        scored = xp.logical_not(xp.equal(result.precisions, 0.0))
        standardized = result.residuals[:, 0] * xp.sqrt(xp.where(scored, result.precisions, 1.0))
        return {
            "mean": self.filtered.estimate[:n],
            "cov": self.filtered.matrix()[:n, :n],
            "predicted_mean": predicted.estimate[:n],
            "predicted_cov": predicted.matrix()[:n, :n],
            "predicted_output": output.estimate,
            "innovation": xp.where(self.observed, innovation, nan),
            "innovation_cov": output.matrix(),
            "gain": result.shift[:n, 1:],
            "standardized_innovation": xp.where(scored, standardized, nan),
            "rejected": xp.both(self.observed, xp.logical_not(self.used)),
            "step_log_likelihood": self.log_likelihood,
        }


def update(
    method: Method, step: Step, belief: Belief, y: Tensor, observed: Tensor, with_gain: bool
) -> Update:
    """Condition the belief on the observed components of y."""
    equation = step.system.observation

    def against(value: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        innovation = wrap(
            xp.where(observed, xp.where(observed, y, 0.0) - value, 0.0), equation.angles
        )
        if equation.function is not None:  # h need not be defined for what was not measured.
            slope = xp.where(observed[:, None], slope, 0.0)
        return innovation, slope

    value, slope, noise = method._expect(step, belief)
    innovation, h = against(value, slope)
    reading, adjustment = Reading(h, noise, observed, equation.exact), 0.0
    if method.outliers is not None:
        reading, adjustment = method.outliers._screen(belief, reading, innovation)

    def relinearized(line: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """About the updated mean, yet still from the prior, so that the reading counts once."""
        shift = method._condition(belief, reading._replace(h=line[1]), line[0][:, None]).shift[:, 0]
        misfit, h = against(*method._expect(step, belief._replace(mean=belief.mean + shift))[:2])
        return misfit + xp.matmul(h, shift), h

    misfit, h = xp.repeat(relinearized, (innovation, h), method._iterations - 1)
    used, columns = reading.observed, misfit[:, None]
    if with_gain:
        columns = xp.concatenate([columns, xp.where(used[None, :], xp.eye(len(y), y), 0.0)], 1)
    reading = reading._replace(h=h)
    if belief.diffuse is not None:
        seen = belief.diffuse.read(h)
        columns = xp.concatenate([columns, xp.where(used[:, None], -seen.loading, 0.0)], 1)
    result = method._condition(belief, reading, columns).with_log_peak()
    filtered = Belief(wrap(belief.mean + result.shift[:, 0], equation.state_angles), result.cov)
    certain = contradicted = xp.both(used, xp.equal(result.precisions, 0.0))
    if reading.exact is not None:
        agreed = _agrees(*xp.frozen((belief, filtered, reading, y, result)))
        contradicted = xp.both(certain, xp.logical_not(agreed))
    done = Update(
        predicted=belief,
        filtered=filtered,
        observed=observed,
        used=used,
        expected=wrap(value, equation.angles),
        innovation=innovation,
        slope=slope,
        noise=noise,
        conditioned=result,
        log_likelihood=result.log_peak + adjustment,
        contradicted=contradicted,
    )
    if belief.diffuse is not None:
        return _with_diffuse_part(done, seen.drift, certain)
    return done._replace(log_likelihood=done.log_likelihood - 0.5 * result.squares().sum(0))


def _agrees(
    before: Belief, after: Belief, reading: Reading, y: Tensor, result: Conditioned
) -> Tensor:
    """Whether each component is exact, and within rounding of what those before it predict."""
    sizes = xp.absolute(before.mean) + xp.absolute(after.mean)
    sizes = xp.absolute(y) + xp.matmul(xp.absolute(reading.h), sizes)
    # A state near 0 may be the difference of large corrections, by the other exact components.
    surprise = xp.where(reading.exact, result.squares(), 0.0).sum(0)
    allowed = _rounding(sizes) + xp.sqrt(floors_of(before.cov, reading) * surprise)
    return xp.both(reading.exact, xp.less_equal(xp.absolute(result.residuals[:, 0]), allowed))


def _rounding(sizes: Tensor) -> Tensor:
    """What terms of these sizes may leave where they cancel, with room to build up over a run."""
    return sizes * float(np.finfo(sizes.dtype).eps ** 0.7)


def _with_diffuse_part(done: Update, errors: Tensor, certain: Tensor) -> Update:
    """Complete an update given δ, whose last d columns are those of δ.

    If the belief holds no information on δ, the squared residuals are left to the end of the run.
    """
    assert done.predicted.diffuse is not None
    result, d = done.conditioned, errors.shape[1]
    on_delta, loading_shift = result.residuals[:, -d:], result.shift[:, -d:]
    rows = Rows(xp.concatenate([on_delta, result.residuals[:, :1]], 1), result.precisions, errors)
    part = done.predicted.diffuse.shifted(loading_shift, done.predicted.cov, result.cov)
    # A component that is certain given δ cannot be used, so it must not depend on δ.
    sizes = xp.absolute(xp.frozen(on_delta))
    depends = xp.less(0.0, xp.where(xp.less(_rounding(errors), sizes), sizes, 0.0).sum(1))
    done = done._replace(
        filtered=done.filtered._replace(diffuse=part),
        contradicted=xp.either(done.contradicted, xp.both(certain, depends)),
        rows=rows,
        loading_shift=loading_shift,
    )
    if part.information is None:
        return done

    found = absorb(part, xp.dense(rows), xp.dense(result.residuals[:, 1:-d]))
    shift, residuals, precisions, squares = (xp.converted(x, errors) for x in found[1:])
    gains = result.shift[:, 1:-d] + xp.matmul(part.loading, shift)
    shift = xp.concatenate([result.shift[:, :1], gains], 1)
    return done._replace(
        filtered=done.filtered._replace(diffuse=found.part),
        conditioned=Conditioned(result.cov, shift, precisions, residuals[:, None]),
        log_likelihood=done.log_likelihood - 0.5 * squares,
    )
