"""The base of the objectives, the likelihood, and their evaluation on one record or many."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.backend import compiled, pytree, static
from jaxkf.data._empty_rows import filled_in_empty_rows
from jaxkf.data._labels import checked_labels
from jaxkf.data._record import Record
from jaxkf.diagnostics._consistency import check_burn_in
from jaxkf.engine import _loop as loop
from jaxkf.engine._family import Arguments
from jaxkf.engine._filter import filter_of
from jaxkf.inference._filtering import run_likelihood
from jaxkf.inference.calls._prepare import as_read_by, in_steps, prepare
from jaxkf.inference.calls._schedule import sampled
from jaxkf.inference.calls._timing import timed_record
from jaxkf.inference.records._groups import grouped, map_records
from jaxkf.inference.records._models import ModelOfEach, as_run_on
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel, Model
from jaxkf.models._named_inputs import as_given
from jaxkf.models._signatures import readings_of
from jaxkf.models._switching import leading_mode, map_modes, modes_of


class FilterCall(NamedTuple):
    """What an objective scores: a model and a method on one checked record."""

    model: AnyModel
    method: AnyMethod | None
    data: Record
    lenient: Any = False  # As in `Arguments`.

    @classmethod
    def on(cls, member: Sequences, model: Any, method: Any, lenient: Any) -> "FilterCall":
        """Make the call for one of many records."""
        own = as_run_on(model, member)
        return cls(own, method, member._record(own), lenient)

    def arguments(self) -> Arguments:
        return prepare(self.model, self.method, self.data, lenient=self.lenient)


class Objective(abc.ABC):
    """A loss, as sums over a record that add across records."""

    burn_in: int = 0

    @abc.abstractmethod
    def _sums(self, call: FilterCall) -> jax.Array:
        """Return the record's sums, as a vector. It is not finite if the run fails."""

    def _loss(self, sums: jax.Array) -> jax.Array:
        return sums[0]

    def _for(self, y: Any, indexes: list[Any]) -> Any:
        """Check it against the data and their indexes. Its arrays then have a row per record."""
        check_burn_in(self.burn_in, y.y.shape[1] if isinstance(y, Sequences) else len(y))
        return self

    def _scored(self, data: Record) -> jax.Array:
        """Tell which steps count."""
        k = jnp.arange(len(data.y))
        return (k >= self.burn_in) & (k < (len(k) if data.length is None else data.length))


@pytree
class Likelihood(Objective):
    """−Σ log p(y[k] | y[0] … y[k−1]) over k ≥ burn_in. It is the default objective.

    Args:
        burn_in: How many steps are filtered but not scored.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> round(kf.score(model, [4, 2], objective=kf.Likelihood(burn_in=1)).item(), 4)
        1.6121
    """

    burn_in: int = static(0)

    def _sums(self, call: FilterCall) -> jax.Array:
        return self._sums_for(call.arguments())

    def _sums_for(self, arguments: Arguments) -> jax.Array:
        if not self.burn_in:
            return -run_likelihood(arguments)[0][None]
        return self._after_burn_in(*step_terms(arguments), arguments.data)

    def _after_burn_in(self, total: jax.Array, terms: jax.Array, data: Record) -> jax.Array:
        return unless_failed(total, -jnp.where(self._scored(data), terms, 0).sum())


@compiled
def step_terms(arguments: Arguments) -> tuple[jax.Array, jax.Array]:
    if arguments.family.likelihood is not None:
        raise ValueError(
            "the Laplace likelihood is no sum over steps, which a burn_in and a sandwich need. Use "
            "method=kf.EKF() for that of one pass."
        )
    outcome = loop.run(filter_of(arguments), loop.keep_term)
    return outcome.log_likelihood, outcome.history


def unless_failed(log_likelihood: jax.Array, *sums: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(log_likelihood), jnp.stack(sums), jnp.inf)


