"""A model joined with data: the pure, traceable core of a fit, a refit or a replicate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values, namespace
from jaxassess.engine import kernels
from jaxassess.engine.constraints import constrain
from jaxassess.engine.laplace import uncertainty
from jaxassess.engine.laplace.implicit import integrate
from jaxassess.engine.laplace.mode import EXACT, code, cold_start, hessian_columns
from jaxassess.engine.laplace.objective import joint_curvature
from jaxassess.engine.optimiser.curvature import Space
from jaxassess.engine.optimiser.minimise import minimise
from jaxassess.engine.parameters import Constraints, Layout
from jaxassess.engine.solution import Memory, Point, Solution
from jaxassess.engine.sparse import Factor, factorise
from jaxassess.engine.status import Status
from jaxassess.errors import InputError, require_choice
from jaxassess.inference.blueprint import Blueprint
from jaxassess.inference.model import BaseModel

METHODS = ("integrated", "penalised")
_TRUSTED = 1e-9  # a Newton decrement by a Hessian that was never measured, so with room to be wrong
Quantity = Callable[[PyTree[Array], PyTree[Array], PyTree], PyTree]  # of p, the states and the data


class Evaluation(NamedTuple):
    """The objective, its gradient on the working scale, and the mode of the states."""

    value: Array
    gradient: Array
    states: Values
    ok: Array


class Problem(eqx.Module):
    """`x` and `states` are where a search starts.

    `build`, `pose` and `planned` run on the host. The other methods can be traced, for long work
    that is compiled whole; a single fit goes through `Driver` instead.
    """

    blueprint: Blueprint = eqx.field(static=True)
    x: Array
    states: Values
    constraints: Constraints
    data: PyTree

    @classmethod
    def build(
        cls, model: BaseModel, data: PyTree, method: str = "integrated", like: Self | None = None
    ) -> Self:
        """A posed and planned problem."""
        return cls.pose(model, data, method, like).planned()

    @classmethod
    def pose(
        cls, model: BaseModel, data: PyTree, method: str = "integrated", like: Self | None = None
    ) -> Self:
        """Start from the data and resolve the constraints.

        If it has the same model as `like`, that model is not traced again.
        """
        require_choice("method", method, METHODS)
        model.check_method(method)
        parameters = model.parameters(data)
        layout = Layout(parameters)
        options = (model.fixed, model.start, model.bounds, model.shared)
        x, constraints = constrain(layout, parameters, *options)
        states: Values = {name: np.asarray(v, float) for name, v in model.states(data).items()}
        for name, values in states.items():
            if not np.isfinite(values).all():
                raise InputError(f"{model.label} starts the states {name} at NaN or infinity.")
        blueprint = Blueprint.of(model, layout, states, method == "integrated")
        if like is not None and like.blueprint.outline == blueprint.outline:
            blueprint = dataclasses.replace(blueprint, traces=like.blueprint.traces)
        return cls(blueprint, x, states, constraints, data)

    def planned(self, batch: bool = False) -> Self:
        """Ready to be traced: with a plan for these data, on the device of one fit or a `batch`."""
        return self.replace(blueprint=self.blueprint.planned(self.states, self.data, batch))

    @property
    def model(self) -> BaseModel:
        return self.blueprint.model

    @property
    def layout(self) -> Layout:
        return self.blueprint.layout

    @property
    def space(self) -> Space:
        kinds = np.array(self.layout.transforms, dtype=str)
        two_sided = np.isfinite(self.layout.edges).all(axis=0)
        return Space(*self.constraints[:3], kinds != "identity", two_sided)

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)

    def values(self, x: Array) -> Values:
        """The parameters by name, on their natural scale."""
        xp = namespace(x, *self.constraints)
        return self.layout.split(self.layout.natural(xp.asarray(x), self.constraints, xp))

    def joint(self, x: Array, states: Array) -> Array:
        """The negative log joint density of `x` and the flat states."""
        return self.blueprint.joint(self.layout.natural(x, self.constraints), states, self.data)

    def marginal(self, p: Values) -> Array:
        """The negative log marginal likelihood, differentiable in `p`; +inf on failure."""
        return self.integral(p)[0]

    def integral(self, p: Values) -> tuple[Array, Array]:
        """The same, with the `Status` that says why it failed."""
        blueprint = self.blueprint
        natural = jnp.concatenate([np.zeros(0), *(jnp.ravel(p[n]) for n in self.layout.shapes)])
        states = blueprint.flatten(self.states)
        if blueprint.plan is None:
            value = blueprint.joint(natural, states, self.data)
            failed = jnp.isnan(value)
            return jnp.where(failed, jnp.inf, value), code(failed * Status.NOT_FINITE)

        def joint(theta: tuple[Array, PyTree], states: Array) -> Array:
            return blueprint.joint(theta[0], states, theta[1])

        value, _, status = integrate(joint, (natural, self.data), states, blueprint.plan)
        return value, status

    def blank_point(self) -> Point:
        """The shapes of a point, and the memory that a first evaluation starts from."""
        states, plan = self.blueprint.flatten(self.states), self.blueprint.plan
        memory = cold_start(states, plan) if plan else None
        return Point(jnp.zeros(()), jnp.zeros(self.layout.size), states, code(Status.OK), memory)

    def point(self, x: Array, memory: Memory, tolerance: Array | float = EXACT) -> Point:
        """The objective at `x`, with the inner solve started from `memory`."""
        how = (self.joint, self.blueprint.plan, self.blueprint.integrated)
        return kernels.evaluate(*how, x, memory, jnp.asarray(tolerance)).within(self.space.moving)

    def evaluate(self) -> Evaluation:
        """The objective at `x`."""
        point = self.point(jnp.asarray(self.x), self.blank_point().memory)
        states = self.blueprint.unflatten(point.states)
        return Evaluation(point.value, point.gradient, states, point.status == Status.OK)

    def searched(self) -> Array:
        """`x` after the model's own algorithm, if it has one."""
        lower, upper = map(jnp.asarray, self.constraints[:2])
        x = self.model.search(jnp.asarray(self.x), lower, upper, self.values, self.data)
        return jnp.clip(x, lower, upper)

    def solve(self, curvature: Array | None = None) -> Solution:
        """Minimise the objective, and judge the result.

        Given the `covariance` of a similar problem's solution as `curvature`, it measures no
        Hessian unless the descent falters. Such a solution has no standard errors of its own.
        """
        space, blank = jax.tree.map(jnp.asarray, self.space), self.blank_point()
        run = partial(minimise, self.point, self.searched(), blank, space)
        if (plan := self.blueprint.plan) is None:  # an exact Hessian is then the cheaper way
            solution = run(hessian=self._hessian)
        else:
            guide = partial(joint_curvature, self.joint, plan=plan)
            enough = 0.0 if curvature is None else _TRUSTED
            solution = run(guide=guide, covariance=curvature, enough=enough)
        return solution._replace(states=self.blueprint.unflatten(solution.states))

    def delta(self, solution: Solution, quantity: Quantity) -> tuple[PyTree, PyTree]:
        """`quantity(p, states, data)` and its standard errors, as two pytrees."""
        states = self.blueprint.flatten(solution.states)
        unravel = ravel_pytree(self._measure(quantity, solution.x, states))[1]
        results = uncertainty.standard_errors(
            lambda x, u: ravel_pytree(self._measure(quantity, x, u))[0].astype(float),
            solution,
            states,
            self._factor(solution.x, states),
            self.blueprint.plan,
        )
        values, errors = cast(tuple[jax.Array, jax.Array], results)
        return unravel(values), unravel(errors)

    def draw(self, solution: Solution, keys: Array) -> tuple[Values, Values]:
        """A joint normal draw of the parameters and states for each key."""
        states, plan = self.blueprint.flatten(solution.states), self.blueprint.plan
        factor = self._factor(solution.x, states)

        def one(key: Array) -> tuple[Values, Values]:
            x, drawn = uncertainty.draw(key, solution, states, factor, plan)
            x = jnp.clip(x, self.constraints.lower, self.constraints.upper)
            return self.values(x), self.blueprint.unflatten(drawn)

        return jax.vmap(one)(keys)

    def _hessian(self, x: Array) -> Array:
        at = (x, jnp.zeros(0))
        return kernels.safely(self.joint, *at, lambda joint: jax.hessian(joint)(*at))

    def _measure(self, quantity: Quantity, x: Array, states: Array) -> PyTree:
        result = quantity(self.values(jnp.asarray(x)), self.blueprint.unflatten(states), self.data)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), result)

    def _factor(self, x: Array, states: Array) -> Factor | None:
        if (plan := self.blueprint.plan) is None:
            return None
        columns, missed = hessian_columns(partial(self.joint, jnp.asarray(x)), states, plan)
        return factorise(jax.tree.map(lambda c: jnp.where(missed, jnp.nan, c), columns), plan)
