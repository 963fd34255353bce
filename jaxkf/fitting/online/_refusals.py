"""What `adapt` cannot do rightly, each with what to write in its place."""

from typing import Any

import numpy as np

from jaxkf.backend import is_concrete
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference._state import FilterState
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._enkf import EnKF
from jaxkf.methods._laplace import Laplace
from jaxkf.methods._parallel import ParallelKF
from jaxkf.methods._steady_state import SteadyState
from jaxkf.models._integration import Integrator
from jaxkf.models._kinds import has_distribution
from jaxkf.models._switching import SwitchingModel


def check_start(start: object) -> None:
    """Refuse what is neither starting values nor an `AdaptState`, which does not come here."""
    if isinstance(start, (FilterState, FilterResult)) or hasattr(start, "stderr"):
        raise ValueError(
            f"start must be starting values, or the state of a run of adapt, but is a "
            f'{type(start).__name__}. Pass run.state, or values such as {{"q": kf.Positive(1.0)}}.'
        )


def check_readings_and_memory(y: object, memory: Any) -> None:
    if isinstance(y, Sequences):
        raise ValueError(
            "y is Sequences, but adapt follows one record. Call it on each record, or use "
            "jax.vmap over records of one length. For values that all share, use kf.fit."
        )
    is_number = np.ndim(memory) == 0 and not isinstance(memory, str | None)
    if not is_number or (is_concrete(memory) and not memory >= 1):
        raise ValueError(
            f"memory must be one number of steps, from 1 to inf, but is {memory!r}. To compare "
            "several, use kf.sweep."
        )


def check_space(space: ParameterSpace) -> None:
    for i in space.varying:
        kind = "Pooled" if i in space.pooled else "PerRecord"
        raise ValueError(
            f"{space.labels[i]} is {kind}, but adapt follows one record. Leave {kind} out, and "
            "keep what is inside it, as in kf.Positive(1.0)."
        )


def check_filter(model: Any, method: object) -> None:
    if isinstance(model, SwitchingModel):
        raise ValueError(
            "adapt cannot take a SwitchingModel, whose readings are not Gaussian. Adapt one mode, "
            "or use kf.fit."
        )
    if has_distribution(model):
        raise ValueError(
            "adapt cannot take an R that is a distribution. Use kf.fit, or for heavy tails a "
            "covariance R with method=kf.EKF(outliers=kf.StudentT())."
        )
    is_augmented = getattr(method, "augmented", False) is True
    if is_augmented or isinstance(method, (EnKF, Laplace, ParallelKF, SteadyState)):
        raise ValueError(
            f"adapt cannot take {'the augmented ' * is_augmented}{type(method).__name__}, as it "
            "carries one mean and covariance from each reading to the next. Use kf.KF(), kf.EKF() "
            "or kf.UKF()."
        )


def check_intervals(model: Any, steps: int) -> None:
    """Refuse a later piece's own table of intervals, which one row would read as the record's."""
    f = getattr(model, "f", None)
    if isinstance(f, Integrator) and any(1 < n <= steps for n in f.intervals(model.params).shape):
        raise ValueError(
            "to resume, adapt needs the intervals of the whole record so far, and not only "
            "those of these rows. Pass those, or an ODEModel with times=."
        )
