"""A loss over unconstrained coordinates, and the programs that evaluate it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import Host, Staged, evolve, flow_for, pytree, static, transient
from jaxkf.tuning._space import Space

Array = Any  # Of NumPy on the host, and of JAX under a trace.


class Point(NamedTuple):
    """Coordinates, and the loss there. The loss is inf where the model fails."""

    z: Array
    value: Array


class Chart(NamedTuple):
    """How the coordinates w that a search moves become the z that the loss reads.

    Usually w = z. A `straight` coordinate is instead linear in the parameter's natural value,
    and agrees with z to first order at `origin`. That unbends the valley between a `Positive`
    slope and its intercept. Either way, z stays between `low` and `high`.
    """

    low: Array
    high: Array
    origin: Array
    straight: Array
    has_low: Array  # Whether the natural value has such a bound.
    has_high: Array

    def to_z(self, w: Array) -> Array:
        xp = flow_for(w).numpy
        above, below = self._gap_changes(w - self.origin)
        inside = (above > -1) & (below > -1)
        moved = xp.log1p(xp.where(inside, above, 0)) - xp.log1p(xp.where(inside, below, 0))
        moved = xp.where(inside, moved, xp.where(above > -1, np.inf, -np.inf))
        z = xp.where(self.straight, self.origin + moved, w)
        return xp.where(z < self.low, self.low, xp.where(z > self.high, self.high, z))

    def room(self, w: Array, direction: Array) -> Array:
        """How many times `direction` can be added before a straight coordinate meets a bound."""
        xp = flow_for(w).numpy
        gaps = 1 + xp.stack(self._gap_changes(w - self.origin))
        rates = xp.stack(self._gap_changes(direction))
        return xp.where((gaps > 0) & (rates < 0), -gaps / rates, np.inf).min()

    def _gap_changes(self, shift: Array) -> tuple[Array, Array]:
        """By what fractions a shift changes the distances to the lower and the upper bound."""
        xp = flow_for(shift).numpy
        share = xp.where(self.has_low & self.has_high, 1 / (1 + xp.exp(self.origin)), self.has_low)
        shift = xp.where(self.straight, shift, 0)
        return share * shift, (share - 1) * shift


@pytree
class Loss:
    """z -> (the loss, its part that is not the log-prior), with the data as leaves."""

    function: Staged
    y: jax.Array
    others: list[Any]
    # If a filter in it may refuse a point: this traces a function that takes its place there.
    on_factors: Callable[[], Staged] | None = transient()

    def __call__(self, z: jax.Array, lenient: Any = np.True_) -> tuple[jax.Array, jax.Array]:
        """Unless `lenient`, a run that is in doubt has failed."""
        return self.attempt(z, lenient)[0]

    def attempt(self, z: jax.Array, lenient: Any) -> tuple[Any, jax.Array | None]:
        """Return the same, and whether a filter has refused z."""
        return self.function(z, self.y, self.others, lenient)

    def fallback(self) -> "Loss":
        assert self.on_factors is not None
        return evolve(self, function=self.on_factors(), on_factors=None)


@pytree
class Problem:
    """What a search needs to know."""

    loss: Loss
    chart: Chart
    has_ends: Array  # Which coordinates approach a bound as they grow or shrink.
    held: Array  # Which are not to move.
    tolerance: Array
    sketch: Loss | None  # If a diffuse state may absorb a parameter: see `_absorbed`.
    absolute: bool = static()  # Whether the loss is a log-density, whose differences are nats.

    @classmethod
    def of(
        cls, loss: Loss, sketch: Loss | None, space: Space, tolerance: Any, absolute: bool
    ) -> "Problem":
        start = space.start()
        none = np.zeros(len(start), bool)
        chart = Chart(*space.limits(), start, none, *space.bounds())
        return cls(loss, chart, space.has_ends(), none, tolerance, sketch, absolute)

    def traceable(self) -> "Problem":
        """Without the ways of a subclass that works on the host."""
        return Problem(**vars(self))

    @property
    def flow(self) -> Host:
        return flow_for(self.has_ends)

    @property
    def dtype(self) -> np.dtype:
        return self.chart.low.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def with_chart(self, **changes: Array) -> "Problem":
        typed = {name: x.astype(getattr(self.chart, name).dtype) for name, x in changes.items()}
        return evolve(self, chart=self.chart._replace(**typed))

    def unit(self, value: Array) -> Array:
        """The change in the loss that counts as one nat: a hundredth, if it is no log-density."""
        xp = self.flow.numpy
        floor = float(np.finfo(self.dtype).tiny) ** 0.5
        return xp.ones_like(value) if self.absolute else xp.maximum(0.01 * abs(value), floor)

    def negligible(self, value: Array, nats: Any = 1e-6) -> Array:
        """That many nats, or else what rounding may do to the loss."""
        return self.flow.numpy.maximum(nats * self.unit(value), 16 * self.eps * abs(value))

    def allowance(self, value: Array) -> Array:
        """How far the loss may still fall, in a fit that has converged."""
        return self.negligible(value, self.tolerance * (1 if self.absolute else 100))

    def value(self, w: Array) -> Array:
        return self.parts(w)[0]

    def parts(self, w: Array, lenient: Any = np.True_) -> tuple[Array, Array]:
        """The loss, with and without the log-prior."""
        return _parts(self.loss, self.chart, w.astype(self.dtype), lenient)

    def along(self, w: Array, direction: Array, distances: Array, count: Any = None) -> Array:
        """The loss at w + distance·direction, for all distances or the first `count`."""

        def sample(i: Array, values: Array) -> Array:
            return values.at[i].set(self.value(w + distances[i] * direction))

        blank = jnp.zeros(len(distances), self.dtype)
        return self.flow.fold(len(distances) if count is None else count, sample, blank)

    def gradient(self, w: Array) -> tuple[Array, Array]:
        """The loss and its gradient. If either is not finite, they are inf and 0."""
        return _gradient(self.loss, self.chart, w.astype(self.dtype))

    def products(self, w: Array, directions: Array) -> tuple[Array, Array, Array]:
        """As `gradient`, and the Hessian times each row of `directions`, or 0 if not finite."""
        arrays = w.astype(self.dtype), directions.astype(self.dtype)
        return self.flow.call(_products, self.loss, self.chart, *arrays)


def lower(flow: Host, a: Point, b: Point) -> Point:
    """The better point, or `a` in a tie."""
    return flow.choose(b.value < a.value, b, a)


@jax.jit
def _parts(
    loss: Loss, chart: Chart, w: jax.Array, lenient: jax.Array
) -> tuple[jax.Array, jax.Array]:
    value, part = loss(chart.to_z(w), lenient)
    return jnp.where(jnp.isfinite(value), value, jnp.inf), part


@jax.jit
def _gradient(loss: Loss, chart: Chart, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    return if_finite(*jax.value_and_grad(lambda w: loss(chart.to_z(w))[0])(w))


@jax.jit
def _products(loss: Loss, chart: Chart, w: jax.Array, directions: jax.Array) -> Any:
    """One direction at a time, so that memory is that of a gradient."""
    differentiated = jax.value_and_grad(lambda w: loss(chart.to_z(w))[0])

    def product(direction: jax.Array) -> tuple[jax.Array, ...]:
        (value, gradient), (_, change) = jax.jvp(differentiated, (w,), (direction,))
        return value, gradient, jnp.where(jnp.isfinite(change), change, 0)

    values, gradients, products = lax.map(product, directions)
    return *if_finite(values[0], gradients[0]), products


def if_finite(value: Array, gradient: Array) -> tuple[Array, Array]:
    xp = flow_for(gradient).numpy
    finite = xp.isfinite(value) & xp.isfinite(gradient).all(-1)
    return xp.where(finite, value, np.inf), xp.where(finite[..., None], gradient, 0)
