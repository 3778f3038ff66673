"""A model's function as a traced program, with its groupings and constants as data.

Tracing a density takes a few hundredths of a second; its derivatives take seconds to trace and
compile. So the density is traced whenever it may have changed, and its derivatives are found by
a digest of that trace. Two models that differ only in their numbers share them.
"""

import contextvars
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values, namespace
from jaxassess.engine.fingerprint import Fingerprint, arrays_in, fill, fingerprint, hollow
from jaxassess.engine.program import Substitutes, aval_of, run
from jaxassess.engine.special import SUBSTITUTES

_POOL = 2**16  # cells that `pick` can hand out in one trace
_JAX = str(Path(jax.__file__).parent)


class _Picks(NamedTuple):
    pool: jax.Array
    parameters: dict[int, np.ndarray]  # the positions of each traced parameter, by its identity
    taken: list[np.ndarray]


_picks: contextvars.ContextVar[_Picks | None] = contextvars.ContextVar("picks", default=None)


def pick(p: Mapping[str, Array], name: str, index: np.ndarray, fill: float | None = None) -> Array:
    """`p[name][index]`, with the NumPy `index` as data: another grouping compiles nothing.

    A single number counts as an array of one. Given a `fill`, that is the result where `index` is
    negative, and everywhere if `p` has no such parameter.
    """
    picks, index = _picks.get(), np.asarray(index)
    present = (index >= 0) & (name in p) if fill is not None else np.ones(index.shape, bool)
    start = sum(map(len, picks.taken)) if picks else 0
    own = picks and picks.parameters and (id(p[name]) in picks.parameters if name in p else True)
    if picks and own and start + index.size <= _POOL:
        positions = np.zeros(index.shape, int)
        if present.any():
            found = np.atleast_1d(picks.parameters[id(p[name])])[np.where(present, index, 0)]
            positions = np.asarray(found)
        picks.taken.append(positions.ravel())
        values = jax.lax.slice(picks.pool, [start], [start + positions.size])
        values = values.reshape(positions.shape)
    elif present.any():
        values = namespace(p[name]).atleast_1d(p[name])[np.where(present, index, 0)]
        if present.all():
            return values
    else:
        return np.full(index.shape, fill, float)
    return values if fill is None else namespace(values).where(present, values, fill)


@dataclass(frozen=True, eq=False)
class Program:
    """A function of `cells`, which are parameter values, the flat states and `given` arrays."""

    jaxpr: Jaxpr
    parts: tuple[tuple[Var, int], ...]  # the inputs that take cells, and how many each takes
    states: Var
    given: tuple[Var, ...]
    fingerprint: Fingerprint

    def __call__(
        self,
        cells: Array,
        states: Array,
        given: Sequence[Array],
        changes: Substitutes | None = None,
    ) -> list[jax.Array]:
        values, start = {self.states: states, **dict(zip(self.given, given))}, 0
        for variable, size in self.parts:
            part, shape = cells[start : start + size], aval_of(variable).shape
            spare = int(np.prod(shape)) - size
            if not spare:
                part = part.reshape(shape)
            elif any(variable in e.invars and e.primitive.name != "slice" for e in self.jaxpr.eqns):
                part = jnp.pad(part, (0, spare))  # a loop or a call expects the whole pool
            values[variable] = part
            start += size
        inputs = [
            [values.get(variable) for variable in variables]
            for variables in (self.jaxpr.constvars, self.jaxpr.invars)
        ]
        constants, arguments = cast(list[list[Array]], inputs)
        results = run(
            ClosedJaxpr(self.jaxpr, constants), {**SUBSTITUTES, **(changes or {})}, *arguments
        )
        return cast(list[jax.Array], results)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint


class Traced(NamedTuple):
    """A program, and where one model finds its inputs and puts its results."""

    program: Program
    positions: np.ndarray  # of each cell in the vector of parameters
    sources: tuple[int | np.ndarray, ...]  # of each given array: its place in the data, or itself
    result: PyTree[jax.ShapeDtypeStruct]

    @property
    def identity(self) -> Fingerprint:
        """Of the program with its groupings and constants: all but the data."""
        constants = [source for source in self.sources if not isinstance(source, int)]
        return fingerprint((self.program, self.positions, constants))

    def given(self, data: PyTree) -> list[Array]:
        arrays = arrays_in(data)
        return [arrays[source] if isinstance(source, int) else source for source in self.sources]


