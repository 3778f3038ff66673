"""Elimination of the effects that have few neighbours, before another method takes the core.

Each round takes effects of which no two are joined, so they can go at once. A tree loses its leaves
and every other link of its chains (Miller and Reif 1985), and is gone in about log n rounds. The
rounds are cut into steps of one shape, so each routine is one short loop however many there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxassess.arrays import Array
from jaxassess.engine.sparse.elimination import Elimination, Factor, add_at, spread, take
from jaxassess.engine.sparse.graph import Graph, lower_entries

_DEGREES = (2, 4, 6)  # the limit rises only when it must, since every pivot is padded to it
_SHARE = 0.1  # of the remaining effects, below which a round is not worth having
_STEPS = 8  # in an average round: more would pad less, but a reverse pass costs n for each


class Round(NamedTuple):
    pivots: np.ndarray
    neighbours: Graph  # [pivot, state]


def peel(graph: Graph, smallest: int) -> tuple[list[Round], np.ndarray, Graph]:
    """The rounds, the states that they leave, and the graph of those. It stops at `smallest`."""
    rounds, size = [], graph.shape[0]
    left = np.arange(size)
    for limit in _DEGREES:
        while len(left) > smallest:
            chosen = _apart(graph, limit)[: len(left) - 1]
            if len(chosen) < _SHARE * len(left):
                break
            kept = np.delete(np.arange(len(left)), chosen)
            links = graph[chosen][:, kept]
            named = (links.data, left[kept][links.indices], links.indptr)
            rounds.append(
                Round(left[chosen], scipy.sparse.csr_array(named, shape=(len(chosen), size)))
            )
            graph, left = scipy.sparse.csr_array(graph[kept][:, kept] + links.T @ links), left[kept]
    return rounds, left, graph.sorted_indices()


def _apart(graph: Graph, limit: int) -> np.ndarray:
    """Vertices with up to `limit` neighbours and none in each other, the fewest first."""
    degrees = np.diff(graph.indptr) - 1
    candidates = np.argsort(degrees, kind="stable")[: np.sum(degrees <= limit)]
    part = graph[candidates][:, candidates]
    starts, others = part.indptr.tolist(), part.indices.tolist()
    chosen, barred = [], set[int]()
    for k in range(len(candidates)):
        if k not in barred:
            chosen.append(k)
            barred.update(others[starts[k] : starts[k + 1]])
    return np.sort(candidates[chosen])


class Peeling:
    """H = L D L'. A step has k pivots with d neighbours each; padding is its own neighbour.

    A vector holds the steps' pivots `[step, k]` and then the core's states. A matrix holds their
    diagonals and columns `[step, 1 + d, k]` and then the core's values.
    """

    def __init__(
        self, graph: Graph, rounds: list[Round], left: np.ndarray, rest: Graph, core: Elimination
    ) -> None:
        peeled = np.concatenate([own.pivots for own in rounds])
        k = -(-len(peeled) // (_STEPS * len(rounds)))
        starts = k * np.cumsum([0, *(-(-len(own.pivots) // k) for own in rounds)])
        real = np.concatenate([a + np.arange(len(own.pivots)) for a, own in zip(starts, rounds)])
        padded, length = int(starts[-1]), int(starts[-1]) + len(left)
        place = np.empty(graph.shape[0], int)
        place[peeled], place[left] = real, np.arange(padded, length)

        links = scipy.sparse.vstack([own.neighbours for own in rounds], format="csr")
        degrees = np.diff(links.indptr)
        d, owner = max(int(degrees.max()), 1), np.repeat(np.arange(len(peeled)), degrees)
        rows = np.tile(np.arange(padded), (1 + d, 1))
        rows[1 + np.arange(links.nnz) - links.indptr[owner], real[owner]] = place[links.indices]
        rows = rows.reshape(1 + d, -1, k).swapaxes(0, 1)

        def key(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.minimum(a, b) * length + np.maximum(a, b)

        held = np.append(key(rows[:, :1], rows), key(*np.add(lower_entries(rest), padded)))
        keys, firsts = np.unique(held, return_index=True)

        def find(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return firsts[np.searchsorted(keys, key(a, b))].astype(np.int32)

        self._pairs = np.tril_indices(d)
        self._targets = find(*(rows[:, 1 + side] for side in self._pairs))
        self._places = find(*(place[ends] for ends in lower_entries(graph)))
        self._ones = find(*[np.delete(np.arange(padded), real)] * 2)
        self._rows, self._real, self._place = (
            table.astype(np.int32) for table in (rows[:, 1:], real, place)
        )
        self._core, self._padded, self._columns, self._held = core, padded, rows.size, len(held)
        self.order = np.append(peeled, left[core.order])
        self.steps = len(rows) + core.steps
        self.operations = self._targets.size + core.operations

    def blank(self) -> Factor:
        blocks = (jnp.zeros(self._rows.shape), self._core.blank().blocks)
        return Factor(blocks, jnp.ones(len(self.order)))

    def factorise(self, values: Array) -> Factor:
        def step(matrix: Array, number: Array, targets: Array) -> Array:
            block = _part(matrix, number, (1 + d) * k).reshape(1 + d, k)
            first, second = (block[1 + side] for side in self._pairs)
            return add_at(matrix, targets, -first / block[0] * second)

        _, d, k = self._rows.shape
        values = jnp.append(values, jnp.ones(len(self._ones)))
        matrix = spread(values, np.append(self._places, self._ones), (self._held,))
        matrix = _scan(step, matrix, self._targets)
        blocks = matrix[: self._columns].reshape(-1, 1 + d, k)
        lower, pivots = blocks[:, 1:] / blocks[:, :1], blocks[:, 0]
        core = self._core.factorise(matrix[self._columns :])
        return Factor((lower, core.blocks), jnp.append(take(pivots, self._real), core.pivots))

    def forward(self, factor: Factor, vector: Array) -> Array:
        def step(vector: Array, number: Array, lower: Array, rows: Array) -> Array:
            return add_at(vector, rows, -lower * _part(vector, number, lower.shape[1]))

        (lower, pivots), core = self._split(factor)
        vector = spread(vector, self._place, (self._padded + len(core.pivots),))
        vector = _scan(step, vector, lower, self._rows)
        solved = take(vector, self._real) * jax.lax.rsqrt(pivots)
        return jnp.append(solved, self._core.forward(core, vector[self._padded :]))

    def backward(self, factor: Factor, vector: Array) -> Array:
        def step(vector: Array, number: Array, lower: Array, rows: Array) -> Array:
            solved = _part(vector, number, lower.shape[1]) - sum(lower * take(vector, rows))
            return _put(vector, number, solved)

        (lower, pivots), core = self._split(factor)
        own = spread(vector[: len(pivots)] * jax.lax.rsqrt(pivots), self._real, (self._padded,))
        vector = jnp.append(own, self._core.backward(core, vector[len(pivots) :]))
        return take(_scan(step, vector, lower, self._rows, reverse=True), self._place)

    def inverse(self, factor: Factor) -> Array:
        def step(matrix: Array, number: Array, lower: Array, own: Array, targets: Array) -> Array:
            side = -jnp.sum(take(matrix, targets[square]) * lower, axis=1)
            return _put(matrix, number, jnp.append(own - sum(side * lower), side))

        (lower, pivots), core = self._split(factor)
        square = np.zeros((lower.shape[1],) * 2, int)
        square[self._pairs] = square.T[self._pairs] = np.arange(len(self._pairs[0]))
        own = spread(1 / pivots, self._real, (self._padded,)).reshape(len(lower), -1)
        matrix = jnp.append(jnp.zeros(self._columns), self._core.inverse(core))
        return take(_scan(step, matrix, lower, own, self._targets, reverse=True), self._places)

    def _split(self, factor: Factor) -> tuple[Factor, Factor]:
        (lower, core), count = factor.blocks, len(self._real)
        return Factor(lower, factor.pivots[:count]), Factor(core, factor.pivots[count:])


def _part(flat: Array, number: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(flat, number * size, size, allow_negative_indices=False)


def _put(flat: Array, number: Array, part: Array) -> Array:
    start = (number * len(part),)
    return jax.lax.dynamic_update_slice(flat, part, start, allow_negative_indices=False)


def _scan(step: Callable, start: Array, *inputs: Array, reverse: bool = False) -> Array:
    numbered = (np.arange(len(inputs[0]), dtype=np.int32), *inputs)
    end, _ = jax.lax.scan(lambda x, new: (step(x, *new), None), start, numbered, reverse=reverse)
    return end
