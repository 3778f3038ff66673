"""Orderings of a Hessian's graph: a symmetric sparse matrix with its diagonal."""

import heapq
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy

Graph: TypeAlias = "scipy.sparse.csr_array"
Neighbours: TypeAlias = Sequence[Sequence[int]]

SMALL = 150_000  # entries, up to which the slower searches are worth their time


def graph_of(entries: np.ndarray, size: int) -> Graph:
    """From sorted `row * size + column`."""
    starts = np.searchsorted(entries, np.arange(size + 1) * size).astype(np.int32)
    columns = (entries % size).astype(np.int32)
    return scipy.sparse.csr_array(
        (np.ones(len(entries), bool), columns, starts), shape=(size, size)
    )


def lower_entries(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns on and below the diagonal, in the order of a matrix's `values`."""
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    below = rows >= graph.indices
    return rows[below], graph.indices[below].astype(int)


def first_mentions(graph: Graph, order: np.ndarray) -> np.ndarray:
    """The step of `order` at which each vertex, or a neighbour of it, is first eliminated."""
    return np.minimum.reduceat(np.argsort(order)[graph.indices], graph.indptr[:-1])


def front_width(graph: Graph, order: np.ndarray) -> int:
    """The most vertices that are at once mentioned and not yet eliminated."""
    met = np.cumsum(np.bincount(first_mentions(graph, order), minlength=len(order)))
    return int(np.max(met - np.arange(len(order))))


def narrow_order(graph: Graph) -> np.ndarray:
    """An order that keeps the front narrow: the best of a few.

    Effects shared by all years would shorten every path in the graph, so they are set aside and
    eliminated last. Sloan's order is a third narrower than Cuthill and McKee's on a fish stock.
    """
    size, degrees = graph.shape[0], np.diff(graph.indptr) - 1
    orders = [np.arange(size)]
    limits = (4 * np.median(degrees) + 4, size / 3, size)
    for count in sorted({int(np.sum(degrees <= limit)) for limit in limits} - {0}):
        rest, hubs = map(np.sort, np.split(np.argsort(degrees, kind="stable"), [count]))
        part = graph[rest][:, rest]
        found = [scipy.sparse.csgraph.reverse_cuthill_mckee(part, symmetric_mode=True)]
        if part.nnz <= 2 * SMALL:
            weights = (2, 16) if part.nnz <= SMALL and count <= 5000 else (16,)
            found += [_sloan(neighbours_in(part), weight) for weight in weights]
        orders += [np.append(rest[order], hubs) for order in found]
    return min(orders, key=lambda order: front_width(graph, order))


def cyclic_order(graph: Graph, order: np.ndarray) -> np.ndarray:
    """Cyclic reduction of a sweep in `order`: its fronts at even intervals are the separators.

    What lies between them goes first, then every other separator, then every other that remains.
    """
    spacing, step = max(2 * front_width(graph, order), 8), np.argsort(order)
    before, last = first_mentions(graph, order) // spacing, step // spacing
    level = np.frexp(before ^ last)[1]  # of the highest separator that the vertex lies in
    return np.lexsort((step, last >> np.maximum(level - 1, 0), level))


def dissection_order(graph: Graph) -> np.ndarray:
    """Nested dissection, by METIS (Karypis and Kumar 1998)."""
    import pymetis

    size = graph.shape[0]
    links = scipy.sparse.csr_array(graph > scipy.sparse.eye_array(size, dtype=bool))
    if links.nnz in (0, size * (size - 1)):
        return np.arange(size)
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(int), links.indices.astype(int))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], int)


def depths_in_forest(graph: Graph) -> np.ndarray | None:
    """Each vertex's distance from the busiest one of its tree. None if the graph has a cycle."""
    size, (count, trees) = (
        graph.shape[0],
        scipy.sparse.csgraph.connected_components(graph, directed=False),
    )
    if graph.nnz > size + 2 * (size - count):
        return None
    busiest = np.argsort(-np.diff(graph.indptr), kind="stable")
    roots = busiest[np.unique(trees[busiest], return_index=True)[1]]
    return scipy.sparse.csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True
    ).astype(int)


def neighbours_in(graph: Graph) -> Neighbours:
    starts, others = graph.indptr.tolist(), graph.indices.tolist()
    return [[w for w in others[a:b] if w != v] for v, (a, b) in enumerate(zip(starts, starts[1:]))]


def _distances(graph: Neighbours, origin: int) -> dict[int, int]:
    distance, queue = {origin: 0}, [origin]
    for vertex in queue:
        for other in graph[vertex]:
            if other not in distance:
                distance[other] = distance[vertex] + 1
                queue.append(other)
    return distance


def _sloan(graph: Neighbours, weight: int) -> list[int]:
    """Sloan (1986): sweep each component end to end, taking what adds least to the front."""
    order: list[int] = []
    done: set[int] = set()
    met: set[int] = set()
    for origin in range(len(graph)):
        if origin in done:
            continue
        distance = _distances(graph, origin)
        for _ in range(2):
            distance = _distances(graph, max(distance, key=lambda v: (distance[v], -len(graph[v]))))
        cost = {v: weight * (len(graph[v]) + 1) - far for v, far in distance.items()}
        start = max(distance, key=lambda v: (distance[v], -len(graph[v])))
        heap = [(cost[start], start)]
        while heap:
            pivot = heapq.heappop(heap)[1]
            if pivot in done:
                continue
            done.add(pivot)
            order.append(pivot)
            entering = [v for v in (pivot, *graph[pivot]) if v not in met]
            met.update(entering)
            cheaper = [w for v in entering for w in (v, *graph[v]) if w not in done]
            for vertex in cheaper:
                cost[vertex] -= weight
            for vertex in set(cheaper):
                heapq.heappush(heap, (cost[vertex], vertex))
    return order
