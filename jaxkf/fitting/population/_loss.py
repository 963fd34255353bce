"""Each record's marginal loss, with its derivatives in the shared coordinates."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import Staged, attach, chosen_form, current_driver, driving, on_factors, stage
from jaxkf.fitting.objectives._objective import FilterCall, Likelihood
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._coordinates import record_coordinates, record_values
from jaxkf.fitting.population._marginal import Marginal, RecordMode, marginal
from jaxkf.fitting.search._problem import MAX_CURVED
from jaxkf.inference.records._groups import map_records
from jaxkf.inference.records._sequences import Sequences

_RUNS_FOR_A_MODE = 20  # Roughly. It only guides how the filter is compiled.
_CANCELLED = 0.5  # A power of eps: the share of a slope that is left if free values absorb it.


class RecordSearches(NamedTuple):
    """What the records' searches found at one z."""

    losses: jax.Array
    each: RecordMode
    absorbed: jax.Array  # As `Problem.profiled` says.


def record_losses(
    model_and_method: Callable[[Any, Any], tuple[Any, Any]],
    space: ParameterSpace,
    z: jax.Array,
    objective: Likelihood,
    data: Sequences,
    lenient: Any = np.True_,
    checks: Any = np.False_,
) -> tuple[jax.Array, RecordSearches]:
    """Return each record's loss, and what was found on the way, which has no derivative."""
    runs, likelihood = current_driver().runs * len(data), Likelihood(objective.burn_in)

    def solve(z: jax.Array) -> Marginal:
        def one(member: Sequences, _: None) -> Marginal:
            def cost(z: jax.Array, v: jax.Array) -> jax.Array:
                params = space.rebuild(record_values(space, z, v))
                call = FilterCall.on(member, *model_and_method(params, member.covariates), lenient)
                with driving(runs * _RUNS_FOR_A_MODE, retries=False):
                    return likelihood._sums(call)[0].astype(z.dtype)

            return marginal(cost, z, record_coordinates(space, z), checks)

        return map_records(one, data)

    # Inside Newton's loop, nobody could answer the refusal of a covariance matrix.
    with on_factors() if chosen_form.value == "auto" else contextlib.nullcontext():
        solver = stage(solve, z)
    found = stop_gradient(solver)(stop_gradient(z))
    losses = attach(_slopes, found.value, (z, found.gradient, solver))
    wanted = found.mode.sensitivity[..., : len(z) if len(z) <= MAX_CURVED else 0]
    rounding = float(jnp.finfo(z.dtype).eps) ** _CANCELLED * found.coupling
    absorbed = jnp.where((abs(found.gradient) <= rounding).all(0), found.coupling.max(0), 0)
    return losses, RecordSearches(found.value, found.mode._replace(sensitivity=wanted), absorbed)


def _slopes(inputs: tuple[Any, Any, Staged], _: jax.Array, tangents: Any) -> jax.Array:
    (z, gradients, solver), (change, _, of_others) = inputs, tangents
    if jax.tree.leaves(of_others):
        raise ValueError(
            "a fit with Pooled or PerRecord parameters has no derivative in its data, or in what "
            "build closes over. Put jax.lax.stop_gradient around them."
        )
    return (attach(_bends, gradients, (z, solver)) * change[None]).sum(1)


def _bends(inputs: tuple[Any, Staged], _: jax.Array, tangents: Any) -> jax.Array:
    """Differentiate the gradients through Newton's loop. Only an exact Hessian traces this."""
    z, solver = inputs
    return jax.jvp(lambda z: solver(z).gradient, (z,), (tangents[0],))[1]
