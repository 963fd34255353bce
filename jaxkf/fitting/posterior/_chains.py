"""Run BlackJAX's NUTS on a search's loss, in pieces, with one chain to a core or a device.

A chain moves w, in  z = centre + w · basis.  The basis starts as the mode's standard errors, and
warm-up rounds it out, so NUTS itself keeps a unit mass.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.backend import evolve, kernel_boundary, own_jit
from jaxkf.base._inputs import working_dtype
from jaxkf.fitting.search._host import HostProblem
from jaxkf.fitting.search._problem import Loss
from jaxkf.sweeping._memory import takes_uneven_time
from jaxkf.sweeping._sweep import sweep

_WINDOWS = 0.2, 0.75, 1.0  # Where each part of the warm-up ends. The last tunes only the step.
_FIRST_STEP = 0.5  # In standard deviations.
_SCATTER = 1.5  # The chains start this many standard errors apart, so that R̂ can tell them.
_TRUST = 10  # The old basis counts as this many draws for each coordinate.
_TUNING_DIVERGENCES = 0.25  # Up to this share comes of trying long steps.
_LONGEST_PIECE = 250  # Iterations between returns to the host, which hears Ctrl-C,
_PIECE_SECONDS = 1.0  # unless they would take longer than this.


class ChainState(NamedTuple):
    key: Any  # Its data, as NumPy holds the chains between pieces.
    w: Any
    log_density: Any
    gradient: Any
    tuning: Any  # Of the step's length, by dual averaging.


class Samples(NamedTuple):
    """Each array has the axes (chains, iterations) in front."""

    z: Any
    log_density: Any
    diverged: Any


@dataclasses.dataclass
class Sampler:
    """The chains of one call."""

    problem: HostProblem
    centre: np.ndarray
    basis: np.ndarray
    target_acceptance: float
    devices: Sequence[Any] | None
    show: Callable[[int, str], None]
    done: int = 0  # Iterations.
    piece: int = 5

    def run(self, key: jax.Array, chains: int, warmup: int, draws: int) -> Samples:
        """Warm the chains up, and return their draws."""
        seed = np.asarray(jax.random.key_data(key))  # JAX's own split would take a compilation.
        keys = np.random.default_rng(seed).integers(2**32, size=(chains, 2), dtype=np.uint32)
        z, steps = self._starts(keys), np.full(chains, _FIRST_STEP)
        for share in _WINDOWS:
            state = self._state_at(keys, z, steps)
            if count := round(share * warmup) - self.done:
                state, found = self._advance(state, count, tunes=True)
                z, steps = found.z[:, -1], np.exp(state.tuning.log_step_size_avg)
                self.basis = self._rounded(found.z[:, count // 4 :]) if share < 1 else self.basis
        return self._advance(self._state_at(keys, z, steps), draws, tunes=False)[1]

    def _starts(self, keys: np.ndarray) -> np.ndarray:
        """Scatter the chains around the centre, which takes any that land where the model fails."""
        normal = np.random.default_rng(keys.ravel()).normal(size=(len(keys), len(self.centre)))
        points = (self.centre + _SCATTER * normal @ self.basis).astype(self.centre.dtype)
        return np.stack(
            [z if self.problem.parts(z, False)[0] < np.inf else self.centre for z in points]
        )

    def _state_at(self, keys: np.ndarray, z: np.ndarray, steps: np.ndarray) -> ChainState:
        """Begin a window. The search's program gives the gradients, so NUTS compiles just one."""
        from blackjax.adaptation.step_size import DualAveragingAdaptationState

        values, gradients = map(np.stack, zip(*map(self.problem.gradient, z), strict=True))
        w, logs = np.linalg.solve(self.basis.T, (z - self.centre).T).T, np.log(steps)
        tuning = DualAveragingAdaptationState(logs, logs, np.ones(len(z), np.int32), 0 * logs, logs)
        state = ChainState(keys, w, -values, -gradients @ self.basis.T, tuning)
        dtype = working_dtype()  # BlackJAX mixes in JAX's default, whatever that of the loss is.
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, state)

    def _rounded(self, z: np.ndarray) -> np.ndarray:
        """Return a basis in which these draws have about a unit covariance within each chain."""
        size, deviations = len(self.centre), z - z.mean(1, keepdims=True)
        w = np.linalg.solve(self.basis.T, deviations.reshape(-1, size).T.astype(float))
        cov = (w @ w.T + _TRUST * size * np.eye(size)) / (w.shape[1] + _TRUST * size)
        return (np.linalg.cholesky(cov).T @ self.basis).astype(z.dtype)

    def _advance(self, state: ChainState, count: int, tunes: bool) -> tuple[ChainState, Samples]:
        pieces, end = [], self.done + count
        while self.done < end:
            length, began = min(self.piece, end - self.done), time.monotonic()
            later, found = self._in_parallel(state, length, tunes)
            if found.diverged.mean() > tunes * _TUNING_DIVERGENCES and self._may_refuse:
                # A run that the covariance form refuses looks like that, so take the piece again.
                self.problem = evolve(self.problem, loss=self.problem.loss.fallback())
                continue
            pace = _PIECE_SECONDS * length / (time.monotonic() - began)
            self.piece = int(np.clip(pace, 1, min(4 * self.piece, _LONGEST_PIECE)))
            state, self.done = later, self.done + length
            pieces.append(found)
            self.show(self.done, "warming up" if tunes else "drawing")
        return state, jax.tree.map(lambda *parts: np.concatenate(parts, 1), *pieces)

    @property
    def _may_refuse(self) -> bool:
        loss = self.problem.loss
        refusal = jax.eval_shape(lambda: loss.function(self.centre, loss.y, loss.others, True)[1])
        return refusal is not None

    def _in_parallel(self, state: ChainState, length: int, tunes: bool) -> Any:
        loss, dtype = self.problem.loss, self.centre.dtype
        counts = np.array([self.done, length, tunes], np.int32)
        shared = loss, self.centre, self.basis, counts, np.asarray(self.target_acceptance, dtype)
        found = sweep(lambda x: _piece(x, *shared), state, devices=self.devices, progress=False)
        later, samples = jax.tree.map(np.asarray, jax.block_until_ready(found))
        return later, jax.tree.map(lambda x: x[:, :length], samples)


