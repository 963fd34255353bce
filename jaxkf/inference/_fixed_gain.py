"""The KF at a covariance that no longer changes."""

import jax

from jaxkf._pytree import pytree, static
from jaxkf.inference._methods import KF, Step
from jaxkf.inference._system import Belief
from jaxkf.linalg import _arrays as xp
from jaxkf.linalg._arrays import Tensor
from jaxkf.linalg._conditioning import Conditioned, Reading, condition
from jaxkf.linalg._covariance import Factored
from jaxkf.linalg._unrolled import is_unrolled


@pytree
class FixedGain(KF):
    cov: Factored  # Before each reading.
    full: Conditioned  # On all components, with the identity for innovations.
    gapless: bool = static(False)

    def _start(self, step: Step) -> Belief:
        return Belief(step.system.prior.mean, self.cov)

    def _predict(self, step: Step, belief: Belief) -> Belief:
        return Belief(step.system.transition(belief.mean, step.u, step.k), self.cov)

    def _condition(self, belief: Belief, reading: Reading, columns: Tensor) -> Conditioned:
        now = self.full if self.gapless else self._gain(reading)
        return now._replace(
            shift=xp.matmul(now.shift, columns), residuals=xp.matmul(now.residuals, columns)
        )

    def _gain(self, reading: Reading) -> Conditioned:
        observed, full = reading.observed, self.full

        def afresh() -> Conditioned:
            identity = xp.eye(len(observed), reading.h)
            return condition(self.cov, reading, identity).with_log_peak()

        if self.outliers is not None:
            return afresh()
        if len(observed) > 1:
            return xp.branch(xp.any_of(xp.logical_not(observed)), afresh, lambda: full)
        blank = jax.tree.map(lambda x: xp.zeros(x.shape, x), full, is_leaf=is_unrolled)
        return xp.choose(observed[0], full, blank._replace(cov=self.cov))
