"""The interacting multiple model filter, or IMM (Blom and Bar-Shalom, 1988)."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp, ndtri

from jaxkf.backend import compiled, evolve, matmul, ops, pytree
from jaxkf.base._status import Cause
from jaxkf.engine._chart import Chart
from jaxkf.engine._family import Arguments
from jaxkf.engine._fields import Summary
from jaxkf.engine._filter import Filter, Row
from jaxkf.engine._likelihood import Term
from jaxkf.engine.gaussian._filter import GaussianFilter
from jaxkf.engine.switching._modes import Chances, Modes, merged, stacked, without_overflow
from jaxkf.linalg._belief import Belief, Point
from jaxkf.models._switching import are_chances
from jaxkf.special._mixtures import NormalMixture


@pytree
class Chain:
    """A `SwitchingModel`, with the `Arguments` of each mode. Beside it stand the leading mode's."""

    modes: tuple[Arguments, ...]
    transition: Any
    probabilities: Any


class _ModeUpdate(NamedTuple):
    """The parts of a mode's `GaussianUpdate` that have one shape in all modes."""

    filtered: Belief
    output: Belief  # The prediction of y.
    used: jax.Array
    precisions: jax.Array
    residuals: jax.Array
    term: Term

    @classmethod
    def of(cls, mode: GaussianFilter, row: Row, belief: Belief) -> "_ModeUpdate":
        update, term = mode.updated(row, belief, False)
        output = belief.of_output(update.expected.values, update.H, update.R)
        output = mode.equations[1].chart.reset(output._replace(anchor=update.expected.anchor))[0]
        precisions, residuals = update.conditioned.precisions, update.conditioned.residuals
        return cls(update.filtered, output, update.used, precisions, residuals[:, 0], term)


