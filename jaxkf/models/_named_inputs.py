"""Inputs that were given by name, held as columns until a user's function is called."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import evolve, numpy_for, pytree, static
from jaxkf.models._geometry import Geometry
from jaxkf.models._manifolds import boxplus
from jaxkf.models._trees import is_named_record


@pytree
class NamedInputs:
    """The u of a record or of one step. It is indexed as the array of its columns would be."""

    columns: Any  # The coordinates, and then any anchor.
    geometry: Geometry = static()

    @classmethod
    def of(cls, u: Any, dtype: np.dtype, *lead: int) -> "NamedInputs":
        """Pack a tree whose parts have the leading axes `lead`."""
        geometry = Geometry.of(u, len(lead))
        pieces = jax.tree.leaves(geometry.pack("u", u, dtype, lead))
        return cls(numpy_for(pieces).concatenate(pieces, -1), geometry)

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, rows: Any) -> "NamedInputs":
        return evolve(self, columns=self.columns[rows])

    @property
    def dtype(self) -> np.dtype:
        return self.columns.dtype


def columns_of(u: Any) -> Any:
    """Return a checked u as one array, or None."""
    return u.columns if isinstance(u, NamedInputs) else u


def named_like(u: Any, columns: Any) -> Any:
    """Give other columns the names of a checked u, if it has any."""
    return evolve(u, columns=columns) if isinstance(u, NamedInputs) else columns


def as_given(u: Any) -> Any:
    """Return a checked u in the user's own structure."""
    if not isinstance(u, NamedInputs):
        return u
    return u.geometry.unpack(u.columns, u.columns[..., u.geometry.size :])


def input_geometry(u: Any) -> Geometry | None:
    """Lay out a u that is checked, or that has a row for each step. None if it has no names."""
    if isinstance(u, NamedInputs):
        return u.geometry
    return Geometry.of(u, 1) if is_named_record(u) else None


def fingerprint(inputs: Geometry) -> int:
    """Digest the names, order and shapes into a negative int32. Saved states hold it."""
    parts = (" ".join(map(str, (x.name, x.shape, *x.arrays))) for x in inputs.parts)
    return -1 - zlib.crc32("\n".join(parts).encode()) % (2**31 - 1)


def with_errors(u: Any, errors: jax.Array, noisy: Geometry | None) -> Any:
    """Add the errors of `input_noise` to one step's u. `noisy` lays them out if they have names."""
    if noisy is None and hasattr(u, "dtype"):
        return u + errors
    if hasattr(u, "dtype"):
        raise ValueError(
            f"input_noise has the parts {noisy and noisy.names}, but u is one array. Give u by "
            "name too, or input_noise as a matrix."
        )
    inputs = Geometry.of(u)
    parts, whole = {part.name: part for part in inputs.parts}, jnp.zeros(inputs.size, errors.dtype)
    if noisy is None:
        raise ValueError(
            "input_noise is given by position, but u has named parts. Give it by name too, as "
            f"input_noise={{{inputs.names[0]!r}: covariance, ...}}."
        )
    for part in noisy.parts:
        if part.name not in parts or parts[part.name].size != part.size:
            sizes = {name: x.size for name, x in parts.items()}
            raise ValueError(
                f"input_noise has {part.name!r} of size {part.size}, but u has parts of the sizes "
                f"{sizes}. Give each noisy input at its full size."
            )
        whole = whole.at[parts[part.name].span].set(errors[part.span])
    return boxplus(u, inputs.split(whole))
