"""The few small programs that a single fit calls from Python.

Each is a function of `cells`, the parameter values as the density reads them, so none depends on
how those are shared, fixed or transformed. Each runs from a tape at first, and is compiled once it
has run for about as long as that takes.
"""

import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine import store
from jaxassess.engine.cache import Compiled, compile_for, recall
from jaxassess.engine.compiler import device_for
from jaxassess.engine.fingerprint import Fingerprint, engine_key, fill, fingerprint, machine_digest
from jaxassess.engine.laplace import uncertainty
from jaxassess.engine.laplace.mode import Mode, code, cold_start, find_mode
from jaxassess.engine.laplace.objective import value_and_gradient
from jaxassess.engine.program import Substitutes, apply, names_in
from jaxassess.engine.solution import Memory, Point
from jaxassess.engine.sparse import Factor, Plan, inverse_diagonal, whiten
from jaxassess.engine.staged import Joint, Staged
from jaxassess.engine.status import Status
from jaxassess.engine.tracing import Program
from jaxassess.errors import InputError

_DIRECTIONS = 16  # columns of a Hessian that are found in one call

T = TypeVar("T")
_uses: OrderedDict[Hashable, "_Use"] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Form:
    """What a kernel's code depends on."""

    program: Program
    plan: Plan | None
    integrated: bool = True

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint((self.program, self.plan and self.plan.digest, self.integrated))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.fingerprint == other.fingerprint


class _Use:
    """How long the kernels of a form have run. Later processes are told which were compiled."""

    def __init__(self, form: Form, device: jax.Device) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._cost = 3 + 0.05 * len(form.program.jaxpr.eqns)  # seconds to compile one, roughly
        self._key = engine_key(fingerprint((form, machine_digest(device))))
        self._compiled: set[str] = store.load(self._key) or set()

    def repays(self, name: str) -> bool:
        return name in self._compiled or self.seconds[name] >= self._cost

    def note_compiled(self, name: str) -> None:
        if name not in self._compiled:
            self._compiled.add(name)
            store.save(self._key, self._compiled)


