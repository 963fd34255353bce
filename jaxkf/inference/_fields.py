"""The rows of a `FilterResult`, from what each update did."""

import dataclasses
import math
from typing import Any

from jaxkf.backend import ops
from jaxkf.data._record import Record
from jaxkf.inference._covariance_form import MatrixUpdate
from jaxkf.inference._update import Update


@dataclasses.dataclass(frozen=True)
class Fields:
    """Call it on an `Update`. It is a value, so that it can key the loop's trace."""

    states: int

    def __call__(self, update: Update | MatrixUpdate) -> dict[str, Any]:
        if isinstance(update, MatrixUpdate):
            return update.fields
        update, n = update if update.rows is None else update.dense(), self.states
        predicted, filtered, conditioned = update.predicted, update.filtered, update.conditioned
        output = predicted.of_output(update.expected, update.H, update.R)
        innovation = update.innovation
        if output.diffuse is not None:
            innovation = innovation - output.diffuse.mean
        scored = ops.logical_not(ops.equal(conditioned.precisions, 0.0))
        scale = ops.sqrt(ops.where(scored, conditioned.precisions, 1.0))
        return {
            "mean": filtered.estimate[:n],
            "cov": filtered.matrix()[:n, :n],
            "predicted_mean": predicted.estimate[:n],
            "predicted_cov": predicted.matrix()[:n, :n],
            "predicted_output": output.estimate,
            "innovation": ops.where(update.observed, innovation, math.nan),
            "innovation_cov": output.matrix(),
            "gain": conditioned.correction[:n, 1:],
            "standardized_innovation": ops.where(
                scored, conditioned.residuals[:, 0] * scale, math.nan
            ),
            "rejected": ops.both(update.observed, ops.logical_not(update.used)),
            "step_log_likelihood": update.log_likelihood,
        }


def blank_undefined(fields: dict[str, Any], data: Record) -> dict[str, Any]:
    """The fields of a `FilterResult`, with no prediction that rests on a stand-in."""
    if data.undefined is None:
        return fields
    return fields | {
        "predicted_output": data.undefined.blank_mean(fields["predicted_output"]),
        "innovation_cov": data.undefined.blank_cov(fields["innovation_cov"]),
    }
