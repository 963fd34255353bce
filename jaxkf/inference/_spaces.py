"""Which `FilterSpace` a call runs in."""

from jaxkf.inference._arguments import Arguments, Chain
from jaxkf.inference._ensemble_space import EnsembleSpace
from jaxkf.inference._space import FilterSpace
from jaxkf.inference._state_space import StateSpace
from jaxkf.inference._switching_space import SwitchingSpace
from jaxkf.methods._enkf import EnKF


def space_of(arguments: Arguments, may_unroll: bool = True, keeps_rows: bool = True) -> FilterSpace:
    """The options only guide the plan."""
    if isinstance(arguments.recursion, Chain):
        return SwitchingSpace.of(arguments)
    if isinstance(arguments.recursion, EnKF):
        return EnsembleSpace.of(arguments)
    return StateSpace.of(arguments, may_unroll=may_unroll, keeps_rows=keeps_rows)
