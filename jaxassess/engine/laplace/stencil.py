"""A sparse Jacobian, by following each element of an array back to the few states that it uses.

A product with each colour takes every operation of the density as many times as there are colours.
But a catch depends on two or three states, whatever the rest of the model is. So a tangent is
carried as a few arrays of slopes, each with a fixed table of whose slopes they are. This is the
sparse forward mode (Griewank and Walther 2008, chapter 7), on whole arrays.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxassess.arrays import Array
from jaxassess.engine import program
from jaxassess.engine.compiler import TIER
from jaxassess.engine.primitives import ELEMENTWISE, MOVES, names
from jaxassess.engine.program import aval_of
from jaxassess.engine.staged import Density, Staged, Step

_MOVES = names(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"
)
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_LINEAR = {*_MOVES, *_SIGNS, "mul", "div", "select_n", "reduce_sum", "dot_general"}
_LINEAR |= {"convert_element_type"}
_FOLLOWED = _LINEAR | ELEMENTWISE | {"custom_jvp_call", "reduce_max"}
_OPERATION = 150  # the cost of one more operation, in elements


class Terms(NamedTuple):
    """Terms of a Jacobian, which add up where they share a place. A place of −1 is none."""

    values: Array
    rows: np.ndarray
    columns: np.ndarray


class _Layer(NamedTuple):
    """`slopes[k]` is an array's derivative in the states `columns[k]`, and 0 where that is −1."""

    slopes: Array  # [k, *shape], or one number for all
    columns: np.ndarray

    @property
    def whole(self) -> Array:
        return jnp.broadcast_to(self.slopes, self.columns.shape)


def can_follow(density: Density) -> bool:
    """Whether the states pass through no loop, look-up or factorisation.

    A stencil runs several times as fast as products do, but a first fit would wait for its trace.
    """
    return TIER.get() != "quick" and all(
        step.eqn.primitive.name in _FOLLOWED for step in density.staged.late
    )


def terms(
    function: Callable[[Array], Array], states: Array, colours: int, half: bool = False
) -> Terms | None:
    """Those of a vector's Jacobian, or at least its lower `half`.

    None if as many products as there are `colours` would cost less.
    """
    product = Staged(lambda _, seed: jax.jvp(function, (states,), (seed,))[1], (), states)
    steps, known = product.late, product.at(()).rest
    if not steps or any(step.eqn.primitive.name not in _LINEAR for step in steps):
        return None
    budget = sum(colours * aval_of(step.eqn.outvars[0]).size + _OPERATION for step in steps)
    count = aval_of(steps[-1].eqn.outvars[steps[-1].outputs.index(product.result)]).size
    ends, wanted = _ends(steps, product.result, np.arange(count))
    layers = {product.states: [_Layer(np.ones(()), np.arange(len(states))[None])]}
    for eqn, inputs, outputs in wanted:
        given = [layers.get(slot, []) for slot in inputs]
        if (budget := budget - _cost(eqn, given)) < 0:
            return None
        for slot, found in zip(outputs, _apply(eqn, given, [known.get(k) for k in inputs])):
            layers[slot] = _merged(found)
    sums: dict[tuple[bytes, bytes, tuple[int, ...]], Terms] = {}
    for slot, sign, rows in ends:
        for layer in layers.get(slot, ()):
            if not ((rows >= layer.columns * half) & (layer.columns >= 0)).any():
                continue
            key = (rows.tobytes(), layer.columns.tobytes(), layer.columns.shape)
            values = layer.whole if sign > 0 else -layer.whole
            values = sums[key].values + values if key in sums else values
            sums[key] = Terms(values, np.broadcast_to(rows, values.shape), layer.columns)
    if not sums:
        return None
    parts = [[array.ravel() for array in own] for own in zip(*sums.values())]
    return Terms(jnp.concatenate(parts[0]), *map(np.concatenate, parts[1:]))


