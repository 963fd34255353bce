"""The steps of an ensemble, none of which forms a covariance of the states or the readings."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxkf.backend import Workload, choose_plan, divided_among, matmul, ops, pytree, static
from jaxkf.base._status import Cause, Fault
from jaxkf.engine._equation import Equation, Step
from jaxkf.engine._family import Arguments
from jaxkf.engine._fields import Summary
from jaxkf.engine._filter import Filter, Row, shared_fields
from jaxkf.engine._likelihood import Term
from jaxkf.engine._noise import factored_noise
from jaxkf.engine.ensemble._analysis import analyse, orthonormal, relaxed, track_growth
from jaxkf.engine.ensemble._localization import Localization
from jaxkf.engine.ensemble._members import Ensemble, centred, first_draws
from jaxkf.engine.gaussian._filter import stored_belief
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief, Point
from jaxkf.linalg._conditioning import Sensor, decorrelated_reading
from jaxkf.linalg._covariances import Noise
from jaxkf.linalg._ud import UD, roundoff
from jaxkf.models._values import varies


@pytree
class Assimilation:
    """The settings of an `EnKF`, checked for one run."""

    inflation: jax.Array
    relaxation: jax.Array | None
    key: jax.Array
    localization: Localization | None
    members: int = static()
    stochastic: bool = static()
    rotate: bool = static()
    gradient_window: int | None = static()
    devices: tuple[jax.Device, ...] | None = static()


@pytree
class EnsembleFilter(Filter):
    """The EnKF. A row's `own` says whether the step after it takes no time."""

    _: dataclasses.KW_ONLY
    recursion: Assimilation
    prior: Ensemble | Belief  # The covariance of a belief is any `Noise`.
    noise_root: Any = None  # Of Q, if that does not vary.

    @classmethod
    def of(cls, arguments: Arguments, **_: bool) -> "EnsembleFilter":
        model, method, data = arguments.model, arguments.recursion, arguments.data
        charts, start = arguments.charts, arguments.start
        plan = choose_plan(Workload(len(data.y)))  # Reverse mode stores only the members.
        shared = shared_fields(arguments, model, plan)
        layout, prior = shared["layout"], None if start is None else start._belief
        valid = (method.inflation > 0) & (method.inflation < np.inf)
        if method.relaxation is not None:
            valid &= (method.relaxation >= 0) & (method.relaxation <= 1)
        if method.localization is not None:
            valid &= method.localization._is_valid(layout.dtype)
        faults: list[Fault] = []
        if isinstance(prior, Ensemble):
            mean, anomalies, anchor, growth = map(layout.tensor, (*prior[:3], prior.growth))
            prior = Ensemble(mean, anomalies, anchor, jnp.asarray(prior.draws), growth=growth)
        elif start is not None:
            prior, faults = stored_belief(arguments, layout)
            prior = prior.marginal(shared["states"])
        else:
            cov, faults = factored_noise(model.prior.cov, layout, Cause.BAD_PRIOR)
            mean, anchor = map(layout.tensor, (model.prior.mean, charts.anchor))
            prior = Belief(mean, cov, anchor=anchor)
        instant = np.zeros(len(data.y), bool) if data.instant is None else data.instant
        shared["rows"] = shared["rows"]._replace(own=jnp.asarray(instant))
        shared["faults"] += [*faults, (Cause.BAD_ENSEMBLE, jnp.logical_not(valid))]
        noise = shared["equations"][0].noise
        root = None if noise is None or varies(noise) else covariance.root(noise)
        return cls(**shared, prior=prior, noise_root=root)

    def first_belief(self) -> Ensemble:
        """Draw the members. If they outnumber the states, they have the prior's exact moments."""
        if isinstance(prior := self.prior, Ensemble):
            return prior._replace(anomalies=self._divided(prior.anomalies)).with_growth()
        count, size = self.recursion.members, len(prior.mean)
        draws = first_draws(self.rows.k[0])
        standard = self._standard(jax.random.fold_in(self.recursion.key, draws - 1), size)
        if count > size:
            standard = orthonormal(standard) * math.sqrt(count - 1)
        anomalies = self._divided(covariance.scaled(covariance.root(prior.cov), standard))
        return self._confined(Ensemble(prior.mean, anomalies, prior.anchor, draws)).with_growth()

    def predicted(self, row: Row, belief: Ensemble) -> Ensemble:
        """Take each member through f, with noise of its own."""
        equation, window = self.step(row).transition, self.recursion.gradient_window
        noises = self._process_noises(equation, row, belief)
        if equation.additive:
            moved = self._through(equation, row, belief)
            noises = noises if equation.G is None else matmul(noises, equation.G.T)
            if equation.state_noise is not None:  # Draws of unequal sizes do not add up to 0.
                shift = noises.mean(0)
                moved, noises = moved._replace(mean=moved.mean + shift), noises - shift[None]
            moved = self._confined(moved._replace(anomalies=moved.anomalies + noises))
        else:
            moved = self._through(equation, row, belief, noises)
        moved = ops.choose(row.own, belief, moved._replace(draws=belief.draws + 1))
        if window is not None:
            moved = ops.choose((row.k + 1) % window == 0, stop_gradient(moved), moved)
        return moved._replace(anomalies=self._divided(moved.anomalies))

    def _process_noises(self, equation: Equation, row: Row, belief: Ensemble) -> jax.Array:
        """Draw each member's w. A function Q is taken at that member."""
        if equation.state_noise is None:
            root = covariance.root(equation.noise) if self.noise_root is None else self.noise_root
            return covariance.scaled(root, self._standard(self._key(belief), len(root)))

        def drawn(x: jax.Array, standard: jax.Array) -> jax.Array:
            noise = equation.with_noise_at(Point(x, belief.anchor), row.u, row.k).noise
            return covariance.scaled(covariance.root(noise), standard)

        standard = self._standard(self._key(belief), equation.noise_size)
        return jax.vmap(drawn)(self._members(belief), standard)

    def has_bad_process_noise(self, row: Row, belief: Ensemble) -> jax.Array | bool:
        """Tell whether Q is no covariance at any member."""
        if (equation := self.equations[0]).state_noise is None:
            return False
        is_bad = jax.vmap(
            lambda x: equation.has_bad_noise_at(Point(x, belief.anchor), row.u, row.k)
        )
        return jnp.any(is_bad(self._members(belief)))

    def updated(self, row: Row, belief: Ensemble, with_gain: bool) -> tuple[Summary, Term]:
        method, step = self.recursion, self.step(row).with_noise_at(belief.point)
        output, seen = self._through(step.observation, row, belief), step.observed
        reading = Point(row.y, row.y_anchor)
        innovation = step.observation.chart.difference(reading, output.point, seen)
        columns = jnp.concatenate([innovation[None], jnp.where(seen[None], output.anomalies, 0)])
        columns, noise, faults = _in_units_of_noise(step, columns, method.localization is not None)
        for_noises, for_rotation = jax.random.split(self._key(belief))
        noises = self._standard(for_noises, len(seen)) if method.stochastic else None
        before = belief.anomalies
        found = analyse(before, columns[1:], columns[0], seen, noises, method.localization)

        anomalies = found.anomalies
        if method.relaxation is not None:
            anomalies = relaxed(anomalies, before, method.relaxation)
        anomalies = anomalies * (1 + (method.inflation - 1) * found.reached)
        growth, runs_away = track_growth(
            belief.growth, before, anomalies, found.sharpness, method.inflation
        )
        if method.rotate:  # The ones make the rotation leave the mean alone.
            standard = self._standard(for_rotation, method.members)
            rotation = orthonormal(standard - standard.mean(1, keepdims=True) + 1 / method.members)
            anomalies = matmul(rotation, anomalies)
        mean = belief.mean + found.increment
        filtered = Ensemble(mean, anomalies, belief.anchor, belief.draws + 1, growth=growth)
        filtered = ops.choose(seen.any(), self._confined(filtered), belief)

        z = jnp.where(seen, found.standardized, 0)
        log_volume = jnp.where(seen, jnp.log(2 * math.pi * noise), 0).sum() + found.log_det
        log_likelihood = -(log_volume + (z * z).sum()) / 2
        lost = _has_lost_digits(step, belief, noise, found.sharpness)
        term = _term(step, filtered, log_likelihood, faults, lost)
        term = term.doubted(Cause.RUNAWAY_INFLATION, runs_away & seen.any())

        def fields() -> dict[str, Any]:
            return {
                "mean": filtered.point,
                "variance": filtered.variances(),
                "anomalies": filtered.anomalies,
                "predicted_mean": belief.point,
                "predicted_variance": belief.variances(),
                "predicted_output": output.point,
                "innovation": jnp.where(seen, innovation, jnp.nan),
                "innovation_variance": output.variances() + _variances(step.observation.noise),
                "standardized_innovation": jnp.where(seen, z, jnp.nan),
                "step_log_likelihood": term.value,
            }

        return Summary(belief, filtered, log_likelihood, fields), term

    def expected(self, row: Row, belief: Ensemble) -> tuple[Point, jax.Array]:
        observation = self.step(row).with_noise_at(belief.point).observation
        output = self._through(observation, row, belief)
        return output.point, output.variances() + _variances(observation.noise)

    def _through(self, equation: Equation, row: Row, belief: Ensemble, *noises: Any) -> Ensemble:
        """Return the members' values of f or h, without additive noise."""
        if equation.function is None:
            anomalies = matmul(belief.anomalies, equation.matrix.T)
            return belief._replace(mean=equation(belief.mean, row.u, row.k), anomalies=anomalies)
        u, anchor = equation.about(belief.point, row.u, row.k)
        values = jax.vmap(lambda x, *w: equation(x, u, row.k, *w))(self._members(belief), *noises)
        return centred(equation.chart, values, anchor, belief)

    def _members(self, belief: Ensemble) -> jax.Array:
        return self._divided(belief.mean[None] + belief.anomalies)

    def _confined(self, belief: Ensemble) -> Ensemble:
        """Put the ensemble inside the bounds, wrap it, and anchor it at its mean."""
        chart = self.equations[0].chart
        if chart.is_free:
            return belief._replace(mean=chart.wrap(belief.mean))
        return centred(chart, belief.mean[None] + belief.anomalies, belief.anchor, belief)

    def _key(self, belief: Ensemble) -> jax.Array:
        """Derive a key from the ensemble, so pieces and online steps draw what one run would."""
        return jax.random.fold_in(self.recursion.key, belief.draws)

    def _standard(self, key: jax.Array, size: int) -> jax.Array:
        """Return normal draws for each member, less their mean, so that they move no mean."""
        draws = jax.random.normal(key, (self.recursion.members, size), self.layout.dtype)
        return draws - draws.mean(0, keepdims=True)

    def _divided(self, members: jax.Array) -> jax.Array:
        return divided_among(self.recursion.devices, members)


