"""What results with a mean and a covariance for each step share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._status import Cause, Status, warn_if_failed
from jaxkf._tables import index_of
from jaxkf.backend import assign, is_concrete
from jaxkf.data._labels import Labels, check_indexes, times_as_index
from jaxkf.data._record import as_rows
from jaxkf.linalg._belief import wrap


class Estimates:
    mean: jax.Array
    cov: jax.Array
    status: Status
    _angles: tuple[int, ...] = ()
    # Labels, which are not part of the pytree.
    _index: Any = None
    _times: Any = None
    _outputs: tuple[Any, ...] | None = None

    def error(self, x: Any) -> jax.Array:
        """The truth x, of shape (T, n), less `mean`, with angles wrapped. NaN where x is NaN."""
        index, x = index_of(x), as_rows("x", x, self.mean.dtype)
        if x.shape != self.mean.shape:
            raise ValueError(
                f"x must have shape {self.mean.shape}, like the estimates, but has {x.shape}. "
                "Give a column for every state, with NaN where its truth is not known."
            )
        check_indexes({"y": self._index, "the truth x": index})
        known = ~jnp.isnan(x)
        return jnp.where(known, wrap(jnp.where(known, x, 0) - self.mean, self._angles), jnp.nan)

    def to_frame(self, names: Sequence[str] | None = None, index: Any = None) -> Any:
        """A pandas frame with the columns `name` and `name_std` for each state.

        The names default to x0, x1, …, and the index to that of a pandas y, or else to `times`.
        A result that has passed through a trace knows neither.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                'to_frame needs pandas. Install the "pandas" extra: pip install ".[pandas]"'
            ) from error
        if self.mean.ndim != 2:
            raise ValueError(
                f"to_frame needs one run, but mean has shape {self.mean.shape}. Pick a member "
                "first."
            )
        require_field(self, "cov")
        names = checked_names("names", names, "x", self.mean.shape[1], "state")
        values = np.concatenate([self.mean, np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))], 1)
        columns = [*names, *(f"{name}_std" for name in names)]
        index = self._index if index is None else index
        if index is None and self._times is not None:
            index = times_as_index(self._times)
        return pandas.DataFrame(values, index, columns)


def require_field(run: Any, name: str) -> None:
    if getattr(run, name) is None:
        raise ValueError(f'this needs run.{name}, which was left out. Add "{name}" to fields=.')


def checked_names(argument: str, names: Any, letter: str, count: int, thing: str) -> list[Any]:
    if names is None:
        return [f"{letter}{i}" for i in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(
            f"{argument} must have {count} entries, one per {thing}, but has {len(names)}."
        )
    return names


def warn_of_failure(status: Status, rounded: bool) -> None:
    """If y was `rounded`, that has had its warning, and the digits lost by it need no second."""
    if not (rounded and is_concrete(status) and np.all(has_rows(status))):
        warn_if_failed(status)


def finished(result: Any, labels: Labels, rounded: bool = False) -> Any:
    """Warn of a failure, and keep the labels of the data."""
    warn_of_failure(result.status, rounded)
    assign(result, _index=labels.index, _times=labels.times, _outputs=labels.outputs)
    return result


def has_rows(status: Status) -> jax.Array:
    """A run that has lost digits goes on, and keeps its rows and its state."""
    return status.ok | (status.code == Cause.LOST_DIGITS.value)


def blank_failed(history: Any, status: Status) -> Any:
    """NaN from the first bad step on."""

    def blank(rows: jax.Array) -> jax.Array:
        good = has_rows(status) | (jnp.arange(len(rows), dtype=jnp.int32) < status.step)
        missing = False if rows.dtype == bool else jnp.nan
        return jnp.where(good.reshape(-1, *[1] * (rows.ndim - 1)), rows, missing)

    return jax.tree.map(blank, history)
