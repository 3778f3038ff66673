"""From an order of elimination to a tree of dense fronts, in batches that can go at once.

A front has p pivots, and the r later rows that they touch. Its update of those rows goes to its
parent (Duff and Reid 1983). Fronts at one depth are independent, so those of like size are padded
to one shape.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from jaxassess.engine.sparse.graph import Graph

_TWIG = 16  # a subtree of this many pivots is not worth a level of its own


class Prices(NamedTuple):
    """Rough costs on a device, in nanoseconds of a CPU. Only their proportions matter."""

    front: float  # of each front, whatever its size
    batch: float  # of each batch: to launch it, and a share of compiling it

    def of_front(self, pivots: int | np.ndarray, rest: int | np.ndarray) -> np.ndarray | float:
        """The cost of moving a front's numbers, and of multiplying them."""
        return (pivots + rest) ** 2 * (2 + 0.03 * pivots) + self.front * (pivots > 1)


@dataclass(slots=True, eq=False)
class Front:
    """Vertices are numbered by their step in the order."""

    pivots: list[int]
    rest: list[int] = field(default_factory=list)
    children: list["Front"] = field(default_factory=list)
    weight: int = 1  # the pivots in its subtree
    reach: int = 0  # the length of `rest`, before that is listed


def batches(graph: Graph, order: np.ndarray, prices: Prices) -> list[list[list[Front]]]:
    """The fronts by level, from the leaves to the roots, and by batch within a level."""
    later = scipy.sparse.triu(graph[order][:, order], 1, format="csr")
    starts, others = later.indptr.tolist(), later.indices.tolist()
    neighbours = [others[a:b] for a, b in zip(starts, starts[1:])]
    levels = [_roots(neighbours, prices)]
    while below := [child for front in levels[-1] for child in front.children]:
        levels.append(below)
    for level in levels[::-1]:
        for front in level:
            front.pivots.sort()
            touched = set().union(
                *(neighbours[v] for v in front.pivots), *(child.rest for child in front.children)
            )
            front.rest = sorted(touched.difference(front.pivots))
    return [_alike(level, prices) for level in levels[::-1]]


def cost(levels: list[list[list[Front]]], prices: Prices) -> float:
    return sum(prices.batch + len(b) * prices.of_front(*shape(b)) for one in levels for b in one)


def shape(batch: list[Front]) -> tuple[int, int]:
    return max(len(front.pivots) for front in batch), max(len(front.rest) for front in batch)


def _roots(neighbours: list[list[int]], prices: Prices) -> list[Front]:
    """Eliminate on paper. A front takes over a child where one is cheaper than two.

    The arms of a true fork stay apart, so that the fronts of a level are alike.
    """
    waiting: dict[int, list[tuple[Front, set[int]]]] = {}
    roots = []
    for vertex, later in enumerate(neighbours):
        arrived = sorted(waiting.pop(vertex, ()), key=lambda pair: -pair[0].weight)
        touched = arrived[0][1] if arrived else set()
        touched.update(later, *(rows for _, rows in arrived[1:]))
        touched.discard(vertex)
        front = Front([vertex], reach=len(touched))
        fork = len(arrived) > 1 and 4 * arrived[1][0].weight > arrived[0][0].weight
        for rank, (child, _) in enumerate(arrived):
            front.weight += child.weight
            own, its = len(front.pivots), len(child.pivots)
            apart = prices.of_front(own, front.reach) + prices.of_front(its, child.reach)
            allowed = child.weight <= _TWIG or not (rank or fork)
            spared = prices.front * (1 if rank else 2)  # the heaviest child would add a level
            if allowed and prices.of_front(own + its, front.reach) <= apart + spared:
                child.pivots += front.pivots
                child.children += front.children
                front.pivots, front.children = child.pivots, child.children
            else:
                front.children.append(child)
        if touched:
            waiting.setdefault(min(touched), []).append((front, touched))
        else:
            roots.append(front)
    return roots


def _alike(fronts: list[Front], prices: Prices) -> list[list[Front]]:
    """Split the fronts for as long as the padding that is saved pays for another batch."""
    sizes = np.array([(len(front.pivots), len(front.rest)) for front in fronts])

    def running_cost(ranked: np.ndarray) -> np.ndarray:
        largest = np.maximum.accumulate(sizes[ranked])
        return np.arange(1, len(ranked) + 1) * prices.of_front(*largest.T)

    best, parts = prices.batch, None
    for key in (*sizes.T, sizes.sum(axis=1)) if len(fronts) > 1 else ():
        ranked = np.argsort(key, kind="stable")
        up, down = running_cost(ranked), running_cost(ranked[::-1])[::-1]
        saved = up[-1] - up[:-1] - down[1:]
        if saved.max() > best:
            best, parts = saved.max(), np.split(ranked, [saved.argmax() + 1])
    if parts is None:
        return [fronts]
    return [batch for part in parts for batch in _alike([fronts[k] for k in part], prices)]
