"""The refits along a profile: with a parameter held, or with a derived quantity constrained."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.solution import Solution
from jaxassess.engine.status import Status
from jaxassess.inference.driver import Driver, solve
from jaxassess.inference.problem import Problem
from jaxassess.inference.profile.walk import Path, Point
from jaxassess.inference.result import ModelFit
from jaxassess.inference.wrapped import Wrapper, pinned, wrapped_problem

# How far a level profile is followed: a factor of three million, or so many standard errors.
_LOG_REACH = 15.0
_PLAIN_REACH = 1e4
_FARTHEST = {"logit": 16.0, "correlation": 8.0}  # within about 1e-7 of the end of the range

# A scalar, from (p, states, data, settings). The settings are a vector, and compile nothing.
Quantity = Callable[[Values, Values, PyTree, Array], Array]


def parameter_path(fit: ModelFit, index: int) -> Path:
    """The profile of one element of the working vector, through the fit's own compiled code."""
    problem = fit.posed
    estimate, limits = float(problem.x[index]), problem.constraints
    se = math.sqrt(np.asarray(fit.solution.covariance)[index, index])
    transform = problem.layout.transforms[index]
    if transform == "identity":
        unit = se or 0.1 * max(abs(estimate), 1.0)  # there is no standard error at a boundary
        reach = (estimate - _PLAIN_REACH * unit, estimate + _PLAIN_REACH * unit)
    else:
        unit = min(se or 1.0, 2.0)
        low, high = sorted([estimate, float(limits.home[index])])
        far = _FARTHEST.get(transform)
        reach = (-far, far) if far else (low - _LOG_REACH, high + _LOG_REACH)

    def refit(control: float, near: Point) -> Point | None:
        solution = _solve(pinned(problem.replace(**near.start), index, control))
        if solution is None:
            return None
        return Point(
            control, control, 2 * (float(solution.value) - fit.objective), _start(solution)
        )

    centre = Point(estimate, estimate, 0.0, _start(problem))
    return Path(
        centre, refit, unit, reach, (float(limits.lower[index]), float(limits.upper[index]))
    )


class Pulled(Wrapper):
    """Adds ½ ((g − target) × pull)². The dials are the target, the pull and g's settings.

    Whatever g the optimum then has, nothing else with that g fits better. So it lies exactly on
    the constrained profile, and the pull need not be so strong as to make the problem stiff.
    """

    quantity: Quantity

    def term(self, dials: Array, p: Values, states: Values, data: PyTree) -> Array:
        return 0.5 * ((self.quantity(p, states, data, dials[2:]) - dials[0]) * dials[1]) ** 2


class Set(eqx.Module):
    """A quantity at given settings, as a function of `(p, states, data)`."""

    quantity: Quantity
    settings: Array

    def __call__(self, p: Values, states: Values, data: PyTree) -> Array:
        return self.quantity(p, states, data, self.settings)


def estimate_and_error(
    fit: ModelFit, quantity: Quantity, settings: Sequence[float] = ()
) -> tuple[float, float]:
    """The quantity at the fit's estimates, and its standard error."""
    estimate, se = fit.derived(Set(quantity, np.array(settings, dtype=float)))
    return float(estimate), float(se)


class Constrained:
    """Profiles of `quantity`, at any values of its `settings`, from one compiled problem."""

    def __init__(self, fit: ModelFit, quantity: Quantity, settings: int, logged: bool) -> None:
        self.fit, self.quantity, self.logged = fit, quantity, logged
        self.base = fit.problem
        self.problem = wrapped_problem(fit, Pulled(self.base.model, 2 + settings, quantity))

    def path(self, estimate: float, se: float, settings: Sequence[float] = ()) -> Path:
        """The profile at `settings`, where the quantity has this estimate and standard error."""
        width = min(se, 1.0) if self.logged else se
        reach = _LOG_REACH + 100 * width if self.logged else _PLAIN_REACH * width
        fixed = Set(self.quantity, np.array(settings, dtype=float))
        dials = slice(len(self.base.x), None)

        def refit(control: float, near: Point) -> Point | None:
            problem = self.problem.replace(**near.start)
            solution = _solve(pinned(problem, dials, [control, 1 / width, *settings]))
            if solution is None:
                return None
            value, objective = self._measure(fixed, solution)
            point = Point(control, value, 2 * (objective - self.fit.objective), _start(solution))
            return point if math.isfinite(value + objective) else None

        centre = Point(estimate, estimate, 0.0, _start(self.problem))
        return Path(centre, refit, 2 * width, (estimate - reach, estimate + reach))

    def _measure(self, quantity: Set, solution: Solution) -> tuple[float, float]:
        """The quantity and the objective at a constrained solution, without the pull.

        With integrated states the objective is the marginal one at these parameters, plus what
        it costs in joint density to move the states from their mode to the constraint.
        """
        problem = self.base.replace(x=np.asarray(solution.x)[: len(self.base.x)])
        value, joint = map(
            float, _value_and_joint(problem.replace(states=solution.states), quantity)
        )
        if self.fit.method != "integrated" or not self.fit.states:
            return value, joint
        free = Driver(problem.replace(states=solution.states)).evaluate()
        at_mode = float(_value_and_joint(problem.replace(states=free.states), quantity)[1])
        return value, float(free.value) + joint - at_mode if free.ok else math.nan


@compiled
def _value_and_joint(problem: Problem, quantity: Set) -> tuple[Array, Array]:
    model, p, states, data = problem.model, problem.values(problem.x), problem.states, problem.data
    value = quantity(p, model.revealed(p, states, data), data)
    return value, model.negative_log_joint(p, states, data)


def _solve(problem: Problem) -> Solution | None:
    """The optimum, if one is found. Far out on a profile it need not be unique."""
    solution = solve(problem)
    return solution if int(solution.status) in (Status.OK, Status.NOT_IDENTIFIED) else None


def _start(found: Problem | Solution) -> dict[str, PyTree]:
    return jax.tree.map(np.asarray, {"x": found.x, "states": found.states})
