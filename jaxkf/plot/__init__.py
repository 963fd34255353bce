"""Figures, by matplotlib. Each function draws on `ax`, or on a new axis, and returns it.

Further keyword arguments go to matplotlib. Labels with units are the caller's to set.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from jaxkf.base._inputs import normal_margin
from jaxkf.base._tables import index_of
from jaxkf.base._types import Named, Numbers, Times
from jaxkf.data._empty_rows import rows_of_run
from jaxkf.data._labels import check_indexes
from jaxkf.diagnostics._consistency import Consistency, nees, nis, single, whiteness
from jaxkf.fitting._result import Fit
from jaxkf.fitting.posterior._result import Posterior
from jaxkf.inference._estimates import Estimates
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._forecast import Forecast
from jaxkf.inference._kalman_bucy import KalmanBucyResult
from jaxkf.inference._steady_state import SteadyStateResult
from jaxkf.models._geometry import keys_of
from jaxkf.models._trees import is_named_record
from jaxkf.plot._axes import edges, in_order, scale_of
from jaxkf.plot._records import entry_by_record
from jaxkf.series._decomposition import Decomposition
from jaxkf.sweeping._grid import Grid

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        'jaxkf.plot needs matplotlib. Install the "plot" extra: pip install ".[plot]" in a clone.'
    ) from error

__all__ = [
    "components",
    "consistency",
    "diagnostics",
    "ellipses",
    "estimate",
    "fit_history",
    "gains",
    "heat_map",
    "posterior",
    "records",
    "sweep_curve",
]

_Style = Annotated[Any, "a keyword argument of matplotlib's"]
_Panels = Annotated[Sequence[Any] | np.ndarray, "of Axes"]
_MOST_ROWS = 8  # Of a figure that has one for each parameter.


def _axis(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def _line(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Put the caller's style over ours, under either of matplotlib's names, as ls or linestyle."""
    return defaults | normalize_kwargs(style, Line2D)


def _times(ax: Axes, t: Times | None, steps: int, result: Any) -> np.ndarray:
    if t is not None:
        return np.asarray(rows_of_run(t, steps, getattr(result, "_dropped", 0)))
    ax.set_xlabel("step")
    return np.arange(steps)


def _coordinates(run: Any, argument: str, keys: Any, count: int = 1) -> tuple[Any, list[int]]:
    """Return the means as one array, and the columns that `keys` pick."""
    needed = None if getattr(run, "variance", None) is None else "variance"
    states = getattr(single(run, needed), "_states", None)
    if states is None:
        return np.asarray(run.mean), list(keys)
    picked = [i for key in keys_of(keys) for i in states.indices(argument, key)]
    if len(picked) != count:
        labels = [states.labels[i] for i in picked]
        raise ValueError(f"{argument} must pick {count} of the coordinates, but picks {labels}.")
    return states.pack("mean", run.mean, run._variances.dtype, run._lead).values, picked


