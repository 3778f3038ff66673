"""The state of the outer search, and its moves in each phase."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxassess.arrays import Array, abs, namespace
from jaxassess.engine.optimiser import descent
from jaxassess.engine.optimiser.control import add_at, choose, eigh
from jaxassess.engine.optimiser.curvature import Curvature, Space, read_curvature
from jaxassess.engine.solution import Memory, Point
from jaxassess.engine.status import Status

Guide = Callable[[Array, Memory], tuple[Array, Array]]  # of x and a memory, like `joint_curvature`

# Tolerances on the Newton decrement: the squared distance to the optimum, in standard errors.
NEAR = 1e-7  # close enough to measure the Hessian
POLISHED = 1e-13
CONVERGED = 1e-6
_DIFFERENCE = 1e-4  # the step of a finite difference, in conditional standard errors
_MOST_SETBACKS = 20


class Search(NamedTuple):
    x: Array
    point: Point
    matrix: Array  # the BFGS approximation
    proposal: descent.Proposal
    radius: Array
    tolerance: Array
    remaining: Array  # evaluations left in this phase
    setbacks: Array  # steps in a row that brought nothing
    guides_left: Array
    measuring: Array
    central: Array  # whether differences are taken on both sides
    differences: Array  # [P, P + n] of the gradient and the mode
    anchor: Array  # where the Hessian was measured
    anchor_value: Array
    curvature: Curvature
    idle: Array  # descents in a row that gained nothing
    rescued: Array
    evaluations: Array
    enough: Array  # the decrement that ends the search with no Hessian; 0 once one is needed
    done: Array


def begin(x: Array, blank: Point, patience: int, guides: int) -> Search:
    xp, size = namespace(x), len(x)
    no, far, none = xp.array(False), xp.array(np.inf), xp.array(0, np.int32)
    zero, square, flags = xp.zeros(()), xp.zeros((size, size)), xp.zeros(size, bool)
    return Search(
        x=x,
        point=blank._replace(value=far),
        matrix=xp.eye(size),
        proposal=descent.Proposal(x, far),
        radius=xp.array(1.0),
        tolerance=xp.array(NEAR),
        remaining=none + patience,
        setbacks=none,
        guides_left=none + guides,
        measuring=no,
        central=no,
        differences=xp.zeros((size, size + len(blank.states))),
        anchor=xp.full(size, np.inf),
        anchor_value=far,
        curvature=Curvature(square, zero, zero, square, square, square, flags, flags, flags, flags),
        idle=none,
        rescued=no,
        evaluations=none,
        enough=zero,
        done=no,
    )


def hurried(state: Search, enough: float, covariance: Array | None, space: Space) -> Search:
    """Aim to end with the first descent, which a similar problem's `covariance` may lead."""
    xp = namespace(state.x)
    matrix = state.matrix if covariance is None else _precision(covariance, state.x, space)
    quick = state._replace(matrix=matrix, tolerance=xp.array(0.1 * enough), enough=xp.array(enough))
    return choose(xp, xp.isfinite(xp.sum(matrix)), quick, state)


def _precision(covariance: Array, x: Array, space: Space) -> Array:
    xp, variances = namespace(x), covariance.diagonal()
    # A parameter that had no variance was at a boundary, where the objective is level.
    spread = xp.where(variances > 0, xp.sqrt(variances), 30 * space.unit(x))
    values, axes = eigh(xp, covariance / xp.outer(spread, spread) + xp.diag(variances == 0))
    return (axes / xp.where(values > 1e-12, values, 1.0)) @ axes.T / xp.outer(spread, spread)


