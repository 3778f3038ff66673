"""One step of a quasi-Newton descent within bounds: damped BFGS with a limit on the step."""

from typing import NamedTuple

import numpy as np

from jaxassess.arrays import Array, abs, namespace
from jaxassess.engine.optimiser.control import repeat, solve_positive
from jaxassess.engine.optimiser.curvature import Space

LONGEST = 2.0  # in units of `Space.unit`


class Proposal(NamedTuple):
    target: Array
    decrement: Array  # g'B⁻¹g: twice the gain that a full step is expected to bring


def propose(x: Array, gradient: Array, matrix: Array, radius: Array, space: Space) -> Proposal:
    """The Newton step for the positive definite `matrix`, cut at `radius` or the first bound."""
    xp = namespace(x)
    unit, diagonal = space.unit(x), xp.diagonal(matrix)
    # A weak parameter is damped alone, so that its long step does not shorten everyone's.
    damped = matrix + xp.diag(xp.maximum(abs(gradient) / (LONGEST * unit) - diagonal, 0.0))

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held = carry[0] | (space.blocked(x, carry[1]) & (carry[1] != 0))
        system = xp.where(held[:, None] | held, xp.eye(len(x)), damped)
        step = -solve_positive(xp, system, xp.where(held, 0.0, gradient))
        return held, step, xp.any(space.blocked(x, step) & (abs(step) > 0) & ~held)

    held = space.blocked(x, -gradient) | space.in_tail(x, gradient, diagonal)
    start = (held, xp.zeros_like(x), xp.array(True))
    _, step, _ = repeat(xp, lambda carry: carry[2], solve, start)
    wall = xp.where(step > 0, space.upper, space.lower)
    room = xp.where(step == 0, np.inf, (wall - x) / step)
    share = xp.minimum(xp.minimum(1.0, radius / xp.max(abs(step) / unit)), xp.min(room))
    return Proposal(xp.where(room <= share, wall, x + share * step), -gradient @ step)


def acceptable(change: Array, slope: Array, new_slope: Array) -> Array:
    """Armijo's test; by the slopes alone where the change is too small to outweigh rounding."""
    tiny = (slope > -1e-6) & (change < 1e-6) & (new_slope <= -0.9 * slope)
    return (change <= 1e-4 * slope) | tiny


def next_radius(radius: Array, size: Array, change: Array, slope: Array, taken: Array) -> Array:
    """Grow after a good step; after a bad one, shrink to the minimum of a parabola."""
    xp = namespace(size)
    share = xp.fmin(xp.fmax(-0.5 * slope / (change - slope), 0.2), 0.5)
    grown = xp.where(change < 0.25 * slope, xp.maximum(radius, 3 * size), radius)
    return xp.where(taken, xp.minimum(grown, LONGEST), size * share)


def bfgs_update(matrix: Array, step: Array, rise: Array) -> Array:
    """Fit `matrix` to the gradient's `rise` over `step`, kept positive definite (Powell 1978)."""
    xp, expected = namespace(step), matrix @ step
    assumed, measured = step @ expected, step @ rise
    trust = xp.where(measured >= 0.2 * assumed, 1.0, 0.8 * assumed / (assumed - measured))
    rise = trust * rise + (1 - trust) * expected
    updated = matrix - xp.outer(expected, expected) / assumed + xp.outer(rise, rise) / (step @ rise)
    return xp.where(xp.isfinite(xp.sum(updated)), updated, matrix)
