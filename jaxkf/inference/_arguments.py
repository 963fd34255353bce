"""From what a user passes to a verb, to the arguments of its compiled part."""

from typing import Any, NamedTuple

from jaxkf.backend import evolve, is_concrete
from jaxkf.data._gaps import with_stand_ins
from jaxkf.data._record import Record, checked_record, left_on_device
from jaxkf.inference._schedule import sampled, scheduled, warn_of_few_intervals
from jaxkf.inference._state import FilterState, check_state, floats_of
from jaxkf.methods._chart import Charts
from jaxkf.methods._custom import custom_recursion, is_custom
from jaxkf.methods._density import Density
from jaxkf.methods._ekf import EKF
from jaxkf.methods._functions import staged_model, with_anchor, with_density
from jaxkf.methods._laplace import Laplace
from jaxkf.methods._method import Method
from jaxkf.methods._outliers import Outliers
from jaxkf.methods._parallel import ParallelKF
from jaxkf.methods._recursion import Recursion
from jaxkf.methods._steady_state import SteadyState
from jaxkf.models._delays import LateOutput
from jaxkf.models._distributions import Distribution
from jaxkf.models._integration import watching_tables
from jaxkf.models._kinds import AnyModel, Model


class Arguments(NamedTuple):
    """A model in steps, with f and h traced, and a record that has been checked against it."""

    model: Model
    recursion: Recursion
    data: Record
    charts: Charts
    start: FilterState | None = None


def prepare(
    model: AnyModel, method: Any, data: Record, start: Any = None, needed: str = "fh"
) -> Arguments:
    """Check the record, and trace the method and those of f and h that are `needed`."""
    if method is None:  # On a linear model, the EKF is the KF.
        method = Laplace() if isinstance(getattr(model, "R", None), Distribution) else EKF()
    data = checked_record(model, data, floats_of(start))
    if start is not None:
        check_state(start, model)
    model, data, start = scheduled(*in_steps(model, data), start)
    first_step = 0 if start is None else start.step
    named, h = getattr(start, "_geometry", None) is not None, getattr(model, "h", None)
    with watching_tables() as tables:
        model, charts = staged_model(model, data, needed, is_custom(method), named)
    data = with_anchor(data, charts.readings.geometry)
    if isinstance(h, LateOutput) and "h" in needed:
        data = evolve(data, y=h.usable(data.y, first_step), complete=False)
    model = with_density(model, data, first_step, needed)
    if tables and len(data.y) > 1:
        steps_before = int(first_step) if is_concrete(first_step) else 0
        warn_of_few_intervals(min(tables), steps_before + len(data.y) - 1)
    recursion = _recursion_of(method, model, charts, data, first_step, "h" in needed)
    if start is not None and recursion.extra_states:
        raise ValueError(
            "the augmented UKF cannot start from a state, as it predicts each reading together "
            "with the step before it. Use kf.UKF() here."
        )
    if isinstance(model.R, Density) and (charts.readings.is_curved or recursion.iterations > 1):
        raise ValueError(
            "R is a distribution, so h must return plain numbers, and the EKF cannot iterate. "
            "kf.Laplace() iterates over the whole record."
        )
    if recursion.extra_states and charts.readings.is_curved:
        raise ValueError(
            "the augmented UKF cannot read a rotation or other manifold. Use kf.UKF()."
        )
    return Arguments(model, recursion, left_on_device(data), charts, start)


def in_steps(model: Any, data: Record) -> tuple[Model, Record]:
    """A checked model and record, as the loop takes them: discrete, and with no NaN but in y."""
    if data.intervals is not None:
        model, data = sampled(model, data)
    return with_stand_ins(model, data)


def _recursion_of(
    method: Any, model: Model, charts: Charts, data: Record, first_step: Any, reads: bool
) -> Recursion:
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance such as kf.EKF() or kf.UKF(), but is {method!r}."
        )
    if isinstance(model.R, Density) and (
        isinstance(method, (SteadyState, ParallelKF)) or method.outliers is not None
    ):
        raise ValueError(
            "R is a distribution, which SteadyState(), ParallelKF() and outliers= cannot take. Use "
            "kf.Laplace(), and for outliers R=kf.StudentTNoise(dof, scale)."
        )
    if is_custom(method):
        recursion = custom_recursion(method, model, charts, data, first_step)
    else:
        recursion = method._recursion(model, data.y.dtype)  # type: ignore[attr-defined]
    if method.outliers is not None:
        if not isinstance(method.outliers, Outliers):
            raise ValueError(
                f"outliers must be kf.Gate() or kf.StudentT(), but is {method.outliers!r}."
            )
        outliers = method.outliers._by_index(charts.readings.geometry) if reads else None
        if outliers is not None:
            outliers._check(model)
        recursion = evolve(recursion, outliers=outliers)
    return recursion
