"""The model of each record."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import assign, check_signature, evolve, explaining, is_concrete, pytree, to_jax
from jaxkf.base._status import in_record
from jaxkf.base._types import PyTree
from jaxkf.inference.records._rows import checked_rows, rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._distributions import Distribution
from jaxkf.models._kinds import AnyModel
from jaxkf.models._switching import map_modes
from jaxkf.models._values import varies


@pytree
class RecordModels:
    """One model for each record of a `Sequences`: `models[i]` is `build` of row i of `rows`.

    Args:
        build: Takes one row, and returns a model. It may be a callable pytree that holds arrays.
        rows: Any pytree whose arrays have one row for each of the N records.

    Example:
        >>> def build(row):
        ...     return kf.LinearModel(F=1, H=1, Q=row["q"], R=1, prior=kf.Gaussian(0, 1))
        >>> models = kf.RecordModels(build, {"q": [0.5, 2.0]})
        >>> len(models), models[1].Q.item()
        (2, 2.0)
    """

    build: Callable[[PyTree], AnyModel]
    rows: Annotated[PyTree, "N ..."]

    def __post_init__(self) -> None:
        hint = "Write RecordModels(build, rows), where build takes one row and returns a model."
        check_signature("build", self.build, "row", hint=hint, unwrap=False)
        assign(self, rows=checked_rows("rows", self.rows))
        if not jax.tree.leaves(self.rows):
            raise ValueError("rows holds no array. If the records share a model, pass that model.")

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def __getitem__(self, index: int | jax.Array) -> AnyModel:
        index = checked_index(index, len(self)) if is_concrete(index) else index
        return self.build(jax.tree.map(to_jax, rows_at(self.rows, index)))

    def __iter__(self) -> Iterator[AnyModel]:
        return (self[i] for i in range(len(self)))


Models: TypeAlias = AnyModel | RecordModels | Callable[[PyTree], AnyModel]  # For many records.


class ModelOfEach(NamedTuple):
    """Any of `Models`, as a function of a record's row."""

    build: Callable[[Any], AnyModel]
    rows: Any  # None if the records share one model.
    first: Any  # The model of record 0, against which what they all share is checked.

    @classmethod
    def of(cls, model: Any, covariates: Any, count: int) -> "ModelOfEach":
        if not isinstance(model, RecordModels):
            if not callable(model):
                return cls(lambda _: model, None, model)
            if not jax.tree.leaves(covariates):
                raise ValueError(
                    "model is a function, but the records have no covariates to call it on. Give "
                    "them some, as in Sequences(y, covariates=...), or pass the model itself."
                )
            check_signature("model", model, "covariates", unwrap=False)
            model = RecordModels(model, covariates)
        if len(model) != count:
            raise ValueError(
                f"model has {len(model)} models, but there are {count} records. Give one for each, "
                "or pass one of them, as model[i], for all."
            )

        def build(row: Any) -> AnyModel:
            with explaining("model", row):
                return model.build(row)

        # A traced index beyond a table's end is clamped, where a NumPy one raises. Any other error
        # here may come from NumPy's numbers, and is for the run to judge.
        for i in _with_extreme_integers(model.rows):
            with in_record(i), contextlib.suppress(AttributeError, TypeError, ValueError):
                build(rows_at(model.rows, i))
        with in_record(0):
            return cls(build, model.rows, build(jax.tree.map(to_jax, rows_at(model.rows, 0))))


def _with_extreme_integers(rows: Any) -> set[int]:
    """Find the records that hold the least and the greatest of each array of integers."""
    arrays = [x for x in jax.tree.leaves(rows) if is_concrete(x) and x.size]
    flat = [
        np.asarray(x).reshape(len(x), -1) for x in arrays if jnp.issubdtype(x.dtype, jnp.integer)
    ]
    return {int(i) for x in flat for i in (x.min(1).argmin(), x.max(1).argmax())}


def one_model(model: Any) -> AnyModel:
    """Return the model of a lone record. Its other checks come later."""
    if isinstance(model, RecordModels):
        raise ValueError(
            f"model holds the models of {len(model)} records, but there is one record here. Pick "
            "its model, as model[i], or pass them all as Sequences."
        )
    return model


def checked_index(index: Any, count: int) -> int:
    """Return the number of a record, which may be given from the end."""
    if not -count <= (index := operator.index(index)) < count:
        raise IndexError(f"there is no record {index}: there are {count}.")
    return index % count


def as_run_on(model: Any, member: Sequences) -> Any:
    """Give the model a member's prior, and cut each `PerStep` to the steps of its group."""
    if member.priors is not None:
        model = map_modes(lambda x: evolve(x, prior=member.priors), model)
    return map_modes(lambda x: first_steps(x, len(member.y)), model) if member._is_cut else model


def first_steps(node: Any, steps: int) -> Any:
    """Cut a mode or its distribution. `jax.tree.map` would forget which numbers have no dtype."""
    if varies(node):
        return evolve(node, values=rows_at(node.values, slice(steps)))
    inner = {key: x for key, x in vars(node).items() if varies(x) or isinstance(x, Distribution)}
    return evolve(node, **{key: first_steps(x, steps) for key, x in inner.items()})
