"""A pytree's structure as JSON, without the classes of a user's."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
from jax.scipy.spatial.transform import Rotation

from jaxkf.models._trees import name_of
from jaxkf.storage._values import Json, decoded, encoded

_PLAIN = {dict: "dict", OrderedDict: "ordered", list: "list", tuple: "tuple", Rotation: "rotation"}


def outline(tree: Any) -> Json:
    """Write "leaf" for a leaf, None for None, and else [kind, [[key, outline], …]]."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else "leaf"
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    pairs = [
        [encoded(getattr(path[0], "key", name_of(path)), name_of(path)), outline(child)]
        for path, child in children
    ]
    return [_PLAIN.get(type(tree), "record"), pairs]


def rebuilt(shape: Json, leaves: list[Any], like: Any = None, is_leaf: Any = None) -> Any:
    """Make the tree of an outline. Without `like`, a class of a user's becomes an ordered dict."""
    tree = _filled(shape, iter(leaves))
    if like is None:
        return tree
    found, structure = jax.tree.flatten_with_path(like, is_leaf=is_leaf)
    wanted, saved = (
        [name_of(path) for path, _ in x] for x in (found, jax.tree.leaves_with_path(tree))
    )
    if wanted != saved:
        raise ValueError(f"like has the parts {wanted}, but the file has {saved}.")
    return structure.unflatten(leaves)


def _filled(shape: Json, leaves: Iterator[Any]) -> Any:
    if shape is None or shape == "leaf":
        return shape and next(leaves)
    kind, pairs = shape
    children = OrderedDict((decoded(key), _filled(child, leaves)) for key, child in pairs)
    if kind == "rotation":
        return Rotation(*children.values())
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(children.values())
    # JAX sorts a dict, and the text that stands for a key may not sort as the key did.
    return dict(children) if kind == "dict" and _is_sorted(list(children)) else children


def _is_sorted(keys: list[Any]) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:
        return False
