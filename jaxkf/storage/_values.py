"""Keys, and leaves that are not fitted, as JSON that keeps their types."""

import datetime
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxkf.backend import to_jax

Json: TypeAlias = Any  # What `json.loads` returns.
_PLAIN_KINDS = "biufcSUmM"  # The dtypes whose bytes are their values.


class Unsaved(str):
    """The text that stands for an object which a file cannot hold, such as a function."""


def encoded(value: object, text: str | None = None) -> Json:
    """Write a value as itself or as {kind: content}. Any other object becomes `text`."""
    try:
        return _encoded(value)
    except TypeError:
        own = str.__str__(value) if isinstance(value, str) else repr(value)
        return {"object": own if text is None else text}


def _encoded(value: Any) -> Json:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind in (float, bytes):
        return {kind.__name__: value.hex()}
    if kind is complex:
        return {"complex": [value.real.hex(), value.imag.hex()]}
    if kind is datetime.date:
        return {"date": value.isoformat()}
    if kind is tuple:
        return {"tuple": [_encoded(x) for x in value]}
    if isinstance(value, jax.Array):
        if not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"jax": _encoded(np.asarray(value))}
        return {"key": [str(jax.random.key_impl(value)), _encoded(jax.random.key_data(value))]}
    if isinstance(value, np.generic):
        return {"scalar": _encoded(np.asarray(value))}
    if kind is np.ndarray and value.dtype.kind in _PLAIN_KINDS:
        return {"array": [value.dtype.str, value.shape, value.tobytes().hex()]}
    raise TypeError(kind)


def decoded(entry: Json) -> Any:
    """Undo `encoded`."""
    if not isinstance(entry, dict):
        return entry
    ((kind, content),) = entry.items()
    return _DECODERS[kind](content)


def _array(dtype: str, shape: list[int], digits: str) -> np.ndarray:
    return np.frombuffer(bytearray.fromhex(digits), dtype).reshape(shape)


_DECODERS = {
    "float": float.fromhex,
    "bytes": bytes.fromhex,
    "complex": lambda parts: complex(*map(float.fromhex, parts)),
    "date": datetime.date.fromisoformat,
    "tuple": lambda entries: tuple(map(decoded, entries)),
    "array": lambda parts: _array(*parts),
    "scalar": lambda entry: decoded(entry)[()],
    "jax": lambda entry: to_jax(decoded(entry)),
    "key": lambda parts: jax.random.wrap_key_data(decoded(parts[1]), impl=parts[0]),
    "object": Unsaved,
}


def unsaved_in(entry: Json) -> Iterator[str]:
    """Find the text of each object that nested lists of encoded values lack."""
    if isinstance(entry, list):
        for child in entry:
            yield from unsaved_in(child)
    elif isinstance(entry, dict) and "object" in entry:
        yield entry["object"]
