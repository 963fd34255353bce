"""A pytree of parameters as one vector of unconstrained coordinates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import evolve, numpy_for, pytree, static
from jaxkf.base._inputs import working_dtype
from jaxkf.fitting.params._constraints import Covariance, Free, Joint
from jaxkf.fitting.params._probabilities import Probabilities
from jaxkf.fitting.params._varying import PerRecord, Pooled
from jaxkf.fitting.search._problem import DECADE, SearchChart

_DECADES = 60  # How far a constrained value may move from its start,
_RANGE = 0.8  # and the share of the dtype's exponents that it may use.


@pytree
class ParameterSpace:
    """The leaves of `params`. Non-numbers, such as a network's activations, are `fixed`.

    A `Pooled` leaf is there as its typical value. The spreads follow all the leaves of `params`.
    """

    leaves: tuple[Free, ...]
    tree: Any = static()
    fixed: tuple[Any, ...] = static()  # One for each leaf of `tree`: None if it is fitted.
    labels: tuple[str, ...] = static()
    pooled: tuple[int, ...] = static(())  # The leaves that have a spread.

    @classmethod
    def of(cls, params: Any, *data: Any) -> "ParameterSpace":
        found, tree = jax.tree.flatten_with_path(params, is_leaf=lambda x: isinstance(x, Free))
        fitted = [(_label(path), x) for path, x in found if _is_fitted(x)]
        dtype = working_dtype([x for _, x in fitted], *data)
        given = [(name, x if isinstance(x, Free) else Free(x)) for name, x in fitted]
        pairs = {i: x._parts(name, dtype) for i, (name, x) in enumerate(given) if type(x) is Pooled}
        leaves = [
            pairs[i][0] if i in pairs else x._checked(name, dtype)
            for i, (name, x) in enumerate(given)
        ]
        leaves += [spread for _, spread in pairs.values()]
        labels = *(name for name, _ in given), *(f"spread({given[i][0]})" for i in pairs)
        if not sum(leaf.value.size for leaf in leaves):
            raise ValueError(
                f"params holds nothing to fit: it is {params!r}. "
                'Pass starting values, such as {"q": kf.Positive(1.0)}.'
            )
        fixed = tuple(None if _is_fitted(x) else x for _, x in found)
        return cls(tuple(leaves), tree, fixed, labels, tuple(pairs))

    def bare(self) -> "ParameterSpace":
        """Drop what is the user's own, so that a cache of programs may hold it."""
        return evolve(self, tree=None, fixed=(), labels=())

    @property
    def dtype(self) -> np.dtype:
        return self.leaves[0].value.dtype

    @property
    def sizes(self) -> list[int]:
        return [leaf._size() for leaf in self.leaves]

    @property
    def spreads(self) -> range:
        """The positions of the leaves that are spreads, in the order of `pooled`."""
        return range(len(self.leaves) - len(self.pooled), len(self.leaves))

    @property
    def per_record(self) -> dict[int, Free]:
        """The constraint inside each `PerRecord` leaf, by its position."""
        return {i: x.constraint for i, x in enumerate(self.leaves) if isinstance(x, PerRecord)}

    @property
    def varying(self) -> dict[int, Free]:
        """The constraint of each leaf that differs between records, the pooled ones first."""
        return {i: self.leaves[i] for i in self.pooled} | self.per_record

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coordinate."""
        pairs = zip(self.labels, self.leaves, strict=True)
        return tuple(f"{label}{list(i) or ''}" for label, leaf in pairs for i in leaf._indices())

    def rebuild(self, values: Any) -> Any:
        """Build the user's pytree, from one value for each fitted leaf. It holds no spreads."""
        remaining = iter(values)
        return self.tree.unflatten([next(remaining) if x is None else x for x in self.fixed])

    def rebuild_shared(self, values: list[Any]) -> Any:
        """Build the user's pytree with None for each `PerRecord` leaf."""
        own = self.per_record
        return self.rebuild(None if i in own else x for i, x in enumerate(values))

    def rebuild_only(self, values: dict[int, Any]) -> Any:
        """Build the user's pytree with None for all but these leaves."""
        remaining = map(values.get, range(len(self.leaves)))
        return self.tree.unflatten([next(remaining) if x is None else None for x in self.fixed])

    def values_of(self, params: Any) -> list[Any]:
        """Undo `rebuild`."""
        pairs = zip(self.tree.flatten_up_to(params), self.fixed, strict=True)
        return [value for value, fixed in pairs if fixed is None]

    def nested(self, z: jax.Array) -> Any:
        """Arrange z like `params`. A symmetric matrix's or probabilities' part stays a vector.

        A pooled leaf becomes a pair, with its spread.
        """
        parts = dict(enumerate(leaf._nested(part) for leaf, part in self.split(z)))
        pairs = zip(self.pooled, self.spreads, strict=True)
        return self.rebuild_only(parts | {i: (parts[i], parts[j]) for i, j in pairs})

    def flat(self, tree: Any) -> jax.Array:
        """Undo `nested`."""
        parts = self.values_of(tree)
        typical = [x[0] if i in self.pooled else x for i, x in enumerate(parts)]
        return jnp.concatenate([*map(jnp.ravel, typical + [parts[i][1] for i in self.pooled])])

    def start(self) -> jax.Array:
        return self.encode([leaf.value for leaf in self.leaves])

    def encode(self, values: list[Any]) -> jax.Array:
        return _joined([leaf._encode(x) for leaf, x in zip(self.leaves, values, strict=True)])

    def entries(self, values: list[Any]) -> jax.Array:
        """Return one natural value for each coordinate."""
        return _joined([leaf._entries(x) for leaf, x in zip(self.leaves, values, strict=True)])

    def natural(self, z: jax.Array) -> jax.Array:
        """Return the `entries` at those coordinates."""
        return self.entries(self.decode(z))

    def decode(self, z: jax.Array) -> list[jax.Array]:
        return [leaf._decode(part) for leaf, part in self.split(z)]

    def log_jacobian(self, z: jax.Array) -> Any:
        """Return log |det| of the derivative of the `entries`, which turns a density into z's."""

        def of_leaf(leaf: Free, z: jax.Array) -> jax.Array:
            def entries(z: jax.Array) -> jax.Array:
                return leaf._entries(leaf._decode(z))

            if isinstance(leaf, (Joint, Probabilities)):
                return jnp.linalg.slogdet(jax.jacfwd(entries)(z))[1]
            return jnp.log(abs(jax.jvp(entries, (z,), (jnp.ones_like(z),))[1])).sum()

        return sum(of_leaf(leaf, part) for leaf, part in self.split(z) if type(leaf) is not Free)

    def arrange(self, entries: jax.Array) -> list[jax.Array]:
        """Undo `entries`."""
        return [leaf._arrange(part) for leaf, part in self.split(entries)]

    def with_entry(self, values: list[Any], position: int, entry: Any) -> list[Any]:
        """Return the values, with the natural entry of one coordinate set."""
        i = int(np.searchsorted(np.cumsum(self.sizes), position, side="right"))
        changed = self.leaves[i]._with_entry(values[i], position - sum(self.sizes[:i]), entry)
        return [*values[:i], changed, *values[i + 1 :]]

    def arrange_errors(self, values: list[Any], errors: Any, covariance: Any) -> list[Any]:
        """Arrange the standard errors of the entries of `values` in the shapes of the leaves."""
        ends = np.cumsum([0, *self.sizes])
        pieces = zip(self.leaves, values, map(slice, ends, ends[1:]), strict=True)
        return [leaf._arrange_errors(x, errors[i], covariance[i, i]) for leaf, x, i in pieces]

    def may_be_spent(self) -> np.ndarray:
        """Tell which coordinates can lose their effect, once another has reached its bound."""
        return np.repeat([isinstance(x, (Joint, Probabilities)) for x in self.leaves], self.sizes)

    @property
    def slants(self) -> list[bool]:
        """Flag the coordinates of correlations and the like, whose decoding squares them."""
        return [
            index[0] != index[1] if isinstance(leaf, Covariance) else isinstance(leaf, Joint)
            for leaf in self.leaves
            for index in leaf._indices()
        ]

    def chart(self) -> SearchChart:
        """Return the coordinates' start and range, which keeps a value or its square finite."""
        xp = numpy_for((self.leaves, start := self.start()))
        finite = np.where(self.slants, _RANGE / 2, _RANGE) * math.log(np.finfo(start.dtype).max)
        low, high = (
            xp.clip(finite.astype(start.dtype) - side * start, DECADE, _DECADES * DECADE)
            for side in (-1, 1)
        )
        ends = _joined([leaf._has_ends() for leaf in self.leaves])
        bounds = zip(*(leaf._bounds() for leaf in self.leaves), strict=True)
        low, high = xp.where(ends, start - low, -np.inf), xp.where(ends, start + high, np.inf)
        straight = np.zeros(len(start), bool)
        return SearchChart(low, high, start, straight, ends, *map(_joined, bounds))

    def spread_over_joint(self, flags: jax.Array) -> jax.Array:
        """Flag all of a `Joint` value if any entry is flagged: it is on its bound as a whole."""
        parts = self.split(flags)
        return _joined([x | x.any() if isinstance(leaf, Joint) else x for leaf, x in parts])

    def split(self, vector: jax.Array) -> Any:
        """Pair each leaf with its part of a vector."""
        split = np.split if isinstance(vector, np.ndarray) else jnp.split
        return zip(self.leaves, split(vector, np.cumsum(self.sizes)[:-1]), strict=True)


def _joined(parts: Any) -> Any:
    return numpy_for(parts).concatenate(parts)


def _is_fitted(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    return isinstance(leaf, (Free, int, float)) and not isinstance(leaf, bool)


def _label(path: Any) -> str:
    text = "".join(f".{k.key}" if isinstance(k, jax.tree_util.DictKey) else str(k) for k in path)
    return text[1:] if text.startswith(".") else f"params{text}"