def take_step(state: Search, trial: Array, point: Point, space: Space) -> Search:
    """Take or refuse the trial, learn from it, and propose the next."""
    xp, old, step = namespace(trial), state.point, trial - state.x
    first = xp.isinf(old.value)
    change, slope = point.value - old.value, old.gradient @ step
    ok = point.passable
    taken = ok & descent.acceptable(change, slope, point.gradient @ step)
    informative = ok & ~first & (taken | (change < -3 * slope)) & (slope < -POLISHED)
    updated = descent.bfgs_update(state.matrix, step, point.gradient - old.gradient)
    guess = xp.diag(xp.maximum(abs(point.gradient), 1.0) / space.unit(trial) ** 2)
    matrix = xp.where(informative, updated, state.matrix)
    matrix = xp.where(first & (state.enough == 0), guess, matrix)
    length = xp.max(abs(step) / space.unit(state.x))
    radius = descent.next_radius(state.radius, length, xp.where(ok, change, np.inf), slope, taken)
    radius = xp.where(first, 1.0, radius)

    # A wrong pattern ends the search where it showed, so that the caller can look there.
    keep = taken | first | (point.status == Status.PATTERN)
    x, point = choose(xp, keep, (trial, point), (state.x, old))
    proposal = descent.propose(x, point.gradient, matrix, radius, space)
    near = proposal.decrement < NEAR
    # Noise in the value can refuse every step but those too short to go anywhere.
    stuck = ~taken | (~first & (length < 1e-7) & (change > -1e-9))
    useless = xp.where(near, proposal.decrement > 0.7 * state.proposal.decrement, stuck)
    setbacks = xp.where(useless, state.setbacks + 1, 0)
    going = (proposal.decrement > state.tolerance) & (setbacks < xp.where(near, 2, _MOST_SETBACKS))
    remaining = xp.where(going & point.passable, state.remaining, 0)
    return state._replace(
        x=x,
        point=point,
        matrix=matrix,
        proposal=proposal,
        radius=radius,
        setbacks=setbacks,
        remaining=remaining,
    )


def follow_guide(state: Search, guide: Guide, space: Space, patience: int) -> Search:
    """Restart the descent from a rough Hessian, which about halves the number of steps.

    At the start only the diagonal of the first is to be trusted; a few steps later, the second.
    """
    x, point, first = state.x, state.point, state.guides_left > 1
    xp = namespace(x)
    held, following = guide(x, point.memory)
    rough = xp.where(first, xp.diag(xp.diagonal(held)), following)
    rough = xp.where(space.moving[:, None] & space.moving, rough, 0.0)
    scale = xp.sqrt(xp.maximum(abs(xp.diagonal(rough)), space.unit(x) ** -2))
    values, axes = eigh(xp, rough / xp.outer(scale, scale))
    values = xp.maximum(abs(values), xp.where(first, 1.0, 3e-3))
    matrix = (axes * values) @ axes.T * xp.outer(scale, scale)
    matrix = xp.where(xp.isfinite(xp.sum(matrix)), matrix, state.matrix)
    proposal = descent.propose(x, point.gradient, matrix, state.radius, space)
    going = point.passable & (proposal.decrement > NEAR)
    return state._replace(
        matrix=matrix,
        proposal=proposal,
        remaining=(going * xp.where(first, 4, patience)).astype(np.int32),
        guides_left=state.guides_left - 1,
    )


def next_difference(state: Search, space: Space) -> tuple[Array, Array]:
    """The element to displace, and by how much. Only `central` differences use both sides."""
    xp, passed = namespace(state.x), space.moving.cumsum()
    side, turn = xp.divmod(state.remaining - 1, xp.maximum(passed[-1], 1))
    index = (passed > turn).argmax()
    x, lower, upper = state.x[index], space.lower[index], space.upper[index]
    error = xp.minimum(state.matrix[index, index] ** -0.5, 30 * space.unit(state.x)[index])
    offset = (1 - 2 * side) * xp.minimum(_DIFFERENCE * error, (upper - lower) / 2)
    return index, xp.where((x + offset > upper) | (x + offset < lower), -offset, offset)


def with_difference(state: Search, point: Point, index: Array, offset: Array) -> Array:
    """The differences, with this one if the search is measuring."""
    xp, base = namespace(state.x), state.point
    rise = xp.concatenate([point.gradient - base.gradient, point.states - base.states])
    slope = xp.where(point.status == Status.OK, rise / offset, np.nan) / (1 + state.central)
    return add_at(state.differences, index, xp.where(state.measuring, slope, 0.0))


