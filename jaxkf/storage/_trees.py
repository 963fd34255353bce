"""A pytree's structure as JSON, without the classes of a user's."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
from jax.scipy.spatial.transform import Rotation

from jaxkf.models._trees import name_of

_PLAIN = {dict: "dict", OrderedDict: "ordered", list: "list", tuple: "tuple", Rotation: "rotation"}


def outline(tree: Any) -> Any:
    """ "leaf" for a leaf, None for None, and else [kind, [[key, outline], …]]."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else "leaf"
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    keys = [getattr(path[0], "key", None) for path, _ in children]
    pairs = [
        [key if type(key) in (str, int) else name_of(path), outline(child)]
        for key, (path, child) in zip(keys, children, strict=True)
    ]
    return [_PLAIN.get(type(tree), "record"), pairs]


def rebuilt(shape: Any, leaves: list[Any], like: Any = None, is_leaf: Any = None) -> Any:
    """The tree of that outline. Without `like`, a class of a user's becomes an ordered dict."""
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


def _filled(shape: Any, leaves: Iterator[Any]) -> Any:
    if shape is None or shape == "leaf":
        return shape and next(leaves)
    kind, pairs = shape
    children = OrderedDict((key, _filled(child, leaves)) for key, child in pairs)
    if kind == "rotation":
        return Rotation(*children.values())
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(children.values())
    return dict(children) if kind == "dict" else children
