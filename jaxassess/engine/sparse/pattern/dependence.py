"""A graph of which numbers depend on which states, and the Hessian's pattern that follows.

Each element of each array has an id. A negative id marks an element that does not depend on the
states. The ids 0 to n − 1 are the states, and every later id is a node with parents. An operation
that only moves or scales numbers passes ids on, so the graph grows with the arithmetic alone.
"""

import numpy as np
import scipy

FIRM = -3  # known, and the same in every call
SOFT = -2  # known for these data: good enough for an index, but not for a mask or a zero
UNKNOWN = -1


class TooDense(Exception):
    """Listing the pattern would take more work than was allowed."""


class Dependence:
    """The nodes, their parents, and the pairs of nodes that are multiplied together."""

    def __init__(self, states: int) -> None:
        self.states = self._count = states
        self._edges = [np.zeros((2, 0), int)]  # child, parent
        self._products = [np.zeros((3, 0), int)]  # result, and its two factors

    def reserve(self, shape: tuple[int, ...]) -> np.ndarray:
        """New nodes, to be given parents by `link`."""
        first, self._count = self._count, self._count + int(np.prod(shape))
        return np.arange(first, self._count).reshape(shape)

    def link(self, children: np.ndarray, parents: np.ndarray) -> None:
        edges = np.stack(np.broadcast_arrays(children, parents)).reshape(2, -1)
        self._edges.append(edges[:, edges[1] >= 0])

    def sum(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The ids of any function that is linear, or piecewise linear, in `a` and `b`."""
        return self._pair(a, b, multiplied=False)

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The ids of `a` times `b`. Any curved function of `a` is like `a` times itself."""
        return self._pair(a, b, multiplied=True)

    def collect(self, ids: np.ndarray, targets: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The ids of an array of `shape`, to whose flat `targets` the elements `ids` are added."""
        ids, targets = (array.ravel() for array in np.broadcast_arrays(ids, targets))
        kept = (ids >= 0) & (targets >= 0)
        ids, targets = ids[kept], targets[kept]
        result = np.full(int(np.prod(shape)), UNKNOWN)
        result[targets] = ids
        mixed = np.zeros(len(result), bool)
        mixed[targets[result[targets] != ids]] = True
        result[mixed] = self.reserve((mixed.sum(),))
        kept = mixed[targets]
        self.link(result[targets[kept]], ids[kept])
        return result.reshape(shape)

    def reduce(self, ids: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """The ids of a sum over `axes`, which are kept with a length of one."""
        shape = tuple(1 if axis in axes else length for axis, length in enumerate(ids.shape))
        return self.collect(ids, np.arange(int(np.prod(shape))).reshape(shape), shape)

    def entries(self, result: int, most: float) -> np.ndarray:
        """The pattern of the Hessian of the node `result`, as sorted `row * n + column`.

        It is symmetric and includes the diagonal. `most` limits the work.
        """
        size = self.states
        edges, products = np.hstack(self._edges), np.hstack(self._products)
        live = self._ancestors(edges, np.array([result] if result >= 0 else [], int))
        products = products[1:, live[products[0]]]
        pairs = np.stack(np.divmod(distinct(products[0] * self._count + products[1]), self._count))
        needed = self._ancestors(edges, pairs.ravel())
        needed[:size] = True
        renamed = np.cumsum(needed) - 1
        reach = self._states_reached(renamed[edges[:, needed[edges[0]]]], needed.sum(), most)
        left, right = renamed[pairs]
        lengths = np.diff(reach.indptr).astype(float)
        if min(lengths[left] @ lengths[right], 10.0 * size**2) > most:
            raise TooDense
        half = reach[left].T @ reach[right]
        whole = scipy.sparse.coo_array(half + half.T + scipy.sparse.eye_array(size, dtype=bool))
        return np.sort(whole.row.astype(np.int64) * size + whole.col)

    def _pair(self, a: np.ndarray, b: np.ndarray, multiplied: bool) -> np.ndarray:
        low, result = np.minimum(a, b), np.array(np.maximum(np.maximum(a, b), UNKNOWN))
        new = (low >= 0) if multiplied else (low >= 0) & (low != result)
        if new.any():
            keys, which = np.unique(low[new] * self._count + result[new], return_inverse=True)
            parents = np.stack(np.divmod(keys, self._count))
            nodes = self.reserve(keys.shape)
            self.link(nodes, parents)
            if multiplied:
                self._products.append(np.vstack([nodes, parents]))
            result[new] = nodes[which]
        return result

    def _ancestors(self, edges: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """A mask of `starts` and of all that they depend on."""
        root = self._count
        graph = _matrix(np.hstack([edges, [np.full_like(starts, root), starts]]), root + 1)
        found = np.zeros(root + 1, bool)
        found[scipy.sparse.csgraph.breadth_first_order(graph, root, return_predecessors=False)] = (
            True
        )
        return found[:root]

    def _states_reached(
        self, edges: np.ndarray, count: int, most: float
    ) -> "scipy.sparse.csr_array":
        """Each node's states. Squaring doubles the generations covered, so depth costs little."""
        reach = _matrix(np.hstack([edges, np.tile(np.arange(self.states), (2, 1))]), count)
        for _ in range(int(count).bit_length()):  # enough to go round any loop
            if reach.indices.max() < self.states:
                break
            if np.diff(reach.indptr)[reach.indices].sum(dtype=float) > 4 * most:
                raise TooDense
            reach = reach @ reach
        return reach[:, : self.states]


def distinct(keys: np.ndarray) -> np.ndarray:
    """The sorted values of `keys`, each once. Sorting is several times as fast as `np.unique`."""
    keys = np.sort(keys, axis=None)
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def _matrix(edges: np.ndarray, count: int) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array(
        (np.ones(edges.shape[1], bool), tuple(edges)), shape=(count, count)
    )