def _variances(noise: Noise) -> jax.Array:
    return jnp.diagonal(covariance.matrix(noise)) if isinstance(noise, UD) else noise


def _in_units_of_noise(step: Step, rows: jax.Array, is_local: bool) -> tuple[Any, Any, Any]:
    """Return R^−½ times each row, the variances that make det R, and what is wrong with R."""
    noise: Any = step.observation.noise
    seen, faults = step.observed, {}
    if isinstance(noise, UD) and is_local:
        both = seen[:, None] & seen[None, :] & ~np.eye(len(seen), dtype=bool)
        faults[Cause.CORRELATED_READINGS] = (both & (covariance.matrix(noise) != 0)).any()
        noise = _variances(noise)
    elif isinstance(noise, UD):
        floors = roundoff(rows.dtype) * noise.variances()
        sensor, columns = decorrelated_reading(Sensor(rows.T, noise, seen, None), rows.T)
        rows, noise = columns.T, ops.where(sensor.noise <= floors, 0, sensor.noise)
    noise = jnp.where(seen, _variances(noise), 1)
    faults |= {Cause.BAD_R: jnp.isnan(noise).any(), Cause.NOISELESS: (noise == 0).any()}
    return jnp.where(seen[None], rows / jnp.sqrt(noise)[None], 0), noise, faults


