"""Leaves of `params` whose value differs from record to record."""

from typing import Any

import jax
import numpy as np

from jaxkf.backend import assign, cast, evolve, is_concrete, pytree
from jaxkf.base._inputs import as_floats
from jaxkf.base._types import Numbers
from jaxkf.fitting.params._constraints import Free, Positive


@pytree
class PerRecord(Free):
    """A value that is free in each of the `Sequences`, such as a sensor's bias on each run.

    It has no coordinate in the search. Each record's likelihood is maximised over its own.

    Args:
        start: One record's starting value, plain or in any constraint. All start there.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(p["bias"], 0))
        >>> start = {"bias": kf.PerRecord(0.0), "r": kf.Positive(1.0)}
        >>> fit = kf.fit(build, start, kf.Sequences([[1, 3], [6, 8, 7]]))
        >>> fit.records["bias"].round(3).tolist()
        [2.0, 7.0]
    """

    constraint: Any = None

    def __init__(self, start: Numbers | Free) -> None:
        assign(self, value=start)

    def _checked(self, name: str, dtype: np.dtype) -> Any:
        constraint = _constraint_in(self, name, dtype)
        return evolve(self, value=constraint.value, constraint=constraint)

    def _size(self) -> int:
        return 0

    def _indices(self) -> list[tuple[int, ...]]:
        return []

    def _entries(self, value: jax.Array) -> Any:
        return np.zeros(0, self.value.dtype)

    def _arrange(self, entries: jax.Array) -> jax.Array:
        return self.value

    def _nested(self, z: jax.Array) -> jax.Array:
        return z

    def _interval(self, value: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(self.constraint._interval)(value, margin)


@pytree
class Pooled(Free):
    """A random effect: a value that varies among the `Sequences` around a typical one.

        z[i] ~ N(z_typical, spread²),  independently for each record i and each coordinate

    z is the coordinate in which the value is fitted: the value itself, or its logarithm if it is
    `Positive`. The fit learns the typical value and the spread, with the z[i] integrated out by
    Laplace's approximation.

    Args:
        typical: The starting value, plain or in any constraint.
        spread: The starting standard deviation of z: a number, or one for each coordinate.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=2, prior=kf.Gaussian(p["level"], 0))
        >>> fit = kf.fit(build, {"level": kf.Pooled(0.0)}, kf.Sequences([[1, 3], [7, 9]]))
        >>> print(f"{fit.params['level']:.3f}, {fit.spread['level'] ** 2:.3f}")
        5.000, 8.000
    """

    spread: Any

    def __init__(self, typical: Numbers | Free, spread: Numbers = 0.3) -> None:
        assign(self, value=typical, spread=spread)

    def _parts(self, name: str, dtype: np.dtype) -> tuple[Free, Positive]:
        """Return the two leaves that the search moves: the typical value, and the spread."""
        typical = _constraint_in(self, name, dtype)
        shape = typical._nested(np.zeros(typical._size())).shape  # type: ignore[arg-type]
        spread = cast(as_floats(f"the spread of {name}", self.spread, dtype), dtype)
        if spread.shape not in ((), shape):
            raise ValueError(
                f"the spread of {name} has shape {spread.shape}. Give one number, or one for each "
                f"coordinate, in the shape {shape}."
            )
        if is_concrete(spread) and not np.all((spread > 0) & (spread < np.inf)):
            raise ValueError(
                f"the spread of {name} starts at {spread}. Start above 0: the fit can still end at "
                "0. For a value that all records share, leave Pooled out."
            )
        return typical, Positive(spread + np.zeros(shape, dtype))


def _constraint_in(leaf: Free, name: str, dtype: np.dtype) -> Free:
    is_wrapped = isinstance(leaf.value, Free) and not isinstance(leaf.value, (PerRecord, Pooled))
    return (leaf.value if is_wrapped else Free(leaf.value))._checked(name, dtype)
