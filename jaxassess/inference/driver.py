"""One fit, driven from Python: the optimiser runs in NumPy, and calls a few small kernels."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.compiler import device_for, require_float64
from jaxassess.engine.kernels import Form, Kernels
from jaxassess.engine.laplace import uncertainty
from jaxassess.engine.laplace.mode import EXACT
from jaxassess.engine.optimiser.minimise import minimise
from jaxassess.engine.solution import Memory, Point, Solution
from jaxassess.engine.sparse import Plan
from jaxassess.engine.status import Status
from jaxassess.engine.tracing import Traced
from jaxassess.inference import whole
from jaxassess.inference.blueprint import (
    ModelFunction,
    density,
    flatten,
    plan_of,
    unflatten,
)
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import Evaluation, Problem, Quantity

Result = TypeVar("Result", Point, Solution)
# Python adds half a millisecond to an evaluation, and compiling a whole search takes a tenth of a
# second for each equation of the density.
_EVALUATIONS_PER_EQUATION = 200
_searched = compiled(Problem.searched)


class Driver:
    """The kernels see the model's `padded` form, if it is built in. Results are cut to size."""

    def __init__(self, problem: Problem) -> None:
        require_float64()
        self.problem, blueprint = problem, problem.blueprint
        states: Values = {name: np.asarray(problem.states[name]) for name in blueprint.state_shapes}
        self._data = problem.data
        if blueprint.integrated and blueprint.outline.portable:
            states, self._data = problem.model.padded(states, problem.data)
        self._shapes = {name: np.shape(states[name]) for name in blueprint.state_shapes}
        self._states = np.asarray(flatten(states, self._shapes, np))
        places = unflatten(np.arange(len(self._states)), self._shapes)
        self._own = blueprint.flatten(self._cut(places), np).astype(int)
        self._density = blueprint.traced(density, self._shapes, self._data)
        self._layout, self._limits, self._moving = (
            blueprint.layout,
            problem.constraints,
            problem.constraints.moving,
        )
        self._follows = self._incidence(self._density)
        self._make_plan(None)

    def point(self, x: Array, memory: Memory, tolerance: Array | float = EXACT) -> Point:
        """The objective at `x`, with the inner solve started from `memory`."""
        natural = self._natural(x)
        point = self._kernels.point(natural[self._density.positions], memory, tolerance)
        gradient = self._chain(point.gradient, self._follows, natural)
        return Point(point.value, gradient, point.states[self._own], *point[3:]).within(
            self._moving
        )

    def evaluate(self) -> Evaluation:
        """The objective at the problem's `x`."""
        point = self._first_point
        states = self.problem.blueprint.unflatten(point.states)
        return Evaluation(point.value, point.gradient, states, point.status == Status.OK)

    def solve(self, enough: float = 0.0) -> Solution:
        """Minimise the objective, and judge the result unless one descent is near `enough`."""
        solution = self._covered(lambda: self._solve(enough))
        equations = len(self._density.program.jaxpr.eqns) + 40  # the optimiser counts for some
        whole.pay(self.problem, int(solution.evaluations) / _EVALUATIONS_PER_EQUATION / equations)
        return solution

    def _solve(self, enough: float) -> Solution:
        problem, space = self.problem, self.problem.space
        own_search = type(problem.model).search is not BaseModel.search
        x = np.asarray(_searched(problem) if own_search else problem.x, float)
        x, memory = np.clip(x, space.lower, space.upper), self._kernels.start(self._states)
        blank = Point(np.zeros(()), 0 * x, self._states[self._own], np.zeros((), np.int32), memory)
        run = functools.partial(minimise, self.point, x, blank, space, enough=enough)
        if self._plan is None:
            solution = run(hessian=lambda x: self._curvature(x, None)[0])
        else:
            solution = run(guide=self._curvature)
        solution = jax.tree.map(np.asarray, solution)
        return solution._replace(states=problem.blueprint.unflatten(solution.states))

    def measure(self, function: ModelFunction) -> PyTree:
        """One of our own functions of `(model, p, states, data)`, at the problem's `x`."""
        traced = self.problem.blueprint.traced(function, self._shapes, self._data)
        kernels = Kernels(Form(traced.program, None), traced.given(self._data))
        values = kernels.values(self._natural(self.problem.x)[traced.positions], self._states)
        return self._unpadded(function, values)

    def report(self, solution: Solution, function: ModelFunction) -> tuple[PyTree, PyTree, PyTree]:
        """Like `measure`, for a function that gives a pair. Both come back, and between them the
        standard errors of the first."""
        joined = functools.partial(_joined, function)
        traced = self.problem.blueprint.traced(joined, self._shapes, self._data)
        values, errors = self._with_errors(solution, traced, self._data)
        _, first, second = self._unpadded(joined, values)
        return first, self._unpadded(joined, errors)[1], second

    def delta(self, solution: Solution, quantity: Quantity) -> tuple[PyTree, PyTree]:
        """A user's `quantity(p, states, data)` and its standard errors, at the problem's `x`."""

        def cut(model: BaseModel, p: Values, states: Values, data: PyTree) -> PyTree:
            return quantity(p, model.revealed(p, self._cut(states), data), data), None

        traced = self.problem.blueprint.trace(
            functools.partial(_joined, cut), self._shapes, self.problem.data
        )
        results = self._with_errors(solution, traced, self.problem.data)
        structure = jax.tree.structure(traced.result)
        values, errors = (jax.tree.unflatten(structure, leaves)[1] for leaves in results)
        return values, errors

    def state_variances(self) -> Array:
        """Of the flat states, given the parameters."""
        return self._kernels.variances(self._first_point.memory)[self._own]

    @functools.cached_property
    def _first_point(self) -> Point:
        x = np.asarray(self.problem.x)
        with np.errstate(all="ignore"):
            return self._covered(lambda: self.point(x, self._kernels.start(self._states)))

    def _make_plan(self, covering: Plan | None) -> None:
        traced, device = self._density, device_for(batch=False)
        self._plan = plan_of(traced, self._states, self._data, device, covering)
        form = Form(traced.program, self._plan, self.problem.blueprint.integrated)
        self._kernels = Kernels(form, traced.given(self._data))

    def _covered(self, run: Callable[[], Result]) -> Result:
        """`run`, and again with a wider plan if the Hessian proves to have other entries."""
        if (result := run()).status != Status.PATTERN:
            return result
        self._make_plan(self._plan)
        return run()

    @np.errstate(all="ignore")
    def _with_errors(
        self, solution: Solution, traced: Traced, data: PyTree
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The results of a `_joined` function, and a copy with errors in the first pytree."""
        natural, count = self._natural(self.problem.x), traced.result[0].size
        at = (natural[traced.positions], self._states)
        mode = self._first_point.memory if self._plan and count else None
        kernels = Kernels(Form(traced.program, self._plan), traced.given(data))
        if mode is not None and mode.status == Status.OK:  # for the states that padding added
            at = (at[0], np.array(mode.states))
            at[1][self._own] = self._states[self._own]
        results = kernels.values(*at)
        errors, incidence = [np.zeros(0)], self._incidence(traced)
        for start in range(0, count, uncertainty.BATCH):
            rows = kernels.rows(*at, mode, start + np.arange(uncertainty.BATCH))
            by_x = self._chain(rows.by_parameters, incidence, natural)
            rows = uncertainty.Rows(
                by_x, np.asarray(rows.by_states)[:, self._own], rows.conditional
            )
            errors.append(np.asarray(uncertainty.total_error(rows, solution)))
        shapes = jax.tree.leaves(traced.result[1])
        parts = np.split(np.concatenate(errors), np.cumsum([s.size for s in shapes], dtype=int))
        spread = [part.reshape(shape.shape) for part, shape in zip(parts, shapes)]
        return results, [results[0], *spread, *results[1 + len(spread) :]]

    def _unpadded(self, function: ModelFunction, results: list[np.ndarray]) -> PyTree:
        blueprint = self.problem.blueprint
        wanted = blueprint.traced(function, blueprint.state_shapes, self.problem.data).result
        shapes, structure = jax.tree.flatten(wanted)
        cut = [_corner(array, s.shape) for array, s in zip(results, shapes, strict=True)]
        return jax.tree.unflatten(structure, cut)

    def _cut(self, states: Values) -> Values:
        shapes = self.problem.blueprint.state_shapes
        return {name: _corner(states[name], shape) for name, shape in shapes.items()}

    def _natural(self, x: Array) -> np.ndarray:
        return np.asarray(self._layout.natural(np.asarray(x), self._limits, np))

    def _incidence(self, traced: Traced) -> tuple[np.ndarray, np.ndarray]:
        """Which cells are not fixed, and the element of `x` that each of those follows."""
        free = np.isnan(np.asarray(self._limits.held)[traced.positions])
        sources = np.asarray(self._limits.source)[traced.positions[free]]
        return free, 1.0 * (sources[:, None] == np.arange(self._layout.size))

    def _chain(
        self, slopes: Array, incidence: tuple[np.ndarray, np.ndarray], natural: np.ndarray
    ) -> np.ndarray:
        """Slopes in the cells as slopes in `x`. A fixed cell's may be infinite, and is left out."""
        scale = np.where(np.isnan(self._limits.held), self._layout.slopes(natural), 0.0)
        return np.asarray(slopes)[..., incidence[0]] @ incidence[1] * scale

    def _curvature(self, x: Array, memory: Memory) -> tuple[Array, Array]:
        """The joint density's Hessians in `x`, with the states held and with them following."""
        layout, limits = self.problem.layout, self.problem.constraints
        natural, positions = self._natural(x), self._density.positions
        moving, hessians = np.flatnonzero(limits.moving), np.zeros((2, len(x), len(x)))
        if len(moving):
            follows = limits.source[positions] == moving[:, None]
            directions = np.asarray(follows * layout.slopes(natural)[moving, None])
            slopes, *found = self._kernels.curvature(natural[positions], memory, directions)
            bent = np.diag(slopes * layout.bends(natural)[moving])
            hessians[:, moving[:, None], moving] = np.array(found) + bent
        return hessians[0], hessians[1]


def solve(problem: Problem) -> Solution:
    """By the whole program, once that has been earned; until then, from Python."""
    return whole.solve(problem) or Driver(problem).solve()


def require_indices_inside(problem: Problem, solution: Solution) -> None:
    """Refuse a user's model that reads past the end of an array at this solution."""
    blueprint, data = problem.blueprint, problem.data
    if blueprint.outline.portable:
        return
    traced = blueprint.traced(density, blueprint.state_shapes, data)
    cells = problem.layout.natural(solution.x, problem.constraints, np)[traced.positions]
    kernels = Kernels(Form(traced.program, None), traced.given(data))
    states = np.asarray(blueprint.flatten(solution.states, np))
    kernels.require_indices_inside(np.asarray(cells), states, problem.model.label)


def _corner(array: Array, shape: tuple[int, ...]) -> Array:
    return array[tuple(map(slice, shape))] if shape else array


def _joined(
    function: ModelFunction, model: BaseModel, p: Values, states: Values, data: PyTree
) -> tuple[Array, PyTree, PyTree]:
    """A function's pair of results, led by the first of them as one vector."""
    first, second = function(model, p, states, data)
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), first)
    return jnp.concatenate([np.zeros(0), *map(jnp.ravel, jax.tree.leaves(first))]), first, second
