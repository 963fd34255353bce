"""A loss over unconstrained coordinates, the programs that evaluate it, and a search's record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import Host, Traced, evolve, flow_for, pytree, static, transient

Array = Any  # Of NumPy on the host, and of JAX under a trace.

DECADE = float(np.log(10))
LAST_DIGITS = 4  # Of a coordinate or of the loss: the least that can be told apart.
ROUNDING = 16  # A computed number is good to about this many of its last digit.
RUNNING = -1  # In place of a `Cause`.
ROUND = 25  # Iterations. After that many, a search takes stock.
MAX_CURVED = 1000  # With more coordinates than this, no Hessian is formed and no path is kept.

_NAT = 0.01  # The share of a loss that counts as one nat, if it is no log-density.
_NEGLIGIBLE = 1e-6  # In nats.
_ROUNDING_SAMPLES = 10


class Trial(NamedTuple):
    """Coordinates, and the loss there. The loss is inf where the model fails."""

    z: Array
    value: Array


class Iterates(NamedTuple):
    """The iterates so far, and the one that the fit reports."""

    kept: Trial
    steps: Array
    losses: Array
    path: Array | None
    recording: Array

    @classmethod
    def at(cls, z: Array, max_steps: int) -> "Iterates":
        xp, rows = flow_for(z).numpy, max_steps + 1
        path = xp.full((rows, len(z)), np.nan, z.dtype) if len(z) <= MAX_CURVED else None
        start = Trial(z, xp.asarray(np.inf, z.dtype))
        losses = xp.full(rows, np.nan, z.dtype)
        return cls(start, xp.asarray(0, np.int32), losses, path, xp.asarray(True))

    @property
    def steps_left(self) -> Array:
        return len(self.losses) - 1 - self.steps

    def trimmed(self) -> "Iterates":
        """Drop the rows that are not filled, outside a trace."""
        losses, path = jax.tree.map(lambda x: x[: self.steps + 1], (self.losses, self.path))
        return self._replace(losses=losses, path=path)

    def written(self, point: Trial) -> "Iterates":
        """Set the current row."""
        flow = flow_for(self.losses)
        path = None if self.path is None else flow.put(self.path, self.steps, point.z)
        return self._replace(losses=flow.put(self.losses, self.steps, point.value), path=path)

    def added(self, point: Trial) -> "Iterates":
        """Take a step to `point`, and keep it, if there is room on the record."""

        def step(iterates: Iterates) -> Iterates:
            return iterates._replace(kept=point, steps=iterates.steps + 1).written(point)

        return flow_for(self.losses).when(self.recording & (self.steps_left > 0), step, self)


class SearchChart(NamedTuple):
    """How the coordinates w that a search moves become the z that the loss reads.

    Usually w = z. A `straight` coordinate is instead linear in the parameter's natural value,
    and agrees with z to first order at `origin`. That unbends the valley between a `Positive`
    slope and its intercept. Either way, z stays between `low` and `high`.
    """

    low: Array
    high: Array
    origin: Array
    straight: Array
    has_ends: Array  # Whether it approaches a bound as it grows or shrinks, like a logarithm.
    has_low: Array  # Whether it alone gives a natural value, which has such a bound.
    has_high: Array

    def to_z(self, w: Array) -> Array:
        return self.with_slopes(w)[0]

    def with_slopes(self, w: Array) -> tuple[Array, Array]:
        """Return z and dz/dw."""
        xp, (above, below) = flow_for(w).numpy, self._gap_changes(w - self.origin)
        inside = (above > -1) & (below > -1)
        beyond = xp.where(above > -1, self.high, self.low)
        above, below = xp.where(inside, above, 0), xp.where(inside, below, 0)
        z = xp.where(self.straight, self.origin + (xp.log1p(above) - xp.log1p(below)), w)
        slopes = (inside & (self.low <= z) & (z <= self.high)) / ((1 + above) * (1 + below))
        z = xp.where(z < self.low, self.low, xp.where(z > self.high, self.high, z))
        return xp.where(inside, z, beyond), slopes

    def room(self, w: Array, direction: Array) -> Array:
        """Tell how many times `direction` fits before a straight coordinate meets a bound."""
        xp = flow_for(w).numpy
        gaps = 1 + xp.stack(self._gap_changes(w - self.origin))
        rates = xp.stack(self._gap_changes(direction))
        return xp.where((gaps > 0) & (rates < 0), -gaps / rates, np.inf).min()

    def _gap_changes(self, shift: Array) -> tuple[Array, Array]:
        """Return the fractions by which a shift changes the distances to the two bounds."""
        xp = flow_for(shift).numpy
        share = xp.where(self.has_low & self.has_high, 1 / (1 + xp.exp(self.origin)), self.has_low)
        shift = xp.where(self.straight, shift, 0)
        return share * shift, (share - 1) * shift


@pytree
class Loss:
    """z -> (the loss, and any parts of it that are wanted at the end), with the data as leaves."""

    function: Callable[..., Any]  # It also returns whether it refuses z, or None if it never does.
    y: jax.Array
    others: list[Any]  # All the other arrays that it reads, such as u.
    trace_fallback: Callable[[], Any] | None = transient()  # A function that never refuses.

    def __call__(self, z: jax.Array, lenient: Any = np.True_) -> Any:
        """Evaluate it. Unless `lenient`, a run that is in doubt has failed."""
        return self.function(z, self.y, self.others, lenient)[0]

    def fallback(self) -> "Loss":
        assert self.trace_fallback is not None
        return evolve(self, function=self.trace_fallback(), trace_fallback=None)


@pytree
class Problem:
    """A loss to minimise. Its `flow` runs the loops, and counts the evaluations as `spent`."""

    loss: Loss
    chart: SearchChart
    held: Array  # Which coordinates are not to move.
    tolerance: Array
    sketch: Loss | None = None  # If a diffuse state may absorb a parameter: see `_absorbed`.
    budget: Array = None  # Descents end once that many evaluations are spent.
    absolute: bool = static(True)  # Whether the loss is a log-density, whose differences are nats.
    # Whether it is a minimum over other coordinates. Its last part then has `absorbed`: for each
    # coordinate whose whole effect those take up, its slope in their standard errors, and else 0.
    profiled: bool = static(False)
    flow: Host = transient()

    def traced(self) -> "Problem":
        """Return the problem, ready to be solved in the present trace."""
        return evolve(Problem(**vars(self)), flow=Traced())

    @property
    def has_ends(self) -> Array:
        return self.chart.has_ends

    @property
    def dtype(self) -> np.dtype:
        return self.chart.low.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def is_in_budget(self) -> Array:
        return np.True_ if self.budget is None else self.flow.spent < self.budget

    def longest_logarithm(self, direction: Array) -> Array:
        """Return how far `direction` moves the constrained coordinate that it moves most."""
        return self.flow.numpy.where(self.has_ends, abs(direction), 0).max()

    def unit(self, value: Array) -> Array:
        """Return the change in the loss that counts as one nat."""
        xp, floor = self.flow.numpy, float(np.finfo(self.dtype).tiny) ** 0.5
        return xp.ones_like(value) if self.absolute else xp.maximum(_NAT * abs(value), floor)

    def negligible(self, value: Array, nats: Any = _NEGLIGIBLE) -> Array:
        """Return the larger of that many nats and what rounding may do to the loss."""
        return self.flow.numpy.maximum(nats * self.unit(value), ROUNDING * self.eps * abs(value))

    def allowance(self, value: Array) -> Array:
        """Return how far the loss may still fall, in a fit that has converged."""
        return self.negligible(value, self.tolerance / (1 if self.absolute else _NAT))

    def value(self, w: Array) -> Array:
        self.flow.spent += 1
        value = self.parts(self.chart.to_z(w.astype(self.dtype)))[0]
        return self.flow.numpy.where(self.flow.numpy.isfinite(value), value, np.inf)[()]

    def along(self, w: Array, direction: Array, distances: Array, count: Any = None) -> Array:
        """Evaluate the loss at w + distance·direction. Past the first `count`, give inf."""

        def sample(i: Array, values: Array) -> Array:
            return self.flow.put(values, i, self.value(w + distances[i] * direction))

        blank = self.flow.numpy.full(len(distances), np.inf, self.dtype)
        return self.flow.fold(len(distances) if count is None else count, sample, blank)

    def rounding(self, w: Array, nudge: Array) -> Array:
        """Measure the loss's rounding error, by third differences over moves far below one σ."""
        xp = self.flow.numpy
        nudge = xp.maximum(abs(nudge), LAST_DIGITS * self.eps * abs(w))
        values = self.along(w, nudge, xp.arange(1, _ROUNDING_SAMPLES + 1, dtype=w.dtype))
        return xp.nan_to_num(2 * xp.median(abs(xp.diff(values, 3))), posinf=0)

    def gradient(self, w: Array) -> tuple[Array, Array]:
        """Return the loss and its gradient. If either is not finite, they are inf and 0."""
        self.flow.spent += 1
        z, slopes = self.chart.with_slopes(w.astype(self.dtype))
        value, gradient = self._gradient(z)
        return _if_finite(value, gradient * slopes)

    def products(self, w: Array, directions: Array) -> tuple[Array, Array, Array]:
        """Return `gradient`, and the Hessian times each row of `directions`, or 0 if not finite."""
        self.flow.spent += len(directions)
        arrays = w.astype(self.dtype), directions.astype(self.dtype)
        return self.flow.call(_products, self.loss, self.chart, *arrays)

    def parts(self, z: Array, lenient: Any = np.True_) -> Any:
        """Return the loss at z, and the parts of it that are wanted at the end."""
        return _parts(self.loss, z, lenient)

    def reported(self, iterates: Iterates) -> Iterates:
        """Pass on the record of a search, for anyone who watches it."""
        return iterates

    def _gradient(self, z: Array) -> tuple[Array, Array]:
        return _gradient(self.loss, z)


def lower(flow: Host, a: Trial, b: Trial) -> Trial:
    """Return the better point, or `a` in a tie."""
    return flow.choose(b.value < a.value, b, a)


_parts = jax.jit(Loss.__call__)
_gradient = jax.jit(jax.value_and_grad(lambda loss, z: loss(z)[0], argnums=1))


@jax.jit
def _products(loss: Loss, chart: SearchChart, w: jax.Array, directions: jax.Array) -> Any:
    """Take one direction at a time, so that memory is that of a gradient."""
    differentiated = jax.value_and_grad(lambda w: loss(chart.to_z(w))[0])

    def product(direction: jax.Array) -> tuple[jax.Array, ...]:
        (value, gradient), (_, change) = jax.jvp(differentiated, (w,), (direction,))
        return value, gradient, jnp.where(jnp.isfinite(change), change, 0)

    values, gradients, products = lax.map(product, directions)
    return *_if_finite(values[0], gradients[0]), products


def _if_finite(value: Array, gradient: Array) -> tuple[Array, Array]:
    xp = flow_for(gradient).numpy
    finite = xp.isfinite(value) & xp.isfinite(gradient).all()
    return xp.where(finite, value, np.inf)[()], xp.where(finite, gradient, 0)
