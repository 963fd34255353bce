"""The ensemble Kalman filters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxkf.backend import assign, cast, is_concrete, pytree, static
from jaxkf.base._inputs import as_floats, check_key, checked_count, checked_devices
from jaxkf.base._types import Given, Scalar
from jaxkf.data._record import Record
from jaxkf.engine._chart import Charts
from jaxkf.engine._family import Family
from jaxkf.engine.ensemble import ENSEMBLE
from jaxkf.engine.ensemble._filter import Assimilation
from jaxkf.engine.ensemble._localization import Localization
from jaxkf.methods._method import AnyMethod
from jaxkf.models._distributions import Distribution
from jaxkf.models._kinds import Model
from jaxkf.models._values import Diffuse

_STREAM = 2**31 - 1


@pytree
class EnKF(AnyMethod):
    """The ensemble Kalman filter (Evensen, 1994), for states too many for a covariance matrix.

    N members go through f, each with its own noise. With their anomalies X, and S those of h in
    units of the noise and over √(N − 1), the update is that of the ETKF:

        x ← x + Xᵀ (I + S Sᵀ)⁻¹ S R^−½ (y − ŷ) / √(N − 1),    X ← inflation · (I + S Sᵀ)^−½ X

    With `Diagonal` covariances, its time and memory are linear in the states and the readings.
    `filter` returns an `EnsembleResult`.

    Args:
        members: N, at least 2.
        inflation: Multiplies the anomalies after each update, so 1.02 adds 2%. It widens the states
            that no reading narrows too, unless a `localization` keeps the readings from them. If
            that runs away, the status says so. It may be traced.
        key: For the first members and all noise. The default is a fixed one.
        relaxation: From 0 to 1: the share of each state's loss of standard deviation in an update
            that is given back, before any inflation. It cannot run away. It may be traced.
        stochastic: Update each member on its own perturbed reading, in place of the square root.
        localization: A `Localization`. By default every reading updates every state.
        rotate: Mix the anomalies by a random rotation after each update. That keeps their
            covariance, and breaks up the outliers that a square root lets grow.
        gradient_window: Cut the derivatives of the members every that many steps. They are then
            biased, but cannot grow with chaos. By default they are exact.
        devices: Divide the members among these.

    Example:
        >>> model = kf.systems.random_walk(0, 2, prior=kf.Gaussian(0, 2))
        >>> run = kf.filter(model, [4], method=kf.EnKF(10, key=jax.random.key(0)))
        >>> run.mean.round(6).tolist(), run.variance.round(6).tolist()
        ([[2.0]], [[1.0]])
    """

    members: int = static(40)
    inflation: Scalar = 1.0
    key: jax.Array | None = None
    _: dataclasses.KW_ONLY
    stochastic: bool = static(False)
    localization: Localization | None = None
    rotate: bool = static(False)
    gradient_window: int | None = static(None)
    devices: Given[Sequence[jax.Device] | None] = static(None)
    relaxation: Scalar | None = None
    outliers: dataclasses.InitVar[None] = None

    newton_steps = extra_states = 0  # The library reads neither, but released programs may.

    def __post_init__(self, outliers: object) -> None:
        assign(self, members=checked_count("members", self.members))
        assign(self, devices=checked_devices(self.devices))
        if self.members < 2:
            raise ValueError("members must be at least 2, as one member has no spread.")
        if self.gradient_window is not None:
            assign(self, gradient_window=checked_count("gradient_window", self.gradient_window))
        if self.key is not None:
            check_key(self.key)
        if not isinstance(self.localization, Localization | None):
            raise ValueError(
                f"localization must be a kf.Localization, but is {self.localization!r:.60}. Write "
                "kf.Localization(radius, states, readings), with their positions."
            )
        if outliers is not None:
            raise ValueError("the EnKF takes no outliers. Use NaN for them in y, or kf.UKF().")

    def _prepared(
        self, model: Model, data: Record, charts: Charts, start: Any, needed: str
    ) -> tuple[Model, Assimilation, Family]:
        dtype, outputs = data.y.dtype, data.y.shape[1] if "h" in needed else None
        if isinstance(model.prior, Diffuse):
            raise ValueError("prior is Diffuse, from which no member can be drawn. Use a Gaussian.")
        if getattr(model, "cross_cov", None) is not None or isinstance(model.R, Distribution):
            raise ValueError(
                "the EnKF takes no cross_cov, and no distribution for R. Use kf.UKF()."
            )
        inflation = cast(as_floats("inflation", self.inflation, dtype), dtype)
        if inflation.shape or (is_concrete(inflation) and not 0 < inflation < np.inf):
            raise ValueError(f"inflation must be one finite number above 0, but is {inflation}.")
        if (share := self.relaxation) is not None:
            share = cast(as_floats("relaxation", share, dtype), dtype)
            if share.shape or (is_concrete(share) and not 0 <= share <= 1):
                raise ValueError(f"relaxation must be one number from 0 to 1, but is {share}.")
        if (near := self.localization) is not None:
            found = len(near._of_states.readings), len(near._of_readings.readings)
            wanted = len(model.prior.mean), outputs or found[1]
            if found != wanted:
                raise ValueError(
                    f"localization has positions for {found[0]} states and {found[1]} readings, "
                    f"but the model has {wanted[0]} and {wanted[1]}. Give one for each."
                )
        # A stream of its own, or with the key of `simulate` a member would be the truth.
        key = jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, _STREAM)
        fixed = self.members, self.stochastic, self.rotate, self.gradient_window, self.devices
        settings = Assimilation(inflation, share, key, near, *fixed)
        return model, settings, ENSEMBLE
