"""The outer optimiser. It runs in NumPy if its start is a NumPy array, and else inside `jit`.

It alternates two phases: a quasi-Newton descent, and a measurement of the Hessian. The Hessian
restarts the descent with true curvature, and the last one gives the verdict and the covariance.
Both phases share one call of the objective, because compiling that call is most of the wait.
"""

from collections.abc import Callable

import numpy as np

from jaxassess.arrays import Array, abs, namespace
from jaxassess.engine.laplace.mode import EXACT
from jaxassess.engine.optimiser import search
from jaxassess.engine.optimiser.control import add_at, branch, choose, repeat
from jaxassess.engine.optimiser.curvature import Space
from jaxassess.engine.optimiser.search import Search
from jaxassess.engine.solution import Evaluate, Point, Solution
from jaxassess.engine.status import Status

_BETWEEN_HESSIANS = 16  # steps, where the Hessian is exact


@np.errstate(all="ignore")
def minimise(
    evaluate: Evaluate,
    x: Array,
    blank: Point,
    space: Space,
    hessian: Callable[[Array], Array] | None = None,
    guide: search.Guide | None = None,
    covariance: Array | None = None,
    enough: float = 0.0,
) -> Solution:
    """Minimise from `x`. `blank` gives the shapes of a point, and the first memory.

    Without an exact `hessian` it is found by differences of the gradient, and a `guide` may stand
    in for it during the first steps.

    The `covariance` of a similar problem may lead the first descent instead. If that descent brings
    the Newton decrement below `enough`, no Hessian is measured, and the solution has no standard
    errors of its own.
    """
    xp, size = namespace(x), len(x)
    if not size:
        return _without_parameters(evaluate(x, blank.memory, xp.array(EXACT)))
    if covariance is not None:
        hessian = guide = None
    patience = _BETWEEN_HESSIANS if hessian else 60 + 6 * size
    budget = 2000 + 100 * size

    def evaluate_next(state: Search) -> Search:
        def difference() -> tuple[Array, Array, Array, Array]:
            index, offset = search.next_difference(state, space)
            return add_at(state.x, index, offset), xp.array(EXACT), index.astype(np.int32), offset

        def step() -> tuple[Array, Array, Array, Array]:
            decrement = state.proposal.decrement
            rough = xp.minimum(1e-5 * decrement, 1e-4)
            tolerance = xp.where(decrement < 1e3 * search.NEAR, EXACT, rough)
            return state.proposal.target, tolerance, xp.array(0, np.int32), xp.zeros(())

        trial, tolerance, index, offset = (
            step() if hessian else branch(xp, state.measuring, [step, difference])
        )
        point = evaluate(trial, state.point.memory, tolerance)
        spent = state._replace(evaluations=state.evaluations + 1, remaining=state.remaining - 1)
        if hessian:
            return search.take_step(spent, trial, point, space)
        # The differences are large, and a branch would copy them.
        differences = search.with_difference(state, point, index, offset)
        light = spent._replace(differences=xp.zeros(()))
        moves = [lambda: search.take_step(light, trial, point, space), lambda: light]
        return branch(xp, state.measuring, moves)._replace(differences=differences)

    def run_phase(state: Search) -> Search:
        state = repeat(xp, lambda state: state.remaining > 0, evaluate_next, state)
        if not hessian:
            ends = [
                lambda: search.end_descent(state, space, budget),
                lambda: search.end_measurement(state, space, patience),
            ]
            if guide:
                ends.append(lambda: search.follow_guide(state, guide, space, patience))
            return branch(xp, xp.where(state.guides_left > 0, 2, state.measuring), ends)
        exact = xp.where(space.moving[:, None] & space.moving, hessian(state.x), 0.0)
        state = search.end_descent(state, space, budget)._replace(differences=exact)
        state = search.end_measurement(state, space, patience)
        # An exact Hessian is cheap, so it is always taken at the last point, and never in doubt.
        done = (state.proposal.decrement < 10 * search.POLISHED) | search.exhausted(state, budget)
        return state._replace(done=done, tolerance=xp.array(search.POLISHED))

    state = search.begin(x, blank, 1 if hessian or guide else patience, 2 if guide else 0)
    if enough and not hessian:
        state = search.hurried(state, enough, covariance, space)
    state = repeat(xp, lambda state: ~state.done, run_phase, state)
    solution = _verdict(state, space)
    if not enough:
        return solution
    unmeasured = solution._replace(
        converged=xp.array(True),
        status=xp.array(Status.OK, np.int32),
        covariance=solution.covariance * np.nan if covariance is None else covariance,
        sensitivity=solution.sensitivity * np.nan,
    )
    return choose(xp, (state.enough > 0) & (state.point.status == Status.OK), unmeasured, solution)


def _without_parameters(point: Point) -> Solution:
    xp = namespace(point.value)
    none, square, ok = xp.zeros(0, bool), xp.zeros((0, 0)), point.status == Status.OK
    found = (point.gradient, point.states, point.value, point.gradient, ok, point.status)
    sensitivity = xp.zeros((len(point.states), 0))
    return Solution(*found, none, none, none, square, square, sensitivity, xp.array(1, np.int32))


def _verdict(state: Search, space: Space) -> Solution:
    point, curvature, size = state.point, state.curvature, len(state.x)
    xp = namespace(state.x)
    usable = (point.status == Status.OK) & xp.isfinite(point.value + xp.sum(curvature.positive))
    decrement = search.last_decrement(state, space)[0]
    level = usable & (decrement < 1e-3)  # elsewhere the Hessian says nothing about the parameters
    faults = {
        Status.NOT_FINITE: ~usable,
        Status.SADDLE: level & (curvature.smallest < -1e-3),
        Status.NOT_IDENTIFIED: level & xp.any(curvature.not_identified),
        Status.GRADIENT: ~(decrement < search.CONVERGED),
    }
    status = xp.select(list(faults.values()), list(faults), Status.OK)
    status = xp.where(point.status == Status.OK, status, point.status)
    sensitivity = state.differences[:, size:].T
    rounding = curvature.frozen & (abs(sensitivity) < 1e-6)  # it would make every error infinite
    return Solution(
        x=state.x,
        states=point.states,
        value=point.value,
        gradient=point.gradient,
        converged=status == Status.OK,
        status=status.astype(np.int32),
        at_boundary=curvature.at_boundary & usable,
        not_identified=curvature.not_identified & level,
        frozen=curvature.frozen & usable,
        covariance=xp.where(level, curvature.covariance, np.nan),
        flat=xp.where(usable, curvature.flat, 0.0),
        sensitivity=xp.where(rounding, 0.0, sensitivity),
        evaluations=state.evaluations,
    )