def trace(
    function: Callable[[Values, Array, PyTree], PyTree[Array]],
    positions: Mapping[str, np.ndarray],
    states: int,
    data: PyTree,
) -> Traced:
    """Trace `function(p, states, data)`. Each parameter has the shape of its `positions`."""
    arrays, shell = hollow(data)
    taken: list[np.ndarray] = [np.zeros(0, int)]

    def flat(pool: jax.Array, states: Array, p: list[Array], arrays: list[Array]) -> PyTree[Array]:
        places = {id(value): place for value, place in zip(p, positions.values()) if place.size}
        token = _picks.set(_Picks(pool, places, taken))
        try:
            return function(dict(zip(positions, p)), states, fill(shell, arrays))
        finally:
            _picks.reset(token)

    shapes = [(_POOL,), (states,), *(place.shape for place in positions.values())]
    pool, flat_states, *p = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    # Shapes alone: a NumPy scalar and an array of one number then give the same trace.
    inputs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    closed, result = jax.make_jaxpr(flat, return_shape=True)(pool, flat_states, p, inputs)

    jaxpr, text = closed.jaxpr, _Text()
    pool_input, states_input, *others = jaxpr.invars
    places = {pool_input: np.concatenate(taken), **dict(zip(others, positions.values()))}
    sources: dict[Var, int | np.ndarray] = {v: i for i, v in enumerate(others[len(p) :])}
    sources |= dict(zip(jaxpr.constvars, map(np.array, closed.consts)))
    used = text.body(jaxpr)
    parts = tuple((v, places[v].size) for v in used if v in places)
    given = tuple(v for v in used if v in sources)
    text.add(states, [(v is states_input, v in places and places[v].size) for v in used])
    program = Program(jaxpr, parts, states_input, given, text.fingerprint)
    cells = np.concatenate([np.zeros(0, int), *(places[v].ravel() for v, _ in parts)])
    traced = Traced(program, cells, tuple(sources[v] for v in given), result)
    if text.own_rules:
        try:
            text.value(_derivatives(traced, states, traced.given(data)))
        except (NotImplementedError, TypeError, ValueError):  # so this trace is never recognised
            text.value(object())
            text.add(os.urandom(16))
        program = Program(jaxpr, parts, states_input, given, text.fingerprint)
    return traced._replace(program=program)


def _derivatives(traced: Traced, states: int, given: list[Array]) -> ClosedJaxpr:
    """Every derivative that the engine takes, since a trace does not show a user's own rules."""

    def total(at: tuple[Array, Array], given: list[Array]) -> Array:
        return sum((jnp.sum(1.0 * out) for out in traced.program(*at, given)), jnp.zeros(()))

    def slopes(at: tuple[Array, Array], given: list[Array], order: int) -> tuple[Array, Array]:
        if order == 1:
            return jax.grad(total)(at, given)
        return jax.jvp(lambda at: slopes(at, given, order - 1), (at,), (at,))[1]

    at = (np.zeros(len(traced.positions)), np.zeros(states))
    return jax.make_jaxpr(slopes, static_argnums=2)(at, given, 3 if states else 2)


class _Text:
    """A digest of all that a jaxpr computes. Its printed form would leave out inner constants."""

    def __init__(self) -> None:
        self._hash, self.portable, self.own_rules = hashlib.sha256(), True, False

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self._hash.hexdigest(), self.portable)

    def add(self, *items: object) -> None:
        self._hash.update(repr(items).encode())

    def body(self, jaxpr: Jaxpr, inputs: Sequence[Var] = ()) -> list[Var]:
        """Take in the equations, and return the variables in order of first use."""
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def names(atoms: Sequence[Var | Literal]) -> Iterator[object]:
            for atom in atoms:
                if isinstance(atom, Literal):
                    yield str(atom.aval), np.asarray(atom.val).tobytes()
                else:
                    yield str(atom.aval), numbers.setdefault(atom, len(numbers))

        for equation in jaxpr.eqns:
            name, settings = equation.primitive.name, dict(equation.params)
            self.add(name, [*names(equation.invars)], [*names(equation.outvars)])
            if name in ("custom_jvp_call", "custom_vjp_call"):
                settings = {"call_jaxpr": settings["call_jaxpr"]}
                source = settings["call_jaxpr"].jaxpr.debug_info.func_src_info
                self.own_rules |= _JAX not in str(source)
            self.value(sorted(settings.items()))
        self.add(*names(jaxpr.outvars))
        return list(numbers)

    def value(self, item: object) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            jaxpr = item.jaxpr if isinstance(item, ClosedJaxpr) else item
            self.value(list(item.consts) if isinstance(item, ClosedJaxpr) else [])
            self.body(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
        elif isinstance(item, tuple | list):
            self.add(type(item).__name__, len(item))
            for member in item:
                self.value(member)
        elif hasattr(item, "shape") and hasattr(item, "__array__"):
            array = np.asarray(item)
            self.add(array.shape, array.dtype, array.tobytes())
        elif isinstance(item, jax.sharding.Mesh):  # callable, as a decorator
            self.add(item)
        elif callable(item) or " at 0x" in repr(item):  # a callback: only this process knows it
            self.add(id(item))
            self.portable = False
        else:
            self.add(item)