def _cost(eqn: JaxprEqn, given: list[list[_Layer]]) -> int:
    """In elements. It is known beforehand, since a sum that is broadcast again may be vast."""
    size = aval_of(eqn.outvars[0]).size
    if eqn.primitive.name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        size *= math.prod(aval_of(eqn.invars[0]).shape[axis] for axis in summed)
    return max(sum(len(x.columns) * (size + 10) + _OPERATION for x in own) for own in given)


def _ends(
    steps: Sequence[Step], result: int, rows: np.ndarray
) -> tuple[list[tuple[int, int, np.ndarray]], list[Step]]:
    """The last steps only add arrays into the result, so they need not be taken at all.

    Gives each such array's slot, its sign and its elements' rows; and the steps that remain.
    """
    reached: defaultdict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
    reached[result], wanted, needed, ends = [(1, rows)], [], set(), []
    for step in steps[::-1]:
        for k, slot in enumerate(step.outputs):
            for sign, own in reached.pop(slot, ()):
                if (sources := _rows_before(step.eqn, k, own)) is None:
                    ends.append((slot, sign, own))
                    needed.add(slot)
                for source, (factor, before) in zip(step.inputs, sources or ()):
                    reached[source] += [(sign * factor, before)] * bool((before >= 0).any())
        if not needed.isdisjoint(step.outputs):
            wanted.append(step)
            needed.update(step.inputs)
    ends += [(slot, *end) for slot, own in reached.items() for end in own]
    return ends, wanted[::-1]


def _rows_before(eqn: JaxprEqn, k: int, rows: np.ndarray) -> list[tuple[int, np.ndarray]] | None:
    """The sign and rows of each input, if each of its elements adds to one row at most."""
    name, shapes = eqn.primitive.name, [aval_of(atom).shape for atom in eqn.invars]
    if name in _SIGNS and all(shape == rows.shape for shape in shapes):
        return [(sign, rows) for sign in _SIGNS[name]]
    if name == "reduce_sum":
        return [(1, np.broadcast_to(np.expand_dims(rows, tuple(eqn.params["axes"])), shapes[0]))]
    if name not in _MOVES or (name == "broadcast_in_dim" and rows.size > math.prod(shapes[0])):
        return None
    starts = np.cumsum([0, *map(math.prod, shapes)])
    numbers = [np.arange(a, b).reshape(shape) for a, b, shape in zip(starts, starts[1:], shapes)]
    before = np.full(starts[-1], -1)
    before[_moved(eqn, numbers)[k]] = rows
    return [(1, before[own]) for own in numbers]


