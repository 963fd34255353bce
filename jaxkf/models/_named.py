"""Priors, covariances and bounds that are given by name, as the arrays that a filter reads."""

from typing import Any

import jax
import numpy as np
from jax.scipy.linalg import block_diag

from jaxkf.backend import assign, cast, evolve, is_concrete, numpy_for, to_jax
from jaxkf.base._inputs import as_floats, common_dtype, working_dtype
from jaxkf.models._distributions import is_covariance
from jaxkf.models._geometry import Geometry, keys_of
from jaxkf.models._order import BOTH, COLUMNS, ROWS, Reordering
from jaxkf.models._trees import is_tree, named_leaves, written_names
from jaxkf.models._values import Diagonal, Gaussian, PerStep, combined, full_covariance, store

# The axes of a model's matrices that run over its states.
_STATE_AXES = {"F": BOTH, "A": BOTH, "H": COLUMNS, "C": COLUMNS, "B": ROWS, "G": ROWS}
_STATE_AXES |= {"state_offset": COLUMNS}


def geometry_of(prior: Any) -> Geometry:
    """Return the geometry of the states, without their angles."""
    if getattr(prior, "_states", None):
        return prior._states
    if getattr(prior, "_record", None) and np.shape(prior.mean) == (len(prior._record._fields),):
        return Geometry.of(prior._record(*np.zeros(len(prior.mean))))
    if is_tree(prior.mean):
        return Geometry.of(prior.mean)
    return Geometry.vector(max(int(np.prod(np.shape(prior.mean))), 1))


def with_plain_cov(prior: Any, name: str = "prior.cov") -> Any:
    """Join a covariance that is given by name. Warn if one by position may be misread."""
    plain = _with_plain_cov(prior, name)
    if (order := _order_of(prior)) and order.changes(prior.cov, BOTH):
        order.warn(name.replace("cov", "mean"), [name])
    return plain


def _written_order(node: Any) -> tuple[str, ...] | None:
    """Return the names of a `Gaussian`'s mean or of a `Diagonal`, in the order that they came."""
    return getattr(node.values if isinstance(node, PerStep) else node, "_written", None)


def written_parts(cov: Any) -> tuple[str, ...]:
    """Return the names of a covariance that is given by name, in the order that they came."""
    return _written_order(cov) or written_names(cov, 2)


def _order_of(prior: Any) -> Reordering | None:
    written = _written_order(prior)
    return Reordering.of(written, geometry_of(prior)) if written else None


def _with_plain_cov(prior: Any, name: str) -> Any:
    if isinstance(prior, Gaussian) and (is_tree(prior.mean) or is_named_covariance(prior.cov)):
        cov = plain_covariance(name, prior.cov, working_dtype(prior), geometry_of(prior))[0]
        return evolve(prior, cov=cov, _written=None)  # Models made from this one are sorted.
    return prior


