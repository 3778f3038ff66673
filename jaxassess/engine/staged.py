"""A joint density, traced once and split into what depends on the states and what does not.

The first part, such as the root of a covariance matrix, is then computed once for a whole search
and differentiated once for a gradient. Functions that lack derivatives are replaced on the way.
"""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine import program
from jaxassess.engine.special import SUBSTITUTES
from jaxassess.errors import InputError

T = TypeVar("T")
Joint = Callable[[Any, Array], Array]  # f(θ, u): θ is any pytree of floats, and u is flat
Slots = dict[int, Array]

_MOVES = frozenset(
    {"slice", "split", "reshape", "squeeze", "transpose", "rev", "concatenate", "broadcast_in_dim"}
)
_SCALINGS = frozenset({"add", "sub", "mul", "neg", "convert_element_type"})


class _Needs(IntEnum):
    NOTHING = 0
    THETA = 1
    STATES = 2


class Step(NamedTuple):
    eqn: JaxprEqn
    inputs: list[int]
    outputs: list[int]


class Staged:
    """`joint(theta, states)` is `Density(self, *early(theta))(states)`."""

    def __init__(self, joint: Joint, theta: PyTree, states: Array) -> None:
        traced = jax.make_jaxpr(joint)(theta, states)
        self.states = len(traced.in_avals) - 1  # their slot
        self._needs = [_Needs.THETA] * self.states + [_Needs.STATES]
        self._constants: Slots = {}
        steps: list[Step] = []
        [self.result] = self._record(traced, list(range(self.states + 1)), steps)
        self._early: list[Step] = []
        self.late: list[Step] = []
        wanted, self._handed = {self.result}, {self.result}
        for step in steps[::-1]:
            if step.eqn.effects or not wanted.isdisjoint(step.outputs):
                late = max((self._needs[k] for k in step.inputs), default=0) == _Needs.STATES
                (self.late if late else self._early).append(step)
                wanted.update(step.inputs)
                self._handed.update(step.inputs if late else ())
        self._early.reverse()
        self.late.reverse()
        self._names = {name for step in steps for name in program.names_in(step.eqn)}

    def early(self, theta: PyTree) -> tuple[Slots, Slots]:
        """What the rest of the density needs: the floats that depend on `theta`, and all else."""
        values = _run(self._early, self._constants | dict(enumerate(jax.tree.leaves(theta))))
        varying: Slots = {}
        rest: Slots = {}
        for k in sorted(self._handed & values.keys()):
            floats = self._needs[k] and jnp.issubdtype(jax.typeof(values[k]).dtype, jnp.inexact)
            (varying if floats else rest)[k] = values[k]
        return varying, rest

    def at(self, theta: PyTree) -> "Density":
        return Density(self, *self.early(theta))

    def __call__(self, theta: PyTree, states: Array) -> Array:
        return self.at(theta)(states)

    @functools.cached_property
    def _copying(self) -> tuple[list[Step], list[Step]]:
        """The steps that only move, shift and scale states, and the gathers that repeat those."""
        simple, steps, gathers = {self.states}, [], []
        for step in self.late:
            varying = [k for k in step.inputs if self._needs[k] == _Needs.STATES]
            name, first = step.eqn.primitive.name, varying == step.inputs[:1]
            if not simple.issuperset(varying):
                continue
            if name == "gather" and first and _size(step.eqn.outvars) > _size(step.eqn.invars):
                gathers.append(step)
            elif (
                name in _MOVES
                or (len(varying) == 1 and name in _SCALINGS)
                or (first and name in ("div", "gather"))
            ):
                simple.update(step.outputs)
                steps.append(step)
        return steps, gathers

    def safely(self, function: Callable[[], T]) -> T:
        """`function()`, which differentiates this density: without a hang or an obscure error."""
        with _explained():
            if self._names.isdisjoint(program.LAPACK):
                return function()
            return program.without_batched_lapack(function)

    def _record(self, traced: ClosedJaxpr, inputs: list[int], steps: list[Step]) -> list[int]:
        """Add the steps of `traced`, with its calls opened up. Each value gets a numbered slot."""
        jaxpr = traced.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, traced.consts)))

        def slot(atom: Var | Literal) -> int:
            return self._constant(atom.val) if isinstance(atom, Literal) else slots[atom]

        for eqn in jaxpr.eqns:
            own = list(map(slot, eqn.invars))
            if eqn.primitive.name == "jit":
                outputs = self._record(program.called(eqn), own, steps)
            else:
                needs = max((self._needs[k] for k in own), default=_Needs.NOTHING)
                outputs = [self._slot(needs) for _ in eqn.outvars]
                steps.append(Step(eqn, own, outputs))
            slots.update(zip(eqn.outvars, outputs))
        return list(map(slot, jaxpr.outvars))

    def _slot(self, needs: _Needs) -> int:
        self._needs.append(needs)
        return len(self._needs) - 1

    def _constant(self, value: Array) -> int:
        slot = self._slot(_Needs.NOTHING)
        self._constants[slot] = value
        return slot


