"""−log p(x, y) of a whole path, and Newton's step on it, in time linear in T.

The unknowns are whitened: x[0] = mean + root·ξ, and the noise of step k is root(Q)·w[k]. So a
singular covariance is no special case, and a diffuse state is a ξ that costs nothing. The step is
that of differential dynamic programming, which is a smoother run as a backward information filter.
Its pivots are those of the whole Hessian, so they give its determinant and its sign.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient

from jaxkf.backend import blank_like, matmul, ops
from jaxkf.engine._density import slopes
from jaxkf.engine._equation import Step
from jaxkf.engine._filter import Row
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Point
from jaxkf.linalg._factorize import ldl
from jaxkf.linalg._plain import product, symmetrized
from jaxkf.linalg._ud import UD


class Path(NamedTuple):
    first: jax.Array  # ξ
    x: jax.Array  # (T, n)
    w: jax.Array  # (T, q)


class FeedbackLaw(NamedTuple):
    """The best change of w, or of ξ, is  shift + gain·δx.  Given δx, w has the factor `root`."""

    shift: jax.Array
    gain: jax.Array
    root: jax.Array
    log_det: jax.Array  # Of its Hessian. NaN unless that is positive definite.
    fall: jax.Array  # In the cost, by that shift.
    amplification: jax.Array  # Of rounding error, in eliminating it.


class Newton(NamedTuple):
    first: FeedbackLaw
    steps: FeedbackLaw  # With a leading axis for the steps.
    closed_loop: jax.Array  # (T, n, n): of δx[k+1] on δx[k],
    spread: jax.Array  # (T, n, q): and on a standard normal noise.

    def total(self, field: str) -> jax.Array:
        return getattr(self.first, field) + getattr(self.steps, field).sum()


class PathCost(NamedTuple):
    estimator: GaussianFilter
    root: jax.Array  # (n, r), of the prior.
    weights: jax.Array  # (r,): 1, or 0 for a diffuse ξ.

    def blank(self) -> tuple[Path, Newton]:
        """Return a path of zeros, and a step that stays on it with no feedback."""
        (n, r), steps = self.root.shape, len(self.estimator.rows.k)
        q = root_of(self.estimator.step_at(0).transition.noise).shape[1]
        path = Path(*(jnp.zeros(x, self.root.dtype) for x in (r, (steps, n), (steps, q))))
        return path, blank_like(jax.eval_shape(self.newton, path, True))

    def followed(self, path: Path, newton: Newton, share: Any) -> tuple[Path, jax.Array]:
        """Run the model under that share of the step, with feedback. Also gives the cost."""
        chart = self.estimator.equations[0].chart

        def advance(x: jax.Array, rows: Any) -> tuple[jax.Array, Any]:
            step, (planned, w, law) = self.estimator.step(rows[0]), rows[1:]
            w = w + share * law.shift + matmul(law.gain, chart.wrap(x - planned))
            cost = (w * w).sum() / 2 + _misfit(step, x, step.observation(x, step.u, step.k))
            return chart.wrap(self._moved(step, x, w)), (x, w, cost)

        first = path.first + share * newton.first.shift
        start = self.estimator.prior.mean + matmul(self.root, first)
        rows = self._rows, path.x, path.w, newton.steps
        _, (x, w, costs) = lax.scan(advance, start, rows)
        return Path(first, x, w), costs.sum() + (self.weights * first * first).sum() / 2

    def newton(self, path: Path, safe: Any) -> Newton:
        """Find the step. The path need not obey the model, and `safe` drops negative curvature."""
        chart, n = self.estimator.equations[0].chart, len(self.root)

        def retreat(value: Any, rows: tuple[Row, jax.Array, jax.Array]) -> tuple[Any, Any]:
            (later, slope, bend), step, (x, w) = value, self.estimator.step(rows[0]), rows[1:]

            def moved(z: jax.Array) -> jax.Array:
                return self._moved(step, z[:n], z[n:])

            z = jnp.concatenate([x, w])
            A, slope = jax.jacfwd(moved)(z), slope + matmul(bend, chart.wrap(moved(z) - later))
            gradient, hessian = matmul(slope, A), product(A.T, bend, A)
            if step.transition.function is not None:
                curvature = jax.jacfwd(jax.jacfwd(lambda z: matmul(slope, moved(z))))(z)
                hessian += jnp.where(safe, 0, curvature)
            law = _eliminate(
                gradient[n:] + w, hessian[n:, n:] + ops.eye(len(w), w), hessian[n:, :n]
            )
            own_slope, own_bend = _of_reading(step, x, safe)
            slope = own_slope + gradient[:n] + matmul(law.shift, hessian[n:, :n])
            bend = symmetrized(own_bend + hessian[:n, :n] + matmul(hessian[:n, n:], law.gain))
            links = A[:, :n] + matmul(A[:, n:], law.gain), matmul(A[:, n:], law.root)
            return (x, slope, bend), (law, *links)

        beyond = path.x[-1], jnp.zeros_like(path.x[0]), ops.zeros((n, n), path.x)
        rows = self._rows, path.x, path.w
        (x, slope, bend), steps = lax.scan(retreat, beyond, rows, reverse=True)
        start = self.estimator.prior.mean + matmul(self.root, path.first)
        gradient = matmul(slope + matmul(bend, chart.wrap(start - x)), self.root)
        hessian = product(self.root.T, bend, self.root) + jnp.diag(self.weights)
        first = _eliminate(gradient + self.weights * path.first, hessian, hessian[:, :0], False)
        return Newton(first, *steps)

    @property
    def _rows(self) -> Row:
        """The rows, with no reading in the padding."""
        rows, length = self.estimator.rows, self.estimator.length
        if length is None:
            return rows
        return rows._replace(
            y=jnp.where(jnp.arange(len(rows.y))[:, None] < length, rows.y, jnp.nan)
        )

    def _moved(self, step: Step, x: jax.Array, w: jax.Array) -> jax.Array:
        """Return the next state. Through the padding, the path stays at its last real one."""
        equation = step.transition
        moved = equation.given_noise(x, step.u, step.k, matmul(root_of(equation.noise), w))
        if self.estimator.length is None:
            return moved
        return jnp.where(step.k < self.estimator.rows.k[-1], moved, x)


def _eliminate(
    gradient: jax.Array, hessian: jax.Array, coupling: jax.Array, cancels: bool = True
) -> FeedbackLaw:
    """Eliminate w. If it `cancels` in what is left, a large Hessian costs digits there too."""
    factors = ldl(hessian)
    root = factors.whitener.T / jnp.sqrt(factors.pivots)[None, :]
    whitened, sizes = matmul(gradient, root), stop_gradient(ops.diagonal(hessian))
    amplification = (sizes * (factors.precisions() + cancels)).max()
    shift, gain = -matmul(root, whitened), -matmul(root, matmul(root.T, coupling))
    fall = (whitened * whitened).sum() / 2
    return FeedbackLaw(shift, gain, root, jnp.log(factors.pivots).sum(), fall, amplification)


def root_of(noise: covariance.Noise) -> jax.Array:
    """Return an S with S Sᵀ = the covariance, with its derivative even where that is singular.

    A root has none at 0, so each direction gains a variance that is far below any rounding error.
    """
    if not isinstance(noise, UD):
        least = float(jnp.finfo(noise.dtype).tiny) ** 0.75
        return jnp.diag(jnp.sqrt(noise + jnp.where(noise == 0, least, 0).astype(noise.dtype)))
    lower, _, remainder = covariance.axes(noise.triangularized())
    least = float(jnp.finfo(lower.dtype).tiny) ** 0.375
    rest = least * ops.eye(len(lower), lower) + remainder / (2 * least)
    return jnp.concatenate([covariance.cholesky(noise), matmul(lower, rest)], 1)


def _whitened(step: Step, x: jax.Array, signal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a Gaussian reading's independent residuals, and their variances."""
    seen, equation = step.observed, step.with_noise_at(Point(x)).observation
    residuals = equation.chart.difference(Point(step.y), Point(signal), seen)
    if not isinstance(equation.noise, UD):
        return residuals, jnp.where(seen, equation.noise, 1)
    both_seen = ops.outer(seen, seen)
    R = ldl(jnp.where(both_seen, covariance.matrix(equation.noise), ops.eye(len(seen), x)))
    return matmul(R.whitener, residuals), R.pivots


