"""What a state remembers beside its belief: its time, its last input and its first failure.

Every part has a fixed shape, so that a state can be the carry of a `lax.scan`. The functions here
keep concrete values concrete.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, is_concrete, numpy_for, ops
from jaxkf.base._status import Status, has_rows
from jaxkf.models._geometry import Geometry
from jaxkf.models._named_inputs import NamedInputs, columns_of, fingerprint, named_like

# A nonlinear model does not say how many inputs it has, so every state has room for this many.
INPUT_ROOM = 16

OK = Status(np.int32(0), np.int32(-1))  # type: ignore[arg-type]


class Memory(NamedTuple):
    """A state's time and last input, in just two arrays, as each slows a compiled step's call."""

    counts: Any  # updated, input_count, untimed
    numbers: Any  # elapsed, what rounding has dropped from it, and the input padded with zeros

    @classmethod
    def blank(cls, step: Any, dtype: Any) -> "Memory":
        step = cast(step, np.int32)
        counts = numpy_for(step).stack([0 * step, 0 * step, step], -1)
        return cls(counts, np.zeros((*step.shape, 2 + INPUT_ROOM), dtype))

    @property
    def updated(self) -> Any:
        """A flag that this step's reading has been used, so that the next row is a step later."""
        return cast(self.counts, np.int32)[0] == 1

    @property
    def input_count(self) -> Any:
        """The last input's length, its `fingerprint` if it had names, or 0 if none is known."""
        return cast(self.counts, np.int32)[1]

    @property
    def untimed(self) -> Any:
        """The number of steps that are not in `elapsed`, as their model gave them no length."""
        return cast(self.counts, np.int32)[2]

    @property
    def elapsed(self) -> Any:
        """The time since y[0], which is the t of an ode."""
        return self._part(0)

    def _part(self, where: Any) -> Any:
        return cast(self.numbers, self.numbers.dtype)[where]

    def as_dtype(self, dtype: Any) -> "Memory":
        return self._replace(numbers=cast(self.numbers, dtype))

    def after_reading(self) -> "Memory":
        return self._replace(counts=_joined(np.int32, 1, self.input_count, self.untimed))

    def at_time(self, elapsed: Any) -> "Memory":
        numbers = _joined(self.numbers.dtype, elapsed, self._part(slice(1, None)))
        return Memory(_joined(np.int32, self.updated, self.input_count, 0), numbers)

    def holding(self, u: Any, grow: bool = False) -> "Memory":
        """Hold one step's u as the last input. One too long is forgotten, unless it may `grow`."""
        room = len(self.numbers) - 2
        u = np.zeros(0) if len(u) > room and not grow else u
        padding = np.zeros(max(room - len(u), 0))
        return Memory(
            _joined(np.int32, self.updated, _count_of(u), self.untimed),
            _joined(self.numbers.dtype, self._part(slice(2)), columns_of(u), padding),
        )

    def holding_as(self, other: "Memory") -> "Memory":
        return Memory(
            _joined(np.int32, self.updated, other.input_count, self.untimed),
            _joined(self.numbers.dtype, self._part(slice(2)), other._part(slice(2, None))),
        )

    def held(self, stand_in: Any) -> tuple[Any, Any]:
        """Return the last input and True, or `stand_in` and False if none like it is known."""
        if stand_in is None:
            return None, np.True_
        if len(stand_in) > len(self.numbers) - 2:
            return stand_in, np.False_
        known = self.input_count == _count_of(stand_in)
        last = cast(self._part(slice(2, 2 + len(stand_in))), stand_in.dtype)
        columns = numpy_for((known, last, stand_in)).where(known, last, columns_of(stand_in))
        return named_like(stand_in, columns), known

    def concrete_input(self, names: Geometry | None) -> Any:
        """Return the last input, if its length is known now, or it has these `names`."""
        count = int(self.input_count) if is_concrete(self.counts) else 0
        if names is not None and count == fingerprint(names):
            return NamedInputs(self._part(slice(2, 2 + names.size + names.anchor_size)), names)
        return self._part(slice(2, 2 + count)) if count > 0 else None

    def after(self, duration: Any, steps: int) -> "Memory":
        """Advance by `steps` that took `duration` in all, which is None if they have no length."""
        dtype, elapsed, lost = self.numbers.dtype, self.elapsed, self._part(1)
        untimed = self.untimed + (steps if duration is None else 0)
        if duration is not None:  # Kahan's summation.
            added = cast(duration, dtype) - lost
            elapsed, lost = elapsed + added, ((elapsed + added) - elapsed) - added
        no_input = np.zeros(len(self.numbers) - 2)
        return Memory(_joined(np.int32, 0, 0, untimed), _joined(dtype, elapsed, lost, no_input))


def _count_of(u: Any) -> int:
    return fingerprint(u.geometry) if isinstance(u, NamedInputs) else len(u)


def _joined(dtype: Any, *parts: Any) -> Any:
    return numpy_for(parts).concatenate([cast(part, dtype).reshape(-1) for part in parts])


def packed(status: Status) -> jax.Array:
    """Put a status into one array (..., 2), as each array adds to the cost of a compiled step."""
    return numpy_for(status).stack([cast(x, np.int32) for x in (status.code, status.step)], -1)


def unpacked(failure: jax.Array | None) -> Status:
    """Undo `packed`. A program that was exported without the array gives None for it."""
    if failure is None:
        return OK
    failure = cast(jax.block_until_ready(failure), np.int32)  # See `codes_of`.
    return Status(failure[..., 0], failure[..., 1])


def first_failure(earlier: Status, later: Status) -> Status:
    """Judge two pieces as one record, where a fault that leaves no numbers outranks the others."""
    return ops.choose(earlier.ok | (has_rows(earlier) & ~has_rows(later)), later, earlier)


def at_step(status: Status, step: jax.Array | int) -> Status:
    """Move a failure to another step."""
    return Status(status.code, jnp.where(status.ok, -1, step).astype(jnp.int32))
