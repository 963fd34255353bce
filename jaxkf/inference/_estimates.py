"""What results with a mean and a covariance for each step share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._pytree import assign
from jaxkf._status import Status, warn_if_failed
from jaxkf._tables import is_pandas
from jaxkf.inference._system import wrap
from jaxkf.models._data import as_rows


class Estimates:
    mean: jax.Array
    cov: jax.Array
    status: Status
    _angles: tuple[int, ...] = ()
    _index: Any = None  # Of a pandas input. It is not part of the pytree.

    def error(self, x: Any) -> jax.Array:
        """The truth x, of shape (T, n), less `mean`, with angles wrapped. NaN where x is NaN."""
        x = as_rows("x", x, self.mean.dtype)
        if x.shape != self.mean.shape:
            raise ValueError(
                f"x must have shape {self.mean.shape}, like the estimates, but has {x.shape}. "
                "Give a column for every state, with NaN where its truth is not known."
            )
        known = ~jnp.isnan(x)
        return jnp.where(known, wrap(jnp.where(known, x, 0) - self.mean, self._angles), jnp.nan)

    def to_frame(self, names: Sequence[str] | None = None, index: Any = None) -> Any:
        """A pandas frame with the columns `name` and `name_std` for each state.

        The names default to x0, x1, …, and the index to that of a pandas y, outside a trace.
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
        n = self.mean.shape[1]
        if names is None:
            names = [f"x{i}" for i in range(n)]
        names = [names] if isinstance(names, str) else list(names)
        if len(names) != n:
            raise ValueError(f"names must have {n} entries, one per state, but has {len(names)}.")
        values = np.concatenate([self.mean, np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))], 1)
        columns = [*names, *(f"{name}_std" for name in names)]
        return pandas.DataFrame(values, self._index if index is None else index, columns)


def finished(result: Any, y: Any) -> Any:
    """Warn of a failure, and keep the index of a pandas input."""
    warn_if_failed(result.status)
    if is_pandas(y):
        assign(result, _index=y.index)
    return result


def blank_failed(history: Any, status: Status) -> Any:
    """NaN from the first bad step on."""

    def blank(rows: jax.Array) -> jax.Array:
        good = status.ok | (jnp.arange(len(rows), dtype=jnp.int32) < status.step)
        return jnp.where(
            good.reshape(-1, *[1] * (rows.ndim - 1)), rows, False if rows.dtype == bool else jnp.nan
        )

    return jax.tree.map(blank, history)