def exhausted(state: Search, budget: int) -> Array:
    return (state.point.status != Status.OK) | (state.evaluations > budget) | (state.idle > 2)


def last_decrement(state: Search, space: Space) -> tuple[Array, Array]:
    """The Newton decrement by the last Hessian, and the distance from where that was measured.

    Both are infinite unless it still describes this point.
    """
    curvature, shift, gradient = state.curvature, state.x - state.anchor, state.point.gradient
    xp = namespace(shift)
    moved = xp.sqrt(shift @ curvature.positive @ shift)
    held = space.blocked(state.x, -gradient) | ~(
        (state.x == space.lower) | (state.x == space.upper)
    )
    valid = (moved < 3e-3) & xp.all(curvature.free | held | (gradient**2 < POLISHED))
    decrement = xp.sum((gradient @ curvature.whitener) ** 2)
    return xp.where(valid, decrement, np.inf), xp.where(valid, moved, np.inf)


def end_descent(state: Search, space: Space, budget: int) -> Search:
    """Stop if the last Hessian still describes this point beyond doubt; else measure another."""
    curvature, (decrement, moved) = state.curvature, last_decrement(state, space)
    xp = namespace(state.x)
    close = xp.isfinite(moved) & xp.all(abs(state.x - state.anchor) < 0.02 * space.unit(state.x))
    clear = curvature.smallest > 30 * curvature.error + 3 * moved
    gain = state.anchor_value - state.point.value
    state = state._replace(idle=xp.where(gain < 1e-6, state.idle + 1, 0))
    settled = close & (clear | (state.central & (moved < 1e-6))) & (decrement < CONVERGED)
    near_enough = (state.enough > 0) & (state.proposal.decrement < state.enough)
    # Where rounding swamps both the steps and the Hessian, measuring again seldom helps. A single
    # fit then turns to its fallback. A study's search has no such fallback, so it goes on.
    swamped = (state.setbacks >= _MOST_SETBACKS) & (curvature.error > 0.5) & (gain < 1e-4)
    swamped &= xp is np
    done = settled | near_enough | swamped | exhausted(state, budget)
    central = close & ~clear
    return state._replace(
        measuring=xp.array(True),
        central=central,
        remaining=(xp.sum(space.moving) * (1 + central)).astype(np.int32),
        differences=xp.where(done, state.differences, 0.0),
        enough=state.enough * near_enough,
        done=done,
    )


def end_measurement(state: Search, space: Space, patience: int) -> Search:
    """Start a descent from the measured curvature."""
    xp, x, point = namespace(state.x), state.x, state.point
    hessian = state.differences[:, : len(x)]
    curvature = read_curvature(hessian, x, point.gradient, space)
    matrix = xp.where(xp.isfinite(xp.sum(hessian)), curvature.positive, state.matrix)
    radius = xp.array(1.0)
    proposal = descent.propose(x, point.gradient, matrix, radius, space)

    # So deep in a tail that the slope has no sign, a boundary may be false: try once from home.
    deep = space.faint(x, point.gradient, xp.diagonal(hessian)) & ~curvature.frozen
    inward = point.gradient * space.offset(x) > 0
    deep &= abs(point.gradient) < xp.where(inward, 1e-6, 1e-10)
    deep &= space.transformed & (abs(x - space.home) > 3) & ~state.rescued & (state.idle < 3)
    rescue = xp.any(deep)
    restart = descent.Proposal(xp.where(deep, space.home, x), xp.array(np.inf))
    proposal = choose(xp, rescue, restart, proposal)
    return state._replace(
        point=point._replace(value=xp.where(rescue, np.inf, point.value)),
        matrix=matrix,
        proposal=proposal,
        radius=radius,
        tolerance=xp.where(proposal.decrement < 1e-4, POLISHED, NEAR),
        remaining=xp.where(proposal.decrement > POLISHED, patience, 0).astype(np.int32),
        setbacks=xp.array(0, np.int32),
        measuring=xp.array(False),
        anchor=x,
        anchor_value=xp.where(rescue, np.inf, point.value),
        curvature=curvature,
        rescued=state.rescued | rescue,
    )