def _misfit(step: Step, x: jax.Array, signal: jax.Array) -> jax.Array:
    """Return −log p(y | x)."""
    if (density := step.observation.density) is not None:
        return -density.given(step.y, step.observed, step.k)(signal).sum()
    residuals, variances = _whitened(step, x, signal)
    terms = jnp.log(2 * math.pi * variances) + residuals * residuals / variances
    return jnp.where(step.observed, terms, 0).sum() / 2


def _of_reading(step: Step, x: jax.Array, safe: Any) -> tuple[jax.Array, jax.Array]:
    """Return the gradient and the Hessian of `_misfit` in x."""

    def signal(x: jax.Array) -> jax.Array:
        return jnp.where(step.observed, step.observation(x, step.u, step.k), 0)

    def misfit(x: jax.Array) -> jax.Array:
        return _misfit(step, x, signal(x))

    if (density := step.observation.density) is None:
        H = jax.jacfwd(lambda z: _whitened(step, x, signal(z))[0])(x)
        weights = 1 / _whitened(step, x, signal(x))[1]
    else:
        H = jax.jacfwd(signal)(x)
        slope, weights = slopes(density.given(step.y, step.observed, step.k), signal(x))
        weights = jnp.where(safe, abs(weights), weights)
    bend = matmul(H.T * weights[None, :], H)
    if step.observation.function is None:
        return -matmul(slope, H), bend
    return jax.jacfwd(misfit)(x), jnp.where(safe, bend, jax.jacfwd(jax.jacfwd(misfit))(x))
