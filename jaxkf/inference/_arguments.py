"""From what a user passes to a verb, to the arguments of its compiled part."""

import functools
import operator
from typing import Any, NamedTuple

from jaxkf._status import Cause, Fault
from jaxkf.backend import evolve, is_concrete, pytree
from jaxkf.data._gaps import Undefined, with_stand_ins
from jaxkf.data._record import Record, checked_record, left_on_device
from jaxkf.inference._blind_runs import warn_of_long_gap
from jaxkf.inference._schedule import sampled, scheduled, warn_of_few_intervals
from jaxkf.inference._state import FilterState, check_state, floats_of
from jaxkf.inference._vague_prior import needs_factors, with_derivatives_watched
from jaxkf.linalg._ensemble import Ensemble
from jaxkf.methods._chart import Charts
from jaxkf.methods._custom import custom_recursion, is_custom
from jaxkf.methods._density import Density
from jaxkf.methods._ekf import EKF
from jaxkf.methods._enkf import EnKF
from jaxkf.methods._functions import staged_model, with_anchor, with_density
from jaxkf.methods._laplace import Laplace
from jaxkf.methods._method import Method
from jaxkf.methods._noise import with_plain_variances
from jaxkf.methods._outliers import Outliers
from jaxkf.methods._parallel import ParallelKF
from jaxkf.methods._recursion import Recursion
from jaxkf.methods._steady_state import SteadyState
from jaxkf.methods._step_check import StepCheck
from jaxkf.methods._ukf import UKF
from jaxkf.models._delays import LateOutput
from jaxkf.models._distributions import Distribution
from jaxkf.models._integration import recut, watching
from jaxkf.models._kinds import Model
from jaxkf.models._switching import SwitchingModel, leading_mode, takes_inputs


class Arguments(NamedTuple):
    """A model in steps, with f and h traced, and a record that has been checked against it."""

    model: Model
    recursion: Any  # A `Recursion`, a `Chain` or an `EnKF`.
    data: Record
    charts: Charts
    start: FilterState | None = None
    step_check: StepCheck | None = None  # If f takes Runge–Kutta steps.
    faults: tuple[Fault, ...] = ()  # Of traced settings that staging has since hidden.


@pytree
class Chain:
    """A `SwitchingModel`, with the `Arguments` of each mode. Beside it stand the leading mode's."""

    modes: tuple[Arguments, ...]
    transition: Any
    probabilities: Any

    newton_steps = 0


def prepare(
    model: Any, method: Any, data: Record, start: Any = None, needed: str = "fh"
) -> Arguments:
    """Check the record, and trace the method and those of f and h that are `needed`."""
    if isinstance(model, SwitchingModel):
        return _switching(model, EKF() if method is None else method, data, start, needed)
    given = method
    if method is None:  # On a linear model, the EKF is the KF.
        method = Laplace() if isinstance(getattr(model, "R", None), Distribution) else EKF()
    data = checked_record(model, data, floats_of(start))
    if start is not None:
        check_state(start, model)
        _check_members(given, start)
    model, data, start = scheduled(*in_steps(model, data), start)
    first_step = 0 if start is None else start.step
    named, h = getattr(start, "_geometry", None) is not None, getattr(model, "h", None)
    unstaged, check = model, None
    with watching() as watch:
        model, charts = staged_model(model, data, needed, is_custom(method), named, first_step)
    if watch.has_integrated and "f" in needed:
        with recut(True):
            other = staged_model(unstaged, data, "f", False, named, first_step)[0]
        check = StepCheck.of(model, other, charts.states, data.lenient)
    data = with_anchor(data, charts.readings.geometry)
    if isinstance(h, LateOutput) and "h" in needed:
        data = evolve(data, y=h.usable(data.y, first_step), complete=False)
    checks = check, ((Cause.BAD_DELAY, h.has_bad_delay),) if isinstance(h, LateOutput) else ()
    if isinstance(method, EnKF):
        method = method._checked(model, data.y.dtype, data.y.shape[1] if "h" in needed else None)
    model = with_density(model, data, first_step, needed)
    if watch.tables and len(data.y) > 1:
        steps_before = int(first_step) if is_concrete(first_step) else 0
        warn_of_few_intervals(min(watch.tables), steps_before + len(data.y) - 1)
    if isinstance(method, EnKF):
        model = with_plain_variances(model)
        return Arguments(model, method, left_on_device(data), charts, start, *checks)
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
    if isinstance(method, SteadyState):
        warn_of_long_gap(data.y)
    elif start is None:
        data = evolve(data, needs_factors=needs_factors(model, data.y))
        model = with_derivatives_watched(model, data.y)
    return Arguments(model, recursion, left_on_device(data), charts, start, *checks)


def _check_members(method: Any, start: Any) -> None:
    if not isinstance(ensemble := getattr(start, "_belief", None), Ensemble):
        return
    count = ensemble.anomalies.shape[-2]
    if method is None or (isinstance(method, EnKF) and method.members != count):
        raise ValueError(
            f"the state to start from is an ensemble of {count}. Pass the same method=kf.EnKF("
            f"{count}, ...), or name another filter to go on from its mean and covariance."
        )


def _switching(
    model: SwitchingModel, method: Any, data: Record, start: Any, needed: str
) -> Arguments:
    is_augmented = isinstance(method, UKF) and method.augmented
    if is_augmented or isinstance(method, (SteadyState, ParallelKF, Laplace, EnKF)):
        raise ValueError(
            "a SwitchingModel mixes its modes between each update and the next prediction, which "
            f"this {type(method).__name__} does not allow. Use kf.KF(), kf.EKF() or kf.UKF()."
        )
    data = checked_record(model, data, floats_of(start))
    if start is not None:
        check_state(start, model)
    modes = tuple(prepare(x, method, as_read_by(x, data), start, needed) for x in model.models)
    leading = modes[model.models.index(leading_mode(model))]
    for i, mode in enumerate(modes):
        found, wanted = (x.charts.readings.geometry for x in (mode, leading))
        if found != wanted:
            raise ValueError(
                f"the modes must have the same readings, but models[{i}] has {found.labels!r:.80} "
                f"with the angles {found.angles}, and another {wanted.labels!r:.80} with "
                f"{wanted.angles}."
            )
    masks = [x.data.undefined for x in modes if x.data.undefined is not None]
    either = (functools.reduce(operator.or_, each) for each in zip(*masks, strict=True))
    duration = next((x.data.duration for x in modes if x.data.duration is not None), None)
    data = evolve(leading.data, duration=duration, undefined=Undefined(*either) if masks else None)
    return leading._replace(
        recursion=Chain(modes, model.transition, model.probabilities), data=data
    )


def as_read_by(mode: Any, data: Record) -> Record:
    """A mode may do without the inputs of the others."""
    return data if takes_inputs(mode) else evolve(data, u=None)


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