def _has_lost_digits(step: Step, belief: Ensemble, noise: jax.Array, sharpness: Any) -> jax.Array:
    """Tell whether rounding rivals the spread of the anomalies, the members, or the readings."""
    eps, moving = jnp.finfo(noise.dtype).eps, step.transition
    spread = jnp.sqrt(belief.variances())
    coarse = (eps * moving.chart.magnitudes(belief.point) > spread) & (spread > 0)
    # With no noise a spread may rightly die away, and the members then rightly round to one.
    if moving.additive:
        pushed = _variances(moving.with_noise_at(belief.point, step.u, step.k).noise)
        pushed = pushed if moving.G is None else matmul(moving.G**2, pushed)
        coarse &= (pushed > 0) | (step.k == 0)
    readings = step.observed & (eps * abs(step.y) > jnp.sqrt(noise))
    return (eps * sharpness > 0.05) | readings.any() | coarse.any()


def _term(step: Step, filtered: Ensemble, value: jax.Array, faults: Any, lost: jax.Array) -> Term:
    numbers = sum(x.sum() for x in filtered[:3] if x is not None)
    fatal = {Cause.INFINITE_Y: jnp.isinf(step.y).any()}
    fatal |= {} if step.u is None else {Cause.BAD_U: ~jnp.isfinite(step.u).all()}
    return Term.unless(value, fatal | faults | {Cause.NOT_FINITE: ~jnp.isfinite(numbers)}, lost)