class Kernels:
    """The kernels of one traced function, on one set of data. They take and give NumPy arrays."""

    def __init__(self, form: Form, given: Sequence[Array]) -> None:
        self.form, self.device, self._data = form, device_for(batch=False), given
        self._use = recall(_uses, (form, self.device), lambda: _Use(form, self.device))
        self._ready: dict[tuple[Callable, bool], Compiled] = {}

    @cached_property
    def _given(self) -> list[Array]:
        return jax.device_put(list(self._data), self.device)

    def start(self, states: np.ndarray) -> Memory:
        """The memory from which a first evaluation seeks the mode."""
        return self._call(_start, states) if self.form.plan else None

    def point(self, cells: np.ndarray, memory: Memory, tolerance: Array | float) -> Point:
        """The objective and its gradient in the cells."""
        packed, memory = self._call(_point, cells, memory, np.float64(tolerance))
        flat, end = np.asarray(packed), 2 + len(cells)
        return Point(flat[0], flat[2:end], flat[end:], np.array(flat[1], np.int32), memory)

    def curvature(
        self, cells: np.ndarray, memory: Memory, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The joint density's slopes along the rows of `directions`, and its Hessians among them:
        with the states held, and with them following the mode."""
        count = len(directions)
        padded = np.pad(directions, ((0, -count % _DIRECTIONS), (0, 0)))
        batches = np.split(padded, len(padded) // _DIRECTIONS)
        parts = [self._call(_curvature, cells, memory, rows) for rows in batches]
        products, roots = (np.concatenate([part[i] for part in parts])[:count] for i in (1, 2))
        moved = directions.any(axis=0)  # the slope in a fixed cell may be infinite
        held = products[:, moved] @ directions[:, moved].T
        return directions[:, moved] @ np.asarray(parts[0][0])[moved], held, held - roots @ roots.T

    def variances(self, memory: Memory) -> np.ndarray:
        """The diagonal of the inverse Hessian of the states."""
        return np.asarray(self._call(_variances, memory))

    def values(self, cells: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """The function's results."""
        return [*map(np.asarray, self._call(_values, cells, states))]

    def require_indices_inside(self, cells: np.ndarray, states: np.ndarray, label: str) -> None:
        """JAX gives an index past the end the last element, but no derivative: a false optimum."""
        if not any("gather" in names_in(eqn) for eqn in self.form.program.jaxpr.eqns):
            return
        usual, true = map(np.asarray, self._call(_both_slopes, cells, states))
        finite = np.isfinite(usual) & np.isfinite(true)
        if not np.allclose(usual[finite], true[finite], rtol=1e-6, atol=1e-5):
            raise InputError(
                f"{label} indexes an array beyond its end. Indices count from 0, so 8 groups are "
                "numbered 0 to 7. Correct the indices in the data."
            )

    def rows(
        self, cells: np.ndarray, states: np.ndarray, memory: Memory, positions: np.ndarray
    ) -> uncertainty.Rows:
        """The slopes of a batch of elements of the function's first result."""
        rows = self._call(_rows, cells, states, memory and memory.factor, positions)
        return uncertainty.Rows(*map(np.asarray, rows))

    def _call(self, kernel: Callable, *arrays: PyTree) -> PyTree:
        optimised = self._use.repays(kernel.__name__)
        if (ready := self._ready.get((kernel, optimised))) is None:
            arguments = (self.form, self._given, *arrays)
            ready = compile_for(kernel, (arguments, {}), optimised, self.device, len(self._given))
            self._ready[kernel, optimised] = ready
            if optimised:
                self._use.note_compiled(kernel.__name__)
        began = time.perf_counter()
        results = ready.run(*self._given, *jax.tree.leaves(arrays))
        if results and isinstance(results[0], jax.Array):
            results[0].block_until_ready()
        self._use.seconds[kernel.__name__] += time.perf_counter() - began
        return fill(ready.result, results)


def _joint(form: Form, given: list[Array]) -> Joint:
    return lambda cells, states: form.program(cells, states, given)[0]


def _start(form: Form, given: list[Array], states: Array) -> Mode:
    assert form.plan is not None
    return cold_start(states, form.plan)


def _point(
    form: Form, given: list[Array], cells: Array, memory: Memory, tolerance: Array
) -> tuple[Array, Memory]:
    point = evaluate(_joint(form, given), form.plan, form.integrated, cells, memory, tolerance)
    return jnp.hstack([point.value, point.status, point.gradient, point.states]), point.memory


def safely(joint: Joint, x: Array, states: Array, work: Callable[[Joint], T]) -> T:
    """`work(joint)`, which takes derivatives: with no hang, and no obscure error."""
    staged = Staged(joint, x, states)
    return staged.safely(lambda: work(staged))


def evaluate(
    joint: Joint,
    plan: Plan | None,
    integrated: bool,
    x: Array,
    memory: Memory,
    tolerance: Array,
) -> Point:
    """The objective of `joint(x, states)`, with the inner solve started from `memory`."""
    if plan is None or memory is None:
        value, gradient = safely(
            joint, x, jnp.zeros(0), lambda f: jax.value_and_grad(f)(x, jnp.zeros(0))
        )
        return Point(value, gradient, jnp.zeros(0), code(Status.OK), None)
    mode = find_mode(partial(joint, x), memory, plan, tolerance)
    value, gradient = value_and_gradient(joint, x, mode, plan, integrated)
    return Point(value, gradient, mode.states - mode.remainder, mode.status, mode)


def _curvature(
    form: Form, given: list[Array], cells: Array, mode: Memory, directions: Array
) -> tuple[Array, Array, Array]:
    states = jnp.zeros(0) if mode is None else mode.states

    def products(joint: Joint) -> PyTree:
        def along(direction: Array) -> PyTree:
            return jax.jvp(lambda at: jax.grad(joint, (0, 1))(at, states), (cells,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(directions)

    (gradient, _), (held, cross) = safely(_joint(form, given), cells, states, products)
    if form.plan is not None and mode is not None:
        cross = whiten(mode.factor, cross, form.plan)
    return gradient, held, cross


def _variances(form: Form, given: list[Array], mode: Mode) -> Array:
    assert form.plan is not None
    return inverse_diagonal(mode.factor, form.plan)


def _values(form: Form, given: list[Array], cells: Array, states: Array) -> list[jax.Array]:
    return form.program(cells, states, given)


def _both_slopes(form: Form, given: list[Array], cells: Array, states: Array) -> list[Array]:
    """The gradient as JAX takes it, and if an index past the end means the last element."""

    def clipped(eqn: JaxprEqn, *inputs: Array) -> list[Array]:
        if eqn.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            eqn = eqn.replace(params=eqn.params | {"mode": jax.lax.GatherScatterMode.CLIP})
        return apply(eqn, inputs, {})

    def slopes(changes: Substitutes) -> Array:
        def joint(x: Array, u: Array) -> Array:
            return form.program(x, u, given, changes)[0]

        at = (cells, states)
        return jnp.concatenate(safely(joint, *at, lambda f: jax.grad(f, (0, 1))(*at)))

    return [slopes({}), slopes({"gather": clipped})]


def _rows(
    form: Form,
    given: list[Array],
    cells: Array,
    states: Array,
    factor: Factor | None,
    positions: Array,
) -> uncertainty.Rows:
    at = (cells, states, factor, form.plan)
    return safely(
        _joint(form, given), *at[:2], lambda f: uncertainty.linearised(f, *at)[1](positions)
    )
