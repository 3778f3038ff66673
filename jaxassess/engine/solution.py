"""What the optimiser is given, and what it returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array, namespace
from jaxassess.engine.status import Status

if TYPE_CHECKING:
    from jaxassess.engine.laplace.mode import Mode

Memory: TypeAlias = "Mode | None"


class Point(NamedTuple):
    """One evaluation of the objective. `memory` is whatever speeds up the next, nearby one."""

    value: Array
    gradient: Array
    states: Array
    status: Array
    memory: Memory

    @property
    def passable(self) -> Array:
        """A descent may pass through a mode on a kink, though it is never judged there."""
        return (self.status == Status.OK) | (self.status == Status.KINK)

    def within(self, moving: Array) -> "Point":
        """With no slope in the elements that are held, and failed unless all else is finite."""
        xp = namespace(self.gradient)
        gradient = xp.where(moving, self.gradient, 0.0)
        broken = self.passable & ~xp.isfinite(self.value + xp.sum(gradient))
        status = xp.where(broken, Status.NOT_FINITE, self.status).astype(np.int32)
        return self._replace(gradient=gradient, status=status)


class Solution(NamedTuple):
    """An optimum on the working scale, for P parameters and n random effects."""

    x: Array
    states: PyTree[Array]
    value: Array
    gradient: Array
    converged: Array
    status: Array
    at_boundary: Array  # [P]
    not_identified: Array  # [P]
    frozen: Array  # [P] parameters that have no effect at all
    covariance: Array  # [P, P]; zero for all of the above, and for fixed parameters
    flat: Array  # [P, P] columns along which the objective is level, padded with zeros
    sensitivity: Array  # [n, P] of the mode to the parameters
    evaluations: Array


Evaluate = Callable[[Array, Memory, Array], Point]  # of x, a memory and the inner tolerance
