"""Bring the contents of an older file up to today's format."""

import ast
import re

import numpy as np

from jaxkf.storage._archive import Arrays, Header
from jaxkf.storage._values import Json, encoded

_FLAGS = r"((?:True|False|[\[\],\s])+?)"


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    if header["version"] > 1:
        return header, arrays
    if header["kind"] == "state":
        ok = {"status/code": np.array(0, np.int32), "status/step": np.array(-1, np.int32)}
        return header | {"angles": []}, arrays | ok
    settings = {"status/names": encoded(tuple(header["names"]))}
    return header | {"fixed": list(map(_from_repr, header["fixed"])), "settings": settings}, arrays


def _from_repr(text: Json) -> Json:
    """Tell what it can of a leaf. Version 1 wrote the `repr` of all but strings and bools."""
    if not isinstance(text, str):
        return text
    if text in ("np.True_", "np.False_"):
        return encoded(np.bool_(text == "np.True_"))
    if found := re.fullmatch(rf"array\({_FLAGS}\)", text):
        return encoded(np.array(ast.literal_eval(found[1]), bool))
    if found := re.fullmatch(rf"Array\({_FLAGS},\s+dtype=bool\)", text):
        return {"jax": encoded(np.array(ast.literal_eval(found[1]), bool))}
    return {"object": text} if re.search(r"<.* at 0x[0-9a-fA-F]+>|dtype=key<", text) else text
