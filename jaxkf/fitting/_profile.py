"""The profile likelihood of one parameter."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, pytree
from jaxkf.base._inputs import as_floats, normal_margin
from jaxkf.base._status import Cause, Status, warn_if_failed
from jaxkf.base._types import Inputs, Numbers, PyTree, Readings, Times
from jaxkf.fitting._fit import fit
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._kinds import AnyModel
from jaxkf.sweeping._sweep import sweep


@pytree
class Profile:
    """What `profile` returns, with one row for each of the N values.

    Attributes:
        values: (N,), in rising order.
        log_likelihood: (N,), maximised over the other parameters.
        params: The parameters that reach it, each with that axis in front.
        status: A `Status` of each fit. A flat direction among the others is no failure here.
    """

    values: Annotated[jax.Array, "N"]
    log_likelihood: Annotated[jax.Array, "N"]
    params: Annotated[PyTree, "N ..."]
    status: Status

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the span of values within χ²₁(level) / 2 of the best one.

        An end that lies beyond the values tried is NaN. This runs outside a trace only.
        """
        values, scores = np.asarray(self.values), np.asarray(self.log_likelihood)
        # The root of the drop is nearly linear in the value, so it interpolates well.
        distance = np.sqrt(2 * (scores.max() - scores))
        limit = normal_margin(level)
        within = np.flatnonzero(distance <= limit)

        def crossing(inner: int, outer: int) -> float:
            if not 0 <= outer < len(values):
                return np.nan
            return float(np.interp(limit, distance[[inner, outer]], values[[inner, outer]]))

        return crossing(within[0], within[0] - 1), crossing(within[-1], within[-1] + 1)


def profile(
    build: Callable[..., AnyModel],
    params: PyTree,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    name: str,
    values: Annotated[Numbers, "N"],
    times: Times | None = None,
    **options: Annotated[Any, "as for fit"],
) -> Profile:
    """Hold one parameter at each of `values`, and fit the others, all as one sweep.

        log L(θ) = max over φ of log L(θ, φ)

    Its interval follows the likelihood's true shape, where a standard error assumes a parabola.

    Args:
        build: As for `fit`, like `params`, `y`, `u` and `times`.
        name: One of `Fit.names`, such as "q" or "gains[1]". It must be shared by all records.
        values: Shape (N,), in natural units.
        **options: Passed to `fit`.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(p["level"], 0))
        >>> start = {"level": 0.0, "r": kf.Positive(1.0)}
        >>> found = kf.profile(build, start, [1, 3, 1, 3], name="level", values=[2.0, 3.0])
        >>> found.params["r"].round(3).tolist()
        [1.0, 2.0]
    """
    space = ParameterSpace.of(params, y, u)
    if name not in space.names:
        raise ValueError(f"name must be one of {list(space.names)!r:.300}, but is {name!r}.")
    values = cast(as_floats("values", values), space.dtype)
    if values.ndim != 1:
        raise ValueError(f"values must be a vector, but has shape {values.shape}.")
    position = space.names.index(name)
    if np.repeat(range(len(space.sizes)), space.sizes)[position] in (*space.pooled, *space.spreads):
        raise ValueError(
            f"{name} belongs to a Pooled parameter, and profile holds only a shared one. Use "
            "fit.interval() and fit.spread_interval()."
        )

    def fit_at(value: jax.Array) -> Profile:
        def held(params: PyTree) -> PyTree:
            return space.rebuild(space.with_entry(space.values_of(params), position, value))

        def on_held(function: Any) -> Any:
            return (lambda p, *rest: function(held(p), *rest)) if callable(function) else function

        tuned = {key: on_held(options[key]) for key in ("method", "log_prior") if key in options}
        found = fit(on_held(build), params, y, u, times=times, **options | tuned)
        failed = found.status.code != Cause.UNIDENTIFIED.value
        code = jnp.where(failed, found.status.code, 0)
        status = Status(code, jnp.where(failed, found.status.step, -1))
        return Profile(value, found.log_likelihood, held(found.params), status)

    result = sweep(fit_at, jnp.sort(values))
    warn_if_failed(result.status)
    return result
