"""The rows of a `FilterResult`, from what each update did."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from jaxkf.backend import ops
from jaxkf.data._record import Record
from jaxkf.inference._covariance_form import MatrixUpdate
from jaxkf.inference._update import Update
from jaxkf.linalg._belief import Point
from jaxkf.models._geometry import Geometry

NAMES = (
    "mean",
    "cov",
    "predicted_mean",
    "predicted_cov",
    "predicted_output",
    "innovation",
    "innovation_cov",
    "gain",
    "standardized_innovation",
    "rejected",
    "step_log_likelihood",
)


def checked_fields(fields: Any) -> tuple[str, ...]:
    """The names to keep, in their own order. The mean is always among them."""
    if fields is None:
        return NAMES
    wanted = list(fields) if isinstance(fields, Iterable) and type(fields) is not str else [fields]
    for name in wanted:
        if not isinstance(name, str) or name not in (*NAMES, "log_likelihood", "status", "state"):
            raise ValueError(f"fields must be names among {', '.join(NAMES)}, but has {name!r}.")
    return tuple(name for name in NAMES if name == "mean" or name in wanted)


@dataclasses.dataclass(frozen=True)
class Fields:
    """Call it on an `Update`. It is a value, so that it can key the loop's trace."""

    states: Geometry
    readings: Geometry
    names: tuple[str, ...] = NAMES

    def __call__(self, update: Update | MatrixUpdate) -> dict[str, Any]:
        fields = update.fields if isinstance(update, MatrixUpdate) else self._from_factors(update)
        return {name: self._named(name, fields[name]) for name in self.names}

    def _named(self, name: str, value: Any) -> Any:
        if name in ("mean", "predicted_mean"):
            return self.states.unpack(*ops.dense(value))
        if name == "predicted_output":
            return self.readings.unpack(*ops.dense(value))
        by_reading = name in ("innovation", "standardized_innovation", "rejected")
        return self.readings.split(ops.dense(value)) if by_reading else value

    def _from_factors(self, update: Update) -> dict[str, Any]:
        update, n = update if update.rows is None else update.dense(), self.states.size
        predicted, filtered, conditioned = update.predicted, update.filtered, update.conditioned
        output = predicted.of_output(update.expected.values, update.H, update.R)
        innovation = update.innovation
        if output.diffuse is not None:
            innovation = innovation - output.diffuse.mean
        scored = ops.logical_not(ops.equal(conditioned.precisions, 0.0))
        scale = ops.sqrt(ops.where(scored, conditioned.precisions, 1.0))
        return {
            "mean": Point(filtered.estimate[:n], filtered.anchor),
            "cov": filtered.matrix()[:n, :n],
            "predicted_mean": Point(predicted.estimate[:n], predicted.anchor),
            "predicted_cov": predicted.matrix()[:n, :n],
            "predicted_output": Point(output.estimate, update.expected.anchor),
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
    undefined = data.undefined
    blanks = {"predicted_output": undefined.blank_mean, "innovation_cov": undefined.blank_cov}
    return {name: blanks[name](rows) if name in blanks else rows for name, rows in fields.items()}
