"""The words of the annotations.

A shape is written as in `Annotated[Array, "T n"]`, for T steps, n states, m readings and p inputs.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

import jax
import numpy.typing as npt

T = TypeVar("T")


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


Scalar: TypeAlias = Annotated[jax.typing.ArrayLike, ""]  # One number, which may be traced.
Numbers: TypeAlias = jax.Array | npt.ArrayLike | Sequence[Any]  # Also a list, or a table.
Named: TypeAlias = Mapping[Any, Any] | _Dataclass  # Parts by name. A named tuple is `Numbers`.
PyTree: TypeAlias = Annotated[Any, "pytree"]  # Of the user's own structure.
Readings: TypeAlias = Annotated[Numbers | Named, "T m"]
Inputs: TypeAlias = Annotated[Numbers | Named, "T p"]
Times: TypeAlias = Annotated[Numbers, "T"]  # Numbers, dates or durations.
Keys: TypeAlias = int | str | Sequence[Any] | npt.NDArray[Any]  # Indices or names.


class Given(Generic[T]):
    """A field that takes a T, and holds whatever its class makes of that, such as an array."""

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: object) -> Any: ...

        def __set__(self, instance: object, value: T) -> None: ...
