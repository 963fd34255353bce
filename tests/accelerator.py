"""Run the programs that are meant for an accelerator on the CPU, to check their numbers."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import jax
from jax.interpreters import mlir

from jaxkf.backend import _deferred, _platforms


def _lower_either_to(index):
    mlir.register_lowering(_platforms.either_p, lambda _, *pair: [pair[index]], platform="cpu")
    jax.clear_caches()


@contextlib.contextmanager
def as_on_an_accelerator():
    dependent, resolved = jax.lax.platform_dependent, _deferred.resolved

    def swapped(*args, cpu, default):
        return dependent(*args, cpu=default, default=cpu)

    lax = SimpleNamespace(**vars(jax.lax) | {"platform_dependent": swapped})
    with (
        mock.patch.object(_platforms, "lax", lax),
        mock.patch.object(_deferred, "resolved", lambda *args: resolved(*args[:2], "gpu")),
    ):
        _lower_either_to(1)
        try:
            yield
        finally:
            _lower_either_to(0)
