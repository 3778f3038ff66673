"""Elimination one or two pivots at a time, by the frontal method (Irons 1970).

Only the effects that have been met and not yet eliminated are held, in a small dense front whose
slots are reused. Each routine is one loop over the pivots, which costs n w² for a front of w. For
a narrow front on a CPU nothing is quicker, to compile or to run.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine.compiler import TIER
from jaxassess.engine.sparse.elimination import Factor, one_kernel, spread, take
from jaxassess.engine.sparse.graph import Graph, first_mentions, lower_entries

_get = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_set = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


class Sweep:
    """H = L D L'. The factor `[n, w]` has each pivot's column of L by slot, without the 1.

    Nothing else is that large: the values of H and H⁻¹ are packed by pivot, after a zero. An odd
    n is made even by a last pivot of 1 that meets no other.
    """

    def __init__(self, graph: Graph, order: np.ndarray) -> None:
        size, step, slot = len(order), np.argsort(order), _slots(graph, order)
        width = int(slot.max()) + 1
        self.width = width + -width % 4 if width > 16 else width  # whole vectors of the processor
        self.steps, self.operations, self._odd = size, size * self.width**2, size % 2
        rows, columns = lower_entries(graph)
        earlier = np.where(step[rows] < step[columns], rows, columns)
        turns, slots = step[earlier], slot[rows + columns - earlier]
        held = np.zeros((size + self._odd, self.width), bool)
        held[turns, slots] = held[size:, 0] = True
        ranks = np.cumsum(held, axis=1, dtype=np.min_scalar_type(self.width))
        self._unpack = ranks * held
        self._pack = np.zeros((len(held), int(ranks.max()) + 1), ranks.dtype)
        self._pack[turns, ranks[turns, slots]] = slots
        places = turns * self._pack.shape[1] + ranks[turns, slots]
        self._places, self.order, self._step, self._slots = (
            table.astype(np.int32)
            for table in (places, order, step, np.pad(slot[order], (0, self._odd)))
        )

    def blank(self) -> Factor:
        return Factor(jnp.zeros(self._unpack.shape), jnp.ones(self.steps))

    def factorise(self, values: Array) -> Factor:
        last = self._pack.size - self._pack.shape[1] + 1
        places = np.pad(self._places, (0, self._odd), constant_values=last)
        packed = spread(self._even(values), places, self._pack.shape)
        # Two pivots a step save a third of the time, but take half as long again to compile.
        count = 2 if self.width > 10 and TIER.get() != "quick" else 1
        inputs = (x.reshape(-1, count, *x.shape[1:]) for x in (packed, self._unpack, self._slots))
        lower, pivots = one_kernel(_eliminate, *inputs)
        return Factor(lower.reshape(-1, self.width), pivots.ravel()[: self.steps])

    def forward(self, factor: Factor, vector: Array) -> Array:
        following = take(vector, np.roll(np.pad(self.order, (0, self._odd)), -1))
        slots = (self._slots, np.roll(self._slots, -1))
        solved = one_kernel(_forward, factor.blocks, following, *slots)
        return solved[: self.steps] * jax.lax.rsqrt(factor.pivots)

    def backward(self, factor: Factor, vector: Array) -> Array:
        vector = self._even(vector * jax.lax.rsqrt(factor.pivots))
        return take(one_kernel(_backward, factor.blocks, vector, self._slots), self._step)

    def inverse(self, factor: Factor) -> Array:
        inputs = (factor.blocks, self._even(factor.pivots), self._pack, self._slots)
        return take(one_kernel(_invert, *inputs), self._places)

    def _even(self, vector: Array) -> Array:
        return jnp.append(vector, 1.0) if self._odd else vector


def _slots(graph: Graph, order: np.ndarray) -> np.ndarray:
    """Each vertex's place in the front, which it holds from its first mention to its turn."""
    first = first_mentions(graph, order)
    slots, vacant, width, done = [0] * len(order), [], 0, 0
    leaving, arriving = order.tolist(), np.argsort(first, kind="stable")
    for vertex, step in zip(arriving.tolist(), first[arriving].tolist()):
        vacant += [slots[pivot] for pivot in leaving[done:step]]
        slots[vertex], done = vacant.pop() if vacant else width, step
        width = max(width, slots[vertex] + 1)
    return np.array(slots)


def _eliminate(packed: Array, unpack: Array, slots: Array) -> tuple[Array, Array]:
    """The inputs are by step and pivot. A step passes over the front once for all its pivots."""

    # Each step applies the previous step's updates: XLA then fuses them into one plain loop.
    def step(carry: PyTree, packed: Array, unpack: Array, slots: Array) -> PyTree:
        front, earlier = carry
        for column, scaled, _ in earlier:
            front -= scaled[:, None] * column
        for k, (_, _, vacated) in enumerate(earlier):  # its next holder has only later updates
            row = sum((-_get(scaled, vacated) * own for own, scaled, _ in earlier[k + 1 :]), zero)
            front = _set(_set(front, row, vacated, 0), row, vacated, 1)
        taken: list[tuple[Array, Array, Array]] = []
        for k in range(count):
            slot, row = slots[k], _get(front, slots[k])
            for column, scaled, vacated in taken:
                fresh = (every == vacated) | (slot == vacated)
                row = jnp.where(fresh, 0.0, row - _get(scaled, slot) * column)
            column = take(packed[k], unpack[k]) + row
            scaled = jnp.where(every == slot, 0.0, column * (1 / _get(column, slot)))
            taken.append((column, scaled, slot))
        lower = jnp.stack([scaled for _, scaled, _ in taken])
        return (front, taken), (lower, jnp.stack([_get(own, slot) for own, _, slot in taken]))

    _, count, width = unpack.shape
    zero, every = jnp.zeros(width), jax.lax.iota(np.int32, width)
    start = (jnp.zeros((width, width)), [(zero, zero, np.int32(0))] * count)
    return _scan(step, start, packed, unpack, slots)


def _forward(lower: Array, following: Array, slots: Array, next_slots: Array) -> Array:
    # Each step ends with the next pivot's value, so that XLA can update the front in place.
    def step(carry: PyTree, column: Array, entry: Array, slot: Array, next_slot: Array) -> PyTree:
        front, solved = carry
        front = jnp.where(jax.lax.iota(np.int32, len(front)) == slot, 0.0, front - solved * column)
        return (front, entry + _get(front, next_slot)), solved

    start = (jnp.zeros(lower.shape[1]), following[-1])
    return _scan(step, start, lower, following, slots, next_slots)


def _backward(lower: Array, vector: Array, slots: Array) -> Array:
    def step(front: Array, column: Array, entry: Array, slot: Array) -> PyTree:
        solved = entry - jnp.sum(column * front)
        return _set(front, solved, slot, 0), solved

    return _scan(step, jnp.zeros(lower.shape[1]), lower, vector, slots, reverse=True)


def _invert(lower: Array, pivots: Array, pack: Array, slots: Array) -> Array:
    def step(front: Array, column: Array, pivot: Array, pack: Array, slot: Array) -> PyTree:
        found = -(front @ column)
        found = _set(found, 1 / pivot - found @ column, slot, 0)
        return _set(_set(front, found, slot, 0), found, slot, 1), take(found, pack)

    return _scan(step, jnp.zeros(lower.shape[1:] * 2), lower, pivots, pack, slots, reverse=True)


def _scan(step: Callable, start: PyTree, *inputs: Array, reverse: bool = False) -> PyTree:
    return jax.lax.scan(lambda carry, new: step(carry, *new), start, inputs, reverse=reverse)[1]
