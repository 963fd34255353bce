"""Sigma-point transforms, written as a line through the points and what it leaves out."""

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
    frame = _Frame(function, belief, args, spread)
    identity = np.eye(size)
    sides = frame.differences(np.concatenate([identity, -identity]), angles)
    ahead, behind = xp.once((sides[:size], sides[size:]))
    bends = _without_roundoff(ahead + behind, frame.centre, ahead) * (0.5 / spread)
    slope, null_bends = frame.slope(0.5 * (ahead - behind))

    slope, bends = xp.once((slope, bends + null_bends))
    shift = bends.sum(0)
    columns, weights = shift[None], (beta + alpha * alpha * kappa * (1.0 / size))[None]
    if size > 1:
        columns = xp.concatenate([bends - (shift * (1.0 / size))[None, :], columns])
        weights = xp.concatenate([spread * xp.constant(np.ones(size), mean), weights])
    return Linearization(frame.centre + shift, slope, covariance.transform(columns.T, weights))


def by_rule(
    function: Callable[..., jax.Array],
    belief: Belief,
    args: tuple[Any, ...],
    nodes: np.ndarray,
    weights: np.ndarray,
    angles: Sequence[Angles],
) -> Linearization:
    """Linearise by a quadrature rule for N(0, I), with (points, n) nodes and positive weights."""
    frame = _Frame(function, belief, args, 1.0)
    values = frame.differences(nodes, angles)
    nodes, weights = (xp.constant(x, values) for x in (nodes, weights))
    shift = xp.matmul(weights, values)
    rises = xp.matmul(nodes.T * weights[None, :], values)
    slope, null_bends = frame.slope(rises)
    left = (
        values
        - shift[None, :]
        - xp.matmul(nodes, rises)
        + xp.matmul(nodes * nodes - 1.0, null_bends)
    )
    error = covariance.gram(left.T * xp.sqrt(weights)[None, :])
    return Linearization(frame.centre + shift + null_bends.sum(0), slope, error)


class _Frame:
    """A function on the points  mean + Σ ξⱼ offsets[j],  where offsets[j] = √(spread·dⱼ) Lⱼ."""

    def __init__(
        self, function: Callable[..., jax.Array], belief: Belief, args: tuple[Any, ...], spread: Any
    ) -> None:
        self.function, self.mean, self.args = function, belief.mean, args
        self.lower, pivots, self.remainder = covariance.axes(belief.cov)
        self.null = null = xp.equal(pivots, 0.0)
        lengths = xp.where(null, 0.0, xp.sqrt(spread * xp.where(null, 1.0, pivots)))
        self.offsets = xp.once(_representable(self.lower.T * lengths[:, None], self.mean, null))
        self.centre = lift(function, self.mean, *args)

    def differences(self, nodes: np.ndarray, angles: Sequence[Angles]) -> Tensor:
        """The function less `centre`, at the ξ in each row of `nodes`."""
        nodes = xp.constant(nodes, self.mean)
        differences = self._at(xp.matmul(nodes, self.offsets))
        for group in angles:
            if group.outputs:
                away = xp.frozen(differences) - xp.matmul(nodes, self._winding(group))
                differences = differences + (wrap(away, group.outputs) - away)
        return differences

    def slope(self, rises: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix that takes each offset to its rise, and the bends of `_null_directions`."""
        size, null = len(self.mean), self.null
        null_slopes, null_bends = _null_directions(
            self.function, self.mean, self.args, self.lower, self.remainder, self.centre
        )
        inverses = (1.0 / xp.where(null, 1.0, xp.diagonal(self.offsets)))[:, None]
        rises = xp.where(null[:, None], null_slopes, rises * inverses)
        upper = xp.where(
            np.tri(size, k=-1, dtype=bool).T, self.offsets * inverses, xp.eye(size, rises)
        )
        return covariance.solve_unit_lower(upper[::-1, ::-1], rises[::-1])[::-1].T, null_bends

    def _at(self, offsets: Tensor) -> Tensor:
        values = xp.map_rows(
            lambda x: lift(self.function, x, *self.args), self.mean[None, :] + offsets
        )
        return values - self.centre[None, :]

    def _winding(self, angles: Angles) -> Tensor:
        """How far a straight line turns each angle over each offset.

        A difference is taken the short way round from there. Wrapping it to ±π alone would
        fold a wide belief into a narrow one.
        """
        size, outputs = len(self.mean), len(self.centre)
        if not angles.inputs:
            return xp.zeros((size, outputs), self.mean)
        fraction = float(jnp.finfo(self.mean.dtype).eps) ** 0.4
        probes = xp.where(
            np.isin(range(size), angles.inputs)[None, :], self.offsets * fraction, 0.0
        )
        nearby = xp.frozen(wrap(self._at(xp.frozen(probes)), angles.outputs))
        return xp.where(
            np.isin(range(outputs), angles.outputs)[None, :], nearby * (1 / fraction), 0.0
        )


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

    slopes = xp.unknown(xp.map_rows(lambda axis: lift(slope, mean, args, axis), lower.T))
    dbends = None
    if dremainder is not None:
        growth = xp.matmul(lower, dremainder)
        dbends = 0.5 * xp.map_rows(lambda *axes: lift(bend, mean, args, *axes), lower.T, growth.T)
    return (slopes, blanks[1]), (None, dbends)
