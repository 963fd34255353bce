"""Changes to a user's traced function, where JAX's own derivative is wrong.

`Rotation.from_rotvec` and `as_rotvec` take the root of a square, so their derivatives are NaN at no
rotation, which is where a filter asks for them. Both are even in that root. A little under it
changes no value by more than rounding, and leaves every derivative finite and right.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive

from jaxkf.backend._conversion import Rewrite
from jaxkf.backend._extremes import SOUND_EXTREMES

_angle_p = Primitive("jaxkf_angle")  # It only marks the equation, in the key of a program.


def _angle(_: Any, inputs: list[Any]) -> list[Any]:
    square = jnp.asarray(inputs[0])
    return [jnp.sqrt(square + float(jnp.finfo(square.dtype).eps) / 4)]


def _is_rotation_angle(eqn: Any) -> bool:
    if eqn.primitive.name != "sqrt" or eqn.source_info.traceback is None:
        return False
    return any(
        frame.function_name in ("_from_rotvec", "_as_rotvec") and "spatial" in frame.file_name
        for frame in eqn.source_info.traceback.frames
    )


def _equations(eqns: Sequence[Any]) -> Iterator[tuple[Any, Callable[..., Any]]]:
    for eqn, apply in SOUND_EXTREMES.equations(eqns):
        yield (eqn.replace(primitive=_angle_p), _angle) if _is_rotation_angle(eqn) else (eqn, apply)


SOUND_DERIVATIVES = Rewrite(SOUND_EXTREMES.primitives | {"sqrt"}, _equations)
