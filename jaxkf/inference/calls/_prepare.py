"""Trace a model's functions, and ask the method how to run them on a checked record."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxkf.backend import evolve, is_concrete, numpy_for
from jaxkf.base._status import Cause, Fault
from jaxkf.data._gaps import Undefined, with_stand_ins
from jaxkf.data._record import Record, impossible_readings, left_on_device
from jaxkf.engine._family import Arguments
from jaxkf.engine._noise import with_plain_variances
from jaxkf.engine._staged_model import staged_model, with_anchor
from jaxkf.engine._step_check import StepCheck
from jaxkf.engine.ensemble._members import Ensemble
from jaxkf.engine.switching import SWITCHING
from jaxkf.engine.switching._filter import Chain
from jaxkf.inference._state import FilterState, check_state
from jaxkf.inference.calls._schedule import sampled, scheduled, warn_of_few_intervals
from jaxkf.methods._ekf import EKF
from jaxkf.methods._enkf import EnKF
from jaxkf.methods._laplace import Laplace
from jaxkf.methods._method import AnyMethod
from jaxkf.models._delays import LateOutput
from jaxkf.models._distributions import Distribution
from jaxkf.models._integration import recut, watching
from jaxkf.models._kinds import AnyModel, Model
from jaxkf.models._named_inputs import columns_of
from jaxkf.models._switching import SwitchingModel, leading_mode, takes_inputs


def prepare(
    model: AnyModel,
    method: AnyMethod | None,
    data: Record,
    start: FilterState | None = None,
    needed: str = "fh",
    lenient: Any = False,
) -> Arguments:
    """Trace the method, and those of f and h that are `needed`, for a `checked_record`."""
    if not isinstance(method, AnyMethod | None):
        raise ValueError(
            f"method must be an instance such as kf.EKF() or kf.UKF(), but is {method!r}."
        )
    if start is not None:
        check_state(start, model)
    of_mode = functools.partial(
        _of_mode, start, needed, lenient, impossible_readings(model, data.y)
    )
    if isinstance(model, SwitchingModel):
        return _switching(model, EKF() if method is None else method, data, of_mode)
    return of_mode(model, method, data)


def _of_mode(
    start: FilterState | None,
    needed: str,
    lenient: Any,
    impossible: ArrayLike | None,
    model: Any,
    method: AnyMethod | None,
    data: Record,
) -> Arguments:
    """Prepare one mode. Any model but a `SwitchingModel` is its own one mode."""
    _check_members(method, start)
    if method is None:  # On a linear model, the EKF is the KF.
        method = Laplace() if isinstance(model.R, Distribution) else EKF()
    model, data, start = scheduled(*in_steps(model, data), start)
    first_step = 0 if start is None else start.step
    named, h = getattr(start, "_geometry", None) is not None, getattr(model, "h", None)
    with watching() as watch:
        staged, charts = staged_model(model, data, needed, method._is_custom, named, first_step)
    check, faults = None, list[Fault]()
    if watch.has_integrated and "f" in needed:
        with recut(True):
            other = staged_model(model, data, "f", False, named, first_step)[0]
        check = StepCheck.of(staged, other, charts.states, lenient)
    if watch.tables and len(data.y) > 1:
        steps_before = int(first_step) if is_concrete(first_step) else 0
        warn_of_few_intervals(min(watch.tables), steps_before + len(data.y) - 1)
    data = evolve(with_anchor(data, charts.readings.geometry), u=columns_of(data.u))
    if isinstance(h, LateOutput):
        faults.append((Cause.BAD_DELAY, h.has_bad_delay))
        if "h" in needed:
            data = evolve(data, y=h.usable(data.y, first_step), complete=False)
    if impossible is not None:  # A reading that is not used has since become a gap.
        xp = numpy_for((impossible, data.y))
        faults.append((Cause.IMPOSSIBLE_Y, (impossible & ~xp.isnan(data.y)).any(1)))
    staged, recursion, family = method._prepared(staged, data, charts, start, needed)
    staged, data = with_plain_variances(staged), left_on_device(data)
    return Arguments(staged, recursion, family, data, charts, start, check, tuple(faults), lenient)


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
    model: SwitchingModel, method: AnyMethod, data: Record, of_mode: Callable[..., Arguments]
) -> Arguments:
    if not method._can_switch:
        raise ValueError(
            "a SwitchingModel mixes its modes between each update and the next prediction, which "
            f"this {type(method).__name__} does not allow. Use kf.KF(), kf.EKF() or kf.UKF()."
        )
    modes = tuple(of_mode(x, method, as_read_by(x, data)) for x in model.models)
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
    chain = Chain(modes, model.transition, model.probabilities)
    return leading._replace(recursion=chain, family=SWITCHING, data=data)


def as_read_by(mode: Any, data: Record) -> Record:
    """Drop u from the record for a mode that does without the inputs of the others."""
    return data if takes_inputs(mode) else evolve(data, u=None)


def in_steps(model: Any, data: Record) -> tuple[Model, Record]:
    """Make a checked model and record as the loop takes them: discrete, with no NaN but in y."""
    if data.intervals is not None:
        model, data = sampled(model, data)
    return with_stand_ins(model, data)
