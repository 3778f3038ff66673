"""`laplace`: the marginal likelihood of any model, as an ordinary JAX function."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxassess.arguments import whole
from jaxassess.arrays import Array, Values
from jaxassess.engine.compiler import device_for, require_float64
from jaxassess.engine.kernels import Form, Kernels
from jaxassess.engine.laplace import beyond
from jaxassess.engine.laplace.implicit import integrate
from jaxassess.engine.sparse import Plan, kind_of, plan_for
from jaxassess.engine.staged import Staged
from jaxassess.engine.status import Status
from jaxassess.engine.tracing import trace
from jaxassess.errors import InputError

JointDensity = Callable[[PyTree, PyTree, PyTree], Array]


class Integral(NamedTuple):
    """The negative log marginal likelihood, the mode of the random effects, and a status."""

    value: Array
    random: PyTree
    status: Array

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    @property
    def message(self) -> str:
        return "The mode was found." if self.ok else Status(int(self.status)).message


def laplace(
    negative_log_joint: JointDensity,
    fixed: PyTree,
    random: PyTree,
    data: PyTree = None,
    *,
    device: str | None = None,
) -> "Marginal":
    """Integrate `random` out of `negative_log_joint(fixed, random, data)`.

    The Hessian's sparsity is read here, and holds for all values of `fixed` and `random`. It
    follows the indices in `data`, so call this outside `jit`.

    Args:
        fixed: the parameters, as any pytree. Integers and 32-bit numbers become 64-bit floats.
        random: where the search for the mode of the random effects starts, as any pytree.
        data: any pytree. A later call may bring other data.
        device: `"cpu"` or `"gpu"`, whose way of factorising is then used wherever the marginal
            runs. By default a plain call runs on the CPU, and one inside your own `jit` or `vmap`
            takes the way that suits JAX's default device.
    """
    return Marginal(negative_log_joint, fixed, random, data, device)


class Marginal:
    """`marginal(fixed, data)` is the negative log marginal likelihood, constants included.

    It works under `jit`, `vmap`, `grad` and `hessian`. Where the inner solve fails the value is
    +inf, which optimisers and samplers back away from, and `solve` says why. Under `jit`, data
    whose indices join other random effects than those given to `laplace` give NaN.
    """

    def __init__(
        self,
        function: JointDensity,
        fixed: PyTree,
        random: PyTree,
        data: PyTree,
        device: str | None = None,
    ) -> None:
        if traced((fixed, random, data)):
            raise InputError(
                "laplace needs concrete values to find the sparsity. Call it outside jit, grad "
                "and vmap, and use the marginal that it returns inside them."
            )
        leaves, self._structure = jax.tree.flatten(_floats(random))
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._start = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
        self._function, self._data, self._device = function, data, device
        theta = (_floats(fixed), data)
        self._plan: Plan | None = None
        if self._start.size:
            own = device or kind_of(device_for(batch=False))
            self._plan = plan_for(self._joint, theta, self._start, data=data, device=own)
        elif shape := eqx.filter_eval_shape(self._joint, theta, self._start).shape:
            raise InputError(f"The joint density has shape {shape}. Sum it to one number.")
        if self._plan is None or self._plan.strays:
            self._require_indices_inside(*theta)
        self._integrate = eqx.filter_jit(self._integral)

    def __call__(self, fixed: PyTree, data: PyTree = None) -> Array:
        return self._solve(fixed, data)[0]

    def solve(self, fixed: PyTree, data: PyTree = None) -> Integral:
        """The value with the mode and a status. `data` defaults to what `laplace` was given."""
        value, states, status = self._solve(fixed, data)
        return Integral(value, self._unravel(states), status)

    def importance(
        self, key: Array, fixed: PyTree, data: PyTree = None, *, draws: int = 1000
    ) -> beyond.Corrected:
        """The value by importance sampling about the mode, with its Monte Carlo `error`.

        For one `key` it is a smooth function of `fixed`, which can be differentiated.
        """
        pairs = (whole(draws, "draws", 4) + 1) // 2
        return _corrected(beyond.importance, *self._problem(fixed, data), key, pairs)

    def quadrature(
        self, fixed: PyTree, data: PyTree = None, *, points: int = 9
    ) -> beyond.Corrected:
        """The value by adaptive Gauss-Hermite quadrature, with so many `points` for each effect.

        The random effects must fall into small independent groups. It can be differentiated.
        """
        return _corrected(beyond.quadrature, *self._problem(fixed, data), whole(points, "points"))

    def _problem(self, fixed: PyTree, data: PyTree) -> tuple[Callable, PyTree, Array, Plan]:
        if self._plan is None:
            raise InputError("There are no random effects, so the marginal itself is exact.")
        theta = (_floats(fixed), self._data if data is None else data)
        return self._joint, theta, self._start, self._plan

    def _solve(self, fixed: PyTree, data: PyTree) -> tuple[Array, Array, Array]:
        theta = (_floats(fixed), self._data if data is None else data)
        if traced(theta):
            device = self._device or kind_of(device_for(batch=True))
            return self._integrate(theta, self._plan and self._plan.on(device))
        with jax.default_device(device_for(batch=self._device == "gpu")):
            result = self._integrate(theta, self._plan)
            if self._plan and not traced(result) and result[2] == Status.PATTERN:
                self._plan = self._widened(self._plan, *theta)
                result = self._integrate(theta, self._plan)
        return result

    def _require_indices_inside(self, fixed: PyTree, data: PyTree) -> None:
        floats, rest = eqx.partition(fixed, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten([self._start, floats])

        def joint(_: Values, both: Array, data: PyTree) -> Array:
            states, floats = jax.tree.unflatten(structure, _split(both, [*map(np.shape, leaves)]))
            return self._joint((eqx.combine(floats, rest), data), states)

        both = np.concatenate([*map(np.ravel, leaves)])
        own = trace(joint, {}, len(both), data)
        kernels = Kernels(Form(own.program, None), own.given(data))
        kernels.require_indices_inside(np.zeros(0), both, "The joint density")

    def _widened(self, plan: Plan, fixed: PyTree, data: PyTree) -> Plan:
        theta = (fixed, data)
        return plan_for(
            self._joint, theta, self._start, data=data, device=plan.device, covering=plan
        )

    def _joint(self, theta: PyTree, states: Array) -> Array:
        return jnp.asarray(self._function(theta[0], self._unravel(states), theta[1]), float)

    def _unravel(self, states: Array) -> PyTree:
        return jax.tree.unflatten(self._structure, _split(states, self._shapes))

    def _integral(self, theta: PyTree, plan: Plan | None) -> tuple[Array, Array, Array]:
        start = jnp.asarray(self._start)
        if plan is None:
            value = Staged(lambda _, u: self._joint(theta, u), (), start)((), start)
            return value, start, jnp.array(Status.OK)
        return integrate(self._joint, theta, start, plan)


@eqx.filter_jit
def _corrected(method: Callable[..., beyond.Corrected], *arguments: PyTree) -> beyond.Corrected:
    return method(*arguments)


def _split(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [vector[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes)]


def _floats(tree: PyTree) -> PyTree:
    """Numbers as 64-bit arrays, so that a new value or type is not a new program."""
    require_float64()

    def converted(leaf: PyTree) -> PyTree:
        if type(leaf) in (int, float):
            return np.asarray(leaf, float)
        if not eqx.is_array(leaf) or leaf.dtype == float:
            return leaf
        real = any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.integer, jnp.floating))
        return leaf.astype(float) if real else leaf

    return jax.tree.map(converted, tree)


def traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