@own_jit
def _piece(
    state: ChainState,
    loss: Loss,
    centre: jax.Array,
    basis: jax.Array,
    counts: jax.Array,
    target_acceptance: jax.Array,
) -> tuple[ChainState, Samples]:
    """Take some iterations of one chain. Its draws do not depend on where the pieces end."""
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    (first, length, tunes), key = counts, jax.random.wrap_key_data(state.key, impl="threefry2x32")
    kernel, tune = blackjax.nuts.build_kernel(), dual_averaging_adaptation(target_acceptance)[1]

    def place(w: jax.Array) -> jax.Array:
        return (centre + (w[:, None] * basis).sum(0)).astype(centre.dtype)

    def log_density(w: jax.Array) -> jax.Array:
        return -kernel_boundary(loss(place(w), lenient=False)[0]).astype(w.dtype)

    def iterate(i: jax.Array, carry: tuple[ChainState, Samples]) -> tuple[ChainState, Samples]:
        old, samples = carry
        step, here = jnp.exp(old.tuning.log_step_size), blackjax.mcmc.hmc.HMCState(*old[1:4])
        new, info = kernel(
            jax.random.fold_in(key, first + i), here, log_density, step, jnp.ones_like(old.w)
        )
        tuned = tune(old.tuning, info.acceptance_rate)
        tuning = jax.tree.map(
            lambda a, b: jnp.where(tunes, a, b).astype(b.dtype), tuned, old.tuning
        )
        row = Samples(place(new.position), new.logdensity, info.is_divergent)
        return ChainState(
            old.key, new.position, new.logdensity, new.logdensity_grad, tuning
        ), jax.tree.map(lambda x, y: x.at[i].set(y), samples, row)

    row = Samples(centre, state.log_density, jnp.asarray(False))
    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(_LONGEST_PIECE, *x.shape)), row)
    return lax.fori_loop(0, length, iterate, (state._replace(w=takes_uneven_time(state.w)), blank))
