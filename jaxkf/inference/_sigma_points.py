"""The unscented transform, written as a line through the sigma points and what it leaves out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._staging import stage
from jaxkf.inference._methods import Linearization
from jaxkf.inference._system import Belief, wrap
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg import _covariance as covariance
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._lifting import lift
from jaxkf.linalg._tangents import attach_revising
from jaxkf.linalg._unrolled import is_unrolled


class Angles(NamedTuple):
    """Outputs that are angles, and the inputs that can wind them past half a turn."""

    outputs: tuple[int, ...]
    inputs: tuple[int, ...]


def unscented(
    function: Callable[..., jax.Array],
    belief: Belief,
    args: tuple[Any, ...],
    parameters: Tensor,
    angles: Sequence[Angles],
) -> Linearization:
    """Linearise function(x, *args) over a triangularized belief. `parameters` is (α, β, κ).

    The points are mean ± c √dⱼ Lⱼ, with c² = α² (n + κ). The difference across each pair gives
    the slope, and its second difference bⱼ a share of the shift μ = Σ bⱼ of the mean. The usual
    weighted sums then equal  slope P slopeᵀ + c² Σ (bⱼ − μ/n)(bⱼ − μ/n)ᵀ + (β + α² κ/n) μ μᵀ,
    in which no large weights cancel, whatever α is.
    """
    mean, size = belief.mean, len(belief.mean)
    alpha, beta, kappa = parameters
    spread = alpha * alpha * (kappa + float(size))
    lower, pivots, remainder = covariance.axes(belief.cov)
    null = xp.equal(pivots, 0.0)
    lengths = xp.where(null, 0.0, xp.sqrt(spread * xp.where(null, 1.0, pivots)))
    offsets = xp.once(_representable(lower.T * lengths[:, None], mean, null))

    def at(offsets: Tensor) -> Tensor:
        return xp.map_rows(lambda point: lift(function, point, *args), mean[None, :] + offsets)

    centre = lift(function, mean, *args)
    sides = at(xp.concatenate([offsets, -offsets])) - centre[None, :]
    for group in angles:
        sides = _unwind(sides, at, centre, offsets, group)
    ahead, behind = xp.once((sides[:size], sides[size:]))
    bends = _without_roundoff(ahead + behind, centre, ahead) * (0.5 / spread)

    null_slopes, null_bends = _null_directions(function, mean, args, lower, remainder, centre)
    inverses = 1.0 / xp.where(null, 1.0, xp.diagonal(offsets))
    rises = xp.where(null[:, None], null_slopes, (ahead - behind) * (0.5 * inverses)[:, None])
    directions = xp.where(
        np.tri(size, k=-1, dtype=bool).T, offsets * inverses[:, None], xp.eye(size, mean)
    )
    slope = covariance.solve_unit_lower(directions[::-1, ::-1], rises[::-1])[::-1].T

    slope, bends = xp.once((slope, bends + null_bends))
    shift = bends.sum(0)
    columns, weights = shift[None], (beta + alpha * alpha * kappa * (1.0 / size))[None]
    if size > 1:
        columns = xp.concatenate([bends - (shift * (1.0 / size))[None, :], columns])
        weights = xp.concatenate([spread * xp.constant(np.ones(size), mean), weights])
    return Linearization(centre + shift, slope, covariance.transform(columns.T, weights))


def _representable(offsets: Tensor, mean: Tensor, null: Tensor) -> Tensor:
    """The offsets that adding them to the mean really makes, none of them rounded away."""
    least = xp.where(null, 0.0, xp.absolute(xp.frozen(mean)) * float(jnp.finfo(mean.dtype).eps))
    lengths = xp.diagonal(offsets)
    lengths = xp.where(xp.less(lengths, least), least, lengths)
    offsets = xp.where(np.eye(len(mean), dtype=bool), lengths[:, None], offsets)
    return (mean[None, :] + offsets) - mean[None, :]


def _without_roundoff(second_differences: Tensor, centre: Tensor, ahead: Tensor) -> Tensor:
    """Zero what is only rounding error, which a small α would magnify. Derivatives stay."""
    values, centre, ahead = xp.frozen((second_differences, centre, ahead))
    noise = (xp.absolute(centre)[None, :] + xp.absolute(ahead)) * float(
        4 * jnp.finfo(centre.dtype).eps
    )
    return second_differences - xp.where(xp.less_equal(xp.absolute(values), noise), values, 0.0)


def _unwind(
    sides: Tensor, at: Callable[[Tensor], Tensor], centre: Tensor, offsets: Tensor, angles: Angles
) -> Tensor:
    """Take each angle's difference the short way round from where a straight line leads.

    Wrapping it to ±π alone would fold a wide belief into a narrow one.
    """
    if not angles.outputs or not angles.inputs:
        return wrap(sides, angles.outputs)
    winding = xp.constant(np.isin(np.arange(len(offsets)), angles.inputs)[None, :], offsets)
    fraction = float(jnp.finfo(offsets.dtype).eps) ** 0.4
    nearby = wrap(at(xp.frozen(offsets) * winding * fraction) - centre[None, :], angles.outputs)
    is_angle = np.isin(np.arange(len(centre)), angles.outputs)[None, :]
    line = xp.where(is_angle, xp.frozen(nearby) * (1.0 / fraction), 0.0)
    away = xp.frozen(sides) - xp.concatenate([line, -line])
    return sides + (wrap(away, angles.outputs) - away)


def _null_directions(
    function: Callable[..., jax.Array],
    mean: Tensor,
    args: tuple[Any, ...],
    lower: Tensor,
    remainder: Tensor,
    centre: Tensor,
) -> tuple[Tensor, Tensor]:
    """The limits of the slope and the bend along directions with no variance.

    They change no value, only the derivative with respect to a variance that is 0. So they are
    computed only under differentiation, and a plain run needs no derivative of the function.
    """
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (mean, *args), is_leaf=is_unrolled
    )
    blank = xp.unknown(xp.zeros((len(mean), len(centre)), mean))
    inputs = stage(function, *shapes), mean, args, lower, remainder
    return attach_revising(_null_limits, (blank, blank), inputs)


def _null_limits(inputs: Any, blanks: Any, tangents: Any) -> Any:
    (function, mean, args, lower, _), dremainder = xp.frozen(inputs), tangents[-1]

    def slope(x: jax.Array, args: Any, axis: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: function(x, *args), (x,), (axis,))[1]

    def bend(x: jax.Array, args: Any, axis: jax.Array, other: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: slope(x, args, axis), (x,), (other,))[1]

    revised = (
        xp.unknown(xp.map_rows(lambda axis: lift(slope, mean, args, axis), lower.T)),
        blanks[1],
    )
    if dremainder is None:
        return revised, (None, None)
    growth = xp.matmul(lower, dremainder)
    return revised, (
        None,
        0.5 * xp.map_rows(lambda *axes: lift(bend, mean, args, *axes), lower.T, growth.T),
    )
