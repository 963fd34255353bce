"""The textbook filter on a covariance matrix, with a bound on its own rounding error.

It is several times faster than the factors, but it subtracts. Rounding moves entry (i, j) of a
covariance A by about eps·sᵢ·sⱼ, where s² is the size of the terms in each variance. As a share of
A, in the direction where that is worst, this is about eps times the *amplification* Σ sᵢ² (A⁻¹)ᵢᵢ.
The Riccati recursion is monotone and concave, so such a share does not grow at later steps.

A block of steps is kept only if every amplification is small. Otherwise it runs again on factors,
which also report all failures. Outside a trace, that part is compiled only once a run needs it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf._status import codes_of
from jaxkf.backend import (
    evolve,
    in_any_member,
    is_transforming,
    matmul,
    ops,
    scan_while,
    with_value,
)
from jaxkf.inference._arguments import Arguments
from jaxkf.inference._likelihood import LikelihoodSum
from jaxkf.inference._space import Row
from jaxkf.inference._state_space import StateSpace
from jaxkf.linalg import _ud as ud
from jaxkf.linalg._belief import Belief, Point
from jaxkf.linalg._ldl import ldl
from jaxkf.linalg._plain import symmetrized
from jaxkf.linalg._ud import UD
from jaxkf.methods._equation import Equation, Step
from jaxkf.methods._moments import moments
from jaxkf.methods._recursion import Recursion
from jaxkf.methods._sigma_points import SigmaPoints

MAX_AMPLIFICATION = 1e5  # It leaves 11 of float64's 16 digits.
_MAX_MAGNITUDE = 1e28  # Below it, `_digits` would find no mean too large for its variance.
_REFUSED = np.int32(-1)  # The code of a run that has no fallback, and needs one. No user sees it.

T = TypeVar("T")
Running = tuple[Belief, LikelihoodSum]
Block = Callable[[Running, Row, Any], tuple[Running, Any]]  # Its last argument is the length left.


class MatrixUpdate(NamedTuple):
    """All that one reading did: the fields of a `FilterResult`."""

    fields: dict[str, Any]

    @property
    def log_likelihood(self) -> jax.Array:
        return self.fields["step_log_likelihood"]


class _Belief(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    precisions: jax.Array  # At least the diagonal of cov⁻¹.
    accurate: jax.Array  # So far.


_Carry = tuple[_Belief, jax.Array]  # With the block's log-likelihood so far.


class _Noise(NamedTuple):
    cov: jax.Array
    precisions: jax.Array  # The diagonal of cov⁻¹, and inf if there is none.

    @classmethod
    def of(cls, equation: Equation) -> "_Noise":
        noise = equation.with_added_noise().added_noise
        if isinstance(noise, UD):
            cov = ud.matrix(noise)
            return cls(cov, ldl(cov).precisions())
        return cls(jnp.diag(noise), ops.frozen(jnp.where(noise > 0, 1 / noise, jnp.inf)))


def with_covariance_form(space: StateSpace, keep: Callable[[Any], Any], factored: Block) -> Block:
    """A block that tries the covariance form, and falls back on `factored`."""
    pairs = zip(space.equations, space.noises_vary, strict=True)
    noises = [None if varies or not x.additive else _Noise.of(x) for x, varies in pairs]

    def block(running: Running, rows: Row, length: Any) -> tuple[Running, Any]:
        (belief, total), count = running, len(rows.k)
        steps = count if length is None else jnp.clip(length, 0, count)
        arguments = space, noises, belief, rows, None if length is None else steps

        def is_refused(carry: _Carry) -> jax.Array:
            """A batch takes one path together. A member that has failed does not hold it up."""
            return in_any_member(
                (~carry[0].accurate & (total.code == 0)) | (total.code == _REFUSED)
            )

        def finished(carry: _Carry, history: Any) -> tuple[Running, Any]:
            last, sum_of_terms = carry
            lower, pivots, _ = ldl(ops.frozen(last.cov))
            after = Belief(last.mean, UD(lower, pivots, last.cov))
            return (after, total.plus_sound(sum_of_terms, steps)), history

        attempt = functools.partial(scan_while, lambda carry: ~is_refused(carry))
        values = _run(attempt, keep, *ops.frozen(arguments))
        if not space.falls_back:
            (after, more), history = finished(*values)
            stopped = total._replace(code=jnp.asarray(_REFUSED))
            return (after, ops.choose(is_refused(values[0]), stopped, more)), history

        def accepted() -> tuple[Running, Any]:
            # This run is there only for its derivative, which a refused attempt could make NaN.
            again = _run(lax.scan, keep, *arguments)
            return finished(*jax.tree.map(_with_value, again, values))

        on_factors = jax.checkpoint(lambda: factored(running, rows, length))
        return lax.cond(is_refused(values[0]), on_factors, jax.checkpoint(accepted))

    return block


def with_fallback_on_demand(run: Callable[..., T]) -> Callable[..., T]:
    """For a compiled function of `Arguments`, whose result has a `status`."""

    @functools.wraps(run)
    def call(arguments: Arguments, **settings: Any) -> T:
        if not is_transforming():
            data = evolve(arguments.data, falls_back=False)
            result: Any = run(arguments._replace(data=data), **settings)
            if codes_of(result.status) != _REFUSED:
                return result
        return run(arguments, **settings)

    return call


def _with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    return value if value.dtype == bool else with_value(x, value)


def _run(
    loop: Any, keep: Any, space: StateSpace, noises: Any, start: Belief, rows: Row, steps: Any
) -> tuple[_Carry, Any]:
    """The rows from `steps` on are padding."""
    cov = ud.matrix(start.cov)
    first = _Belief(start.mean, cov, ldl(cov).precisions(), jnp.asarray(True))
    live = None if steps is None else jnp.arange(len(rows.k)) < steps
    advance = functools.partial(_advance, keep, space.without_rows(), noises)
    return loop(advance, (first, jnp.zeros((), cov.dtype)), (rows, live))


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _advance(keep: Any, space: StateSpace, noises: Any, carry: _Carry, row: Any) -> Any:
    step, live = space.step(row[0]), row[1]
    filtered, update = _update(space.recursion, step, carry[0], noises[1])
    following = _predict(space.recursion, step, filtered, noises[0])
    total = carry[1] + update.log_likelihood
    # Padding counts too, as NaN there would reach the derivatives.
    accurate = following.accurate & jnp.isfinite(total)
    accurate &= step.u is None or jnp.isfinite(step.u).all()
    if space.step_check is not None:
        variances = ops.diagonal(filtered.cov), ops.diagonal(following.cov)
        accurate &= ~space.step_check.fails(step, Point(filtered.mean), *variances)
    if live is not None:
        following, total = ops.choose(live, (following, total), carry)
    return (following._replace(accurate=accurate), total), keep(update)


def _update(
    recursion: Recursion, step: Step, belief: _Belief, noise: _Noise | None
) -> tuple[_Belief, MatrixUpdate]:
    """With S = L D Lᵀ and W = L⁻¹ H P:    x ← x + Wᵀ D⁻¹ L⁻¹ e,    P ← P − Wᵀ D⁻¹ W"""
    (x, P, _, _), equation, observed = belief, step.observation, step.observed
    noise, y = noise or _Noise.of(equation), jnp.where(observed, step.y, 0)
    output = moments(recursion, equation, x, P, step.u, step.k)
    innovation = equation.chart.wrap(jnp.where(observed, y - output.mean, 0))
    S = output.cov + noise.cov
    factors = ldl(jnp.where(ops.outer(observed, observed), S, ops.eye(len(S), S)))
    whitener, weights = factors.whitener, jnp.where(observed, 1 / factors.pivots, 0)
    W, residuals = matmul(whitener, output.cross), matmul(whitener, innovation)
    gains = W.T * weights[None, :]
    mean = equation.state_chart.wrap(x + matmul(gains, residuals))
    cov = P - matmul(gains, W)
    terms = jnp.log(2 * math.pi * factors.pivots) + residuals * residuals * weights

    # The filtered P⁻¹ is the predicted one plus Hᵀ R⁻¹ H.
    of_states = (ops.diagonal(P) * belief.precisions).sum()
    used = observed.astype(x.dtype)  # As a factor, it lets NaN through from the other components.
    of_outputs = (used * (output.sizes + ops.diagonal(noise.cov)) * noise.precisions).sum()
    # Sigma points give no H, so only P / (1 + tr R⁻¹ S) is known to be left.
    is_unscented = isinstance(recursion, SigmaPoints)
    amplification = of_states * (1 + of_outputs) if is_unscented else of_states + of_outputs
    # A product with L⁻¹ costs its condition number as well.
    amplification *= jnp.sqrt(1 + (used * ops.diagonal(S) * factors.precisions()).mean())
    squares = ((x * x + mean * mean) * belief.precisions).sum() + (y * y * noise.precisions).sum()
    is_resolved = amplification * squares * (step.k.astype(x.dtype) + 100) ** 2 < _MAX_MAGNITUDE
    accurate = belief.accurate & (amplification < MAX_AMPLIFICATION) & is_resolved

    standardized = residuals / jnp.sqrt(factors.pivots)
    fields = {
        "mean": Point(mean),
        "cov": symmetrized(cov),
        "predicted_mean": Point(x),
        "predicted_cov": P,
        "predicted_output": Point(equation.chart.wrap(output.mean)),
        "innovation": jnp.where(observed, innovation, np.nan),
        "innovation_cov": symmetrized(S),
        "gain": matmul(gains, whitener),
        "standardized_innovation": jnp.where(observed, standardized, np.nan),
        "rejected": jnp.zeros_like(observed),
        "step_log_likelihood": -0.5 * jnp.where(observed, terms, 0).sum(),
    }
    return _Belief(mean, cov, belief.precisions, accurate), MatrixUpdate(fields)


def _predict(recursion: Recursion, step: Step, belief: _Belief, noise: _Noise | None) -> _Belief:
    """x ← f(x),    P ← F P Fᵀ + Q"""
    equation = step.transition
    mean, cov, _, sizes = moments(recursion, equation, belief.mean, belief.cov, step.u, step.k)
    precisions = jnp.full_like(mean, jnp.inf)
    if equation.additive:
        Q, precisions = noise or _Noise.of(equation)
        cov, sizes = cov + Q, sizes + ops.diagonal(Q)
    cov = symmetrized(cov)

    # P is at least Q. Only where that says too little is P itself inverted.
    is_enough = (sizes * precisions).sum() < MAX_AMPLIFICATION / 30
    needed = in_any_member(belief.accurate & ~is_enough)
    P = ops.frozen(cov)
    precisions = lax.cond(needed, lambda: ldl(P).precisions(), lambda: precisions)
    accurate = belief.accurate & ((sizes * precisions).sum() < MAX_AMPLIFICATION)
    return _Belief(equation.chart.wrap(mean), cov, precisions, accurate)
