"""Solve, and solve again: the routines behind a fit, its fallback, peels and jitters."""

from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np
from jaxtyping import PyTree

from jaxassess.engine.solution import Solution
from jaxassess.engine.status import Status
from jaxassess.errors import InputError, listing
from jaxassess.inference.blueprint import CONSTRAINT_OPTIONS
from jaxassess.inference.driver import Driver, require_indices_inside, solve
from jaxassess.inference.model import BaseModel, detached
from jaxassess.inference.problem import Problem

M = TypeVar("M", bound=BaseModel)
_SAME = 1e-3  # objectives this close are one optimum
_INSIGNIFICANT = 1.92  # half the 95% point of χ² with one degree of freedom
_STAGED = "The first start failed, so this fit began from that of a simpler model."
LOCAL = "This is only a local optimum"


def refit_model(model: M, options: Mapping[str, PyTree]) -> M:
    """`model` with these options. Constraints add to those that it has."""
    merged = dict(options)
    for name in options.keys() & CONSTRAINT_OPTIONS.keys():
        old, new = getattr(model, name), cast(PyTree, detached(name, options[name]))
        merged[name] = (*old, *new) if name == "shared" else {**old, **new}
    return model.replace(**merged) if merged else model


def solve_with_fallback(model: BaseModel, problem: Problem) -> tuple[Solution, list[str]]:
    """Solve; failing that, fit each `easier` model and release it. Notes say if that did it."""
    solution = solve(problem)
    if solution.converged:
        return solution, []
    for options in model.easier(problem.data):
        try:
            easy = Problem.pose(
                refit_model(model, options), problem.data, _method(problem), problem
            )
        except InputError:  # the user's own bounds rule it out
            continue
        stage = solve(easy)
        if np.isfinite(stage.value):
            start = _warmed(problem, easy.replace(x=stage.x, states=stage.states), {})
            second = solve(start)
            if second.converged and not _clearly_lower(solution, second):
                return second, [_STAGED]
            if second.converged and (doubt := _collapse(problem, solution, second)):
                return second, [_STAGED, doubt]
    return solution, []


def _collapse(problem: Problem, failed: Solution, sound: Solution) -> str | None:
    """A note, if the failed search was only a little lower, where a scale had all but vanished.

    Rounding then hides whether that is an optimum. The data do not tell the two points apart.
    """
    gain = float(sound.value - failed.value)
    vanished = (np.array(problem.layout.transforms) == "log") & (failed.x < sound.x - 4)
    if not (vanished.any() and gain < _INSIGNIFICANT):
        return None
    names = listing(np.array(problem.layout.names)[vanished])
    return (
        f"{LOCAL}: the log-likelihood is {gain:.2f} higher with {names} near zero, where the "
        "search did not converge. Fix that at a small value to see what it changes."
    )


def resolve(
    model: BaseModel, data: PyTree, earlier: Problem, start: PyTree | None
) -> tuple[Problem, Solution, list[str]]:
    """Solve from `earlier`'s optimum; failing that, unless given a `start`, from the default."""
    cold = Problem.pose(model, data, _method(earlier), earlier)
    solution = solve(_warmed(cold, earlier, {} if start is None else dict(start)))
    require_indices_inside(cold, solution)
    # A parameter with no effect may only have started on a plateau.
    if (solution.frozen.any() or not solution.converged) and start is None:
        second, notes = solve_with_fallback(model, cold)
        if solution.converged:
            better = _clearly_lower(second, solution)
        else:
            better = not _clearly_lower(solution, second)
        if second.converged and better:
            return cold, second, notes
    return cold, solution, []


def least_objective(model: BaseModel, earlier: Problem, start: Mapping[str, object]) -> float:
    """Where a descent from `earlier`'s optimum ends, or NaN. It costs a third of `resolve`."""
    cold = Problem.pose(model, earlier.data, _method(earlier), earlier)
    solution = Driver(_warmed(cold, earlier, start)).solve(enough=1e-2)
    return float(solution.value) if solution.converged else np.nan


def _clearly_lower(first: Solution, second: Solution) -> bool:
    """A value at which the inner solve failed means nothing."""
    meant = first.status not in (Status.NOT_FINITE, Status.NO_MODE, Status.PATTERN)
    return meant and bool(first.value < second.value - _SAME)


def _method(problem: Problem) -> str:
    return "integrated" if problem.blueprint.integrated else "penalised"


def _warmed(problem: Problem, earlier: Problem, chosen: Mapping[str, object]) -> Problem:
    """Start each parameter and state at its earlier value, unless it has a `chosen` start."""
    layout, constraints = problem.layout, problem.constraints
    known = dict(zip(earlier.layout.names, earlier.layout.join(earlier.values(earlier.x))))
    with np.errstate(invalid="ignore"):
        x = np.array(layout.to_working(np.array([known.get(n, np.nan) for n in layout.names])))
    for name in chosen:
        x[constraints.source[layout.find(name)]] = np.nan
    x = np.where(np.isfinite(x), np.clip(x, constraints.lower, constraints.upper), problem.x)
    alike = problem.blueprint.state_shapes == earlier.blueprint.state_shapes
    return problem.replace(x=x, states=earlier.states if alike else problem.states)