class Density(NamedTuple):
    """A staged joint density at given parameters: a function of the states.

    Where it looks states up by index, as in `u[group]`, the results are its copies of them.
    """

    staged: Staged
    varying: Slots
    rest: Slots

    def __call__(self, states: Array) -> Array:
        return _run(self.staged.late, self._slots(states))[self.staged.result]

    @property
    def copy_sizes(self) -> tuple[int, ...]:
        return tuple(_size(step.eqn.outvars) for step in self.staged._copying[1])

    def with_copies(self, states: Array) -> Array:
        """The states and then their copies, each of which is linear in one state."""
        steps, gathers = self.staged._copying
        values = _run(steps + gathers, self._slots(states))
        return jnp.concatenate([states, *(values[step.outputs[0]].ravel() for step in gathers)])

    def of_copies(self, vector: Array) -> Array:
        """The density as a function of `with_copies`, as if the copies were states of their own."""
        sizes = self.copy_sizes
        states, *copies = jax.lax.split(vector, (len(vector) - sum(sizes), *sizes))
        values = self._slots(states)
        for step, copy in zip(self.staged._copying[1], copies):
            aval = program.aval_of(step.eqn.outvars[0])
            values[step.outputs[0]] = copy.reshape(aval.shape).astype(aval.dtype)
        others = [step for step in self.staged.late if values.keys().isdisjoint(step.outputs)]
        return _run(others, values)[self.staged.result]

    def _slots(self, states: Array) -> Slots:
        return {**self.varying, **self.rest, self.staged.states: states}


def with_density(
    function: Callable[[Array], Array], states: Array, work: Callable[[Density], T]
) -> T:
    """`work` with `function` of the states as a `Density`, which it may differentiate."""
    staged = Staged(lambda _, u: function(u), (), states)
    return staged.safely(lambda: work(staged.at(())))


def _size(atoms: Sequence[Var | Literal]) -> int:
    return math.prod(program.aval_of(atoms[0]).shape)


def _run(steps: list[Step], values: Slots) -> Slots:
    for eqn, inputs, outputs in steps:
        values.update(zip(outputs, program.apply(eqn, [values[k] for k in inputs], SUBSTITUTES)))
    return values


_WAYS_ROUND = {
    "while_loop": "Use lax.scan, or lax.fori_loop with constant bounds, or lax.custom_root.",
    "float0": "Turn integer data into floats before they reach that function.",
    "callback": "Write that part in jax.numpy.",
}
_LACKS_DERIVATIVE = re.compile(
    r"[Dd]ifferentiation|[Dd]erivative|JVP|[Gg]radient|autodiff|[Tt]ranspose rule"
)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, ValueError, TypeError) as error:
        said = " ".join(str(error).split())
        if isinstance(error, InputError) or not _LACKS_DERIVATIVE.search(said):
            raise
        general = (
            "Write that function from simpler ones, give it a jax.custom_jvp, or keep the "
            "parameters and random effects out of the argument that is named."
        )
        way = next((way for word, way in _WAYS_ROUND.items() if word in said), general)
        raise InputError(
            "The Laplace approximation needs three derivatives of the joint density, and JAX "
            f'cannot take them: "{said}" {way}'
        ) from error
