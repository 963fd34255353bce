"""Run records in a few groups of similar length, so that cost follows the readings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import evolve, is_concrete, numpy_for
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.sweeping._sweep import sweep

# A group is a compiled copy of the filter. It must save this many steps, and this share of all.
_LEAST_PRICE, _SHARE = 20_000, 0.05


def grouped(records: Sequences) -> Sequences:
    """Choose the groups afresh. A verb does so on the way in, and never hands the result out.

    They hold for these lengths only, so take any subset by `Sequences._take`, which drops them.
    """
    known = is_concrete(records.lengths)
    return evolve(records, _groups=_cheapest_groups(np.asarray(records.lengths)) if known else None)


def map_records(fn: Callable[[Any, Any], Any], records: Sequences, rows: Any = None) -> Any:
    """Stack fn(member, row) in the records' order. Its shapes must not depend on the steps."""
    return in_order(records, map_groups(fn, records, rows))


def map_groups(fn: Callable[[Any, Any], Any], records: Sequences, rows: Any = None) -> list[Any]:
    """Stack fn(member, row) for each group. A member is one record, cut to its group's steps."""
    found, devices, budget = [], records.devices, records.memory_budget
    for steps, index in groups_of(records):
        group = records._take(index, steps), rows if index is None else rows_at(rows, index)
        found.append(sweep(lambda x: fn(*x), group, devices=devices, memory_budget=budget))
    return found


def in_order(records: Sequences, stacks: list[Any]) -> Any:
    """Join a stack for each group into one, in the records' order."""
    if len(stacks) == 1:
        return stacks[0]
    numpy = numpy_for(records.lengths)
    places = numpy.argsort(numpy.concatenate([index for _, index in groups_of(records)]))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[places], *stacks)


def groups_of(records: Sequences) -> list[tuple[int, Any]]:
    """List the steps of each group, and the numbers of its records, or None if it has all."""
    steps, counts = zip(*records._groups or [(records.y.shape[1], len(records))], strict=True)
    assert sum(counts) == len(records), "the groups are those of other records"
    if len(steps) == 1:
        return [(steps[0], None)]
    numpy = numpy_for(records.lengths)
    order = numpy.argsort(numpy.asarray(records.lengths), stable=True)
    return list(zip(steps, numpy.split(order, np.cumsum(counts)[:-1].tolist()), strict=True))


def _cheapest_groups(lengths: np.ndarray) -> tuple[tuple[int, int], ...]:
    """Minimise the padded steps plus a price for each group. Returns (steps, count), in order."""
    sizes, counts = np.unique(lengths.astype(np.int64), return_counts=True)
    shorter = np.append(0, np.cumsum(counts))  # How many records lie below each size.
    price = max(_LEAST_PRICE, _SHARE * (sizes @ counts))
    cost, first = np.zeros(len(shorter)), np.zeros(len(shorter), int)
    for end, size in enumerate(sizes, 1):  # The best for the first `end` sizes, and its last group.
        costs = cost[:end] + size * (shorter[end] - shorter[:end]) + price
        cost[end], first[end] = costs.min(), costs.argmin()
    groups, end = [], len(sizes)
    while end:
        groups.append((int(sizes[end - 1]), int(shorter[end] - shorter[first[end]])))
        end = first[end]
    return tuple(reversed(groups))
