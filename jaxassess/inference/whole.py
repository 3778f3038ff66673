"""After some hundreds of refits, a search and its report are compiled whole, as for a study."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxassess.engine.cache import compiled, recall
from jaxassess.engine.compiler import device_for
from jaxassess.engine.fingerprint import signature
from jaxassess.engine.solution import Solution
from jaxassess.engine.status import Status
from jaxassess.inference.blueprint import ModelFunction, density
from jaxassess.inference.problem import Problem

T = TypeVar("T")
_paid: OrderedDict[Hashable, list[float]] = OrderedDict()
_solved = compiled(Problem.solve, optimised=True)


def pay(problem: Problem, share: float) -> None:
    """Note that driving such a problem from Python has cost this share of compiling it."""
    _account(problem)[0] += share


def is_due(problem: Problem) -> bool:
    return _account(problem)[0] >= 1


def solve(problem: Problem) -> Solution | None:
    """None until compiling is due, or if the plan proves too small."""
    if is_due(problem) and (solution := _run(_solved, problem)).status != Status.PATTERN:
        return solution
    return None


def report(
    problem: Problem, solution: Solution, function: ModelFunction
) -> tuple[PyTree, PyTree, PyTree] | None:
    """As `Driver.report` gives it. A user's summary may have changed, so it is not taken here."""
    if problem.blueprint.stamp is None or not is_due(problem):
        return None
    values, errors, _ = found = _run(
        _reported, problem, solution, function, problem.blueprint.stamp
    )
    pairs = zip(jax.tree.leaves(values), jax.tree.leaves(errors))
    return None if any((np.isnan(e) & np.isfinite(v)).any() for v, e in pairs) else found


def _account(problem: Problem) -> list[float]:
    """One for all the problems that would share a program."""
    blueprint, data = problem.blueprint, problem.data
    own = (
        blueprint.outline.portable
        or blueprint.traced(density, blueprint.state_shapes, data).identity
    )
    return recall(_paid, (blueprint.outline, signature(data), own), lambda: [0.0])


def _run(program: Callable[..., T], problem: Problem, *arguments: object) -> T:
    with jax.default_device(device_for(batch=False)):
        return jax.tree.map(np.asarray, program(problem.planned(), *arguments))


@functools.partial(compiled, optimised=True)
def _reported(
    problem: Problem, solution: Solution, function: ModelFunction, stamp: int
) -> tuple[PyTree, PyTree, PyTree]:
    values, errors = problem.delta(solution, lambda *at: function(problem.model, *at)[0])
    at = (problem.values(solution.x), solution.states, problem.data)
    return values, errors, function(problem.model, *at)[1]
