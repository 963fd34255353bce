"""Workarounds for JAX before 0.12. Python 3.11 can have no JAX later than 0.10.

When that is no longer supported, delete this file, `outline_if_small` and each use of `old_jax`.
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primitives

from jaxkf.backend.compat._internals import check_through

_IS_OLD = jax.__version_info__ < (0, 12)
_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_EMITTERS = "--xla_cpu_use_fusion_emitters"

LARGE = 16 if _IS_OLD else None  # Loops are slower here, so LAPACK wins sooner.
HAS_SLOW_LOOPS = _IS_OLD  # Unless `_outlining.py` mends them.
# Changes to the limits of a CPU's plan. A step is slower here, so settling pays sooner.
PLAN_LIMITS: dict[str, Any] = {"settling_work": 2e5, "settling_entries": 10} if _IS_OLD else {}


def set_xla_flags() -> None:
    """Compile small loops as one function, and with the code generator that is quicker to do so."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _IS_OLD and _THRESHOLD not in flags:
        ours = f"{_OPTIONS}{_THRESHOLD}=200000"
        flags = flags.replace(_OPTIONS, f"{ours},") if _OPTIONS in flags else f"{flags} {ours}"
    if jax.__version_info__ < (0, 11) and _EMITTERS not in flags:
        flags = f"{flags} {_EMITTERS}=false"
    if flags:
        os.environ["XLA_FLAGS"] = flags.strip()


def _without_checkpoint(*args: Any, jaxpr: Any, **_: Any) -> list[Any]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))(*args)


if _IS_OLD:  # Here `checkify` fails on an index inside `jax.checkpoint`, which the loops use.
    check_through(primitives.remat_p, _without_checkpoint)


def scan_counts(params: dict[str, Any]) -> tuple[int, int] | None:
    """Count a scan's constants and carries, if its parameters say so plainly."""
    return None if "ft_in" in params else (params["num_consts"], params["num_carry"])


def sound_test(test: Any, source: Any) -> Any:
    """Rewrite the equation  a == max(a, b)  as  a ≥ b. Return None for any other test."""
    name, (operand, extreme) = source.primitive.name, test.invars
    if name in ("max", "min") and extreme is source.outvars[0]:
        for a, b in (source.invars, source.invars[::-1]):
            if a is operand:
                comparison = lax.ge_p if name == "max" else lax.le_p
                return test.replace(primitive=comparison, invars=[a, b])
    return None


def _pairwise(a: Any, b: Any, largest: bool) -> Any:
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape)
    if_above, if_below = (a, b) if largest else (b, a)
    return lax.select(a > b, if_above, lax.select(a < b, if_below, 0.5 * a + 0.5 * b))


def _of_two(eqn: Any, inputs: list[Any]) -> list[Any]:
    return [_pairwise(inputs[0], inputs[1], eqn.primitive.name == "max")]


def _cumulative(eqn: Any, inputs: list[Any]) -> list[Any]:
    largest = eqn.primitive.name == "cummax"
    x = jnp.asarray(inputs[0])
    return [lax.associative_scan(lambda a, b: _pairwise(a, b, largest), x, **eqn.params)]


# More rules for `_rewrites.py`, as here the maximum of two numbers has that fault too.
_EXTREMES = {"max": _of_two, "min": _of_two, "cummax": _cumulative, "cummin": _cumulative}
EXTREMES = _EXTREMES if _IS_OLD else {}
