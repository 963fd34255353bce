"""The sum of independent linear models: their states side by side, and their readings added."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxkf._inputs import common_dtype, working_dtype
from jaxkf.backend import assign, cast, evolve, is_concrete, numpy_for
from jaxkf.models._checks import input_count, size_of
from jaxkf.models._distributions import is_covariance
from jaxkf.models._geometry import Geometry
from jaxkf.models._named import block_diagonal, geometry_of, plain_prior
from jaxkf.models._values import Diagonal, Diffuse, Gaussian, combined, full_covariance


def sum_of(first: Any, second: Any) -> Any:
    """Of two `LinearModel`s."""
    models, dtype = (first, second), working_dtype(first, second)
    if len({size_of(x.H, 0) for x in models}) > 1 or any(x.cross_cov is not None for x in models):
        raise ValueError(
            "models that are added must have the same number of readings and no cross_cov, but "
            f"these have {size_of(first.H, 0)} and {size_of(second.H, 0)} readings."
        )
    if len(inputs := {input_count(x) for x in models} - {0}) > 1:
        raise ValueError(f"models that are added share their inputs, but these take {inputs}.")
    sizes, p = [size_of(x.F, 0) for x in models], max(inputs, default=0)

    def joined(name: str, function: Any, blanks: Any = (None, None)) -> Any:
        given = [getattr(x, name) for x in models]
        if all(x is None for x in given):
            return None
        filled = [b if a is None else a for a, b in zip(given, blanks, strict=True)]
        return combined(function, _in(filled, dtype))

    def stacked(*parts: Any) -> Any:
        return numpy_for(parts).concatenate(parts)

    total = type(first)(
        F=joined("F", _diagonal_blocks),
        H=joined("H", lambda *parts: stacked(*(x.T for x in parts)).T),
        Q=block_diagonal([_in(x.Q, dtype) for x in models]),
        R=sum_of_noises(first.R, second.R, dtype),
        prior=_joint_prior([x.prior for x in models], dtype),
        B=joined("B", stacked, [np.zeros((n, p)) for n in sizes]),
        D=sum_of_entries(first.D, second.D, dtype),
        G=joined("G", _diagonal_blocks, [np.eye(n) for n in sizes]),
        state_offset=joined("state_offset", stacked, [np.zeros(n) for n in sizes]),
        observation_offset=sum_of_entries(
            first.observation_offset, second.observation_offset, dtype
        ),
    )
    assign(total, _own_dtype=common_dtype(models))
    return total


def sum_of_entries(a: Any, b: Any, dtype: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    return combined(lambda a, b: a + b, _in([a, b], dtype))


def sum_of_noises(a: Any, b: Any, dtype: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    for one, other in ((a, b), (b, a)):
        is_known = is_covariance(one) and is_concrete(one)
        if is_known and not np.asarray(jax.tree.leaves(one)[0]).any():
            return other
    if not (is_covariance(a) and is_covariance(b)):
        raise ValueError(
            "a distribution describes the whole reading, so no other part may have a noise R. For "
            "noise in the signal, add kf.series.arima(variance=...)."
        )

    def added(a: Any, b: Any) -> Any:
        if isinstance(a, Diagonal) and isinstance(b, Diagonal):
            return Diagonal(a.variances + b.variances)
        return full_covariance(a) + full_covariance(b)

    return combined(added, _in([a, b], dtype))


def named(prior: Any, parts: dict[str, tuple[int, ...]]) -> Any:
    """The prior, with its states in parts of these shapes, in this order."""
    geometry = Geometry.of(OrderedDict((name, np.zeros(x)) for name, x in parts.items()))
    if isinstance(prior, Diffuse):
        return evolve(prior, _states=geometry)
    return evolve(prior, mean=geometry.unpack(prior.mean))


def free_name(name: str, taken: Any) -> str:
    return next(
        x for x in (name, *(f"{name}_{i + 2}" for i in range(len(taken)))) if x not in taken
    )


def _joint_prior(priors: list[Any], dtype: Any) -> Any:
    parts: dict[str, tuple[int, ...]] = {}
    only, finite, size = [], [], 0
    for prior in priors:
        for part in (states := geometry_of(prior)).parts:
            parts[free_name(part.name or "state", parts)] = part.shape
        only += [size + i for i in getattr(prior, "only", ())]
        finite += [prior.rest] if isinstance(prior, Diffuse) else [plain_prior(prior, dtype)[0]]
        size += states.size
    rest = None
    if finite := [_in(x, dtype) for x in finite if x is not None]:
        mean = numpy_for(finite).concatenate([x.mean for x in finite])
        rest = Gaussian(mean, block_diagonal([x.cov for x in finite]))
    return named(Diffuse(size, only, rest) if only else rest, parts)


def _diagonal_blocks(*blocks: Any) -> jax.Array:
    return block_diag(*map(jnp.asarray, blocks))


def _in(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: cast(x, dtype), tree)
