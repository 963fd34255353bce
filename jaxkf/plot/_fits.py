"""Figures of learned parameters: a fit's history, its records, and a posterior."""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import numpy as np

from jaxkf.base._inputs import normal_margin
from jaxkf.base._types import Numbers
from jaxkf.fitting._result import Fit
from jaxkf.fitting.posterior._result import Posterior
from jaxkf.models._geometry import keys_of
from jaxkf.plot._canvas import Axes, Panels, Style, axis_or_new, line_style, plt

_MOST_ROWS = 8  # Of a figure that has one for each parameter.


def fit_history(fit: Fit, *, ax: Axes | None = None, **style: Style) -> Axes:
    """Draw how far each iterate's loss lies above the best, on a log scale above 1e-6.

    Example:
        >>> fit = kf.fit(lambda p: kf.systems.random_walk(0, p), kf.Positive(1e3), [1, 3, 1, 3])
        >>> ax = kf.plot.fit_history(fit)
    """
    ax = axis_or_new(ax)
    ax.plot(np.asarray(fit.history.loss) - float(fit.loss), **line_style(style, marker="."))
    ax.set_yscale("symlog", linthresh=1e-6)
    ax.set(xlabel="iteration", ylabel="loss above the best")
    ax.locator_params("x", integer=True)
    if "label" in style:
        ax.legend()
    return ax


def records(
    fit: Fit,
    name: str | None = None,
    *,
    against: Annotated[Numbers, "N"] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw each record's estimate of a `Pooled` or `PerRecord` value, in its interval.

    A pooled one also gets its typical value, in the band that holds `level` of the population.

    Args:
        fit: A fit of `Sequences`.
        name: Which value, such as "q" or "gains[1]". By default it is the first that varies.
        against: (N,), a covariate for the horizontal axis. By default the records go by rank.
        level: Of the intervals and the band.
        ax: Where to draw.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=2, prior=kf.Gaussian(p["level"], 0))
        >>> fit = kf.fit(build, {"level": kf.Pooled(0.0)}, kf.Sequences([[1, 3], [7, 9]]))
        >>> ax = kf.plot.records(fit)
    """
    if fit._population is None or fit.loss.ndim:
        raise ValueError("fit must be one fit, with a parameter that is Pooled or PerRecord.")
    name, (values, low, high), band = _entry_by_record(fit, name, normal_margin(level))
    if against is not None and np.shape(against) != values.shape:
        raise ValueError(
            f"against must have one number for each of the {len(values)} records, but has shape "
            f"{np.shape(against)}."
        )
    x = np.argsort(np.argsort(values)) if against is None else np.asarray(against)
    ax, label = axis_or_new(ax), f"record, {100 * level:g}% interval"
    (line,) = ax.plot(x, values, **line_style(style, marker=".", linestyle="", label=label))
    ax.vlines(x, low, high, color=line.get_color(), alpha=0.4, linewidth=1)
    if band is not None:
        ax.axhline(band[0], color="k", linewidth=1, label="typical")
        ax.axhspan(*band[1:], color="0.9", zorder=0, label=f"{100 * level:g}% of the population")
    ax.set(xlabel="rank of the record" if against is None else "", ylabel=name)
    ax.legend()
    return ax


def posterior(
    result: Posterior,
    names: Sequence[str] | str | None = None,
    *,
    axes: Panels | None = None,
    **style: Style,
) -> np.ndarray:
    """Draw each entry's histogram and its chains, on a row of two `axes`, which it returns.

    `names` picks among `result.names`, and is by default the first eight. Crosses mark the draws
    that diverged.

    Example:
        >>> def build(level):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=1, prior=kf.Gaussian(level, 0))
        >>> found = kf.posterior(jax.random.key(0), build, 0.0, [1, 3, 1, 3], chains=2)
        >>> kf.plot.posterior(found).shape
        (1, 2)
    """
    names = result.names[:_MOST_ROWS] if names is None else keys_of(names)
    if unknown := [name for name in names if name not in result.names]:
        raise ValueError(
            f"names must be among {list(result.names)!r:.300}, but has {unknown[0]!r}."
        )
    if np.isnan(entries := np.asarray(result._entries)).all():
        raise ValueError(f"the posterior has no draws: {result.status.message}")
    if axes is None:
        size = 9, 0.5 + 1.8 * len(names)
        axes = plt.subplots(len(names), 2, figsize=size, layout="constrained")[1]
    axes, diverged = np.reshape(axes, (-1, 2)), np.nonzero(np.asarray(result.diverged))
    for (density, chains), name in zip(axes, names, strict=True):
        draws = entries[..., result.names.index(name)]
        density.hist(draws.ravel(), bins=50, density=True)
        density.set(xlabel=name, ylabel="density")
        chains.plot(draws.T, **line_style(style, linewidth=0.4, alpha=0.7))
        chains.plot(diverged[1], draws[diverged], "kx")
        chains.set(xlabel="draw", ylabel=name)
    return axes


def _entry_by_record(fit: Fit, name: str | None, sigmas: float) -> tuple[str, np.ndarray, Any]:
    """Return its name, and (value, low, high) of each record and, if it is pooled, of them all."""
    space, population = fit._space, fit._varied()
    places = {
        f"{space.labels[i]}{list(index) or ''}": (i, k)
        for i, leaf in space.varying.items()
        for k, index in enumerate(leaf._indices())
    }
    name = next(iter(places)) if name is None else name
    if name not in places:
        raise ValueError(f"name must be one of {list(places)!r:.300}, but is {name!r}.")
    i, k = places[name]
    leaf = space.varying[i]

    def bar(value: jax.Array, error: jax.Array) -> list[jax.Array]:
        return [leaf._entries(x)[k] for x in (value, *leaf._interval(value, sigmas * error))]

    bars = np.array(jax.vmap(bar)(population.values[i], population.errors[i]))
    if i not in space.pooled:
        return name, bars, None
    z: Any = np.asarray(leaf._encode(space.values_of(fit.params)[i]))
    shift = sigmas * np.ravel(population.spreads[i]) * (np.arange(len(z)) == k)
    return name, bars, [float(leaf._entries(leaf._decode(x))[k]) for x in (z, z - shift, z + shift)]
