"""Pytrees with one row for each record, such as covariates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import is_concrete, to_jax, where_it_lies
from jaxkf.base._inputs import as_floats
from jaxkf.base._tables import as_table, column_names, is_pandas


def rows_at(tree: Any, index: Any) -> Any:
    """Index every array. What is known stays so under a trace, and compiles nothing."""

    def pick(x: Any) -> Any:
        if is_concrete((x, index)):
            return where_it_lies(lambda x: x[index], x)
        return jnp.asarray(x)[index]

    return jax.tree.map(pick, tree)


def checked_rows(name: str, tree: Any, count: int | None = None, dtype: Any = None) -> Any:
    """Make a pytree of arrays with `count` rows. Floats with no dtype of their own take `dtype`."""

    def checked(path: Any, value: Any) -> Any:
        nonlocal count
        own = name + jax.tree_util.keystr(path)
        array = _as_array(own, value, dtype)
        count = count or (len(array) if array.ndim else None)
        if array.shape[:1] != (count,) or not count:
            raise ValueError(
                f"{own} must have one row for each of the {count or 'many'} records, but has shape "
                f"{array.shape}. Close over what they all share, and pass what varies in time as u."
            )
        return array

    columns = jax.tree.map(_as_columns, tree, is_leaf=_is_column)
    return jax.tree.map_with_path(checked, columns, is_leaf=_is_column)


def reject_missing(name: str, rows: Any) -> None:
    for path, x in jax.tree.leaves_with_path(rows):
        if is_concrete(x) and (missing := np.argwhere(np.asarray(x != x))).size:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is NaN for record {missing[0, 0]}. Fill it "
                "in, or leave that record out."
            )


def _is_column(value: Any) -> bool:
    """Tell whether it lists the records' entries, as any list and a tuple of numbers do."""
    return type(value) is list or (type(value) is tuple and all(map(np.isscalar, value)))


def _as_columns(value: Any) -> Any:
    """Turn a frame into a dict of its columns, and a list of pytrees into a pytree of lists."""
    if (is_pandas(value) or as_table(value) is not None) and len(value.shape) == 2:
        return {key: value[key] for key in column_names(value) or ()}
    if _is_column(value) and value:
        trees = {jax.tree.structure(x, is_leaf=_is_column) for x in value}
        if len(trees) == 1 and trees.pop().num_leaves:
            return jax.tree.map(lambda *entries: list(entries), *value, is_leaf=_is_column)
    return value


def _as_array(name: str, value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    advice = (
        "Give each record a number or an array of one shape. Code text as integers, as "
        "pandas.factorize does, or leave it out."
    )
    if not is_concrete(value):
        return jnp.asarray(value)
    floats = as_floats(name, value, dtype, advice=advice)
    plain = np.asarray(value.tolist() if is_pandas(value) else value)
    if plain.dtype.kind not in "iub" or np.isnan(floats).any():
        return to_jax(floats)
    held = plain.astype(jax.dtypes.canonicalize_dtype(plain.dtype))
    if (held != plain).any():
        raise ValueError(
            f"{name} holds integers that are too large for {held.dtype}. Number them from 0, as "
            "pandas.factorize does, or pass floats."
        )
    return to_jax(held)