def _moved(eqn: JaxprEqn, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    found = MOVES[eqn.primitive.name](eqn.params, *tables)
    return found if isinstance(found, list) else [found]


def _apply(eqn: JaxprEqn, given: list[list[_Layer]], known: list) -> list[list[_Layer]]:
    """The layers of each result. An input with none is a factor, or else a tangent of zero."""
    name, shape = eqn.primitive.name, aval_of(eqn.outvars[0]).shape

    def factor(side: int) -> Array:
        return jnp.asarray(known[side], float)

    if name in _MOVES:
        return [[*own] for own in zip(*_moves(eqn, given))] or [[] for _ in eqn.outvars]
    if name == "reduce_sum":
        return [[_summed(layer, eqn.params["axes"]) for layer in given[0]]]
    if name == "dot_general":
        side = int(not given[0])
        return [[_product(eqn, side, layer, factor(1 - side)) for layer in given[side]]]
    found = []
    for side, own in enumerate(given):
        for slopes, columns in (_stretched(layer, shape) for layer in own):
            if name == "mul":
                one = isinstance(slopes, np.ndarray) and slopes == 1
                slopes = factor(1 - side) if one else slopes * factor(1 - side)
            elif name == "div":
                slopes = slopes * (1 / factor(1))
            elif name == "select_n":
                slopes = jnp.where(known[0] == side - 1, slopes, 0.0)
            elif name in _SIGNS and _SIGNS[name][side] < 0:
                slopes = -slopes
            found.append(_Layer(slopes, columns))
    return [found]


def _stretched(layer: _Layer, shape: tuple[int, ...]) -> _Layer:
    """As an operand that is broadcast to `shape`."""
    slopes, columns = layer
    if columns.ndim == 1 and shape:
        padded = (len(columns), *(1,) * len(shape))
        slopes, columns = layer.whole.reshape(padded), columns.reshape(padded)
    return _Layer(slopes, np.broadcast_to(columns, (len(columns), *shape)))


def _moves(eqn: JaxprEqn, given: list[list[_Layer]]) -> Iterator[list[_Layer]]:
    """Where arrays are joined, so are their first layers, and their second, and so on."""
    shapes = [aval_of(atom).shape for atom in eqn.invars]
    for depth in sorted({len(layer.columns) for own in given for layer in own}):
        alike = [[layer for layer in own if len(layer.columns) == depth] for own in given]
        for turn in range(max(map(len, alike))):
            parts = [own[turn] if turn < len(own) else None for own in alike]
            tables = [
                np.full((depth, *s), -1) if x is None else x[1] for x, s in zip(parts, shapes)
            ]
            columns = map(np.stack, zip(*(_moved(eqn, own) for own in zip(*tables))))
            if len(parts) == 1 and parts[0] and not parts[0].slopes.ndim:
                yield [_Layer(parts[0].slopes, own) for own in columns]
                continue
            arrays = [jnp.zeros(s) if x is None else x.whole for x, s in zip(parts, shapes)]
            axes = [None if x is None else 0 for x in parts]
            slopes = jax.vmap(lambda *own: program.apply(eqn, own, {}), axes)(*arrays)
            yield [*map(_Layer, slopes, columns)]


def _summed(layer: _Layer, axes: Sequence[int]) -> _Layer:
    """Slopes in one state are added. Those in different states are kept apart."""
    slopes, columns, apart = layer.whole, layer.columns, []
    for axis in (axis + 1 for axis in axes):
        common = columns.max(axis, keepdims=True, initial=-1)
        if ((columns == common) | (columns < 0)).all():
            slopes, columns = jnp.sum(slopes, axis, keepdims=True), common
        apart.append(axis)
    kept = [axis for axis in range(1, columns.ndim) if axis not in apart]
    order = (0, *apart, *kept)
    shape = (math.prod(columns.shape[k] for k in (0, *apart)), *(columns.shape[k] for k in kept))
    return _Layer(slopes.transpose(order).reshape(shape), columns.transpose(order).reshape(shape))


def _product(eqn: JaxprEqn, side: int, layer: _Layer, factor: Array) -> _Layer:
    """A matrix product, as the sum of all the products of elements."""
    summed, batch = eqn.params["dimension_numbers"]
    ranks = [aval_of(atom).ndim for atom in eqn.invars]
    free = [[a for a in range(ranks[k]) if a not in (*summed[k], *batch[k])] for k in (0, 1)]

    def aligned(array: Array, k: int) -> Array:
        """`[layer, *batch, *left, *right, *summed]`, with ones for the other side's axes."""
        array = array.transpose(0, *(axis + 1 for axis in (*batch[k], *free[k], *summed[k])))
        at = 1 + len(batch[k]) + (0 if k else len(free[0]))
        return array.reshape(*array.shape[:at], *(1,) * len(free[1 - k]), *array.shape[at:])

    slopes = aligned(layer.whole, side) * aligned(factor[None], 1 - side)
    terms = _Layer(slopes, np.broadcast_to(aligned(layer.columns, side), slopes.shape))
    return _summed(terms, range(slopes.ndim - 1 - len(summed[0]), slopes.ndim - 1))


def _merged(layers: Sequence[_Layer]) -> list[_Layer]:
    """Add up the layers that nowhere name different states. Those that overlap go first."""
    kept: list[_Layer] = []
    for slopes, columns in layers:
        best, most = None, -1
        for k, (_, other) in enumerate(kept):
            if other.shape == columns.shape:
                both = (other >= 0) & (columns >= 0)
                if (other == columns)[both].all() and both.sum() > most:
                    best, most = k, int(both.sum())
        if best is not None:
            kept[best] = _Layer(kept[best].slopes + slopes, np.maximum(kept[best].columns, columns))
        elif (columns >= 0).any():
            kept.append(_Layer(slopes, columns))
    return kept
