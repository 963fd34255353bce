"""The Hessian from differences of the gradient, which need no program of their own.

Forward and backward differences are taken apart. A kink, a bend or rounding error makes them
disagree, and the exact Hessian is then compiled.
"""

from typing import NamedTuple

import numpy as np

from jaxkf.tuning._host import HostProblem
from jaxkf.tuning._problem import Array, Point

_STEP = 2.0**-20  # Of a coordinate's size, or of its standard error.
_TRIALS = 3
_AGREEMENT = 1e-3  # The share by which the two sides may differ, along any direction.


class Differences(NamedTuple):
    """The Hessian in the basis `rows`, from either side."""

    rows: Array
    backward: Array
    forward: Array

    @classmethod
    def along(cls, problem: HostProblem, at: Point, gradient: Array, rows: Array) -> "Differences":
        """The rows change slightly, to those that a step from the point really takes."""
        w, due = at.z, rows.any(1)
        sizes = np.where(problem.has_ends | (w == 0), 1, abs(w))
        lengths = _STEP / abs(rows / sizes).max(1, keepdims=True)
        longest = 100 * _STEP / abs(rows * problem.has_ends).max(1, keepdims=True)
        taken, changes = np.zeros_like(rows), np.zeros((2, *rows.shape))
        for _ in range(_TRIALS):
            steps = (w + lengths[due] * rows[due]) - w
            values, gradients = problem.gradients(np.concatenate([w - steps, w + steps]))
            gradients[values == np.inf] = np.nan
            behind, ahead = np.split(gradients, 2)
            taken[due] = steps / lengths[due]
            changes[:, due] = np.stack([gradient - behind, ahead - gradient]) / lengths[due]

            # Where a coordinate's size was no guide, its standard error is the next to try.
            backward, forward = (changes * rows).sum(2)
            due &= ~(abs(forward - backward) < 0.03 * _AGREEMENT * abs(forward))
            errors = np.sqrt(problem.unit(at.value) / abs(forward))[:, None]
            lengths = np.fmin(np.where(errors < np.inf, _STEP * errors, lengths / _STEP), longest)
        return cls(taken, *(taken @ change.T for change in changes))

    @property
    def central(self) -> Array:
        both = self.backward + self.forward
        return (both + both.T) / 4

    def agree(self, free: Array) -> bool:
        """Whether both sides give the same positive curvature, in all the `free` directions."""
        central, *sides = (x[np.ix_(free, free)] for x in (self.central, *self[1:]))
        try:
            root = np.linalg.cholesky(central)
        except np.linalg.LinAlgError:
            return False
        errors = (np.linalg.solve(root, np.linalg.solve(root, x - central).T) for x in sides)
        return all(np.linalg.norm(error) < _AGREEMENT for error in errors)
