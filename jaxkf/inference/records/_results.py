"""What a verb returns for many records."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import evolve, is_concrete, numpy_for, pytree, static, to_jax
from jaxkf.base._status import Status
from jaxkf.data._labels import Labels
from jaxkf.engine.laplace._forecast import Mixture
from jaxkf.inference._estimates import frame_of, labelled
from jaxkf.inference.records._models import checked_index, first_steps
from jaxkf.inference.records._rows import rows_at

if TYPE_CHECKING:
    import pandas

R = TypeVar("R")


@pytree
class RecordResults(Generic[R]):
    """One result for each of N records, as `filter` and its kin return for `Sequences`.

    `results[i]` is the ordinary result of record i, at its own length and with its own labels.
    It has a `len`, and can be iterated.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> runs = kf.filter(model, kf.Sequences([[4, 6], [2]]))
        >>> [run.mean.ravel().tolist() for run in runs], runs.status.ok.tolist()
        ([[2.0, 4.0], [1.0]], [True, True])
    """

    _stacks: list[Any]  # For each group, the padded results of its records.
    _lengths: Any
    _covariates: Any
    _groups: tuple[tuple[int, tuple[int, ...]], ...] = static()  # The steps and records of each.
    _known_lengths: tuple[int, ...] | None = static()  # These pass through `jit`.
    # These two are not part of the pytree.
    _labels = tuple[Labels, ...]()
    _digests = None  # As of a `FilterState`.

    @property
    def log_likelihood(self) -> jax.Array:
        """The sum over the records, or −inf if any has failed."""
        return self._joined("log_likelihood").sum(-1)

    @property
    def status(self) -> Status:
        """A `Status` whose arrays (N,) have an entry for each record."""
        return self._joined("status")

    @property
    def ok(self) -> Annotated[jax.Array, "N"]:
        """A flag for each record, (N,): the `ok` of its test, or else that of its status."""
        return self._joined("ok") if hasattr(self._stacks[0], "ok") else self.status.ok

    def to_frame(self, *names: list[str], **options: object) -> "pandas.DataFrame":
        """Join the records' own frames, on an index of (record, row).

        It takes the arguments of their `to_frame`, but for `index`.
        """
        if len(names) > 1 or "index" in options:
            raise ValueError("the records keep their own indexes. Use set_axis on the frame.")
        frames = []
        for i in range(len(self)):  # A padded result has one of few shapes, so little compiles.
            labels, length = self._labels_of(i), self._length_of(i)
            padded = labelled(to_jax(self._padded(i)), Labels(outputs=labels.outputs))
            frame = padded.to_frame(*names, **options)
            frames.append(frame_of(labelled(padded, labels), frame.values[:length], list(frame)))
        import pandas

        levels = ["record", *(name or "row" for name in frames[0].index.names)]
        return pandas.concat(frames, keys=range(len(frames)), names=levels)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> R:
        i = checked_index(index, len(self))
        padded, steps = self._padded(i), self._groups[self._places[i][0]][0]
        result = jax.tree.map(to_jax, _shortened(padded, steps, self._length_of(i)))
        return labelled(result, self._labels_of(i), self._digests)

    def __iter__(self) -> Iterator[R]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        text = f"{len(self)} × {type(self._stacks[0]).__name__}"
        if lengths := self._known_lengths:
            text += f", of {min(lengths)} to {max(lengths)} rows"
        if isinstance(self._lengths, jax.Array) and is_concrete(self) and self._has("status"):
            text += f", {np.count_nonzero(self.status.code)} failed"
        return f"RecordResults({text})"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> None:
            advice = f" Each record has its own: write results[i].{name}."
            is_theirs = name[0] != "_" and self._has(name)
            raise AttributeError(f"RecordResults has no {name}.{advice if is_theirs else ''}")

    def _has(self, name: str) -> bool:
        return name in vars(first := self._stacks[0]) or hasattr(type(first), name)

    @functools.cached_property
    def _places(self) -> list[tuple[int, int]]:
        """The group of each record, and its place there."""
        groups = enumerate(records for _, records in self._groups)
        found = {i: (g, j) for g, records in groups for j, i in enumerate(records)}
        return [found[i] for i in range(len(found))]

    def _labels_of(self, i: int) -> Labels:
        return self._labels[i] if self._labels else Labels()

    def _length_of(self, i: int) -> int:
        if self._known_lengths is None and not is_concrete(self._lengths):
            raise ValueError(
                "the records' lengths are traced, so a record's result has no known shape. Close "
                "over the Sequences in place of passing it to jit, or pick the record outside."
            )
        return int((self._known_lengths or np.asarray(self._lengths))[i])

    def _padded(self, i: int) -> Any:
        self._require_unbatched()
        group, place = self._places[i]
        return jax.tree.map(lambda x: _on_host(x)[place], self._stacks[group])

    def _require_unbatched(self) -> None:
        if self._lengths.ndim > 1:
            raise ValueError("these results are a batch. Use them inside the vmap or the sweep.")

    def _joined(self, name: str) -> Any:
        """Stack a field whose shape does not depend on the steps, in the records' order."""
        order = np.argsort(np.concatenate([records for _, records in self._groups]))

        def join(*parts: Any) -> jax.Array:
            numpy, axis = numpy_for(parts), self._lengths.ndim - 1
            return to_jax(numpy.concatenate(list(map(_on_host, parts)), axis).take(order, axis))

        return jax.tree.map(join, *(getattr(x, name) for x in self._stacks))

    def _mapped(self, fn: Callable[..., Any], series: Any = None) -> "RecordResults[Any]":
        """Apply fn(padded result, flags of its real rows, its padded rows of `series`) to each."""
        self._require_unbatched()
        stacks = []
        for stack, (steps, records) in zip(self._stacks, self._groups, strict=True):
            index = np.array(records)
            is_real = jnp.arange(steps)[None] < rows_at(self._lengths, index)[:, None]
            stacks.append(jax.vmap(fn)(stack, is_real, rows_at(series, np.s_[index, :steps])))
        return evolve(self, _stacks=stacks)


def _on_host(array: Any) -> Any:
    """Bring a known array to NumPy, where a slice of a new length compiles nothing."""
    return np.asarray(jax.block_until_ready(array)) if is_concrete(array) else array


def _shortened(result: Any, steps: int, length: int) -> Any:
    """Cut the padding from each field whose annotation says that it has the steps for its rows."""

    def cut(rows: Any) -> Any:
        if isinstance(rows, Mixture):
            return Mixture(first_steps(rows.distribution, length), *map(cut, rows[1:]))
        return jax.tree.map(lambda x: x[: len(x) - steps + length], rows)

    shapes = {x.name: getattr(x.type, "__metadata__", "-")[-1] for x in dataclasses.fields(result)}
    names = [name for name, shape in shapes.items() if shape.startswith(("T", "steps"))]
    return evolve(result, **{name: cut(getattr(result, name)) for name in names})
