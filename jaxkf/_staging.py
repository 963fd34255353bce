"""A function as a pytree: its operations are the structure, and its numbers the leaves.

Two closures that do the same to different numbers then share one compiled filter.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxkf._pytree import pytree, static
from jaxkf._tracing import evaluate, literal_value


class _Program:
    """A jaxpr that equals any other with the same operations, whatever its float literals."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self.key = _structure(jaxpr, lambda x: x.aval if _is_number(x) else _exactly(x))
        self.hash = hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and other.key == self.key

    def __hash__(self) -> int:
        return self.hash


@pytree
class Staged:
    """Call it on arrays of the shapes that it was traced for."""

    consts: list[Any]
    numbers: list[Any]
    program: _Program = static()
    result: Any = static()  # The structure of what it returns.

    def __call__(self, *args: Any) -> Any:
        numbers = iter(self.numbers)

        def literal(x: Literal) -> Any:
            return next(numbers) if _is_number(x) else literal_value(x)

        inputs = jax.tree.leaves((self.consts, args))
        return self.result.unflatten(evaluate(self.program.jaxpr, [], inputs, literal=literal))


def stage(function: Callable[..., Any], *shapes: Any) -> Staged:
    """Trace a function of pytrees like `shapes`. It may return any pytree."""
    # JAX keeps traces by a function's identity, so only a new function is sure to be run.
    closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
    # A jaxpr may hold on to its constants, which can be tracers. As arguments they stay out of it.
    opened = jax.make_jaxpr(
        lambda consts, *args: evaluate(closed.jaxpr, consts, jax.tree.leaves(args))
    )
    jaxpr = opened(closed.consts, *shapes).jaxpr if closed.consts else closed.jaxpr
    atoms = [*(x for eqn in jaxpr.eqns for x in eqn.invars), *jaxpr.outvars]
    numbers = [literal_value(x) for x in atoms if isinstance(x, Literal) and _is_number(x)]
    return Staged(list(closed.consts), numbers, _Program(jaxpr), jax.tree.structure(result))


def _is_number(literal: Literal) -> bool:
    return literal_value(literal).dtype.kind == "f"


def _exactly(literal: Literal) -> Hashable:
    return literal.aval, literal_value(literal).tobytes()


def _structure(jaxpr: Any, literal: Callable[[Literal], Hashable]) -> Hashable:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(x for eqn in jaxpr.eqns for x in eqn.outvars)]
    position = {variable: i for i, variable in enumerate(variables)}

    def names(atoms: Any) -> Hashable:
        return tuple(literal(x) if isinstance(x, Literal) else position[x] for x in atoms)

    operations = tuple(
        (eqn.primitive, _parameter(tuple(eqn.params.items())), names(eqn.invars))
        for eqn in jaxpr.eqns
    )
    return len(jaxpr.constvars), tuple(x.aval for x in variables), operations, names(jaxpr.outvars)


def _parameter(value: Any) -> Hashable:
    if isinstance(value, (tuple, list)):
        return tuple(map(_parameter, value))
    if isinstance(value, (Jaxpr, ClosedJaxpr)) and not getattr(value, "consts", None):
        return _structure(getattr(value, "jaxpr", value), _exactly)
    return value if isinstance(value, Hashable) else id(value)
