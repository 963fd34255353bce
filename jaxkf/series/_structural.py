"""Levels, trends, seasons, cycles and drifting coefficients."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxkf._inputs import as_floats, checked_count, common_dtype, working_dtype
from jaxkf.backend import assign, cast, is_concrete, numpy_for, to_jax
from jaxkf.data._record import as_rows
from jaxkf.models._checks import size_of
from jaxkf.models._linear import LinearModel
from jaxkf.models._sums import named
from jaxkf.models._values import Diagonal, Diffuse, Gaussian, PerStep
from jaxkf.series._template import Guess, change_variance, component, mean_of, variance_of
from jaxkf.tuning._constraints import Bounded, Positive


def level(variance: Any = None, *, name: str = "level") -> Any:
    """A level that wanders:  level ← level + w,  with that variance, from a diffuse prior.

    Example:
        >>> model = kf.series.level(1) + kf.series.noise(2)
        >>> kf.filter(model, [5]).mean["level"].round(6).tolist()
        [5.0]
    """

    def build(variance: Any) -> LinearModel:
        return states({name: ()}, [variance], F=1, H=1, Q=Diagonal([variance]), prior=Diffuse(1))

    return component(name, build, variance=(variance, _share(0.25)))


def trend(level_variance: Any = None, slope_variance: Any = None) -> Any:
    """The local linear trend, with the states "level" and "slope", from a diffuse prior.

        level ← level + slope + w₁,    slope ← slope + w₂

    A `level_variance` of 0 gives a smooth trend, and a `slope_variance` of 0 a constant drift.

    Example:
        >>> line = kf.series.trend(0, 0) + kf.series.noise(1)
        >>> round(kf.filter(line, [1, 3]).mean["slope"][-1].item(), 6)
        2.0
    """

    def build(level_variance: Any, slope_variance: Any) -> LinearModel:
        Q, parts = Diagonal([level_variance, slope_variance]), {"level": (), "slope": ()}
        return states(
            parts,
            [level_variance, slope_variance],
            F=[[1, 1], [0, 1]],
            H=[[1, 0]],
            Q=Q,
            prior=Diffuse(2),
        )

    return component(
        "trend",
        build,
        level_variance=(level_variance, _share(0.25)),
        slope_variance=(slope_variance, _share(1e-3)),
    )


def seasonal(
    period: float, variance: Any = None, *, harmonics: int | None = None, name: str = "seasonal"
) -> Any:
    """A pattern that repeats and slowly changes, from a diffuse prior.

    Args:
        period: In steps. With `harmonics`, it need not be whole.
        variance: Of the sum of any `period` successive effects, or with `harmonics` of the change
            in each of their states. 0 fixes the pattern.
        harmonics: How many sine waves make the pattern, at most period / 2. By default each step of
            the period has an effect of its own, in period − 1 states.
        name: Of its states.

    Example:
        >>> kf.series.seasonal(365.25, 1e-4, harmonics=3).F.shape
        (6, 6)
    """
    if harmonics is None:
        if period != int(period) or period < 2:
            raise ValueError(
                f"period must be a whole 2 or more, but is {period}. Or give harmonics."
            )
        F, H = np.eye(int(period) - 1, k=-1), np.eye(1, int(period) - 1)
        F[0] = -1
    else:
        if 2 * checked_count("harmonics", harmonics) > period:
            raise ValueError(
                f"harmonics must be at most half the period {period}, but is {harmonics}."
            )
        turns = [_rotation(2 * math.pi * j / period) for j in range(1, harmonics + 1)]
        size = 2 * harmonics - (2 * harmonics == period)  # The fastest wave has no sine.
        F, H = scipy.linalg.block_diag(*turns)[:size, :size], np.tile([[1, 0]], harmonics)[:, :size]

    def build(variance: Any) -> LinearModel:
        Q = Diagonal([variance] + [0 if harmonics is None else variance] * (len(F) - 1))
        return states(
            {name: (len(F),)}, [variance], F=F.tolist(), H=H.tolist(), Q=Q, prior=Diffuse(len(F))
        )

    return component(name, build, variance=(variance, _share(0.01)))


def cycle(
    period: Any = None, damping: Any = None, variance: Any = None, *, name: str = "cycle"
) -> Any:
    """A stationary oscillation: two states that turn by 2π / period, and shrink, at each step.

    Args:
        period: In steps, above 2. If it is fitted, it starts at the strongest one in the data.
        damping: The share that each step keeps, from 0 to below 1.
        variance: Of the noise in each of the two states.
        name: Of its states.

    Example:
        >>> kf.series.cycle(8, 0.5, 3).prior.cov.variances.tolist()
        [4.0, 4.0]
    """

    def build(period: Any, damping: Any, variance: Any) -> LinearModel:
        if is_concrete(damping) and not 0 <= damping < 1:
            raise ValueError(f"damping must be from 0 to below 1, but is {damping}. See seasonal.")
        prior = Gaussian([0, 0], Diagonal([variance / (1 - damping**2)] * 2))
        F, Q = damping * _rotation(2 * math.pi / period), Diagonal([variance] * 2)
        return states({name: (2,)}, [period, damping, variance], F=F, H=[[1, 0]], Q=Q, prior=prior)

    return component(
        name,
        build,
        period=(period, lambda y: Bounded(_strongest_period(y), 2, np.inf)),
        damping=(damping, lambda _: Bounded(0.8, 0, 1)),
        variance=(variance, _share(0.25)),
    )


def drifting_regression(X: Any, variance: Any = None, *, name: str = "coefficients") -> Any:
    """X[k]·β[k], where the coefficients are states that wander, from a diffuse prior.

    Args:
        X: Shape (T, k), or (T,) for one regressor.
        variance: Of each coefficient's step: a number, or shape (k,). With 0 they are constant, and
            a forecast then allows for their error.
        name: Of its states.

    Example:
        >>> model = kf.series.drifting_regression([1, 2], 0) + kf.series.noise(1)
        >>> kf.filter(model, [3, 6]).mean["coefficients"][-1].round(6).tolist()
        [3.0]
    """
    rows = as_rows("X", X, working_dtype(X))
    count = rows.shape[1]

    def build(variance: Any) -> LinearModel:
        variances = as_floats("variance", variance, rows.dtype).reshape(-1)
        Q = Diagonal(variances.repeat(count) if len(variances) == 1 else variances)
        F, H = np.eye(count).tolist(), PerStep(rows[:, None])
        return states({name: (count,)}, [X, variance], F=F, H=H, Q=Q, prior=Diffuse(count))

    def guess(y: Any) -> Positive:
        return Positive(1e-2 * change_variance(y)[0] / (variance_of(rows) + mean_of(rows) ** 2))

    return component(name, build, variance=(variance, guess))


def states(parts: dict[str, Any], given: list[Any], *, prior: Any, **entries: Any) -> LinearModel:
    """A component's model. Only the numbers that were `given` have a say in its dtype."""
    outputs = size_of(entries["H"], 0) if hasattr(entries["H"], "shape") else 1
    model = LinearModel(R=Diagonal([0] * outputs), prior=named(prior, parts), **entries)
    own = common_dtype(given)
    model = model if own is None else jax.tree.map(lambda x: to_jax(cast(x, own)), model)
    assign(model, _own_dtype=own)
    return model


def _share(share: float) -> Guess:
    return lambda y: Positive(share * change_variance(y)[0])


def _rotation(angle: Any) -> Any:
    xp = numpy_for(angle)
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


def _strongest_period(y: Any) -> jax.Array:
    """By the periodogram of the changes, in which a trend does not drown it."""
    changes = jnp.diff(y[:, 0])
    power = abs(jnp.fft.rfft(jnp.nan_to_num(changes - jnp.nanmean(changes))))
    periods = len(changes) / jnp.arange(len(power), dtype=y.dtype)
    # Between the weight that a trend would need, and the one that white noise would.
    weighted = jnp.where((periods > 2) & (periods < len(y) / 2), power * jnp.sqrt(periods), 0)
    return jnp.where(weighted.any(), periods[jnp.argmax(weighted)], 4)