def plain_prior(prior: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Return the prior over the coordinates, and their anchor."""
    if not is_tree(prior.mean):
        return prior, None
    mean, anchor = geometry_of(prior).pack("prior.mean", prior.mean, dtype)
    return evolve(prior, mean=mean), anchor


def store_model(model: Any, process: str, on_states: bool, **ranks: int) -> dict[str, Geometry]:
    """Do as `store` for a model. Return the names of each covariance that has some of its own.

    If the `process` noise lies `on_states`, its parts are put in the order of the states'.
    """
    if not is_covariance(model.R):
        del ranks["R"]
    if callable(getattr(model, process)):
        del ranks[process]
        assign(model, _written_states=_unsorted_states(model))
    dtype = common_dtype(getattr(model, name) for name in ("prior", *ranks))
    names: dict[str, Geometry] = {}
    prior, noise = model.prior, getattr(model, process)
    assign(model, prior=_with_plain_cov(prior, "prior.cov"))
    for name in {process, "R", "input_noise"} & ranks.keys():
        states = geometry_of(model.prior) if name == process and on_states else None
        cov, own = plain_covariance(name, getattr(model, name), dtype or working_dtype(), states)
        assign(model, **{name: cov})
        names |= {name: own} if own else {}
    store(model, prior=0, **ranks)
    assign(model, _own_dtype=dtype)
    by_name = _remember_names(model, process, is_named_covariance(noise))
    if order := _order_of(prior):
        axes = _STATE_AXES | ({process: BOTH, "cross_cov": ROWS} if on_states else {})
        found = ["prior.cov"] * order.changes(prior.cov, BOTH) + _positional(model, order, axes)
        found += [name for name, x in _settings(model).items() if order.moves(x)]
        order.warn("prior.mean", [name for name in found if name not in by_name])
    if process in names and (order := Reordering.of(written_parts(noise), names[process])):
        order.warn(process, _positional(model, order, {"G": COLUMNS, "cross_cov": ROWS}))
    return names


def _unsorted_states(model: Any) -> tuple[str, ...] | None:
    """Return the written order of the states if JAX changes it. A stored prior has forgotten it."""
    if _written_order(model.prior) is None:
        return model._written_states
    return tuple(order.written) if (order := _order_of(model.prior)) else None


def _positional(model: Any, order: Reordering, axes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name in axes if order.changes(getattr(model, name, None), axes[name])]


def _settings(model: Any) -> dict[str, dict[Any, Any]]:
    """Return the settings that pick states by name or index. Malformed ones are refused later."""
    bounds = getattr(model, "state_bounds", None)
    angles = keys_of(getattr(model, "state_angles", ()))
    return {
        "state_angles": {key: None for key in angles if isinstance(key, (str, int))},
        "state_bounds": bounds if isinstance(bounds, dict) else {},
    }


def _remember_names(model: Any, process: str, named_noise: bool) -> set[str]:
    """Note and return the entries that came by name, as `dataclasses.replace` passes positions."""
    found = {name for name, keys in _settings(model).items() if str in map(type, keys)}
    found |= {*(model._by_name or ()), *[process] * named_noise}
    assign(model, _by_name=tuple(sorted(found)) or None)
    return found


def store_linear(model: Any, process: str, matrices: tuple[str, ...]) -> None:
    """Convert a linear model's entries. Its states may have names, and its other rows may not."""
    kind = "a NonlinearModel" if process == "Q" else "an ODEModel"
    for name in (process, "R"):
        if callable(getattr(model, name)):
            raise ValueError(f"{name} is a function, which makes a model nonlinear. Use {kind}.")
    ranks = {"state_offset": 1, "observation_offset": 1} | dict.fromkeys(matrices, 2)
    if named := store_model(model, process, model.G is None, **ranks):
        raise ValueError(
            f"{min(named)} is given by name, but in a linear model only the states have names. "
            "Give it as a matrix or a plain Diagonal, or use a NonlinearModel."
        )
    if curved := geometry_of(model.prior).curved:
        raise ValueError(f"prior holds a {curved[0]}, which is not linear. Use a NonlinearModel.")


def plain_covariance(
    name: str, cov: Any, dtype: np.dtype, wanted: Geometry | None = None
) -> tuple[Any, Geometry | None]:
    """Join the parts' covariances in the order `wanted`, or else return their own order too."""
    if wanted and isinstance(cov, Diagonal) and _is_rows_of(wanted, cov.variances):
        return evolve(cov, variances=cov.variances.reshape(-1)), None
    if not is_named_covariance(cov):
        return cov, None
    blocks, own = _blocks(name, cov, dtype)
    if wanted is not None:
        _check_sizes(name, own, wanted)
    ordered = [blocks[key] for key in (wanted or own).names]
    return block_diagonal(ordered), None if wanted else own


def check_names(name: str, own: Geometry, wanted: Geometry) -> None:
    """Check the sizes and the order of the parts of a covariance that is joined already."""
    _check_sizes(name, own, wanted)
    if own.names != wanted.names:
        raise ValueError(
            f"{name} has its parts in the order {own.names}, but h returns {wanted.names}. Give "
            "both in one kind of container."
        )


def _check_sizes(name: str, own: Geometry, wanted: Geometry) -> None:
    found, sizes = ({part.name: part.size for part in x.parts} for x in (own, wanted))
    if found != sizes:
        has = f"those of {sizes}" if wanted.is_named else f"one for a vector of {wanted.size}"
        raise ValueError(
            f"{name} must be {has}, but has parts of the sizes {found}. Nothing broadcasts, and a "
            "rotation counts as 3."
        )


def _is_rows_of(states: Geometry, variances: Any) -> bool:
    """Tell whether a tuple of parts of one size has been taken for a matrix."""
    shape: Any = getattr(variances, "shape", ())
    in_order = states.names == [str(i) for i in range(len(states.parts))]
    return in_order and len(shape) == 2 and [x.size for x in states.parts] == [shape[1]] * shape[0]


def is_named_covariance(cov: Any) -> bool:
    cov = cov.values if isinstance(cov, PerStep) else cov
    if isinstance(cov, Diagonal):
        return is_tree(cov.variances, 2)
    return is_tree(cov, 2) and not isinstance(cov, list)


def _blocks(name: str, cov: Any, dtype: np.dtype) -> tuple[dict[str, Any], Geometry]:
    """Return each part's covariance, and their shapes."""
    varies = isinstance(cov, PerStep)
    if isinstance(diagonal := cov.values if varies else cov, Diagonal):
        own = Geometry.of(diagonal.variances, varies)
        parts = named_leaves(diagonal.variances)[0]
        flat = {k: Diagonal(x.reshape(*x.shape[:varies], -1)) for k, x in parts.items()}
        return {key: PerStep(x) if varies else x for key, x in flat.items()}, own
    parts, structure = named_leaves(cov, 2)
    blocks = {key: _block(f"{name}[{key!r}]", x, dtype) for key, x in parts.items()}
    sizes = [jax.tree.leaves(x)[0].shape[-1] for x in blocks.values()]
    return blocks, Geometry.of(structure.unflatten([np.zeros(n if n > 1 else ()) for n in sizes]))


def _block(name: str, cov: Any, dtype: np.dtype) -> Any:
    varies = isinstance(cov, PerStep)
    values = cov.values if varies else cov
    is_diagonal = isinstance(values, Diagonal)
    array = cast(as_floats(name, values.variances if is_diagonal else values, dtype), dtype)
    shape = array.shape[varies:]
    if not shape or (is_diagonal and len(shape) == 1):
        block = Diagonal(array.reshape(*array.shape[:varies], -1))
    elif len(shape) == 2 and shape[0] == shape[1] and not is_diagonal:
        block = to_jax(array)
    else:
        raise ValueError(
            f"{name} must be a number, a square matrix or a Diagonal, but has shape {shape}. For "
            "variances, write kf.Diagonal around this part, or around all."
        )
    return PerStep(block) if varies else block


def block_diagonal(blocks: list[Any]) -> Any:
    """Join covariances into a block-diagonal one."""
    diagonal = all(isinstance(getattr(x, "values", x), Diagonal) for x in blocks)

    def joined(*blocks: Any) -> Any:
        if diagonal:
            return Diagonal(numpy_for(blocks).concatenate([x.variances for x in blocks]))
        return block_diag(*map(full_covariance, blocks))

    return combined(joined, blocks)


def checked_bounds(bounds: Any, states: Geometry) -> dict[int, Any] | None:
    """Return (low, high) for each coordinate that has any. An open side is infinite."""
    if bounds is None:
        return None
    if not isinstance(bounds, dict) or not all(
        isinstance(x, (tuple, list)) and len(x) == 2 for x in bounds.values()
    ):
        raise ValueError(
            "state_bounds must be a dict from a name or an index to (low, high), such as "
            f'{{"level": (0, None)}}, but is {bounds!r:.60}.'
        )
    found: dict[int, Any] = {}
    for key, pair in bounds.items():
        indices = states.indices("state_bounds", [key])
        if set(indices) & {*states.anchored, *states.angles}:
            raise ValueError(f"state_bounds has {key!r}, but an angle or a rotation has no bounds.")
        sides = zip(pair, (-np.inf, np.inf), strict=True)
        low, high = (_each(key, end if x is None else x, len(indices)) for x, end in sides)
        if is_concrete((low, high)) and not np.all(np.array(low) < np.array(high)):
            raise ValueError(f"state_bounds must have low < high, but {key!r} has {pair}.")
        found |= dict(zip(indices, zip(low, high, strict=True), strict=True))
    return found or None


def _each(key: Any, bound: Any, count: int) -> list[Any]:
    values = as_floats("state_bounds", bound, exact=is_concrete(bound)).ravel()
    if len(values) not in (1, count):
        raise ValueError(f"state_bounds has {len(values)} bounds for {key!r}, which has {count}.")
    return (values.tolist() if is_concrete(values) else list(values)) * (count // len(values))
