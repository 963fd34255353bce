"""What `fit` returns."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import is_concrete, pytree, static
from jaxkf.base._inputs import normal_margin
from jaxkf.base._status import Cause, Status
from jaxkf.base._types import Given, PyTree
from jaxkf.fitting.objectives._innovations import misfits
from jaxkf.fitting.params._constraints import Positive
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.population._estimates import Population
from jaxkf.inference.records._models import RecordModels
from jaxkf.models._kinds import AnyModel

MAX_SUMMARY_ROWS = 64
_MAX_NAMED_RECORDS = 8
_ROUGH_LAPLACE = 0.1, 0.5  # In nats: over the records on average, and in any one.


@pytree
class FitStatus(Status):
    """A `Status` that also names what the data could not determine.

    It is ok if the fit converged and no direction is flat. An estimate on a bound is ok, and
    the message names it. `step` is the iteration at which a failed fit stopped.

    Attributes:
        names: The k parameters' entries, such as "q" or "R[1, 0]". Empty if no Hessian was formed.
        on_bound: (k,), whether the estimate is on a bound.
        confounded: (k, k), whether flat directions link two entries.
        held: (k,), whether the `optimizer` left it alone, as `optax.set_to_zero` does.
        undecided: (k,), whether the diagnosis ran out of evaluations before it had judged it.
        flat_records: (N,), whether a record leaves a `PerRecord` value of its own undetermined.
        failed_records: (N,), whether its own values were not found. Both are None unless
            parameters vary between records.
    """

    on_bound: Annotated[jax.Array, "k"]
    confounded: Annotated[jax.Array, "k k"]
    names: tuple[str, ...] = static()
    held: Annotated[jax.Array, "k"] | None = None
    undecided: Annotated[jax.Array, "k"] | None = None
    flat_records: Annotated[jax.Array, "N"] | None = None
    failed_records: Annotated[jax.Array, "N"] | None = None

    @property
    def flat(self) -> Annotated[jax.Array, "k"]:
        """The flags, (k,), of the entries that can change without changing the objective."""
        return jnp.diagonal(self.confounded, axis1=-2, axis2=-1)

    def _describe(self) -> str:
        notes = []
        for group in dict.fromkeys(map(self._named, np.asarray(self.confounded))):
            if len(group) > 1:
                notes.append(f"{listed(group)} cannot be told apart")
            elif group:
                notes.append(f"{group[0]} has no effect on the objective")
        flagged = {"on a bound": self.on_bound, "held by the optimizer": self.held}
        for words, flags in (flagged | {"undecided": self.undecided}).items():
            if group := self._named(flags):
                notes.append(f"{listed(group)} {'is' if len(group) == 1 else 'are'} {words}")
        if records := _records(self.flat_records):
            notes.append(f"a value of their own is not determined in {records}")
        if self.code == Cause.NONE.value and not self.names and self.flat_records is None:
            notes.append(
                "the optimiser stopped improving, with too many parameters to check more, with a "
                "gradient_window, or with diagnose=False"
            )
        text = "converged" if self.code == Cause.NONE.value else Status._describe(self)
        if records := _records(self.failed_records):
            text += (
                f" No finite, smooth minimum was found for the own values of {records}. Start "
                "nearer, or for a record too short to fix a PerRecord value, make that Pooled."
            )
        return f"{text}: {'; '.join(notes)}." if notes else text

    def _named(self, flags: jax.Array | None) -> tuple[str, ...]:
        return () if flags is None else tuple(self.names[i] for i in np.flatnonzero(flags))


def listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _records(flags: jax.Array | np.ndarray | None) -> str:
    """Name the flagged records, or return "" if there are none."""
    found = () if flags is None else tuple(map(str, np.flatnonzero(flags)))
    if (more := len(found) - _MAX_NAMED_RECORDS) > 0:
        found = *found[:_MAX_NAMED_RECORDS], f"{more} more"
    return f"record{'s' * (len(found) > 1)} {listed(found)}" if found else ""


@pytree
class History:
    """The iterates of a fit. Row 0 is the start. Under a trace, NaN pads it to max_steps + 1.

    Attributes:
        loss: (iterations + 1,), what was minimised: by default the negative log-likelihood.
        params: Like `Fit.params`, with that axis in front. None for over 1,000 parameters, and
            for a `PerRecord` leaf.
    """

    loss: Annotated[jax.Array, "iterations+1"]
    params: Annotated[PyTree, "iterations+1 ..."]


@pytree
class Fit:
    """What `fit` returns. Everything is in natural units. `print(fit)` gives its `summary`.

    `spread`, `records` and their errors are None unless a parameter is `Pooled` or `PerRecord`.

    Attributes:
        params: The best finite iterate, as plain arrays. A `Pooled` leaf has its typical value, and
            a `PerRecord` one a row for each record.
        stderr: Like `params`: from the inverse Hessian of the negative log-likelihood, or of the
            log-posterior, or from the sandwich. It is inf along a flat direction. It is NaN on a
            bound, where held, for a fit that did not converge or was not diagnosed, and for any
            other objective.
        model: `build(params)`. With covariates or with parameters that vary between records, it is
            the `RecordModels` at each record's own estimates.
        log_likelihood: At `params`, leaving out a `Likelihood`'s burn-in and any log-prior. It is
            marginal over `Pooled` values.
        loss: The value that was minimised.
        history: A `History`.
        status: A `FitStatus`.
        iterations: How many the optimiser took.
        covariance: (k, k), in the order of `names`. NaN where `stderr` is not finite.
        readings: How many measured numbers the log-likelihood covers.
        start_losses: (starts,), the loss that each start reached. NaN if the fit was stopped.
        same_minimum: (starts,), whether each start ended where the best one did.
        limits: (k,), for an entry on a bound, the far end of its 95% profile interval. It is NaN
            for the others, and under a trace.
    """

    params: PyTree
    stderr: PyTree
    model: Given[AnyModel | RecordModels | None]
    log_likelihood: jax.Array
    loss: jax.Array
    history: History
    status: FitStatus
    iterations: jax.Array
    covariance: Annotated[jax.Array, "k k"]
    readings: jax.Array
    start_losses: Annotated[jax.Array, "starts"]
    _space: ParameterSpace
    same_minimum: Annotated[jax.Array, "starts"] | None = None
    limits: Annotated[jax.Array, "k"] | None = None
    _lagged_sums: jax.Array | None = None  # Of the standardised innovations.
    _nis_dof: jax.Array | None = None
    _population: Population | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each fitted number, such as "q", "R[1, 0]" or "spread(q)".

        Those of a `PerRecord` are left out, here and in `covariance`.
        """
        axes = self.loss.ndim
        return jax.tree.map(lambda x: np.empty(x.shape[axes:], bool), self._space).names

    @property
    def spread(self) -> PyTree:
        """Like `params`: the standard deviation of each `Pooled` coordinate, and None elsewhere."""
        return self._population and self._space.rebuild_only(self._population.spreads)

    @property
    def spread_stderr(self) -> PyTree:
        """The standard errors of `spread`. They are NaN for a spread that the data put at 0."""
        return self._population and self._space.rebuild_only(self._population.spread_errors)

    @property
    def records(self) -> Annotated[PyTree, "N ..."]:
        """Like `params`, with a row for each record: its own estimates, and the shared ones."""
        return self._population and self._by_record(self.params, self._population.values)

    @property
    def records_stderr(self) -> Annotated[PyTree, "N ..."]:
        """The standard errors of `records`, which allow for those of the shared estimates."""
        return self._population and self._by_record(self.stderr, self._population.errors)

    def _varied(self) -> Population:
        if self._population is None:
            raise ValueError(
                "no parameter of this fit varies between records. Start one as kf.Pooled(...) or "
                "kf.PerRecord(...), and fit kf.Sequences."
            )
        return self._population

    def _by_record(self, shared: PyTree, own: dict[int, jax.Array]) -> PyTree:
        *batch, count = self._varied().laplace_errors.shape

        def repeated(x: jax.Array) -> jax.Array:
            return jnp.repeat(jnp.expand_dims(x, len(batch)), count, len(batch))

        values = enumerate(self._space.values_of(shared))
        return self._space.rebuild(own[i] if i in own else repeated(x) for i, x in values)

    def _estimates(self) -> tuple[list[jax.Array], list[jax.Array]]:
        """Return the value and the standard error of every leaf, the spreads among them."""
        values, errors = map(self._space.values_of, (self.params, self.stderr))
        for i in self._space.pooled:
            values.append(self._varied().spreads[i])
            errors.append(self._varied().spread_errors[i])
        return values, errors

    @property
    def correlation(self) -> Annotated[jax.Array, "k k"]:
        """The correlation matrix of the estimates, (k, k), in the order of `names`."""
        spread = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return self.covariance / spread[..., :, None] / spread[..., None, :]

    @property
    def aic(self) -> jax.Array:
        """Akaike's information criterion, 2 k − 2 log L, for k fitted numbers."""
        return 2 * self._fitted() - 2 * self.log_likelihood

    @property
    def bic(self) -> jax.Array:
        """The Bayesian information criterion, k log(readings) − 2 log L."""
        penalty = jnp.log(self.readings.astype(self.loss.dtype))
        return self._fitted() * penalty - 2 * self.log_likelihood

    def _fitted(self) -> Any:
        values, axes = self._space.values_of(self.params), self.loss.ndim
        space = jax.tree.map(lambda x: np.empty(x.shape[axes:], bool), self._space)
        own = (x._size() * values[i].shape[axes] for i, x in space.per_record.items())
        held = 0 if self.status.held is None else self.status.held.sum(-1)
        return len(space.names) + sum(own) - held

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return confidence limits (low, high), each like `params`.

        They are symmetric in the fitted coordinate, such as log q, so they respect constraints.
        They are NaN where `stderr` is not finite.
        """
        low, high = self._limits(level)
        return self._space.rebuild(low), self._space.rebuild(high)

    def spread_interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return confidence limits (low, high), each like `spread`, symmetric in its logarithm.

        They are NaN for a spread that the data put at 0, whose upper limit is in `limits`.
        """
        space, pairs = (
            self._space,
            list(zip(self._varied().spreads, self._space.spreads, strict=True)),
        )
        low, high = (space.rebuild_only({i: x[j] for i, j in pairs}) for x in self._limits(level))
        return low, high

    def _limits(self, level: float) -> tuple[Any, Any]:
        factor = normal_margin(level)

        def limits(space: ParameterSpace, values: list[Any], errors: list[Any]) -> Any:
            margins = [jnp.where(jnp.isfinite(e), factor * e, jnp.nan) for e in errors]
            triples = zip(space.leaves, values, margins, strict=True)
            return [leaf._interval(*pair) for leaf, *pair in triples]

        for _ in range(self.loss.ndim):
            limits = jax.vmap(limits)
        low, high = zip(*limits(self._space, *self._estimates()), strict=True)
        return low, high

    def summary(self, level: float = 0.95) -> str:
        """Tabulate the estimates with their error bars, then the scores, warnings and status."""
        if self.loss.ndim or not is_concrete(self.loss):
            labels = ", ".join(self._space.labels)
            return f"Fit of {labels}, batch {self.loss.shape}: {self.status.message}"
        leaves = *self._estimates(), *self._limits(level)
        columns = [np.asarray(self._space.entries(values)) for values in leaves]
        names, status = self.names, self.status
        notes = dict.fromkeys(status._named(status.on_bound), "on a bound")
        notes |= self._notes_on_limits(columns[0])
        notes |= dict.fromkeys(status._named(status.held), "held")
        notes |= dict.fromkeys(status._named(status.undecided), "undecided")
        notes |= dict.fromkeys(status._named(status.flat), "not determined")
        own = self._notes_on_records()
        width = max(map(len, ("parameter", *names, *own)))
        header = f"{'parameter':{width}} {'estimate':>13} {'stderr':>11}  {100 * level:g}% interval"
        lines = [header]
        for name, value, error, low, high in zip(names[:MAX_SUMMARY_ROWS], *columns, strict=False):
            bars = f"{error:11.4g}  [{low:.5g}, {high:.5g}]"
            bars = bars if np.isfinite(error) else f"{'-':>11}  {notes.get(name, '-')}"
            lines.append(f"{name:{width}} {value:13.7g} {bars}")
        if len(names) > MAX_SUMMARY_ROWS:
            lines.append(f"... and {len(names) - MAX_SUMMARY_ROWS} more")
        lines += [f"{label:{width}} {note}" for label, note in own.items()]
        scores = f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        counts = f"{self.readings} readings, {self.iterations} iterations"
        if self._population is not None:
            counts = f"{len(self._population.laplace_errors)} records, {counts}"
        return "\n".join([*lines, f"{scores} ({counts})", *self._warnings(), status.message])

    def _notes_on_limits(self, values: np.ndarray) -> dict[str, str]:
        notes, names, space = {}, self.names, self._space
        limits = np.asarray(() if self.limits is None else self.limits)
        is_positive = np.repeat([type(x) is Positive for x in space.leaves], space.sizes)
        first_spread = sum(space.sizes[: space.spreads.start])
        for i in np.flatnonzero(np.isfinite(limits)):
            side = "below" if limits[i] > values[i] else "above"
            kind = "too small to matter" if is_positive[i] and side == "below" else "on a bound"
            kind = "zero, as the records are alike" if i >= first_spread else kind
            notes[names[i]] = f"{kind}: {side} {limits[i]:.4g} at 95%"
        return notes

    def _notes_on_records(self) -> dict[str, str]:
        notes, space = {}, self._space
        for i in space.per_record:
            values, errors = (np.asarray(x[i]) for x in self._estimates())
            note = f"per record, from {values.min():.5g} to {values.max():.5g}"
            if np.isfinite(errors).any():
                note += f", median stderr {np.median(errors[np.isfinite(errors)]):.4g}"
                if bound := _records(np.isnan(errors).reshape(len(errors), -1).any(1)):
                    note += f"; on a bound in {bound}"
            notes[space.labels[i]] = note
        return notes

    def _warnings(self) -> list[str]:
        lines, has_errors = [], np.isfinite(np.asarray(self.covariance)).any()
        if self._lagged_sums is not None and has_errors:
            sums, dof = np.asarray(self._lagged_sums, float), float(np.asarray(self._nis_dof))
            if found := misfits(sums, dof):
                lines.append(
                    f"warning: {' and '.join(found)}, so the model is wrong and errors from the "
                    'Hessian may be far too small. stderr="sandwich" allows for that.'
                )
        if self._population is not None and has_errors:
            misses = abs(np.asarray(self._population.laplace_errors))
            if misses.mean() > _ROUGH_LAPLACE[0] or misses.max() > _ROUGH_LAPLACE[1]:
                lines.append(
                    f"warning: Laplace's approximation is {misses.max():.2g} nats off for record "
                    f"{misses.argmax()}, and {misses.mean():.2g} on average, so the estimates may "
                    "be biased. The effects have a skewed posterior there, or several modes. Pool "
                    "a coordinate on which the readings depend more linearly, or share it."
                )
        losses = np.asarray(self.start_losses)
        if self.same_minimum is not None:
            others = losses[np.isfinite(losses) & ~np.asarray(self.same_minimum)] - self.loss.item()
            if len(others):
                lines.append(
                    f"warning: the starts ended at different minima. Of {len(losses)}, "
                    f"{len(others)} ended elsewhere, at best {others.min():.3g} higher."
                )
        return lines

    def __str__(self) -> str:
        return self.summary()
