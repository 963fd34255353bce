"""Components with no states: they change only the reading."""

import dataclasses
from typing import Any

import numpy as np

from jaxkf._inputs import as_floats, common_dtype, working_dtype
from jaxkf.backend import assign, matmul, numpy_for
from jaxkf.data._record import as_rows
from jaxkf.models._distributions import Distribution
from jaxkf.models._linear import LinearModel
from jaxkf.models._sums import sum_of_entries, sum_of_noises
from jaxkf.models._values import Diagonal, PerStep
from jaxkf.series._template import change_variance, component, mean_of
from jaxkf.tuning._constraints import Positive


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """What is added to a model's R and to its `observation_offset`."""

    R: Any
    observation_offset: Any
    _own_dtype: Any

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, (Term, LinearModel)):
            return NotImplemented
        own, dtype = common_dtype([self, other]), working_dtype(self, other)
        R = sum_of_noises(other.R, self.R, dtype)
        offset = sum_of_entries(other.observation_offset, self.observation_offset, dtype)
        total = dataclasses.replace(other, R=R, observation_offset=offset)
        assign(total, _own_dtype=own)
        return total

    __radd__ = __add__


def noise(variance: Any = None) -> Any:
    """The noise of the readings themselves, which becomes the model's R.

    Args:
        variance: A number, one for each reading, a covariance matrix, or a `Distribution` such as
            `kf.Poisson()`.

    Example:
        >>> (kf.series.level(0.1) + kf.series.noise(2)).R.variances.tolist()
        [2.0]
    """

    def build(variance: Any) -> Term:
        if isinstance(variance, (Distribution, Diagonal, PerStep)):
            return Term(variance, None, common_dtype([variance]))
        array = as_floats("variance", variance)
        R = array if array.ndim > 1 else Diagonal(array)
        return Term(R, None, common_dtype([variance]))

    return component(
        "noise", build, variance=(variance, lambda y: Positive(change_variance(y).squeeze() / 4))
    )


def constant(value: Any = None) -> Any:
    """A fixed mean: a number, or one for each reading.

    Example:
        >>> (kf.series.arima(0.5, variance=1) + kf.series.constant(3)).observation_offset.tolist()
        [3.0]
    """

    def build(value: Any) -> Term:
        return Term(None, as_floats("value", value).reshape(-1), common_dtype([value]))

    return component("constant", build, value=(value, lambda y: mean_of(y).squeeze()))


def regression(X: Any, coefficients: Any = None) -> Any:
    """X[k]·β, with fixed coefficients β that are parameters. See also `drifting_regression`.

    To forecast, add up the same components with the future X, and call that on `fit.params`.

    Args:
        X: Shape (T, k), or (T,) for one regressor.
        coefficients: Shape (k,).

    Example:
        >>> model = kf.series.level(0.1) + kf.series.regression([1, 2], 3)
        >>> model.observation_offset.values.tolist()
        [[3.0], [6.0]]
    """
    rows = as_rows("X", X, working_dtype(X))

    def build(coefficients: Any) -> Term:
        beta = as_floats("coefficients", coefficients, rows.dtype).reshape(-1, 1)
        if len(beta) != rows.shape[1]:
            raise ValueError(
                f"X has {rows.shape[1]} columns, but there are {len(beta)} coefficients."
            )
        offset = rows @ beta if numpy_for((rows, beta)) is np else matmul(rows, beta)
        return Term(None, PerStep(offset), common_dtype([X, coefficients]))

    def least_squares(y: Any) -> Any:
        if len(y) != len(rows):
            raise ValueError(f"X has {len(rows)} rows, but y has {len(y)}.")
        xp = numpy_for((y, rows))
        known = ~xp.isnan(y[:, :1] + rows.sum(1, keepdims=True))
        used = xp.where(known, rows, 0)
        scale = xp.where(used.any(0), abs(used).max(0), 1)
        return xp.linalg.lstsq(used / scale[None], xp.where(known, y[:, :1], 0))[0][:, 0] / scale

    return component("regression", build, coefficients=(coefficients, least_squares))
