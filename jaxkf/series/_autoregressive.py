"""ARIMA, vector autoregressions and dynamic factors."""

from typing import Any

import numpy as np

from jaxkf._inputs import as_floats, checked_count, working_dtype
from jaxkf.backend import cast, numpy_for
from jaxkf.models._linear import LinearModel
from jaxkf.models._stationary import stationary_prior
from jaxkf.series._structural import states
from jaxkf.series._template import Guess, component, mean_of, variance_of
from jaxkf.tuning._constraints import Covariance, Positive
from jaxkf.tuning._stable import Invertible, Stable, Stationary, companion


def arima(
    ar: Any = (),
    ma: Any = (),
    d: int = 0,
    seasonal_ar: Any = (),
    seasonal_ma: Any = (),
    seasonal_d: int = 0,
    period: int | None = None,
    variance: Any = None,
    *,
    name: str = "arima",
) -> Any:
    """A seasonal ARIMA, with the signs of statsmodels. With L the lag, and s the period:

        (1 − Σ ar Lʲ)(1 − Σ seasonal_ar Lˢʲ)(1 − L)ᵈ (1 − Lˢ)ᴰ y
            = (1 + Σ ma Lʲ)(1 + Σ seasonal_ma Lˢʲ) e

    Its first d + s·D states are past values, and are exactly diffuse. The others are those of the
    differenced series, and are stationary. It has no mean: for that, add a `constant`.

    Args:
        ar: Its coefficients. To fit them, give a None for each, as in [None, None].
        ma: Likewise, like `seasonal_ar` and `seasonal_ma`.
        d: How often the series is differenced.
        seasonal_d: D, how often it is differenced over the period.
        period: s, in steps.
        variance: Of e.
        name: Of its states.

    Example:
        >>> walk = kf.series.arima(ar=[0.5], d=1, variance=1)
        >>> kf.forecast(walk, kf.filter(walk, [0, 4]), steps=2).output_mean.round(6).tolist()
        [[6.0], [7.0]]
    """
    for label, count in (("d", d), ("seasonal_d", seasonal_d)):
        if count != 0:
            checked_count(label, count)
    if period is None and (seasonal_d or _order(seasonal_ar) or _order(seasonal_ma)):
        raise ValueError("period is missing, but the model has a seasonal part. Give it in steps.")
    step, differences = checked_count("period", period or 1), np.ones(1)
    for lag in [1] * d + [step] * seasonal_d:
        differences = np.convolve(differences, [1, *[0] * (lag - 1), -1])
    past = len(differences) - 1

    def build(ar: Any, ma: Any, seasonal_ar: Any, seasonal_ma: Any, variance: Any) -> LinearModel:
        given = [ar, ma, seasonal_ar, seasonal_ma, variance]
        dtype = working_dtype(*given)
        left = _product(
            -_vector("ar", ar, dtype), -_vector("seasonal_ar", seasonal_ar, dtype), step
        )
        right = _product(_vector("ma", ma, dtype), _vector("seasonal_ma", seasonal_ma, dtype), step)
        size = past + max(len(left) - 1, len(right))
        H = np.concatenate([-differences[1:], np.eye(1, size - past)[0]])[None].astype(dtype)
        shifts = np.eye(size, k=1, dtype=dtype)
        shifts[:past] = np.concatenate([H, np.eye(size, dtype=dtype)])[:past]
        phi, G = (
            numpy_for(x).pad(x, (past, size - past - len(x)))[:, None] for x in (-left[1:], right)
        )
        F = _with_column(shifts, past, phi) if len(left) > 1 else shifts
        prior = stationary_prior(F, variance, G, diffuse=range(past))
        return states({name: (size,)}, given, F=F, H=H, Q=variance, G=G, prior=prior)

    def spread(y: Any) -> Positive:
        rows = (x * y[past - j : len(y) - j] for j, x in enumerate(differences.tolist()) if x)
        return Positive(variance_of(sum(rows))[0])

    def zeros(kind: type, given: Any) -> tuple[Any, Guess]:
        return given, lambda _: kind([0.0] * _order(given))

    return component(
        name,
        build,
        ar=zeros(Stationary, ar),
        ma=zeros(Invertible, ma),
        seasonal_ar=zeros(Stationary, seasonal_ar),
        seasonal_ma=zeros(Invertible, seasonal_ma),
        variance=(variance, spread),
    )


