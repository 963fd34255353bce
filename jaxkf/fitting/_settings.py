"""The options of `fit`, checked and with their defaults filled in."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxkf.backend import is_concrete, is_transforming
from jaxkf.base._inputs import checked_count
from jaxkf.fitting._sandwich import fewest_clusters
from jaxkf.fitting.objectives._objective import Likelihood, Objective
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference.records._sequences import Sequences


class Settings(NamedTuple):
    optimizer: Any = None
    batch_size: int | None = None
    max_steps: Any = None
    tolerance: Any = None
    stderr: str = "hessian"
    lags: Any = None
    has_exact_gradient: bool = True
    diagnose: bool = True
    max_probes: int | None = None
    time_limit: float | None = None

    def checked(self, objective: Objective, data: Any) -> "Settings":
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(
                "optimizer must be an optax optimiser, such as optax.adam(0.05), but is "
                f"{self.optimizer!r}."
            )
        for name in ("batch_size", "max_steps", "max_probes"):
            if getattr(self, name) is not None:
                checked_count(name, getattr(self, name))
        if self.batch_size and (self.optimizer is None or not isinstance(data, Sequences)):
            raise ValueError(
                "batch_size needs y=kf.Sequences(...) to draw from, and a stochastic optimizer "
                "such as optax.adam(0.05). Pass both, or leave it out."
            )
        if self.optimizer is None and not self.has_exact_gradient:
            raise ValueError(
                "a gradient_window biases the gradient, which the default search cannot follow. "
                "Pass an optimizer, such as optax.adam(0.1)."
            )
        self._check_error_bars(objective)
        self._check_ending()
        max_steps = self.max_steps or (500 if self.optimizer is None else 2000)
        return self._replace(max_steps=int(max_steps), tolerance=self._tolerance(objective))

    def check_population(self, space: ParameterSpace, data: Any) -> None:
        """Refuse what parameters that vary between records cannot have."""
        if not space.varying:
            return
        if not self.has_exact_gradient:
            raise ValueError(
                "a gradient_window biases the gradient, from which Pooled and PerRecord values are "
                "found. Leave it out."
            )
        least = fewest_clusters(sum(space.sizes))
        if self.stderr == "sandwich" and (self.lags is not None or len(data) < least):
            raise ValueError(
                'with Pooled or PerRecord parameters, stderr="sandwich" compares whole records. It '
                f"takes no lags, and needs at least {least} records."
            )

    def _check_error_bars(self, objective: Objective) -> None:
        if self.stderr not in ("hessian", "sandwich"):
            raise ValueError(f'stderr must be "hessian" or "sandwich", but is {self.stderr!r}.')
        if self.stderr == "sandwich" and not isinstance(objective, Likelihood):
            raise ValueError('stderr="sandwich" needs the objective to be kf.Likelihood().')
        if self.lags is None:
            return
        if self.stderr != "sandwich":
            raise ValueError('lags needs stderr="sandwich". Pass both, or leave it out.')
        if not isinstance(self.lags, (int, np.integer)) or self.lags < 0:
            raise ValueError(f"lags must be a whole number, 0 or more, but is {self.lags!r}.")

    def _check_ending(self) -> None:
        if not isinstance(self.diagnose, (bool, np.bool_)):
            raise ValueError(f"diagnose must be True or False, but is {self.diagnose!r}.")
        if not self.diagnose and (self.stderr == "sandwich" or self.max_probes):
            raise ValueError('stderr="sandwich" and max_probes need diagnose=True.')
        if (seconds := self.time_limit) is None:
            return
        if is_transforming():
            raise ValueError(
                "time_limit cannot stop a fit under jit, vmap or sweep. Use max_steps and "
                "max_probes there."
            )
        is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
        if not (is_number and float(seconds) > 0):
            raise ValueError(f"time_limit must be a number of seconds above 0, but is {seconds!r}.")

    def _tolerance(self, objective: Objective) -> Any:
        if not is_concrete(self.tolerance):
            return self.tolerance
        if self.tolerance is not None:
            if not self.tolerance >= 0:
                raise ValueError(f"tolerance must be 0 or more, but is {self.tolerance!r}.")
            return float(self.tolerance)
        if self.optimizer is None:
            return 1e-6
        nats = 0.5 if self.batch_size else 1e-2
        return nats if isinstance(objective, Likelihood) else 1e-2 * nats
