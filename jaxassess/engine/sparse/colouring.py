"""Which products with a sparse Hessian hold all its values, and where."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxassess.engine.sparse.graph import (
    SMALL,
    Graph,
    Neighbours,
    depths_in_forest,
    graph_of,
    lower_entries,
    neighbours_in,
)

_HELD = 2e7  # numbers that the products of one turn may need
_BLOCK = 16  # colours in a turn, for which a dense part of the density is read only once
_CACHED = 1e6  # numbers, beyond which one product fills the cache and more only cost memory


class Colouring(NamedTuple):
    """The products of a Hessian with the indicators of the `colours` hold each value once."""

    colours: np.ndarray  # [n]
    size: int  # how many colours
    places: np.ndarray  # each value's flat position in the products, [colour, n]
    together: int  # how many of them may be taken in one turn


class Copies(NamedTuple):
    """The Hessian in the states and their copies (see `Density`), and how it adds up to H.

    With crossed effects an effect meets hundreds of others, but a copy meets only those of its
    own observation. So this larger Hessian needs far fewer products.
    """

    sizes: tuple[int, ...]
    colouring: Colouring
    rows: np.ndarray
    columns: np.ndarray
    targets: np.ndarray  # the value of H that each of its values adds to
    counts: np.ndarray  # and how many times


def colour(graph: Graph, order: np.ndarray, work: int) -> Colouring:
    """For a density that computes about `work` numbers from the states."""
    size, colours = graph.shape[0], _star_colouring(graph, order)
    count, (rows, columns) = int(colours.max()) + 1, lower_entries(graph)
    # An entry can be read in its row if no other entry there has its column's colour.
    every_row = np.repeat(np.arange(size), np.diff(graph.indptr))
    sharing = np.bincount(colours[graph.indices] * size + every_row)
    direct, mirrored = colours[columns] * size + rows, colours[rows] * size + columns
    places = np.where(sharing[direct] == 1, direct, mirrored).astype(np.int32)
    together = 2 if work > _CACHED and count <= 2 * _BLOCK else max(int(_HELD / work), _BLOCK)
    return Colouring(colours.astype(np.int32), count, places, min(together, count + 1))


def copies_of(
    own: np.ndarray, entries: np.ndarray, sources: np.ndarray, sizes: tuple[int, ...], work: int
) -> Copies:
    """From the lower entries of H, `own`; and the pattern, and each one's state, of the copies."""
    graph, size = graph_of(entries, len(sources)), len(sources) - sum(sizes)
    rows, columns = lower_entries(graph)
    low, high = np.sort([sources[rows], sources[columns]], axis=0)
    targets = np.minimum(np.searchsorted(own, high * size + low), len(own) - 1)
    counts = np.where((low == high) & (rows != columns), 2.0, 1.0)
    counts *= (low >= 0) & (own[targets] == high * size + low)
    rows, columns, targets = (table.astype(np.int32) for table in (rows, columns, targets))
    return Copies(
        sizes, colour(graph, np.arange(len(sources)), work), rows, columns, targets, counts
    )


def _star_colouring(graph: Graph, order: np.ndarray) -> np.ndarray:
    """Colours such that every entry can be read from one product per colour.

    A vertex that is joined to most others gets a colour to itself without a search, so a dense
    part costs no time here. A forest needs only three: a parent's, one's own and one's children's.
    """
    size = graph.shape[0]
    dense = np.diff(graph.indptr) > max(size / 2, 50)
    colours, rest = np.cumsum(dense) - 1, np.flatnonzero(~dense)
    if len(rest):
        part, order = graph[rest][:, rest], np.argsort(np.argsort(order)[rest])
        depths = depths_in_forest(part)
        colours[rest] = dense.sum() + (_best_greedy(part, order) if depths is None else depths % 3)
    return colours


def _best_greedy(graph: Graph, order: np.ndarray) -> np.ndarray:
    """The best of a few orders, by Gebremedhin, Manne and Pothen (2005), Algorithm 4.2."""
    degrees = np.diff(graph.indptr) - 1
    ordinary = degrees <= 2 * np.median(degrees)
    sweeps = (order, np.arange(len(order)), order[::-1])[: 3 if graph.nnz <= SMALL else 1]
    orders = [order[np.argsort(-degrees[order], kind="stable")]]
    orders += [sweep[np.argsort(ordinary[sweep], kind="stable")] for sweep in sweeps]
    neighbours = neighbours_in(graph)
    return np.array(min((_greedy_star(neighbours, visits.tolist()) for visits in orders), key=max))


def _greedy_star(graph: Neighbours, order: Sequence[int]) -> list[int]:
    colours = [-1] * len(graph)
    around = [0] * len(graph)  # the colours of each vertex's neighbours, as bits
    for vertex in order:
        taken = 0
        for other in graph[vertex]:
            if colours[other] < 0:
                taken |= around[other]
            else:
                own = 1 << colours[other]
                taken |= own | (around[other] & (own - 1))
        lowest_free = ~taken & (taken + 1)
        colours[vertex] = lowest_free.bit_length() - 1
        for other in graph[vertex]:
            around[other] |= lowest_free
    return colours
