"""Figures that say whether to believe a filter."""

import numpy as np

from jaxkf.base._types import Named, Numbers, Times
from jaxkf.diagnostics._consistency import Consistency, nees, nis, whiteness
from jaxkf.inference._filtering import FilterResult
from jaxkf.plot._canvas import Axes, Panels, Style, axis_or_new, line_style, plt, step_times


def consistency(
    result: Consistency,
    *,
    t: Times | None = None,
    name: str = "NIS",
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw a result of `nis` or `nees` at each step, in its χ² interval.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 1), [1, 2, 3])
        >>> ax = kf.plot.consistency(kf.nis(run))
    """
    if not isinstance(result, Consistency):
        kind = type(result).__name__
        raise ValueError(f"result must come from kf.nis(run) or kf.nees(run, x), but is a {kind}.")
    ax = axis_or_new(ax)
    t = step_times(ax, t, len(result.values), result)
    label = f"mean {result.mean:.3g}, expected {result.expected:.3g}"
    band = f"χ² interval: {result.inside:.0%} inside"
    ax.fill_between(t, result.low, result.high, step="mid", color="0.85", linewidth=0, label=band)
    dots = line_style(style, marker=".", markersize=3, linestyle="", label=label)
    ax.plot(t, result.values, **dots)
    ax.set_ylabel(name)
    ax.legend()
    return ax


def diagnostics(
    run: FilterResult,
    x: Numbers | Named | None = None,
    *,
    t: Times | None = None,
    burn_in: int = 0,
    axes: Panels | None = None,
) -> Panels:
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

    times = step_times(series, t, run._lead[0], run)[burn_in:]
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
