"""Time stamps and intervals. Stamps stay in NumPy, at full width whatever JAX's precision is."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import as_floats, cast, first_index, is_pandas
from jaxkf._status import warn
from jaxkf._tracing import is_concrete
from jaxkf.models._values import PerStep


def intervals(times: Any) -> Any:
    """The dt of each step, for `discretize`: times[k+1] − times[k], with the last repeated.

    Differences are taken before anything is rounded to float32, which cannot hold a clock's
    time stamps. Equal stamps give a dt of 0.

    Args:
        times: Shape (T,), in order: numbers, or dates and durations, which give seconds.

    Example:
        >>> kf.intervals([1.7e9, 1.7e9 + 0.5, 1.7e9 + 2]).tolist()
        [0.5, 1.5, 1.5]
    """
    if not is_concrete(times):
        steps: Any = jnp.diff(jnp.asarray(times))
        return jnp.concatenate([steps, steps[-1:]])
    steps = np.diff(_stamps("times", times))
    steps = steps / np.timedelta64(1, "s") if steps.dtype.kind == "m" else steps.astype(float)
    return np.append(steps, steps[-1:] if len(steps) else 0.0)


def merge_streams(*streams: Any) -> tuple[np.ndarray, np.ndarray]:
    """Put the readings of several sensors on one timeline, with NaN where a sensor has none.

    Args:
        *streams: Each is (times, values), with values of shape (Tᵢ,) or (Tᵢ, mᵢ), or a pandas
            object indexed by time. Equal stamps share a row, unless one stream repeats them.

    Returns:
        The times, (T,), and y, of shape (T, Σ mᵢ), with the columns in the streams' order.

    Example:
        >>> times, y = kf.merge_streams(([0, 2], [10, 12]), ([1, 2], [21, 22]))
        >>> times.tolist(), y.tolist()
        ([0, 1, 2], [[10.0, nan], [nan, 21.0], [12.0, 22.0]])
    """
    if not streams:
        raise ValueError("merge_streams needs at least one stream: (times, values).")
    stamps, blocks = zip(
        *(_stream(f"stream {i}", stream) for i, stream in enumerate(streams)), strict=True
    )
    if len({x.dtype.kind if x.dtype.kind in "mM" else "number" for x in stamps if len(x)}) > 1:
        raise ValueError("the streams mix dates, durations and numbers. Put them on one clock.")
    everything = np.concatenate([x for x in stamps if len(x)] or stamps)
    distinct = np.unique(everything)
    places = [np.searchsorted(distinct, x.astype(distinct.dtype)) for x in stamps]
    repeats = np.max([np.bincount(place, minlength=len(distinct)) for place in places], axis=0)
    first_row = np.cumsum(repeats) - repeats

    columns = []
    for place, block in zip(places, blocks, strict=True):
        rows = first_row[place] + np.arange(len(place)) - np.searchsorted(place, place)
        columns.append(np.full((repeats.sum(), block.shape[1]), np.nan, block.dtype))
        columns[-1][rows] = block
    return np.repeat(distinct, repeats), np.concatenate(columns, axis=1)


def _stream(name: str, stream: Any) -> tuple[np.ndarray, np.ndarray]:
    if not is_pandas(stream) and not (isinstance(stream, (tuple, list)) and len(stream) == 2):
        raise ValueError(
            f"{name} must be (times, values) or a pandas object, but is a {type(stream).__name__}."
        )
    times, values = (stream.index, stream) if is_pandas(stream) else stream
    times = _stamps(f"times of {name}", times)
    values = as_floats(f"values of {name}", values, exact=True)
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise ValueError(
            f"{name} has {len(times)} times, but values of shape {values.shape}. Give one row per "
            "time."
        )
    return times, values[:, None] if values.ndim == 1 else values


def _stamps(name: str, times: Any) -> np.ndarray:
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)  # To UTC.
    times = np.asarray(times)
    if times.dtype == object and times.size and hasattr(times.flat[0], "year"):
        times = times.astype("datetime64[us]")
    if times.ndim != 1 or times.dtype.kind not in "fiumM":
        raise ValueError(
            f"{name} must be a vector of numbers or dates, but has shape {times.shape} and "
            f"dtype {times.dtype}. Parse text first, as with pandas.to_datetime."
        )
    if not np.all(finite := np.isfinite(times)):
        raise ValueError(
            f"{name} is not finite at {first_index(~finite)}. Drop the rows with no time."
        )
    if np.any(backwards := times[1:] < times[:-1]):
        k = first_index(backwards)[0]
        raise ValueError(
            f"{name} is not sorted: entry {k + 1} is {times[k + 1]}, after {times[k]}. "
            "Sort the readings by time."
        )
    return times


def checked_intervals(dt: Any, dtype: Any, positive: bool = False) -> Any:
    """One interval or a vector of them. Under a trace, a wrong one becomes NaN."""
    given = dt.values if isinstance(dt, PerStep) else dt
    advice = "Pass numbers. kf.intervals(times) makes them from dates."
    dts = cast(as_floats("dt", given, dtype, advice=advice), dtype)
    if dts.ndim > 1 or dts.size == 0:
        raise ValueError(
            f"dt must be a number, or a vector with one per step, but has shape {dts.shape}."
        )
    valid = ((dts > 0) if positive else (dts >= 0)) & (dts < np.inf)
    if not is_concrete(dts):
        return jnp.where(valid, dts, jnp.nan)
    if not np.all(valid):
        place = first_index(~valid)
        raise ValueError(
            f"dt{place or ''} is {dts[tuple(place)]}, but must be finite and "
            f"{'above 0' if positive else 'not negative'}. Sort the readings by time, and pass "
            "kf.intervals(times)."
        )
    if dts.size >= 10 and dts[0] == 0 and np.all(np.diff(dts) > 0):
        warn(
            "dt starts at 0 and only rises, like time stamps. For those, pass kf.intervals(times).",
            UserWarning,
        )
    return dts
