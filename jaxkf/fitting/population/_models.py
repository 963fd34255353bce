"""The model of each record, at a fit's estimates."""

from collections.abc import Callable
from typing import Any

from jaxkf.backend import explaining, pytree
from jaxkf.fitting._result import Fit
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference.records._models import RecordModels
from jaxkf.models._kinds import AnyModel


@pytree
class RecordBuilder:
    """Builds the model of one record. The shared values are held once, for all of them."""

    build: Callable[..., AnyModel]
    space: ParameterSpace
    shared: list[Any]

    def __call__(self, row: dict[str, Any]) -> AnyModel:
        params = self.space.rebuild(row["own"].get(i, x) for i, x in enumerate(self.shared))
        covariates = row["covariates"]
        return self.build(params) if covariates is None else self.build(params, covariates)


def fitted_model(build: Callable[..., AnyModel], fit: Fit, covariates: Any) -> Any:
    """Return the one model of a fit, or `RecordModels` if its records have their own."""
    if covariates is None and fit._population is None:
        with explaining("build", fit.params):  # As in the search, whose small programs then serve.
            return build(fit.params)
    own = {} if fit._population is None else fit._population.values
    shared = [None if i in own else x for i, x in enumerate(fit._space.values_of(fit.params))]
    return RecordModels(
        RecordBuilder(build, fit._space, shared), {"own": own, "covariates": covariates}
    )
