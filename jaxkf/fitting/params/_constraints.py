"""Leaves of `params` that keep a value valid, whatever step the optimiser takes."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import assign, cast, evolve, is_concrete, numpy_for, pytree, to_jax
from jaxkf.base._inputs import as_floats
from jaxkf.base._types import Numbers
from jaxkf.linalg._plain import symmetrized
from jaxkf.models._checks import check_covariance


@pytree
class Free:
    """A value with no constraint, and the base of those with one.

    The optimiser moves one unconstrained coordinate for each of the value's `_entries`.
    """

    value: Any

    def _checked(self, name: str, dtype: np.dtype) -> Any:
        """Return it with its starting value as an array, or refuse that by `name`."""
        if isinstance(self.value, (Free, dict)):
            raise ValueError(
                f"{name} wraps a {type(self.value).__name__}. Give each value one constraint, "
                "with any Pooled or PerRecord outside that, as in kf.Pooled(kf.Positive(1.0))."
            )
        value = cast(as_floats(name, self.value, dtype), dtype)
        if is_concrete(value) and not np.all(np.isfinite(value)):
            raise ValueError(f"{name} must start at a finite value, but is {value}.")
        return evolve(self, value=value)

    def _size(self) -> int:
        return self.value.size

    def _indices(self) -> list[tuple[int, ...]]:
        """List where each entry lies in the value, for its name."""
        return list(np.ndindex(self.value.shape))

    def _entries(self, value: jax.Array) -> jax.Array:
        """Pick the numbers that determine the value, and that get standard errors."""
        return numpy_for(value).ravel(value)

    def _arrange(self, entries: jax.Array) -> jax.Array:
        """Undo `_entries`."""
        return entries.reshape(self.value.shape)

    def _nested(self, z: jax.Array) -> jax.Array:
        """Return the coordinates as an optimiser sees them."""
        return self._arrange(z)

    def _with_entry(self, value: jax.Array, index: int, entry: Any) -> jax.Array:
        return self._arrange(jnp.asarray(self._entries(value)).at[index].set(entry))

    def _arrange_errors(self, value: jax.Array, errors: jax.Array, cov: jax.Array) -> jax.Array:
        """Return the value's standard errors, from those of its entries and their covariance."""
        return self._arrange(errors)

    def _encode(self, value: jax.Array) -> jax.Array:
        """Return the coordinates z of a value."""
        return self._entries(value)

    def _decode(self, z: jax.Array) -> jax.Array:
        """Return the value. In NumPy it must be analytic, as z may take a complex step."""
        return self._arrange(z)

    def _has_ends(self) -> Any:
        """Tell which coordinates approach a bound exponentially as they grow or shrink."""
        has_low, has_high = self._bounds()
        return has_low | has_high

    def _bounds(self) -> tuple[Any, Any]:
        """Flag the entries that one coordinate gives and that have a lower bound, and an upper."""
        return np.zeros(self._size(), bool), np.zeros(self._size(), bool)

    def _interval(self, value: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return value ± margin to first order, as an interval symmetric in the coordinate."""
        return value - margin, value + margin


@pytree
class Positive(Free):
    """A value above 0, such as a variance. It is fitted as exp(z).

    Args:
        v: The starting value: a number or an array.

    Example:
        >>> params = {"q": kf.Positive(1e-3), "r": kf.Positive([1.0, 2.0])}
    """

    def __init__(self, v: Numbers) -> None:
        assign(self, value=v)

    def _checked(self, name: str, dtype: np.dtype) -> Any:
        checked = Free._checked(self, name, dtype)
        if is_concrete(checked) and np.any(checked.value <= 0):
            raise ValueError(
                f"{name} is Positive, but starts at {checked.value} in {dtype}. Start above 0: "
                "the fit can still end at 0."
            )
        return checked

    def _encode(self, value: jax.Array) -> jax.Array:
        return numpy_for(value).log(self._entries(value))

    def _decode(self, z: jax.Array) -> jax.Array:
        return self._arrange(numpy_for(z).exp(z))

    def _bounds(self) -> tuple[Any, Any]:
        return np.ones(self._size(), bool), np.zeros(self._size(), bool)

    def _interval(self, value: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        return value * jnp.exp(-margin / value), value * jnp.exp(margin / value)


@pytree
class Bounded(Free):
    """A value between two bounds. It is fitted as z = log(value − low) − log(high − value).

    Args:
        v: The starting value, strictly inside the bounds: a number or an array.
        low: A number, or an array like `v`. −inf drops its term.
        high: Likewise.

    Example:
        >>> params = {"damping": kf.Bounded(0.5, 0, 1), "r": kf.Bounded(1.0, 1e-6, jnp.inf)}
    """

    low: Any
    high: Any

    def __init__(self, v: Numbers, low: Numbers, high: Numbers) -> None:
        assign(self, value=v, low=low, high=high)

    def _checked(self, name: str, dtype: np.dtype) -> Any:
        value = Free._checked(self, name, dtype).value
        label = f"a bound of {name}"
        bounds = [cast(as_floats(label, x, dtype), dtype) for x in (self.low, self.high)]
        if any(x.shape not in ((), value.shape) for x in bounds):
            raise ValueError(
                f"{name} has shape {value.shape}, but its bounds have {[x.shape for x in bounds]}. "
                "Give each bound as one number, or in the value's shape."
            )
        low, high = (x + np.zeros(value.shape, dtype) for x in bounds)
        if is_concrete((value, low, high)) and not np.all((low < value) & (value < high)):
            raise ValueError(
                f"{name} starts at {value}, which is not strictly between {low} and {high}. "
                "Write Bounded(value, low, high), and start inside: the fit can still end on a "
                "bound."
            )
        return evolve(self, value=value, low=low, high=high)

    def _encode(self, value: jax.Array) -> jax.Array:
        xp = numpy_for((self, value))
        above = xp.where(xp.isfinite(self.low), value - self.low, 1)
        below = xp.where(xp.isfinite(self.high), self.high - value, 1)
        z = xp.log(above) - xp.log(below)
        return xp.where(self._has_ends(), self._entries(z), self._entries(value))

    def _decode(self, z: jax.Array) -> jax.Array:
        xp, z = numpy_for((self, z)), self._arrange(z)
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        # Measured from the nearer bound, which keeps the digits of a value close to it.
        is_low = xp.where(has_low & has_high, z.real < 0, has_low)
        gap = xp.exp(xp.where(has_low | has_high, xp.where(is_low, z, -z), 0))
        gap = xp.where(has_low & has_high, (high - low) * (gap / (1 + gap)), gap)
        return xp.where(has_low | has_high, xp.where(is_low, low + gap, high - gap), z)

    def _bounds(self) -> tuple[Any, Any]:
        xp = numpy_for(self)
        return xp.isfinite(self.low).ravel(), xp.isfinite(self.high).ravel()

    def _interval(self, value: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        z, dz = jax.jvp(self._encode, (value,), (margin,))
        return to_jax((self._decode(z - dz), self._decode(z + dz)))


class Joint(Free):
    """A value that reaches its bound as a whole, as a covariance does when it turns singular."""

    def _has_ends(self) -> Any:
        return np.ones(self._size(), bool)


@pytree
class Covariance(Joint):
    """A symmetric, positive definite matrix.

    It is fitted as log variances and a correlation matrix, so units do not matter.

    Args:
        matrix: The starting matrix, of shape (n, n) and positive definite.

    Example:
        >>> params = {"R": kf.Covariance(jnp.eye(2))}
    """

    def __init__(self, matrix: Annotated[Numbers, "n n"]) -> None:
        assign(self, value=matrix)

    def _checked(self, name: str, dtype: np.dtype) -> Any:
        value = Free._checked(self, name, dtype).value
        value = value.reshape(value.shape or (1, 1))
        check_covariance(name, value, len(value), "as a Covariance")
        if is_concrete(value):
            try:
                np.linalg.cholesky(value)
            except np.linalg.LinAlgError:
                raise ValueError(
                    f"{name} starts at a singular matrix. Start a Covariance positive definite. "
                    "For a lower rank, fit a smaller one and pass a G."
                ) from None
        return evolve(self, value=value)

    def _size(self) -> int:
        return len(self._indices())

    def _indices(self) -> list[tuple[int, ...]]:
        return [(i, j) for i in range(len(self.value)) for j in range(i + 1)]

    def _entries(self, value: jax.Array) -> jax.Array:
        return value[np.tril_indices(len(value))]

    def _arrange(self, entries: jax.Array) -> jax.Array:
        i, j = np.indices(self.value.shape)
        row, column = np.maximum(i, j), np.minimum(i, j)
        return entries[row * (row + 1) // 2 + column]

    def _nested(self, z: jax.Array) -> jax.Array:
        return z

    def _encode(self, value: jax.Array) -> jax.Array:
        xp = numpy_for(value)
        root, identity = xp.linalg.cholesky(value), np.eye(len(value), dtype=bool)
        slants = xp.arcsinh(root / xp.diagonal(root)[:, None])
        return self._entries(xp.where(identity, xp.log(xp.diagonal(value))[:, None], slants))

    def _decode(self, z: jax.Array) -> jax.Array:
        xp, z, size = numpy_for(z), self._arrange(z), len(self.value)
        rows = xp.sinh(xp.where(np.tri(size, k=-1, dtype=bool), z, 0)) + xp.eye(size, dtype=z.dtype)
        root = rows * (xp.exp(xp.diagonal(z) / 2) / xp.sqrt((rows * rows).sum(1)))[:, None]
        return symmetrized((root[:, None] * root[None]).sum(-1))

    def _interval(self, value: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        identity = np.eye(len(value), dtype=bool)
        ratio = jnp.exp(margin / jnp.where(identity, value, 1))
        low, high = Free._interval(self, value, margin)
        return jnp.where(identity, value / ratio, low), jnp.where(identity, value * ratio, high)
