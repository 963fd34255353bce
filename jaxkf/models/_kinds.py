"""The four kinds of model, and what can be asked of any of them."""

from typing import Any, TypeAlias

import jax
import numpy as np

from jaxkf._inputs import working_dtype
from jaxkf.models._checks import input_count, size_of
from jaxkf.models._continuous import ContinuousModel
from jaxkf.models._distributions import is_covariance
from jaxkf.models._integration import SampledODE
from jaxkf.models._linear import LinearModel
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._ode import ODEModel
from jaxkf.models._trees import is_tree
from jaxkf.models._values import PerStep

Model: TypeAlias = LinearModel | NonlinearModel
Continuous: TypeAlias = ContinuousModel | ODEModel
AnyModel: TypeAlias = Model | Continuous

TRANSITION_FIELDS = ("F", "B", "G", "Q", "state_offset", "cross_cov")
OBSERVATION_FIELDS = ("H", "C", "D", "R", "observation_offset")


def check_model(model: Any, timed: bool = False) -> None:
    """Check again: a model that JAX rebuilt from its leaves has not been through `__init__`."""
    check_kind(model, timed)
    if not is_tree(model.prior.mean) and np.ndim(model.prior.mean) > 1:
        raise ValueError(
            f"model is a batch: prior.mean has shape {model.prior.mean.shape}. "
            "Run a batch of models with jax.vmap or kf.sweep."
        )
    model._check()


def check_kind(model: Any, timed: bool) -> None:
    if not isinstance(model, AnyModel):
        advice = "Call it on parameters first." if callable(model) else "Pass the model first."
        raise ValueError(
            "model must be a LinearModel or a NonlinearModel, or with times= a ContinuousModel or "
            f"an ODEModel, but is a {type(model).__name__}. "
            + ("Pass fit.model." if hasattr(model, "stderr") else advice)
        )
    if isinstance(model, Continuous) and not timed:
        raise ValueError(
            f"times is missing, but a {type(model).__name__} needs the time of each row. Pass "
            "times=, such as y.index, or sample the model with kf.discretize(model, dt)."
        )
    if timed and isinstance(model, Model):
        raise ValueError(
            f"times is given, but a {type(model).__name__} moves in steps, and has no clock. Pass "
            "a ContinuousModel or an ODEModel as it is, without discretize, or leave times out."
        )


def output_count(model: Any) -> int:
    """1 for a nonlinear model that `counts_no_outputs`, until it has been traced."""
    if isinstance(model, (LinearModel, ContinuousModel)) and not is_covariance(model.R):
        return size_of(model.H if isinstance(model, LinearModel) else model.C, 0)
    return size_of(model.R_density if model.R is None else model.R, 0)


def counts_no_outputs(model: Any) -> bool:
    """Whether only a call of h can tell how many there are."""
    return hasattr(model, "h") and not is_covariance(model.R)


def known_input_count(model: Any) -> int:
    """A nonlinear model shows how many inputs it has only by their noise. Otherwise it is 0."""
    if isinstance(model, ODEModel):
        return 0 if model.input_noise is None else size_of(model.input_noise, 0)
    if isinstance(model, NonlinearModel):
        return model.f.noisy_inputs if isinstance(model.f, SampledODE) else 0
    return input_count(model)


def dtype_for(model: AnyModel, *data: Any) -> np.dtype:
    return working_dtype(model, getattr(model, "params", None), *data)


def per_step_lengths(model: AnyModel) -> dict[str, int]:
    fields = {name: getattr(model, name, None) for name in OBSERVATION_FIELDS + TRANSITION_FIELDS}
    return {k: len(jax.tree.leaves(v)[0]) for k, v in fields.items() if isinstance(v, PerStep)}