@pytree
class SwitchingFilter(Filter):
    """The IMM, with the first mode's equations. A row's `own` holds each mode's row, and a flag."""

    _: dataclasses.KW_ONLY
    modes: tuple[GaussianFilter, ...]
    transition: jax.Array
    chances: Chances  # At the first row.

    @classmethod
    def of(cls, arguments: Arguments, **_: bool) -> "SwitchingFilter":
        chain, dtype, start = arguments.recursion, arguments.data.y.dtype, arguments.start
        transition = jnp.asarray(chain.transition, dtype)
        probabilities = jnp.asarray(chain.probabilities, dtype)
        each, chances = chain.modes, Chances.of(probabilities)
        if start is not None and start._modes is not None:
            each = [x._replace(start=x.start._in_mode(j)) for j, x in enumerate(each)]
            chances = jax.tree.map(lambda x: jnp.asarray(x, dtype), start._modes.chances)
        modes = tuple(GaussianFilter.of(x, may_unroll=False) for x in each)
        valid = are_chances(transition).all() & are_chances(probabilities)
        shared = {x.name: getattr(modes[0], x.name) for x in dataclasses.fields(Filter)}
        shared |= {
            "rows": modes[0].rows._replace(own=([x.rows for x in modes], _switches(arguments))),
            "faults": [(Cause.BAD_CHANCES, ~valid), *(x for mode in modes for x in mode.faults)],
            "plan": modes[0].plan._replace(settles=False, tries_matrix=False),
        }
        return cls(**shared, modes=modes, transition=transition, chances=chances)

    def first_belief(self) -> Modes:
        return Modes(stacked([mode.first_belief() for mode in self.modes]), self.chances)

    def updated(self, row: Row, belief: Modes, with_gain: bool) -> tuple[Summary, Term]:
        """Update each mode's own belief, and  μⱼ ← μⱼ p(y | mode j) / p(y)."""
        if self.recursion.outliers is not None and self.recursion.outliers._rejects:
            reading, charges = self._gated(row, belief)
        else:
            reading, charges = self._read(row, belief), None
        terms = reading.term
        chances, evidence = belief.chances.given(terms.value)
        evidence += 0 if charges is None else chances.given(charges)[1]
        filtered = Modes(without_overflow(reading.filtered, chances.weights), chances)

        # A likelihood of 0 is no failure, unless all have it. An impossible mode has no say.
        possible = chances.weights != 0
        failed, first = jnp.isnan(terms.value) & possible, jnp.argmax(possible)
        scored = reading.precisions != 0
        unequal = ((scored != scored[first][None]) & possible[:, None]).any()
        cause = jnp.where(failed.any(), terms.cause[jnp.argmax(failed)], terms.cause[first])
        cause = jnp.where(unequal & ~failed.any(), np.int32(Cause.UNEQUAL_MODES), cause)
        doubt = jnp.where(possible, terms.doubt, 0).max()
        term = Term(jnp.where(unequal, jnp.nan, evidence), cause, doubt)
        fields = functools.partial(self._fields, row, belief, filtered, reading, evidence)
        return Summary(belief, filtered, evidence, fields), term

    def predicted(self, row: Row, belief: Modes) -> Modes:
        """Predict each mode from the mixture of the modes that it may have come from."""
        beliefs, chances = self._mixed(row, belief)
        moved = self.over_modes(GaussianFilter.predicted, row, beliefs)
        return Modes(without_overflow(moved, chances.weights), chances)

    def _mixed(self, row: Row, belief: Modes) -> tuple[Belief, Chances]:
        chances, origins = belief.chances.moved(self.transition_at(row))
        mix = functools.partial(merged, self.equations[0].chart, belief.beliefs)
        return jax.vmap(mix)(origins), chances

    def has_bad_process_noise(self, row: Row, belief: Modes) -> jax.Array | bool:
        """Tell whether the Q of any mode that is possible is no covariance."""
        if all(mode.equations[0].state_noise is None for mode in self.modes):
            return False
        beliefs, chances = self._mixed(row, belief)
        flags = self.over_modes(GaussianFilter.has_bad_process_noise, row, beliefs)
        return (flags & (chances.weights > 0)).any()

    def is_long_step(self, row: Row, before: Modes, after: Modes) -> jax.Array | bool:
        """Tell whether the step was too long in any mode that is possible."""
        if all(mode.step_check is None for mode in self.modes):
            return False
        flags = self.over_modes(GaussianFilter.is_long_step, row, before.beliefs, after.beliefs)
        return (flags & (after.chances.weights > 0)).any()

    def expected(self, row: Row, belief: Modes) -> tuple[Point, jax.Array]:
        output = self._merged_outputs(self.outputs(row, belief), belief.chances)
        return output.point, jnp.diagonal(output.matrix())

    def outputs(self, row: Row, belief: Modes) -> Belief:
        """Return each mode's belief about y[k]."""

        def output(mode: GaussianFilter, own: Row, belief: Belief) -> Belief:
            return mode.equations[1].chart.reset(mode.output(own, belief))[0]

        return self.over_modes(output, row, belief.beliefs)

    def mixture(self, row: Row, belief: Modes, variances: object = None) -> NormalMixture:
        """Return the mixture of y[k] less its mean, with arrays of shape (m, M)."""
        chart = self.equations[1].chart
        return _about_mean(chart, self.outputs(row, belief), belief.chances.probabilities)

    def stored(self, belief: Modes) -> tuple[Belief, Modes]:
        whole = belief.merged(self.equations[0].chart)
        return whole._replace(cov=whole.cov.compressed()).dense(), belief

    def over_modes(self, function: Callable[..., Any], row: Row, *trees: Any) -> Any:
        """Stack function(mode, its row, its entry of each tree). Like modes share one program."""
        pairs = list(zip(self.modes, row.own[0], strict=True))
        if _are_alike(pairs):
            return jax.vmap(function)(*stacked(pairs), *trees)
        entries = (jax.tree.map(operator.itemgetter(j), trees) for j in range(len(pairs)))
        return stacked([function(*x, *y) for x, y in zip(pairs, entries, strict=True)])

    def transition_at(self, row: Row) -> jax.Array:
        return jnp.where(row.own[1], self.transition, ops.eye(len(self.modes), self.transition))

    def _read(self, row: Row, belief: Modes) -> _ModeUpdate:
        return self.over_modes(_ModeUpdate.of, row, belief.beliefs)

    def _gated(self, row: Row, belief: Modes) -> tuple[_ModeUpdate, jax.Array]:
        """Update all modes on what passes the gate of any possible one. The rest is a gap to all.

        Also returns what each would charge for that rest.
        """
        passes = self._read(row, belief).used & (belief.chances.weights > 0)[:, None]

        def reading_only(kept: jax.Array, outliers: Any) -> _ModeUpdate:
            recursions = (evolve(x.recursion, outliers=outliers) for x in self.modes)
            pairs = zip(self.modes, recursions, strict=True)
            modes = tuple(evolve(x, recursion=y, always_observed=None) for x, y in pairs)
            rows = [x._replace(y=jnp.where(kept, x.y, jnp.nan)) for x in row.own[0]]
            return evolve(self, modes=modes)._read(row._replace(own=(rows,)), belief)

        charges = reading_only(~passes.any(0), self.recursion.outliers).term.value
        return reading_only(passes.any(0), None), charges

    def _merged_outputs(self, outputs: Belief, chances: Chances) -> Belief:
        chart = self.equations[1].chart
        return merged(chart, without_overflow(outputs, chances.weights), chances.probabilities)

    def _fields(
        self, row: Row, before: Modes, after: Modes, reading: _ModeUpdate, evidence: jax.Array
    ) -> dict[str, Any]:
        states, readings = (x.chart for x in self.equations)
        predicted, filtered, seen = before.merged(states), after.merged(states), ~jnp.isnan(row.y)
        output = self._merged_outputs(reading.output, before.chances)
        innovation = readings.difference(Point(row.y, row.y_anchor), output.point, seen)
        return {
            "mean": filtered.point,
            "cov": filtered.matrix(),
            "predicted_mean": predicted.point,
            "predicted_cov": predicted.matrix(),
            "predicted_output": output.point,
            "innovation": jnp.where(seen, innovation, jnp.nan),
            "innovation_cov": output.matrix(),
            "standardized_innovation": _standardized(before, reading),
            "rejected": seen & ~reading.used[0],
            "step_log_likelihood": evidence,
            "mode_probabilities": after.chances.probabilities,
        }


