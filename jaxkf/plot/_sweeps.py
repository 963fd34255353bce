"""Figures of a sweep over a grid."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxkf.base._types import Numbers
from jaxkf.plot._canvas import Axes, Style, axis_or_new
from jaxkf.sweeping._grid import Grid


def sweep_curve(
    grid: Grid,
    values: Numbers,
    *,
    best: Sequence[Any] | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw the `values` (N,) of a sweep over a one-axis `grid`. `best` marks a fit's point (x, y).

    Example:
        >>> settings = kf.grid(q=[0.1, 1, 10])
        >>> kf.plot.sweep_curve(settings, kf.sweep(lambda p: p["q"] ** 2, settings)).get_xscale()
        'log'
    """
    [(name, x)], shown = _in_order(grid, values, 1)
    ax = axis_or_new(ax)
    line = ax.plot(x, shown, **style)[0]
    if best is not None:
        label = f"fit: {name} = {float(best[0]):.4g}"
        ax.plot(*best, "*", color=line.get_color(), markersize=14, markeredgecolor="k", label=label)
    ax.set(xlabel=name, xscale=_scale_of(x))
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
    **style: Style,
) -> Axes:
    """Draw the `values` (N, M) of a sweep over a two-axis `grid`, whose first axis is horizontal.

    `label` names the colour bar, and `log` makes its scale logarithmic. Failed members are blank.

    Example:
        >>> settings = kf.grid(q=[0.1, 1, 10], r=[1, 2, 3])
        >>> ax = kf.plot.heat_map(settings, settings["q"] * settings["r"], label="q r")
    """
    [(across, x), (up, y)], shown = _in_order(grid, values, 2)
    low, high = style.pop("vmin", None), style.pop("vmax", None)
    if log and not (shown > 0).any():
        raise ValueError("log=True needs positive values. A log-likelihood is logarithmic already.")
    if log and style.get("norm") is None:
        if any(limit is not None and limit <= 0 for limit in (low, high)):
            raise ValueError(f"log=True needs positive limits, but vmin={low} and vmax={high}.")
        style["norm"] = "log"
    ax, at_centres = axis_or_new(ax), style.get("shading") in ("nearest", "gouraud")
    mesh = ax.pcolormesh(*((x, y) if at_centres else (_edges(x), _edges(y))), shown.T, **style)
    mesh.set_clim(low, high)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=across, ylabel=up, xscale=_scale_of(x), yscale=_scale_of(y))
    return ax


def _in_order(grid: Any, values: Any, count: int) -> tuple[list[tuple[str, np.ndarray]], Any]:
    """Return each axis's name and rising positions, and `values` in that order, failures masked.

    A member whose position is not finite is left out.
    """
    if len(getattr(grid, "names", ())) != count:
        raise ValueError(f"grid must be a kf.grid with {count} axes, but is {grid!r:.80}.")
    values = np.asarray(values, float)
    if values.shape[:count] != grid.shape:
        raise ValueError(
            f"values must have the grid's shape {grid.shape}, as kf.sweep returns them, but have "
            f"shape {values.shape}."
        )
    axes = []
    for dimension, named in enumerate(zip(grid.names, grid.axes, strict=True)):
        name, positions = _positions(*named)
        order = np.argsort(positions, kind="stable")
        order = order[np.isfinite(positions[order])]
        axes.append((name, positions[order]))
        values = values.take(order, dimension)
    return axes, np.ma.masked_invalid(values)


def _positions(name: str, axis: Any) -> tuple[str, np.ndarray]:
    """Return an axis's name and positions. Members that are not single numbers go by index."""
    first, *others = jax.tree.leaves(axis)
    if others or first.size != len(first) or not isinstance(first.dtype, np.dtype):
        return f"{name} (index)", np.arange(len(first), dtype=float)
    return name, np.asarray(first, float).ravel()


def _scale_of(positions: np.ndarray) -> str:
    """Choose "log" for positive values that are spaced more evenly so, and else "linear"."""
    distinct = np.unique(positions)
    if len(distinct) < 3 or distinct[0] <= 0:
        return "linear"
    linear, logarithmic = (np.ptp(np.diff(x)) / np.ptp(x) for x in (distinct, np.log(distinct)))
    return "log" if logarithmic < linear else "linear"


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the borders of the cells around rising positions."""
    if centres[0] == centres[-1]:
        return centres[0] + (abs(centres[0]) or 1) * np.linspace(-0.5, 0.5, len(centres) + 1)
    forward, back = (np.log, np.exp) if _scale_of(centres) == "log" else (np.asarray, np.asarray)
    padded = np.pad(forward(centres), 1, "reflect", reflect_type="odd")
    return back((padded[1:] + padded[:-1]) / 2)
