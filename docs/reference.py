"""Print docs/api.md from the docstrings. `make docs` runs this."""

import inspect
import re
from typing import Any

import jaxkf as kf

SECTIONS = {
    "Models": "models",
    "Inference": "inference",
    "Tuning": "tuning",
    "Control and matrix equations": "control",
    "Diagnostics": "diagnostics",
    "Status and setup": "_",
}


def heading(name: str, thing: Any) -> str:
    is_result = "Attributes:" in (thing.__doc__ or "")
    if is_result or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return name
    signature = inspect.signature(thing)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def entry(name: str, thing: Any) -> str:
    """The docstring as it stands, with its lists in Markdown and its example fenced."""
    text, _, example = inspect.cleandoc(thing.__doc__).partition("\nExample:\n")
    text, *lists = re.split(r"^(Args|Attributes|Returns|Raises):\n", text, flags=re.MULTILINE)
    parts = [f"### `{heading(name, thing)}`", text.strip()]
    for title, items in zip(lists[::2], lists[1::2], strict=True):
        items = re.sub(r"^ {4}([\w*.]+): ", r"- `\1`: ", items, flags=re.MULTILINE)
        parts += [f"**{title}**", re.sub(r"^ +", "  ", items, flags=re.MULTILINE).strip()]
    members = inspect.getmembers(thing) if inspect.isclass(thing) else []
    for member, value in members:
        function = getattr(value, "fget", value)
        ours = inspect.isfunction(function) and function.__module__.startswith("jaxkf")
        if ours and member[0] != "_" and function.__doc__:
            label = member if isinstance(value, property) else heading(member, value)
            parts.append(f"`.{label}`: {' '.join(function.__doc__.split())}")
    if example:
        parts.append(f"```pycon\n{inspect.cleandoc(chr(10) + example)}\n```")
    return "\n\n".join(parts)


def reference() -> str:
    parts = ["# API reference", "Generated from the docstrings by `make docs`. `kf` is `jaxkf`."]
    public = {name: getattr(kf, name) for name in kf.__all__ if name != "systems"}
    for title, package in SECTIONS.items():
        names = [name for name, x in public.items() if x.__module__.startswith(f"jaxkf.{package}")]
        parts += [f"## {title}", *(entry(name, public[name]) for name in names)]
    for module in (kf.systems, kf.plot):
        parts += [f"## `{module.__name__}`", inspect.cleandoc(module.__doc__ or "")]
        parts += [entry(name, getattr(module, name)) for name in module.__all__]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(reference())
