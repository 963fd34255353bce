"""What one reading does to a belief."""

import math
from typing import Any, NamedTuple

from jaxkf.inference._methods import Method, Step
from jaxkf.inference._system import Belief, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned, Reading
from jaxkf.linalg._covariance import Noise
from jaxkf.linalg._diffuse import limit, vague_floors


class Update(NamedTuple):
    predicted: Belief
    filtered: Belief
    observed: Tensor
    used: Tensor  # Observed, and not rejected as an outlier.
    expected: Tensor
    innovation: Tensor  # 0 where not observed.
    slope: Tensor
    noise: Noise
    conditioned: Conditioned  # Column 0 is for the innovation. Any others give the gain.
    log_likelihood: Tensor

    def described(self, n: int) -> dict[str, Any]:
        """The fields of a `FilterResult`, for the first n states."""
        predicted, result, slope, nan = self.predicted, self.conditioned, self.slope, math.nan
        spread = covariance.matrix(
            covariance.add(covariance.transform(slope, predicted.cov), self.noise)
        )
        if predicted.vague is not None:
            floors = xp.matmul(slope * slope, vague_floors(predicted.vague))
            spread = limit(spread, covariance.transform(slope, predicted.vague), floors)
        scored = xp.logical_not(xp.equal(result.precisions, 0.0))
        standardized = result.residuals[:, 0] * xp.sqrt(xp.where(scored, result.precisions, 1.0))
        return {
            "mean": self.filtered.mean[:n],
            "cov": self.filtered.matrix()[:n, :n],
            "predicted_mean": predicted.mean[:n],
            "predicted_cov": predicted.matrix()[:n, :n],
            "predicted_output": self.expected,
            "innovation": xp.where(self.observed, self.innovation, nan),
            "innovation_cov": spread,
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
    result = method._condition(belief, reading._replace(h=h), columns)
    filtered = Belief(
        wrap(belief.mean + result.shift[:, 0], equation.state_angles), result.cov, result.vague
    )

    residuals = result.residuals[:, 0]
    misfit = (residuals * (residuals * result.precisions)).sum(0)
    log_likelihood = result.with_log_peak(used).log_peak - 0.5 * misfit
    return Update(
        predicted=belief,
        filtered=filtered,
        observed=observed,
        used=used,
        expected=wrap(value, equation.angles),
        innovation=innovation,
        slope=slope,
        noise=noise,
        conditioned=result,
        log_likelihood=log_likelihood + adjustment,
    )