def _are_alike(pairs: list[tuple[GaussianFilter, Row]]) -> bool:
    """Tell whether the modes differ only in numbers. A user's f or h may not allow `vmap`."""
    forms = [jax.tree.flatten(pair) for pair in pairs]
    forms = [(list(map(jax.typeof, leaves)), tree) for leaves, tree in forms]
    is_linear = all(x.function is None for x in pairs[0][0].equations)
    return is_linear and all(form == forms[0] for form in forms)


def _switches(arguments: Arguments) -> jax.Array:
    """Flag each row after which the chain moves. On a clock it does so once for each gap."""
    data, start = arguments.data, arguments.start
    if data.instant is None:
        return jnp.ones(len(data.y), bool)
    takes_time = ~jnp.asarray(data.instant)
    if data.intervals is not None or start is None:
        return takes_time
    has_read = (start.step > 0) | start._memory.updated
    return takes_time & has_read & (start._clock.unread == 0)


def _standardized(before: Modes, reading: _ModeUpdate) -> jax.Array:
    """Return Φ⁻¹ of each component's distribution function, given those before it.

    That distribution is a mixture, so its residual over its spread would not be Gaussian.
    """
    precisions = reading.precisions.T
    weights, scales = before.chances
    scored = (precisions > 0) & (weights > 0)[None]
    roots = jnp.sqrt(jnp.where(scored, precisions, 1))
    z = jnp.where(scored, reading.residuals.T, 0) * roots
    densities = jnp.where(scored, jnp.log(roots) - z * z / 2, 0)
    earlier = matmul(ops.constant(np.tri(len(z), k=-1), z), densities)
    known = scored.any(1)
    logs = earlier + (jnp.log(jnp.where(weights > 0, weights, 1)) + scales)[None]
    logs = jax.nn.log_softmax(jnp.where(weights[None] > 0, logs, -jnp.inf), 1)
    below, above = logsumexp(logs[None] + log_ndtr(jnp.stack([z, -z])), 2)
    tail = _normal_quantile(jnp.where(below < above, below, above))
    return jnp.where(known, jnp.where(below < above, tail, -tail), jnp.nan)


def _normal_quantile(log_share: jax.Array) -> jax.Array:
    """Return Φ⁻¹ of a share. Where that would underflow, use  Φ(−t) ≈ φ(t) (1 − t⁻²) / t."""
    limit = 0.9 * float(np.log(jnp.finfo(log_share.dtype).tiny))
    is_far = log_share < limit
    base = -2 * jnp.where(is_far, log_share, limit) - float(np.log(2 * np.pi))
    square = base
    for _ in range(3):
        square = base - jnp.log(square) - 2 / square + 5 / square**2
    return jnp.where(is_far, -jnp.sqrt(square), ndtri(jnp.exp(jnp.where(is_far, limit, log_share))))


@compiled
def mixtures_ahead(arguments: Arguments) -> tuple[NormalMixture, NormalMixture]:
    """Return the mixtures of the states and of the readings, for each row of a forecast."""
    estimator = SwitchingFilter.of(arguments)

    def advance(belief: Modes, row: Row) -> tuple[Modes, tuple[NormalMixture, NormalMixture]]:
        chart = estimator.equations[0].chart
        states = _about_mean(chart, belief.beliefs, belief.chances.probabilities)
        return estimator.predicted(row, belief), (states, estimator.mixture(row, belief))

    return jax.lax.scan(advance, estimator.first_belief(), estimator.rows)[1]


def _about_mean(chart: Chart, beliefs: Belief, chances: jax.Array) -> NormalMixture:
    mean = merged(chart, without_overflow(beliefs, chances), chances).point
    everywhere = jnp.ones(mean.values.shape, bool)
    offsets = jax.vmap(lambda x: chart.difference(x.point, mean, everywhere), out_axes=1)(beliefs)
    variances = jax.vmap(lambda x: jnp.diagonal(x.matrix()), out_axes=1)(beliefs)
    chances = jnp.broadcast_to(chances, offsets.shape)
    # An impossible mode may have overflowed.
    counts = (chances > 0) | jnp.isfinite(offsets + variances)
    return NormalMixture(chances, jnp.where(counts, offsets, 0), jnp.where(counts, variances, 0))
