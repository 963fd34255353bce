"""A `Problem` for a search outside a trace, where one program gives all values and gradients.

A first fit spends its time compiling, and every copy of the filter adds to that. A repeated fit of
a small model spends it on calls, so each call takes many points.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import evolve, pytree
from jaxkf.tuning._problem import Array, Chart, Loss, Problem, if_finite

_POINTS_IN_A_CALL, _ENTRIES_IN_A_CALL = 64, 2**14


@pytree
class HostProblem(Problem):
    """Its own arrays are NumPy's."""

    @classmethod
    def like(cls, problem: Problem) -> "HostProblem":
        arrays = jax.tree.map(np.asarray, evolve(problem, loss=None, sketch=None))
        loss, sketch = jax.device_put((problem.loss, problem.sketch))
        loss = evolve(loss, on_factors=problem.loss.on_factors)
        return cls(**vars(arrays) | {"loss": loss, "sketch": sketch})

    def parts(self, w: Array, lenient: Any = np.True_) -> tuple[Array, Array]:
        return tuple(self._table(w[None], lenient=lenient)[0, :2])

    def along(self, w: Array, direction: Array, distances: Array, count: Any = None) -> Array:
        values = np.zeros(len(distances), self.dtype)
        values[:count] = self.values(w + np.outer(distances[:count], direction))
        return values

    def gradient(self, w: Array) -> tuple[Array, Array]:
        return tuple(x[0] for x in self.gradients(w[None]))

    def values(self, points: Array) -> Array:
        """The loss at each row."""
        return self._table(points)[:, 0]

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """`gradient` at each row."""
        table = self._table(points, sloped=True)
        return if_finite(table[:, 0], table[:, 3:])

    def products(self, w: Array, directions: Array) -> tuple[Array, Array, Array]:
        is_refused = self._attempts(w[None])[0, 2]
        return Problem.products(self._fallback() if is_refused else self, w, directions)

    def _fallback(self) -> "HostProblem":
        return evolve(self, loss=self.loss.fallback())

    def _table(self, points: Array, lenient: Any = True, sloped: bool = False) -> Array:
        """Return the `_attempts`, with factors for any point that a covariance matrix refuses."""
        table = self._attempts(points, lenient, sloped)
        if (refused := table[:, 2] > 0).any():
            # Most are far probes, for which a gradient need not be compiled.
            table[refused] = self._fallback()._attempts(points[refused], lenient, sloped, sloped)
        return table

    def _attempts(
        self, points: Array, lenient: Any = True, sloped: bool = False, may_slope: bool = True
    ) -> Array:
        count, size = points.shape
        rows = max(min(_POINTS_IN_A_CALL, _ENTRIES_IN_A_CALL // size), 1)
        table = np.empty((count, 3 + size), self.dtype)
        for start in range(0, count, rows):
            given, padded = points[start : start + rows], np.zeros((rows, size), self.dtype)
            padded[: len(given)] = given
            request = np.array([len(given), lenient, sloped], np.int32)
            found = _evaluate(self.loss, self.chart, padded, request, may_slope)
            table[start : start + rows] = np.asarray(found.block_until_ready())[: len(given)]
        table[~np.isfinite(table[:, 0]), 0] = np.inf
        return table


@functools.partial(jax.jit, static_argnums=4)
def _evaluate(
    loss: Loss, chart: Chart, points: jax.Array, request: jax.Array, may_slope: bool
) -> jax.Array:
    """For the first `count` points: the loss's two parts, any refusal, and perhaps its gradient."""
    count, lenient, sloped = request

    def attempt(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        (value, part), refused = loss.attempt(chart.to_z(w), lenient > 0)
        flag = jnp.asarray(False if refused is None else refused, part.dtype)
        return value, jnp.stack([part, flag])

    def with_row(i: jax.Array, table: jax.Array) -> jax.Array:
        w = lax.dynamic_index_in_dim(points, i, keepdims=False, allow_negative_indices=False)
        if may_slope:
            value, pull, more = jax.vjp(attempt, w, has_aux=True)
            gradient = lax.cond(sloped, lambda: pull(jnp.ones_like(value))[0], lambda: w)
        else:
            (value, more), gradient = attempt(w), w
        row = jnp.concatenate([value[None], more, gradient])
        return lax.dynamic_update_index_in_dim(table, row, i, 0, allow_negative_indices=False)

    return lax.fori_loop(0, count, with_row, jnp.pad(points, [(0, 0), (3, 0)]))