def estimate(
    run: Estimates,
    state: int | str = 0,
    *,
    t: Times | None = None,
    truth: Numbers | Named | None = None,
    sigmas: float = 2,
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw one state's mean, in a band of ± `sigmas` standard deviations.

    For the forecast of a `SwitchingModel`, the band is the interval of its mixture that holds as
    much as such a band does of a Gaussian.

    Args:
        run: Any result with `mean` (T, n) and `cov` (T, n, n).
        state: Which state: an index, or a name such as "bias[0]". A rotation has no axis to lie
            on, so its estimate is drawn at 0, and the truth at its error.
        t: (T,), for the horizontal axis.
        truth: (T,), or all the true states, (T, n) or by name.
        sigmas: The band's half width.
        ax: Where to draw.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 1), [1, 2, 3])
        >>> ax = kf.plot.estimate(run, truth=[1, 2, 2])
    """
    if np.ndim(state):
        raise ValueError("state must be one index. Pass times as t=, and true states as truth=.")
    ax, (means, (state,)) = _axis(ax), _coordinates(run, "state", [state])
    mean = means[:, state]
    if states := getattr(run, "_states", None):
        ax.set_ylabel(states.labels[state])
        truth = means + run._errors(truth) if is_named_record(truth) else truth
    t = _times(ax, t, len(mean), run)
    margin = sigmas * np.sqrt(np.asarray(run._variances)[:, state])
    if truth is not None:
        truth = rows_of_run(truth, len(mean), getattr(run, "_dropped", 0))
        check_indexes({"y": getattr(run, "_index", None), "truth": index_of(truth)})
        truth = np.asarray(truth)
        column = truth if truth.ndim == 1 else truth[:, state]
        ax.plot(t, column, "k--", linewidth=1, label="truth", zorder=3)
    band, label = [mean - margin, mean + margin], f"estimate ± {sigmas:g}σ"
    if isinstance(run, Forecast) and run._state_modes is not None:
        tail = math.erfc(sigmas / math.sqrt(2)) / 2
        band = [np.asarray(x)[:, state] for x in run._state_ends(tail)]
        label = f"estimate, {100 * (1 - 2 * tail):.3g}% interval"
    (line,) = ax.plot(t, mean, **_line(style, label=label))
    ax.fill_between(t, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.legend()
    return ax


def components(
    parts: Decomposition,
    *,
    t: Times | None = None,
    sigmas: float = 2,
    axes: _Panels | None = None,
    **style: _Style,
) -> np.ndarray:
    """Draw each part of a `series.decompose`, in a band, on one of `axes`, which it returns.

    Example:
        >>> model = kf.series.trend(1, 0.1) + kf.series.noise(1)
        >>> len(kf.plot.components(kf.series.decompose(model, kf.smooth(model, [1, 2, 4]))))
        2
    """
    if axes is None:
        size = 8, 0.5 + 1.8 * len(parts.names)
        axes = plt.subplots(len(parts.names), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    times = _times(axes[-1], t, len(parts.mean[parts.names[0]]), parts._run)
    for ax, name in zip(axes, parts.names, strict=True):
        columns = (np.reshape(x[name], (len(times), -1)).T for x in (parts.mean, parts.std))
        for mean, std in zip(*columns, strict=True):
            (line,) = ax.plot(times, mean, **style)
            band = mean - sigmas * std, mean + sigmas * std
            ax.fill_between(times, *band, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.set_ylabel(name)
    return axes


def ellipses(
    run: Estimates,
    states: Sequence[int | str] | str = (0, 1),
    *,
    every: int = 1,
    sigmas: float = 2,
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw the path of two states, with a covariance ellipse at every `every`-th step.

    Example:
        >>> run = kf.filter(kf.systems.rotation(0.5, 0, 1), [[1, 0], [1, 1]])
        >>> ax = kf.plot.ellipses(run)
    """
    ax, (means, pair) = _axis(ax), _coordinates(run, "states", states, 2)
    means, covs = means[:, pair], np.asarray(run.cov_of(pair))
    (line,) = ax.plot(*means.T, **_line(style, label=f"estimate, {sigmas:g}σ ellipses"))
    turn = np.linspace(0, 2 * np.pi, 65)
    for mean, cov in zip(means[::every], covs[::every], strict=True):
        if np.isfinite(cov).all():
            variances, axes = np.linalg.eigh(cov)
            outline = (axes * np.sqrt(variances.clip(0))) @ [np.cos(turn), np.sin(turn)]
            ax.fill(*(mean[:, None] + sigmas * outline), color=line.get_color(), alpha=0.2)
    ax.legend()
    return ax


def _label(run: Any, field: str, index: int) -> Any:
    names = getattr(run, field, None)
    return index if names is None else names.labels[index]


