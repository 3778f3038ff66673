"""The outer optimiser, which runs wholly inside `jit`.

It alternates two phases: a quasi-Newton descent, and a measurement of the Hessian. The Hessian
restarts the descent with true curvature, and the last one gives the verdict and the covariance.
Both phases share one call of the objective, because compiling that call is most of the wait.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxassess.engine import descent
from jaxassess.engine.curvature import Curvature, Space, read_curvature
from jaxassess.engine.mode import EXACT, code
from jaxassess.engine.status import Status

Array = Any

# Tolerances on the Newton decrement: the squared distance to the optimum, in standard errors.
_NEAR = 1e-7  # close enough to measure the Hessian
_POLISHED = 1e-13
_CONVERGED = 1e-6
_DIFFERENCE = 1e-4  # the step of a finite difference, in conditional standard errors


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


class _State(NamedTuple):
    x: Array
    point: Point
    matrix: Array  # the BFGS approximation
    proposal: descent.Proposal
    radius: Array
    tolerance: Array
    remaining: Array  # evaluations left in this phase
    setbacks: Array  # steps in a row that brought nothing
    measuring: Array
    central: Array  # whether differences are taken on both sides
    differences: Array  # [P, P + n] of the gradient and the mode
    anchor: Array  # where the Hessian was measured
    anchor_value: Array
    curvature: Curvature
    idle: Array  # descents in a row that gained nothing
    rescued: Array
    evaluations: Array
    done: Array


Evaluate = Callable[[Array, Any, Array], Point]  # of x, a memory and the inner tolerance


def minimise(
    evaluate: Evaluate,
    x: Array,
    blank: Point,
    space: Space,
    hessian: Callable[[Array], Array] | None = None,
) -> Solution:
    """Minimise from `x`. `blank` gives the shapes of a point, and the first memory.

    Without an exact `hessian` it is found by differences of the gradient.
    """
    size = len(x)
    if not size:
        return _without_parameters(evaluate(x, blank.memory, EXACT))
    patience = 3 if hessian else 60 + 6 * size
    budget = 2000 + 100 * size

    def evaluate_next(state: _State) -> _State:
        index, offset = _next_difference(state, space)
        trial = jnp.where(state.measuring, state.x.at[index].add(offset), state.proposal.target)
        rough = jnp.clip(1e-6 * state.proposal.decrement, EXACT, 1e-5)
        exact = state.measuring | (state.proposal.decrement < 1e3 * _NEAR)
        point = evaluate(trial, state.point.memory, jnp.where(exact, EXACT, rough))
        state = state._replace(evaluations=state.evaluations + 1, remaining=state.remaining - 1)
        if hessian:
            return _step(state, trial, point, space)
        return jax.lax.cond(
            state.measuring,
            lambda: _record(state, point, index, offset),
            lambda: _step(state, trial, point, space),
        )

    def run_phase(state: _State) -> _State:
        state = jax.lax.while_loop(lambda state: state.remaining > 0, evaluate_next, state)
        if hessian:
            state, both = _end_descent(state, space, budget), space.moving[:, None] & space.moving
            measured = state._replace(differences=jnp.where(both, hessian(state.x), 0.0))
            return _end_measurement(measured, space, patience)._replace(done=state.done)
        return jax.lax.cond(
            state.measuring,
            lambda: _end_measurement(state, space, patience),
            lambda: _end_descent(state, space, budget),
        )

    state = _initial(x, blank, space, 1 if hessian else patience)
    state = jax.lax.while_loop(lambda state: ~state.done, run_phase, state)
    return _verdict(state, space)


def _without_parameters(point: Point) -> Solution:
    none, square, ok = jnp.zeros(0, bool), jnp.zeros((0, 0)), point.status == Status.OK
    found = (point.gradient, point.states, point.value, point.gradient, ok, point.status)
    sensitivity = jnp.zeros((len(point.states), 0))
    return Solution(*found, none, none, none, square, square, sensitivity, code(1))


def _initial(x: Array, blank: Point, space: Space, patience: int) -> _State:
    size, no, far = len(x), jnp.array(False), jnp.array(jnp.inf)
    shapes = jax.eval_shape(read_curvature, jnp.eye(size), x, x, space)
    return _State(
        x=x,
        point=blank._replace(value=far),
        matrix=jnp.eye(size),
        proposal=descent.Proposal(x, far),
        radius=jnp.array(1.0),
        tolerance=jnp.array(_NEAR),
        remaining=code(patience),
        setbacks=code(0),
        measuring=no,
        central=no,
        differences=jnp.zeros((size, size + len(blank.states))),
        anchor=jnp.full(size, jnp.inf),
        anchor_value=far,
        curvature=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        idle=code(0),
        rescued=no,
        evaluations=code(0),
        done=no,
    )


def _step(state: _State, trial: Array, point: Point, space: Space) -> _State:
    """Take or refuse the trial, learn from it, and propose the next."""
    old, step = state.point, trial - state.x
    first = jnp.isinf(old.value)
    change, slope = point.value - old.value, old.gradient @ step
    ok = point.status == Status.OK
    taken = ok & descent.acceptable(change, slope, point.gradient @ step)
    informative = ok & ~first & (taken | (change < -3 * slope)) & (slope < -_POLISHED)
    updated = descent.bfgs_update(state.matrix, step, point.gradient - old.gradient)
    guess = jnp.diag(jnp.maximum(jnp.abs(point.gradient), 1.0) / space.unit(trial) ** 2)
    matrix = jnp.where(first, guess, jnp.where(informative, updated, state.matrix))
    length = jnp.max(jnp.abs(step) / space.unit(state.x))
    radius = descent.next_radius(state.radius, length, jnp.where(ok, change, jnp.inf), slope, taken)
    radius = jnp.where(first, 1.0, radius)

    # A wrong pattern ends the search where it showed, so that the caller can look there.
    keep = taken | first | (point.status == Status.PATTERN)
    x, point = jax.tree.map(lambda a, b: jnp.where(keep, a, b), (trial, point), (state.x, old))
    proposal = descent.propose(x, point.gradient, matrix, radius, space)
    near = proposal.decrement < _NEAR
    useless = jnp.where(near, proposal.decrement > 0.7 * state.proposal.decrement, ~taken)
    setbacks = jnp.where(useless, state.setbacks + 1, 0)
    going = (proposal.decrement > state.tolerance) & (setbacks < jnp.where(near, 2, 20))
    remaining = jnp.where(going & (point.status == Status.OK), state.remaining, 0)
    return state._replace(
        x=x,
        point=point,
        matrix=matrix,
        proposal=proposal,
        radius=radius,
        setbacks=setbacks,
        remaining=remaining,
    )


def _next_difference(state: _State, space: Space) -> tuple[Array, Array]:
    """The element to displace, and by how much. The second side is used only if `central`."""
    count = jnp.maximum(jnp.sum(space.moving), 1)
    side, turn = jnp.divmod(state.remaining - 1, count)
    index = jnp.argmax(jnp.cumsum(space.moving) > turn)
    x, lower, upper = state.x[index], space.lower[index], space.upper[index]
    error = jnp.minimum(state.matrix[index, index] ** -0.5, 30 * space.unit(state.x)[index])
    offset = jnp.where(side == 0, 1.0, -1.0) * jnp.minimum(_DIFFERENCE * error, (upper - lower) / 2)
    return index, jnp.where((x + offset > upper) | (x + offset < lower), -offset, offset)


def _record(state: _State, point: Point, index: Array, offset: Array) -> _State:
    base = state.point
    rise = jnp.concatenate([point.gradient - base.gradient, point.states - base.states])
    slope = jnp.where(point.status == Status.OK, rise / offset, jnp.nan) / (1 + state.central)
    return state._replace(differences=state.differences.at[index].add(slope))


def _end_descent(state: _State, space: Space, budget: int) -> _State:
    """Stop if the last Hessian still describes this point beyond doubt; else measure another."""
    curvature, shift = state.curvature, state.x - state.anchor
    moved = jnp.sqrt(shift @ curvature.positive @ shift)
    measured = jnp.isfinite(state.anchor_value)
    close = measured & (moved < 3e-3) & jnp.all(jnp.abs(shift) < 0.02 * space.unit(state.x))
    clear = curvature.smallest > 30 * curvature.error + 3 * moved
    idle = jnp.where(state.anchor_value - state.point.value < 1e-6, state.idle + 1, 0)
    settled = close & (clear | (state.central & (moved < 1e-6)))
    failed = (state.point.status != Status.OK) | (state.evaluations > budget)
    done = (settled & (state.proposal.decrement < _CONVERGED)) | (idle > 2) | failed
    central = close & ~clear
    return state._replace(
        measuring=jnp.array(True),
        central=central,
        remaining=code(jnp.sum(space.moving) * (1 + central)),
        differences=jnp.where(done, state.differences, 0.0),
        idle=idle,
        done=done,
    )


def _end_measurement(state: _State, space: Space, patience: int) -> _State:
    """Start a descent from the measured curvature."""
    x, point = state.x, state.point
    hessian = state.differences[:, : len(x)]
    curvature = read_curvature(hessian, x, point.gradient, space)
    matrix = jnp.where(jnp.isfinite(jnp.sum(hessian)), curvature.positive, state.matrix)
    radius = jnp.array(1.0)
    proposal = descent.propose(x, point.gradient, matrix, radius, space)

    # So deep in a tail that the slope has no sign, a boundary may be false: try once from home.
    deep = space.faint(x, point.gradient, jnp.diagonal(hessian)) & ~curvature.frozen
    inward = point.gradient * space.offset(x) > 0
    deep &= jnp.abs(point.gradient) < jnp.where(inward, 1e-6, 1e-10)
    deep &= space.transformed & (jnp.abs(x - space.home) > 3) & ~state.rescued & ~state.done
    rescue = jnp.any(deep)
    restart = descent.Proposal(jnp.where(deep, space.home, x), jnp.array(jnp.inf))
    proposal = jax.tree.map(lambda a, b: jnp.where(rescue, a, b), restart, proposal)
    return state._replace(
        point=point._replace(value=jnp.where(rescue, jnp.inf, point.value)),
        matrix=matrix,
        proposal=proposal,
        radius=radius,
        tolerance=jnp.where(proposal.decrement < 1e-4, _POLISHED, _NEAR),
        remaining=code(jnp.where(proposal.decrement > _POLISHED, patience, 0)),
        setbacks=code(0),
        measuring=jnp.array(False),
        anchor=x,
        anchor_value=jnp.where(rescue, jnp.inf, point.value),
        curvature=curvature,
        rescued=state.rescued | rescue,
    )


def _verdict(state: _State, space: Space) -> Solution:
    point, size = state.point, len(state.x)
    hessian = state.differences[:, :size]
    usable = (point.status == Status.OK) & jnp.isfinite(jnp.sum(hessian))
    curvature = read_curvature(hessian, state.x, point.gradient, space)
    level = curvature.decrement < _CONVERGED
    status = jnp.select(
        [
            point.status != Status.OK,
            ~usable,
            ~(curvature.decrement < 1e-3),
            curvature.smallest < -1e-3,
            jnp.any(curvature.not_identified),
            ~level,
        ],
        [point.status]
        + [Status.NOT_FINITE, Status.GRADIENT, Status.SADDLE, Status.NOT_IDENTIFIED]
        + [Status.GRADIENT],
        Status.OK,
    )
    return Solution(
        x=state.x,
        states=point.states,
        value=point.value,
        gradient=point.gradient,
        converged=status == Status.OK,
        status=code(status),
        at_boundary=curvature.at_boundary & usable,
        not_identified=curvature.not_identified & usable,
        frozen=curvature.frozen & usable,
        covariance=jnp.where(usable, curvature.covariance, jnp.nan),
        flat=jnp.where(usable, curvature.flat, 0.0),
        sensitivity=state.differences[:, size:].T,
        evaluations=state.evaluations,
    )