@pytree
class _UserObjective(Objective):
    function: Callable[..., Any]

    def _sums(self, call: FilterCall) -> jax.Array:
        model, _, data, _ = call
        if data.intervals is not None:  # The function takes no times.
            given, (_, data) = data, sampled(leading_mode(model), data)
            model = map_modes(lambda x: sampled(x, given)[0], model)
        y = data.y
        if data.named:
            y = readings_of(leading_mode(model), data.u, y.dtype, named=True).unpack(y, data.anchor)
        loss = jnp.asarray(self.function(model, y, as_given(data.u)))
        if loss.size != 1:
            raise ValueError(
                f"objective must return one number, but returns shape {loss.shape}. Sum it."
            )
        return loss.reshape(1)


def checked_objective(
    objective: Any, model: Any, method: Any, y: Any, u: Any, times: Any = None
) -> tuple[Any, Any]:
    """Return the objective, and the data as a `Record` or as `Sequences`, both checked."""
    if objective is None:
        objective = Likelihood()
    elif not isinstance(objective, Objective):
        if isinstance(objective, type) or not callable(objective):
            raise ValueError(
                "objective must be an instance such as kf.Likelihood(), or a function "
                f"(model, y, u) -> loss, but is {objective!r}."
            )
        objective = _UserObjective(lambda *args, function=objective: function(*args))
    if isinstance(y, (list, tuple)) and len({len(x) for x in y if getattr(x, "ndim", 0)}) > 1:
        raise ValueError("y is a list of records of unequal lengths. Pass kf.Sequences(y, u).")
    if not isinstance(y, Sequences):
        filled_u, filled_times = filled_in_empty_rows(y, u, times)
        data = timed_record(model, method, Record(y, filled_u), filled_times)[0]
        _check_gaps(model, data)
        return objective._for(data.y, [checked_labels(model, y, u, times).index]), data
    for name, value in (("u", u), ("times", times)):
        if value is not None:
            raise ValueError(
                f"{name} is given beside Sequences. Put it inside: Sequences(y, {name}=...)."
            )
    model, first = first_record(model, y)
    _check_gaps(model, first)
    y._check_against(model)
    objective = objective._for(y, [labels.index for labels in y._labels])
    # A user's function may close over arrays as long as the longest record.
    return objective, y if isinstance(objective, _UserObjective) else grouped(y)


def first_record(model: Any, data: Record | Sequences) -> tuple[Any, Record]:
    """Return the model with the first record's prior, and that record, checked."""
    if isinstance(data, Record):
        return model, data
    own = ModelOfEach.of(model, data.covariates, len(data)).first
    call = FilterCall.on(data._member(0), own, None, False)
    return call.model, call.data


def in_any_mode(test: Callable[[Model, Any], bool], model: Any, data: Record | Sequences) -> bool:
    """Tell whether test(mode, y) holds for any mode of the model, in steps, on the first record."""
    model, record = first_record(model, data)
    in_discrete = (in_steps(x, as_read_by(x, record)) for x in modes_of(model))
    return any(test(mode, own.y) for mode, own in in_discrete)


def _check_gaps(model: Any, data: Record) -> None:
    """Check the record's gaps. Their stand-ins depend on the model, so they are not kept."""
    for mode in modes_of(model):
        in_steps(mode, as_read_by(mode, data))


def loss_and_sums(
    objective: Objective,
    model: Any,
    method: AnyMethod | None,
    data: Record | Sequences,
    picks: Any = None,
    lenient: Any = False,
) -> tuple[jax.Array, jax.Array]:
    """Return the loss and its sums over all the data, or estimated from the records in `picks`."""
    if isinstance(data, Record):
        sums = objective._sums(FilterCall(model, method, data, lenient))
    else:
        models = ModelOfEach.of(model, data.covariates, len(data))

        def one(member: Sequences, row: tuple[Objective, Any]) -> jax.Array:
            call = FilterCall.on(member, models.build(row[1]), method, lenient)
            return rows_at(row[0], slice(len(member.y)))._sums(call)

        records, rows = data, (objective, models.rows)
        if picks is not None:
            records, rows = data._take(picks), rows_at(rows, picks)
        sums = map_records(one, records, rows).mean(0) * len(data)
    loss = objective._loss(sums)
    return jnp.where(jnp.isfinite(sums).all() & ~jnp.isnan(loss), loss, jnp.inf), sums
