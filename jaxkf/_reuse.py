"""Reuse what was traced from users' functions, for as long as it is still right.

`jax.jit` keys its cache on a function's identity. A lambda written at the call would then
compile every time, and a function that reads a global would go on using the old value. Here
the key is the function's code, with the values that it can reach.
"""

import collections
import contextlib
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxkf._tracing import evaluate

T = TypeVar("T")
Snapshot = dict[tuple[Any, ...], Any]  # The path to each reachable value, and a token for it.

_MAX_ENTRIES = 64
_MAX_VALUES = 20_000
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_TRACED = "traced"  # What was made from a tracer is good for its own trace only.
_entries: collections.deque[tuple[Hashable, Snapshot, Any]] = collections.deque(maxlen=_MAX_ENTRIES)


class _NotReusableError(Exception):
    """The functions reach too much to compare, or something that cannot be read."""


class _Same:
    """Equal only to a token for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def reuse(key: Hashable, sources: Any, make: Callable[[], T]) -> T:
    """Return `make()`, or its result for the same `key` while `sources` held the same values.

    `make` does all its tracing of `sources` before it returns. What that tracing changes,
    such as a call counter, is a side effect and is not compared.
    """
    key = key, jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    try:
        before = _snapshot(sources)
    except _NotReusableError:
        return make()
    for known_key, snapshot, result in reversed(list(_entries)):
        if known_key == key and snapshot.items() <= before.items():
            return result
    result = make()
    with contextlib.suppress(_NotReusableError):
        after = _snapshot(sources)
        unchanged = {path: token for path, token in before.items() if after.get(path) == token}
        if _TRACED not in unchanged.values():
            _entries.append((key, unchanged, result))
    return result


def compile_reusing(
    function: Callable[..., T], key: Hashable, sources: Any, *args: Any
) -> Callable[..., T]:
    """`jax.jit(function)` for arguments like `args`. `key` and `sources` say all it closes over."""
    leaves, tree = jax.tree.flatten(args)

    def make() -> Callable[..., T]:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*args)
        run = jax.jit(lambda consts, *flat: evaluate(closed.jaxpr, consts, flat))
        consts, structure = closed.consts, jax.tree.structure(result)
        return lambda *args: structure.unflatten(run(consts, *jax.tree.leaves(args)))

    return reuse((key, tree, tuple(map(jax.typeof, leaves))), sources, make)


def _snapshot(sources: Any) -> Snapshot:
    snapshot: Snapshot = {}
    seen: dict[_Same, tuple[Any, ...]] = {}
    pending: list[tuple[tuple[Any, ...], Any]] = [((), sources)]
    while pending:
        path, value = pending.pop()
        if len(snapshot) > _MAX_VALUES:
            raise _NotReusableError
        if isinstance(value, jax.core.Tracer):
            snapshot[path] = _TRACED
        elif isinstance(value, _PLAIN):
            snapshot[path] = type(value), repr(value)
        elif _Same(value) in seen:
            snapshot[path] = seen[_Same(value)]
        else:
            seen[_Same(value)] = path
            try:
                token, parts = _describe(value)
            except Exception as error:  # An unknown object may refuse to be read in any way.
                raise _NotReusableError from error
            snapshot[path] = token, tuple(parts)
            pending.extend(((*path, name), part) for name, part in parts.items())
    return snapshot


def _describe(value: Any) -> tuple[Any, dict[Any, Any]]:
    """A token for `value` itself, and the values that it leads to."""
    if isinstance(value, jax.Array):
        return _Same(value), {}
    if hasattr(type(value), "__array__") and not (array := np.asarray(value)).dtype.hasobject:
        digest = hashlib.sha1(array.tobytes(), usedforsecurity=False).digest()
        labels = {"mask": value.mask} if np.ma.isMaskedArray(value) else {}
        return (type(value), array.dtype, array.shape, digest), labels
    if hasattr(type(value), "__array__") and hasattr(value, "items"):  # A frame of mixed columns.
        return type(value), dict(value.items())
    if isinstance(value, dict):
        return type(value), value
    if isinstance(value, (list, tuple, set, frozenset)):
        return type(value), dict(enumerate(value))
    if isinstance(value, types.FunctionType):
        return value.__code__, dict(_reached_by(value))
    if isinstance(value, types.MethodType):
        return types.MethodType, {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return type(value), {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, (types.ModuleType, type)):
        module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
        own = {} if _is_library(module) else vars(value)
        return _Same(value), {k: v for k, v in own.items() if k == "__call__" or k[:2] != "__"}
    if not jax.tree_util.all_leaves([value]):
        leaves, structure = jax.tree.flatten(value)
        return structure, {**dict(enumerate(leaves)), **getattr(value, "__dict__", {})}
    slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
    private = _is_library(sys.modules.get(type(value).__module__))
    fields = {k: v for k, v in getattr(value, "__dict__", {}).items() if not private or k[0] != "_"}
    return _Same(value), {"__class__": type(value), **slots, **fields}


def _reached_by(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # The variable is not assigned yet.
            yield index, cell.cell_contents
    if not _is_library(sys.modules.get(function.__module__)):
        for name in _global_names(function.__code__):
            if name in function.__globals__:
                yield name, function.__globals__[name]


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_library(module: types.ModuleType | None) -> bool:
    """Installed code is taken not to change its globals while a program runs."""
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_INSTALLED) or module.__name__.split(".")[0] == "jaxkf"
