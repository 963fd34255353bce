"""What all figures share: matplotlib, an axis to draw on, and the style of a line."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from jaxkf.base._types import Times
from jaxkf.data._empty_rows import rows_of_run

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        'jaxkf.plot needs matplotlib. Install the "plot" extra: pip install ".[plot]" in a clone.'
    ) from error


Style = Annotated[Any, "a keyword argument of matplotlib's"]
Panels = Annotated[Sequence[Any] | np.ndarray, "of Axes"]


def axis_or_new(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def line_style(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Put the caller's style over ours, under either of matplotlib's names, as ls or linestyle."""
    return defaults | normalize_kwargs(style, Line2D)


def step_times(ax: Axes, t: Times | None, steps: int, result: Any) -> np.ndarray:
    if t is not None:
        return np.asarray(rows_of_run(t, steps, getattr(result, "_dropped", 0)))
    ax.set_xlabel("step")
    return np.arange(steps)
