"""What only a call of f or h can tell: the names of the readings, and how a state is passed."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.linalg._belief import Point
from jaxkf.models._checks import size_of
from jaxkf.models._geometry import Geometry
from jaxkf.models._named import check_names, geometry_of
from jaxkf.models._named_inputs import NamedInputs, input_geometry
from jaxkf.models._noise_functions import inner_process_noise
from jaxkf.models._nonlinear import call_explained
from jaxkf.models._trees import is_flat_namedtuple, is_tree

_FUNCTIONS = "h", "R", "Q", "Q_density", "ode", "f"


def readings_in(result: Any, named: bool) -> Geometry:
    """Lay out h's result. A NamedTuple of numbers is a vector, unless y or R is `named`."""
    if is_tree(result) or (named and is_flat_namedtuple(result)):
        return Geometry.of(result)
    return Geometry.vector(jnp.asarray(result).size)


def readings_of(model: Any, u: Any, dtype: Any, named: bool) -> Geometry:
    """Find the geometry of a nonlinear model's readings, by tracing h with a checked u."""
    found, states = [], states_of(model, u, dtype, named)

    def trace(x: Any, u: Any, k: Any) -> None:
        result = call_explained("h", model.h, states.unpack(*x), u, model.params, k)
        found.append(readings_in(result, named or model._readings is not None))

    jax.eval_shape(trace, *argument_shapes(states, u, dtype))
    if model._readings is not None:
        check_names("R", model._readings, found[0])
    return found[0]


def states_of(model: Any, u: Any, dtype: Any, named: bool) -> Geometry:
    """Lay out x. A NamedTuple of numbers is a vector, unless `named` or a field of it is read."""
    states = geometry_of(model.prior)
    if not getattr(model.prior, "_record", None) or named:
        return states
    vector = Geometry.vector(states.size)
    reads_field = any(isinstance(x, AttributeError) for x in _errors(model, vector, u, dtype))
    return states if reads_field else vector


def reads_fields(model: Any, u: NamedInputs) -> bool:
    """Tell whether the model needs the fields of a NamedTuple of numbers, or takes its vector."""
    if not hasattr(model, "h"):
        return False
    states, names = states_of(model, u, u.dtype, named=False), u.geometry.names
    if any(getattr(x, "name", None) in names for x in _errors(model, states, u.columns, u.dtype)):
        return True
    is_hidden = any(hasattr(jax.Array, name) for name in names)  # A vector has a u.T too.
    return is_hidden and not list(_errors(model, states, u, u.dtype))


def _errors(model: Any, states: Geometry, u: Any, dtype: Any) -> Iterator[Exception]:
    """Try each function of the model on such arguments. A call that needs it explains an error."""
    functions: dict[str, Any] = {name: getattr(model, name, None) for name in _FUNCTIONS}
    for name in filter(lambda name: callable(functions[name]), _FUNCTIONS):

        def trace(x: Any, u: Any, k: Any, name: str = name) -> None:
            arguments = states.unpack(*x), u, model.params, k
            w = [_calm(model, arguments, dtype)] if name == "f" and not model.additive else []
            functions[name](*arguments, *w)

        try:
            jax.eval_shape(trace, *argument_shapes(states, u, dtype))
        except (AttributeError, TypeError, ValueError, LookupError) as error:
            yield error


def _calm(model: Any, arguments: tuple[Any, ...], dtype: Any) -> Any:
    """Return a w of zeros, for an f that takes one."""
    if callable(model.Q):
        noises = inner_process_noise(model.Q(*arguments), dtype)[1]
    else:
        noises = model._noises or Geometry.vector(size_of(model.Q, 0))
    return noises.unpack(jnp.zeros(noises.size, dtype))


def argument_shapes(states: Geometry, u: Any, dtype: Any) -> tuple[Point, Any, Any]:
    """Return the shapes of x, u and k at one step, for inputs u with a row for each."""

    def like(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    x = Point(like(states.size), like(states.anchor_size) if states.curved else None)
    k = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    if (inputs := input_geometry(u)) is not None:
        blank = inputs.unpack(np.zeros(inputs.size), np.zeros(inputs.anchor_size))
        return x, jax.tree.map(lambda part: like(*part.shape), blank), k
    return x, None if u is None else like(*u.shape[1:]), k
