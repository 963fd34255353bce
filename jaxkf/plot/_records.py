"""One number that varies between records, as a figure needs it."""

from typing import Any

import jax
import numpy as np

from jaxkf.fitting._result import Fit


def entry_by_record(fit: Fit, name: str | None, sigmas: float) -> tuple[str, np.ndarray, Any]:
    """Return its name, and (value, low, high) of each record and, if it is pooled, of them all."""
    space, population = fit._space, fit._varied()
    places = {
        f"{space.labels[i]}{list(index) or ''}": (i, k)
        for i, leaf in space.varying.items()
        for k, index in enumerate(leaf._indices())
    }
    name = next(iter(places)) if name is None else name
    if name not in places:
        raise ValueError(f"name must be one of {list(places)!r:.300}, but is {name!r}.")
    i, k = places[name]
    leaf = space.varying[i]

    def bar(value: jax.Array, error: jax.Array) -> list[jax.Array]:
        return [leaf._entries(x)[k] for x in (value, *leaf._interval(value, sigmas * error))]

    bars = np.array(jax.vmap(bar)(population.values[i], population.errors[i]))
    if i not in space.pooled:
        return name, bars, None
    z: Any = np.asarray(leaf._encode(space.values_of(fit.params)[i]))
    shift = sigmas * np.ravel(population.spreads[i]) * (np.arange(len(z)) == k)
    return name, bars, [float(leaf._entries(leaf._decode(x))[k]) for x in (z, z - shift, z + shift)]