def gains(
    run: FilterResult | KalmanBucyResult,
    *,
    t: Times | None = None,
    steady: SteadyStateResult | None = None,
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw every entry of the gain over time, with those of the result `steady` as dashed lines.

    Example:
        >>> model = kf.systems.random_walk(1, 1)
        >>> ax = kf.plot.gains(kf.filter(model, [1, 2, 3]), steady=kf.steady_state(model))
    """
    if hasattr(run, "anomalies") or getattr(run, "mode_probabilities", None) is not None:
        raise ValueError("an ensemble or a switching model has no one gain. Use kf.plot.estimate.")
    ax, gain = _axis(ax), np.asarray(single(run, "gain").gain)
    t = _times(ax, t, len(gain), run)
    for i, j in np.ndindex(gain.shape[1:]):
        label = f"K[{_label(run, '_states', i)}, {_label(run, '_readings', j)}]"
        (line,) = ax.plot(t, gain[:, i, j], **_line(style, label=label))
        if steady is not None:
            ax.axhline(float(steady.gain[i, j]), color=line.get_color(), ls="--", linewidth=1)
    if steady is not None:
        ax.plot([], [], "k--", linewidth=1, label="steady gain")
    ax.set_ylabel("gain")
    ax.legend()
    return ax


def sweep_curve(
    grid: Grid,
    values: Numbers,
    *,
    best: Sequence[Any] | None = None,
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw the `values` (N,) of a sweep over a one-axis `grid`. `best` marks a fit's point (x, y).

    Example:
        >>> settings = kf.grid(q=[0.1, 1, 10])
        >>> kf.plot.sweep_curve(settings, kf.sweep(lambda p: p["q"] ** 2, settings)).get_xscale()
        'log'
    """
    [(name, x)], shown = in_order(grid, values, 1)
    ax = _axis(ax)
    line = ax.plot(x, shown, **style)[0]
    if best is not None:
        label = f"fit: {name} = {float(best[0]):.4g}"
        ax.plot(*best, "*", color=line.get_color(), markersize=14, markeredgecolor="k", label=label)
    ax.set(xlabel=name, xscale=scale_of(x))
    if best is not None or "label" in style:
        ax.legend()
    return ax


def heat_map(
    grid: Grid,
    values: Numbers,
    *,
    label: str = "",
    log: bool = False,
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw the `values` (N, M) of a sweep over a two-axis `grid`, whose first axis is horizontal.

    `label` names the colour bar, and `log` makes its scale logarithmic. Failed members are blank.

    Example:
        >>> settings = kf.grid(q=[0.1, 1, 10], r=[1, 2, 3])
        >>> ax = kf.plot.heat_map(settings, settings["q"] * settings["r"], label="q r")
    """
    [(across, x), (up, y)], shown = in_order(grid, values, 2)
    low, high = style.pop("vmin", None), style.pop("vmax", None)
    if log and not (shown > 0).any():
        raise ValueError("log=True needs positive values. A log-likelihood is logarithmic already.")
    if log and style.get("norm") is None:
        if any(limit is not None and limit <= 0 for limit in (low, high)):
            raise ValueError(f"log=True needs positive limits, but vmin={low} and vmax={high}.")
        style["norm"] = "log"
    ax, at_centres = _axis(ax), style.get("shading") in ("nearest", "gouraud")
    mesh = ax.pcolormesh(*((x, y) if at_centres else (edges(x), edges(y))), shown.T, **style)
    mesh.set_clim(low, high)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=across, ylabel=up, xscale=scale_of(x), yscale=scale_of(y))
    return ax


def fit_history(fit: Fit, *, ax: Axes | None = None, **style: _Style) -> Axes:
    """Draw how far each iterate's loss lies above the best, on a log scale above 1e-6.

    Example:
        >>> fit = kf.fit(lambda p: kf.systems.random_walk(0, p), kf.Positive(1e3), [1, 3, 1, 3])
        >>> ax = kf.plot.fit_history(fit)
    """
    ax = _axis(ax)
    ax.plot(np.asarray(fit.history.loss) - float(fit.loss), **_line(style, marker="."))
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
    **style: _Style,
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
    name, (values, low, high), band = entry_by_record(fit, name, normal_margin(level))
    if against is not None and np.shape(against) != values.shape:
        raise ValueError(
            f"against must have one number for each of the {len(values)} records, but has shape "
            f"{np.shape(against)}."
        )
    ax, x = _axis(ax), np.argsort(np.argsort(values)) if against is None else np.asarray(against)
    label = f"record, {100 * level:g}% interval"
    (line,) = ax.plot(x, values, **_line(style, marker=".", linestyle="", label=label))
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
    axes: _Panels | None = None,
    **style: _Style,
) -> np.ndarray:
    """Draw each entry's histogram and its chains, on a row of two `axes`, which it returns.

    `names` picks among `result.names`, and is by default the first eight. Crosses mark the draws
    that diverged.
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
        chains.plot(draws.T, **_line(style, linewidth=0.4, alpha=0.7))
        chains.plot(diverged[1], draws[diverged], "kx")
        chains.set(xlabel="draw", ylabel=name)
    return axes


def consistency(
    result: Consistency,
    *,
    t: Times | None = None,
    name: str = "NIS",
    ax: Axes | None = None,
    **style: _Style,
) -> Axes:
    """Draw a result of `nis` or `nees` at each step, in its χ² interval.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 1), [1, 2, 3])
        >>> ax = kf.plot.consistency(kf.nis(run))
    """
    if not isinstance(result, Consistency):
        kind = type(result).__name__
        raise ValueError(f"result must come from kf.nis(run) or kf.nees(run, x), but is a {kind}.")
    ax = _axis(ax)
    t = _times(ax, t, len(result.values), result)
    label = f"mean {result.mean:.3g}, expected {result.expected:.3g}"
    band = f"χ² interval: {result.inside:.0%} inside"
    ax.fill_between(t, result.low, result.high, step="mid", color="0.85", linewidth=0, label=band)
    ax.plot(t, result.values, **_line(style, marker=".", markersize=3, linestyle="", label=label))
    ax.set_ylabel(name)
    ax.legend()
    return ax


def diagnostics(
    run: FilterResult,
    x: Numbers | Named | None = None,
    *,
    t: Times | None = None,
    burn_in: int = 0,
    axes: _Panels | None = None,
) -> _Panels:
    """Draw a figure that says whether to believe a filter, on four `axes`, which it returns.

    It shows the standardised innovations, their autocorrelation, the NIS, and the NEES against
    the truth `x` (T, n). Without `x`, the last panel sets the innovations beside a normal density.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 1), [1, 2, 3, 2, 4])
        >>> axes = kf.plot.diagnostics(run)
    """
    if axes is None:
        axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")[1]
    series, lagged, innovation, last = np.ravel(axes)
    white = whiteness(run, burn_in=burn_in)
    z = np.asarray(run._by_column("standardized_innovation"))[burn_in:]
    names = run._readings.labels if run._readings else [f"output {i}" for i in range(z.shape[1])]
    named = len(names) <= 4
    labels = [name if named else None for name in names]
    shade = {} if named else {"color": "C0", "alpha": 0.4}

    times = _times(series, t, run._lead[0], run)[burn_in:]
    lags = np.arange(1, len(white.bound) + 1)
    series.axhspan(-2, 2, color="0.85", label="± 2")
    bound = np.ma.masked_invalid(np.asarray(white.bound)).max(1)
    lagged.fill_between(lags, -bound, bound, color="0.85", linewidth=0, label="95% if white")
    correlations = np.asarray(white.autocorrelation).T
    for column, correlation, label in zip(z.T, correlations, labels, strict=True):
        series.plot(times, column, ".", markersize=2, label=label, **shade)
        lagged.plot(lags, correlation, ".-", label=label, **shade)
    series.set_ylabel("standardised innovation")
    title = "white" if white.ok else "not white"
    lagged.set(xlabel="lag (readings)", ylabel="autocorrelation", title=title)
    lagged.locator_params("x", integer=True)

    consistency(nis(run, burn_in=burn_in), t=t, ax=innovation)
    if x is not None:
        consistency(nees(run, x, burn_in=burn_in), t=t, name="NEES", ax=last)
    else:
        span = np.linspace(-4, 4, 101)
        last.hist(z[np.isfinite(z)], bins=40, density=True, label="innovations")
        last.plot(span, np.exp(-(span**2) / 2) / np.sqrt(2 * np.pi), "k", label="N(0, 1)")
        last.set(xlabel="standardised innovation", ylabel="density")
    for ax in (series, lagged, last):
        ax.legend()
    return axes
