"""Many records that share one model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._inputs import common_dtype, to_jax, working_dtype
from jaxkf._pytree import assign, pytree
from jaxkf._tracing import is_concrete, numpy_for
from jaxkf.models._data import as_rows, reject_infinite_readings, reject_non_finite_inputs
from jaxkf.models._values import Gaussian


@pytree
class Sequences:
    """Independent records of any lengths, to pass as `y` to `fit`, `score` or `profile`.

    Their log-likelihoods add. They are stored padded to the longest, and the padding is skipped.

    Args:
        y: A list of records, each of shape (Tᵢ, m) or (Tᵢ,), or one array with a leading axis.
        u: Their inputs, likewise.
        priors: A `Gaussian` for each, in place of the model's prior.

    Example:
        >>> records = kf.Sequences([[0.1, 0.3, 0.2], [1.0, 1.2]])
        >>> records.y.shape, records.lengths.tolist()
        ((2, 3, 1), [3, 2])
    """

    y: Any
    u: Any = None
    priors: Any = None
    lengths: Any = dataclasses.field(init=False, default=None)
    _complete: bool = dataclasses.field(init=False, default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        dtype = common_dtype([self.y, self.u])
        y, lengths = padded("y", self.y, working_dtype(self.y, self.u), "constant")
        u, priors = None, self.priors
        if self.u is not None:
            u, input_lengths = padded("u", self.u, y.dtype, "edge")
            require_lengths("u", input_lengths, lengths)
            reject_non_finite_inputs(u)
        reject_infinite_readings(y)
        if priors is not None:
            if not isinstance(priors, Sequence) or [type(p) for p in priors] != [Gaussian] * len(y):
                raise ValueError(
                    f"priors must be a list of {len(y)} Gaussians, one for each record."
                )
            priors = jax.tree.map(lambda *parts: jnp.stack(parts), *priors)
        assign(self, _complete=is_concrete(y) and not np.isnan(y).any())
        assign(self, y=y, u=u, priors=priors, lengths=to_jax(np.array(lengths)), _own_dtype=dtype)


def padded(name: str, records: Any, dtype: Any, mode: str) -> tuple[jax.Array, list[int]]:
    """One array of shape (count, longest, columns), padded with NaN or with the last row."""
    if getattr(records, "ndim", 0) in (2, 3) and records.size and not hasattr(records, "iloc"):
        rows = as_rows(name, records.reshape(-1, *records.shape[2:]), dtype)
        count, steps = records.shape[:2]
        return to_jax(rows.reshape(count, steps, -1)), [steps] * count
    if not isinstance(records, Sequence) or not records:
        raise ValueError(f"{name} must be a list of one or more records, but is {records!r:.60}.")
    arrays = [as_rows(f"{name}[{i}]", record, dtype) for i, record in enumerate(records)]
    if len(widths := {array.shape[1] for array in arrays}) > 1:
        raise ValueError(
            f"{name} has records of {sorted(widths)} columns. Give them all the same columns, "
            "with time as the first axis."
        )
    numpy = numpy_for(arrays)
    lengths = [len(array) for array in arrays]
    fill = {"constant_values": np.nan} if mode == "constant" else {}
    longest = max(lengths)
    filled = [numpy.pad(x, [(0, longest - len(x)), (0, 0)], mode, **fill) for x in arrays]
    return to_jax(numpy.stack(filled)), lengths


def require_lengths(name: str, found: list[int], wanted: Any) -> None:
    if is_concrete(wanted) and found != (wanted := np.asarray(wanted).tolist()):
        raise ValueError(
            f"{name} has records of lengths {found!r:.80}, but y has {wanted!r:.80}. "
            "Give one row for each row of y."
        )