def var(coefficients: Any = None, cov: Any = None, *, order: int = 1, name: str = "var") -> Any:
    """A stationary vector autoregression of all m readings:  y[k] = Σ A[j] y[k−1−j] + e[k].

    Args:
        coefficients: A, of shape (order, m, m), or (m, m).
        cov: Of e, shape (m, m).
        order: How many lags to fit, if there are no coefficients.
        name: Of its states, which have the shape (order, m), with the latest first.

    Example:
        >>> kf.series.var([[0.5, 0], [0.1, 0.5]], jnp.eye(2)).H.shape
        (2, 2)
    """

    def build(coefficients: Any, cov: Any) -> LinearModel:
        return _autoregression(name, coefficients, cov, None)

    def guess(y: Any) -> Stable:
        return Stable(np.zeros((checked_count("order", order), y.shape[1], y.shape[1]), y.dtype))

    return component(
        name,
        build,
        coefficients=(coefficients, guess),
        cov=(cov, lambda y: Covariance(numpy_for(y).diag(variance_of(y)))),
    )


def factors(
    loadings: Any = None,
    coefficients: Any = None,
    *,
    count: int = 1,
    order: int = 1,
    name: str = "factors",
) -> Any:
    """A few hidden series behind many readings. Add `noise` for what is each reading's own.

        y[k] = loadings · f[k],    f[k] = Σ A[j] f[k−1−j] + e[k],    e ~ N(0, I)

    The data fix the factors only up to their signs, and several only up to a rotation. A fit says
    so, and its forecasts do not depend on it.

    Args:
        loadings: Shape (m, count). If they are fitted, they start at the principal components.
        coefficients: A, of shape (order, count, count), or (count, count).
        count: How many factors to fit.
        order: How many lags to fit.
        name: Of its states, which have the shape (order, count), with the latest first.

    Example:
        >>> kf.series.factors([[1], [2], [3]], [[0.9]]).H.tolist()
        [[1.0], [2.0], [3.0]]
    """
    count, order = checked_count("count", count), checked_count("order", order)

    def build(loadings: Any, coefficients: Any) -> LinearModel:
        return _autoregression(name, coefficients, None, loadings)

    def principal(y: Any) -> Any:
        xp, scale = numpy_for(y), variance_of(y) ** 0.5
        standard = xp.nan_to_num((y - mean_of(y)[None]) / scale[None])
        _, sizes, axes = xp.linalg.svd(standard / len(y) ** 0.5, full_matrices=False)
        columns = axes[:count].T * sizes[None, :count]
        return 0.7 * scale[:, None] * columns * xp.where(columns[:1] < 0, -1, 1).astype(y.dtype)

    def guess(y: Any) -> Stable:
        return Stable((0.5 * np.eye(order)[0][:, None, None] * np.eye(count)[None]).astype(y.dtype))

    return component(
        name, build, loadings=(loadings, principal), coefficients=(coefficients, guess)
    )


def _autoregression(name: str, coefficients: Any, cov: Any, loadings: Any) -> LinearModel:
    given = [coefficients, cov, loadings]
    dtype = working_dtype(*given)
    lags = cast(as_floats("coefficients", coefficients, dtype), dtype)
    if lags.ndim not in (2, 3) or lags.shape[-1] != lags.shape[-2]:
        raise ValueError(f"coefficients must have shape (order, n, n), but has {lags.shape}.")
    lags = lags.reshape(-1, *lags.shape[-2:])
    order, size, _ = lags.shape
    F, G = companion(lags), np.eye(order * size, size, dtype=dtype)
    Q, H = G[:size] if cov is None else cov, G.T
    if loadings is not None:
        H = as_floats("loadings", loadings, dtype)
        if H.shape[1:] != (size,):
            raise ValueError(f"loadings must have shape (m, {size}), but has {H.shape}.")
        H = numpy_for(H).pad(H, [(0, 0), (0, (order - 1) * size)])
    return states({name: (order, size)}, given, F=F, H=H, Q=Q, G=G, prior=stationary_prior(F, Q, G))


def _order(coefficients: Any) -> int:
    coefficients = getattr(coefficients, "value", coefficients)
    return len(coefficients) if isinstance(coefficients, (list, tuple)) else np.size(coefficients)


def _vector(name: str, value: Any, dtype: Any) -> Any:
    array = cast(as_floats(name, value, dtype), dtype)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a list of coefficients, but has shape {array.shape}.")
    return array.reshape(-1)


def _product(plain: Any, seasonal: Any, period: int) -> Any:
    """The coefficients of  (1 + Σ plain Lʲ)(1 + Σ seasonal Lˢʲ),  from L⁰ on."""
    xp, size = numpy_for((plain, seasonal)), len(seasonal) * period
    first = xp.pad(plain, (1, 0), constant_values=1)
    shifted = [xp.pad(first, (j, size - j)) for j in range(0, size + 1, period)]
    return shifted[0] + sum(x * row for x, row in zip(seasonal, shifted[1:], strict=True))


def _with_column(matrix: np.ndarray, index: int, column: Any) -> Any:
    is_there = (np.arange(len(matrix)) == index)[None, :]
    return matrix + numpy_for(column).where(is_there, column, 0)
