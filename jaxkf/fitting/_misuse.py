"""Name mistakes around a fit that would otherwise be blamed on something else."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import check_signature, forward_mode_only, is_concrete, to_jax, where_it_lies
from jaxkf.base._status import Status, codes_of, warn
from jaxkf.data._record import Record
from jaxkf.engine.gaussian._vague_prior import is_vague
from jaxkf.fitting._result import Fit
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.objectives._objective import FilterCall, Likelihood, first_record, in_any_mode
from jaxkf.fitting.params._constraints import Joint
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._filtering import run_likelihood
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.records._groups import map_records
from jaxkf.inference.records._models import ModelOfEach
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.models._kinds import AnyModel

_ABOVE_DIAGONAL = "[0][1]"


def check_build(build: Any, has_covariates: bool, remedy: str) -> None:
    """Check the signature. The `remedy` says how to pass covariates."""
    if has_covariates:
        hint = "There are covariates, so it also takes one record's row of them."
        check_signature("build", build, "params", "covariates", hint=hint, unwrap=False)
    else:
        hint = (
            "It takes all parameters as one pytree, and returns a model. For a second argument, "
            f"pass {remedy}."
        )
        check_signature("build", build, "params", hint=hint, unwrap=False)


def check_population(space: ParameterSpace, y: Any, objective: Any) -> None:
    """Refuse parameters that vary between records, if the data or the objective cannot serve."""
    for i in space.varying:
        kind, least = ("Pooled", 2) if i in space.pooled else ("PerRecord", 1)
        if not isinstance(y, Sequences) or len(y) < least:
            raise ValueError(
                f"{space.labels[i]} is {kind}, so it varies between records, but y is one record. "
                f"Pass y=kf.Sequences([y1, y2, ...]), or leave {kind} out."
            )
        if not isinstance(objective, Likelihood | None):
            raise ValueError(
                f"{space.labels[i]} is {kind}, which needs the objective to be kf.Likelihood(). "
                "With another, give it a row for each record, and let build pick one by a "
                "covariate: Sequences(..., covariates=np.arange(N))."
            )


def warn_of_plain_covariances(space: ParameterSpace, model_of: Callable[[Any], Any]) -> None:
    """Warn of each matrix whose entries are free, but which the model needs to be symmetric."""
    values = [to_jax(leaf.value) for leaf in space.leaves]
    for i, (label, leaf) in enumerate(zip(space.labels, space.leaves, strict=True)):
        is_joint = isinstance(space.per_record.get(i, leaf), Joint)
        if is_joint or (skewed := _skewed(label, values[i])) is None:
            continue
        label = label.removesuffix(_ABOVE_DIAGONAL) if skewed.ndim == 0 else label
        try:
            model_of(space.rebuild([*values[:i], to_jax(skewed), *values[i + 1 :]]))
        except ValueError as error:
            if "is not symmetric" in str(error):
                warn(
                    f"{label} is a covariance, but is fitted entry by entry, so the search cannot "
                    f"keep it valid and may stop short. Start it as kf.Covariance({label})."
                )


def _skewed(label: str, value: jax.Array) -> np.ndarray | None:
    """Move a square matrix off symmetry, or one entry of a matrix that is a list of lists."""
    shape = value.shape
    if not shape and label.endswith(_ABOVE_DIAGONAL):
        return np.asarray(2 * abs(np.asarray(value)) + 1 if is_concrete(value) else 1, value.dtype)
    if len(shape) < 2 or not shape[-1] == shape[-2] > 1:
        return None
    start = value if is_concrete(value) else np.eye(shape[-1], dtype=value.dtype)
    start = np.broadcast_to(start, shape)
    upper = np.triu(np.ones_like(start), 1)
    return start + (upper - upper.swapaxes(-1, -2)) * (0.1 * abs(start).max() or 1)


def note_on_a_short_record(model: AnyModel, data: Record | Sequences, parameters: int) -> str:
    """Return a sentence if the diffuse states leave fewer readings than parameters, else ""."""
    prior = getattr(data, "priors", None) or getattr(model, "prior", None)
    diffuse = len(getattr(prior, "only", ()))
    counts = np.asarray(where_it_lies(lambda y: (y == y).sum((-2, -1)), data.y))
    if (left := np.maximum(counts - diffuse, 0).sum()) >= parameters:
        return ""
    spare = " that no diffuse state uses up" if diffuse else ""
    return (
        f" The record is too short: it has fewer readings{spare} ({left}) than there are "
        f"parameters ({parameters}). Give more rows, or a smaller model."
    )


def warn_of_vague_prior(
    model: Any, functions: UserFunctions, space: ParameterSpace, values: list[Any], data: Any
) -> None:
    """Warn if the prior of `model`, which the fitted `values` give, spoils a derivative in them.

    The trace of the loss cannot tell, as it knows neither the readings nor the fitted noises.
    """
    if not in_any_mode(is_vague, model, data):
        return
    record = first_record(model, data)[1]

    def prepared(values: list[Any]) -> None:
        model, method = functions.model_and_method(space.rebuild(values))
        prepare(first_record(model, data)[0], method, record)

    jax.jvp(prepared, (values,), (values,))


def note_on_a_bad_start(model: Any, method: Any, data: Record | Sequences) -> str:
    """Return a sentence with the filter's own verdict on a record, if it fails, else ""."""
    if isinstance(data, Record):
        status = run_likelihood(prepare(model, method, data))[1]
        return "" if status else f" It says: {status.message}"
    models = ModelOfEach.of(model, data.covariates, len(data))

    def of_record(member: Sequences, row: Any) -> Status:
        call = FilterCall.on(member, models.build(row), method, False)
        return run_likelihood(call.arguments())[1]

    status = map_records(of_record, data, models.rows)
    failed = np.flatnonzero(codes_of(status))
    return "".join(f" Of record {i} it says: {rows_at(status, i).message}" for i in failed[:1])


def without_reverse_mode(result: Fit) -> Fit:
    message = (
        "jax.grad cannot pass through a fit, whose search is a loop of unknown length. For the "
        "gradient of its loss, put jax.lax.stop_gradient around the fit's inputs, and "
        "differentiate kf.score(build(fit.params), y): at a minimum that is exact. For that of "
        "the estimates, take one Newton step on that score from fit.params."
    )

    def guarded(x: jax.Array) -> jax.Array:
        return forward_mode_only(x, message) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(guarded, result)
