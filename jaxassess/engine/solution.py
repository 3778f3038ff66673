"""What the optimiser is given, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

Array = Any


class Point(NamedTuple):
    """One evaluation of the objective. `memory` is whatever speeds up the next, nearby one."""

    value: Array
    gradient: Array
    states: Array
    status: Array
    memory: Any


class Solution(NamedTuple):
    """An optimum on the working scale, for P parameters and n random effects."""

    x: Array
    states: Any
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


Evaluate = Callable[[Array, Any, Array], Point]  # of x, a memory and the inner tolerance
