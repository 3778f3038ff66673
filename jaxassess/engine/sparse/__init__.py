"""A Hessian's pattern, and its factorisation.

`scipy.sparse` is named in full, so that it loads only when a plan is not found on disk.
"""

from jaxassess.engine.sparse.algebra import (
    deviations,
    factorise,
    inverse_diagonal,
    log_determinant,
    solve,
    whiten,
)
from jaxassess.engine.sparse.elimination import Factor
from jaxassess.engine.sparse.plan import Plan, kind_of, plan_for

__all__ = [
    "Factor",
    "Plan",
    "deviations",
    "factorise",
    "inverse_diagonal",
    "kind_of",
    "log_determinant",
    "plan_for",
    "solve",
    "whiten",
]
