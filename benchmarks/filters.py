"""The likelihood, its gradient and the full output, for one run and for a sweep."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxkf as kf
from benchmarks import device
from benchmarks.cases import Q_TRUE, Case
from benchmarks.contenders import IN_JAX, IN_NUMPY, Runner
from benchmarks.measure import cost, timed

TASKS = ("one", "one gradient", "one filter", "sweep", "sweep gradient")
# dynamax adds 1e-9·I in every solve, which moves the motor's likelihood by 1e-5 of itself.
AGREEMENT = {"float64": 1e-4, "float32": 1e-2}
# A library in NumPy is timed on at most this many members, as its cost is linear in them.
_BATCHED_MEMBERS = {"simdkalman": 1024}
_LOOPED_MEMBERS = {"statsmodels": 16, "ssfortran": 16, "filterpy": 2}


class Row(NamedTuple):
    case: str
    dtype: str
    task: str
    library: str
    nanoseconds: float  # For each member and step. NaN if the likelihood disagreed.
    compile_seconds: float
    megabytes: float


def measure(case: Case, dtype: str, tasks: list[str], libraries: list[str]) -> Iterator[Row]:
    """The first library is jaxkf, whose likelihoods the others must match before they are timed."""
    one_steps, sweep_steps = case.steps
    libraries, plain = (libraries, case.plain(dtype)) if case.has_peers else (libraries[:1], {})
    record = case.record(one_steps)
    runners = {name: (IN_JAX | IN_NUMPY)[name](case, plain) for name in libraries}
    for task in tasks:
        swept = task.startswith("sweep")
        members = device.members_for(
            case, device.chosen(), sweep_steps if "gradient" in task else 1
        )
        if swept and not members:
            continue
        steps = sweep_steps if swept else one_steps
        y, u = jax.tree.map(lambda x, steps=steps: x[:steps].astype(dtype), record)
        qs = np.array(Q_TRUE * (np.logspace(-1, 1, members) if swept else 1), dtype)
        expected = None
        for name, runner in runners.items():
            if runner is None or (name in IN_NUMPY and dtype != "float64"):
                continue
            chosen = slice((_LOOPED_MEMBERS | _BATCHED_MEMBERS).get(name)) if swept else ()
            call = (_in_jax if name in IN_JAX else _in_numpy)(name, runner, task, qs[chosen], y, u)
            (values, rest), first = timed(call)
            expected = np.asarray(values) if expected is None else expected
            finite = (
                all(np.isfinite(x).all() for x in jax.tree.leaves(rest)[:1])
                or "gradient" not in task
            )
            if not finite or not np.allclose(
                values, expected[chosen], rtol=AGREEMENT[dtype], atol=AGREEMENT[dtype] * steps
            ):
                yield Row(case.name, dtype, task, name, np.nan, np.nan, np.nan)
                continue
            spent = cost(call, first)
            each = 1e9 * spent.run / (steps * np.size(values))
            yield Row(
                case.name,
                dtype,
                task,
                name,
                each,
                spent.compile * (name in IN_JAX),
                spent.megabytes,
            )


def _in_jax(name: str, runner: Runner, task: str, q: Any, y: Any, u: Any) -> Callable[[], Any]:
    """q and the data are arguments, so nothing is known of them while compiling."""

    def member(q: Any, y: Any, u: Any) -> tuple[Any, Any]:
        if "gradient" in task:
            return jax.value_and_grad(lambda q: runner(q, y, u, False)[0])(q)
        return runner(q, y, u, True) if "filter" in task else (runner(q, y, u, False)[0], None)

    q, y, u = jax.device_put((q, y, u))
    if name == "jaxkf" and task.startswith("sweep"):  # As users write it: the data are closed over.
        return lambda: kf.sweep(lambda q: member(q, y, u), q)
    function = jax.jit(jax.vmap(member, (0, None, None)) if task.startswith("sweep") else member)
    return lambda: function(q, y, u)


def _in_numpy(name: str, runner: Runner, task: str, q: Any, y: Any, u: Any) -> Callable[[], Any]:
    """A gradient in one parameter is a forward difference: one more likelihood."""

    def at(q: Any) -> tuple[Any, Any]:
        if np.ndim(q) and name in _LOOPED_MEMBERS:
            return np.array([runner(one, y, u, False)[0] for one in q]), None
        return runner(q, y, u, "filter" in task)

    def with_gradient() -> tuple[Any, Any]:
        value = at(q)[0]
        return value, (at(q * (1 + 1e-6))[0] - value) / (1e-6 * q)

    return with_gradient if "gradient" in task else lambda: (at(q)[0], None)
