"""The filter's step on one row, as a function of the parameters' coordinates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.backend import SOUND_DERIVATIVES, Options, Staged, evolve, on_factors, stage
from jaxkf.base._status import first_fault
from jaxkf.data._clock import Clock
from jaxkf.data._record import Record
from jaxkf.engine._filter import filter_of
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._filtering import run_filter
from jaxkf.inference._state import FilterState, state_of
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._timing import moved
from jaxkf.models._kinds import per_step_lengths


class RowFunctions(NamedTuple):
    """The user's functions, to be traced for one row of a checked record."""

    functions: UserFunctions
    space: ParameterSpace

    def prior(self, data: Record) -> Staged:
        """Trace (z, data) -> the state before the first reading."""

        def prior(z: jax.Array, data: Record) -> FilterState:
            model, method, row = self._at(z, data, 0)
            estimator = filter_of(prepare(model, method, row))
            state = state_of(estimator, estimator.first_belief(), 0)
            state = state._judged(first_fault(estimator.faults), None)
            if row.intervals is None:
                return state
            room = np.zeros(0 if row.u is None else len(row.u[0]))
            memory = state._memory.holding(room, grow=True).holding(room[:0])
            return evolve(state, _memory=memory, _clock=Clock.unset(row.y.dtype))

        return self._staged(prior, data)

    def step(self, data: Record, state: FilterState) -> Staged:
        """Trace (z, state, data, i) -> the result of filtering row i, and the states' bounds."""

        def step(z: jax.Array, state: FilterState, data: Record, i: jax.Array) -> Any:
            model, method, row = self._at(z, data, i)
            if row.intervals is not None:  # Only the last row's clock is ever read.
                u = None if row.u is None else row.u[0]
                state = moved(model, method, state, row.ending[0], row.intervals[0], u)
                row = evolve(row, ending=(row.ending[0], u))
            arguments = prepare(model, method, row, state)
            return run_filter(arguments), arguments.charts.states.bounds

        return self._staged(step, state, data, np.int32(0))

    def _at(self, z: jax.Array, data: Record, i: Any) -> tuple[Any, Any, Record]:
        """Build the model and the method, and cut the model and the record down to row i."""

        def cut(tree: Any) -> Any:  # Past the end of T − 1 entries, it repeats the last.
            return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, i, 1), tree)

        model, method = self.functions.model_and_method(self.space.rebuild(self.space.decode(z)))
        model = evolve(model, **{x: cut(getattr(model, x)) for x in per_step_lengths(model)})
        rows = {x: cut(getattr(data, x)) for x in ("y", "u", "anchor", "intervals")}
        return model, method, evolve(data, **rows)

    def _staged(self, function: Any, *shapes: Any) -> Staged:
        z = np.zeros(sum(self.space.sizes), self.space.dtype)
        with on_factors():  # A state is held in factors between any two rows.
            return stage(function, z, *shapes, options=Options(rewrite=SOUND_DERIVATIVES))
