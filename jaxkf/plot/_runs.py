"""Figures of a run: its estimates, components and gains."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkf.base._tables import index_of
from jaxkf.base._types import Named, Numbers, Times
from jaxkf.data._empty_rows import rows_of_run
from jaxkf.data._labels import check_indexes
from jaxkf.diagnostics._consistency import single
from jaxkf.inference._estimates import Estimates
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._forecast import Forecast
from jaxkf.inference._kalman_bucy import KalmanBucyResult
from jaxkf.inference._steady_state import SteadyStateResult
from jaxkf.models._geometry import keys_of
from jaxkf.models._trees import is_named_record
from jaxkf.plot._canvas import Axes, Panels, Style, axis_or_new, line_style, plt, step_times
from jaxkf.series._decomposition import Decomposition


def estimate(
    run: Estimates,
    state: int | str = 0,
    *,
    t: Times | None = None,
    truth: Numbers | Named | None = None,
    sigmas: float = 2,
    ax: Axes | None = None,
    **style: Style,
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
    ax, (means, (state,)) = axis_or_new(ax), _coordinates(run, "state", [state])
    mean = means[:, state]
    if states := getattr(run, "_states", None):
        ax.set_ylabel(states.labels[state])
        truth = means + run._errors(truth) if is_named_record(truth) else truth
    t = step_times(ax, t, len(mean), run)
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
    (line,) = ax.plot(t, mean, **line_style(style, label=label))
    ax.fill_between(t, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.legend()
    return ax


def components(
    parts: Decomposition,
    *,
    t: Times | None = None,
    sigmas: float = 2,
    axes: Panels | None = None,
    **style: Style,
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
    times = step_times(axes[-1], t, len(parts.mean[parts.names[0]]), parts._run)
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
    **style: Style,
) -> Axes:
    """Draw the path of two states, with a covariance ellipse at every `every`-th step.

    Example:
        >>> run = kf.filter(kf.systems.rotation(0.5, 0, 1), [[1, 0], [1, 1]])
        >>> ax = kf.plot.ellipses(run)
    """
    ax, (means, pair) = axis_or_new(ax), _coordinates(run, "states", states, 2)
    means, covs = means[:, pair], np.asarray(run.cov_of(pair))
    (line,) = ax.plot(*means.T, **line_style(style, label=f"estimate, {sigmas:g}σ ellipses"))
    turn = np.linspace(0, 2 * np.pi, 65)
    for mean, cov in zip(means[::every], covs[::every], strict=True):
        if np.isfinite(cov).all():
            variances, axes = np.linalg.eigh(cov)
            outline = (axes * np.sqrt(variances.clip(0))) @ [np.cos(turn), np.sin(turn)]
            ax.fill(*(mean[:, None] + sigmas * outline), color=line.get_color(), alpha=0.2)
    ax.legend()
    return ax


def gains(
    run: FilterResult | KalmanBucyResult,
    *,
    t: Times | None = None,
    steady: SteadyStateResult | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw every entry of the gain over time, with those of the result `steady` as dashed lines.

    Example:
        >>> model = kf.systems.random_walk(1, 1)
        >>> ax = kf.plot.gains(kf.filter(model, [1, 2, 3]), steady=kf.steady_state(model))
    """
    if hasattr(run, "anomalies") or getattr(run, "mode_probabilities", None) is not None:
        raise ValueError("an ensemble or a switching model has no one gain. Use kf.plot.estimate.")
    ax, gain = axis_or_new(ax), np.asarray(single(run, "gain").gain)
    t = step_times(ax, t, len(gain), run)
    for i, j in np.ndindex(gain.shape[1:]):
        label = f"K[{_label(run, '_states', i)}, {_label(run, '_readings', j)}]"
        (line,) = ax.plot(t, gain[:, i, j], **line_style(style, label=label))
        if steady is not None:
            ax.axhline(float(steady.gain[i, j]), color=line.get_color(), ls="--", linewidth=1)
    if steady is not None:
        ax.plot([], [], "k--", linewidth=1, label="steady gain")
    ax.set_ylabel("gain")
    ax.legend()
    return ax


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


def _label(run: Any, field: str, index: int) -> Any:
    names = getattr(run, field, None)
    return index if names is None else names.labels[index]
