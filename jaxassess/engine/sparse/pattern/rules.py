"""How each primitive carries dependence on the states, and knowledge of constants."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from jax import lax

from jaxassess.arrays import Array
from jaxassess.engine import primitives
from jaxassess.engine.primitives import REDUCTIONS, Params
from jaxassess.engine.sparse.pattern.dependence import FIRM, SOFT, UNKNOWN, Dependence

_MOST_TERMS = 2_000_000  # of a product of two matrices of states, to be followed one by one


@dataclass
class Known:
    """What is known of an array: each element's id, and its value where that is firm or soft."""

    ids: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, ids: np.ndarray | int, shape: tuple[int, ...] | None = None) -> "Known":
        """An array with no known values."""
        shape = np.shape(ids) if shape is None else shape
        return cls(np.broadcast_to(ids, shape), np.broadcast_to(False, shape))

    @classmethod
    def constant(cls, values: Array, certainty: int = FIRM) -> "Known":
        values = np.asarray(values)
        return cls(np.broadcast_to(certainty, values.shape), values)

    @functools.cached_property
    def top(self) -> int:
        return int(self.ids.max(initial=FIRM))

    @property
    def varies(self) -> bool:
        """Whether any element depends on the states."""
        return self.top >= 0

    @property
    def complete(self) -> bool:
        return self.top < UNKNOWN

    @property
    def zero(self) -> np.ndarray:
        return (self.ids == FIRM) & (self.values == 0)

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Known":
        return Known(np.asarray(move(self.ids)), np.asarray(move(self.values)))

    def zeroed(self, where: np.ndarray) -> "Known":
        if not where.any():
            return self
        return Known(np.where(where, FIRM, self.ids), np.where(where, False, self.values))


def elementwise(
    graph: Dependence, name: str, p: Params, inputs: Sequence[Known], flat: bool
) -> Known:
    """`flat` says that the result has no derivative."""
    ids = np.minimum(functools.reduce(np.maximum, [x.ids for x in inputs]), UNKNOWN)
    compute = primitives.ARITHMETIC.get(name)
    if name == "integer_pow":
        compute = lambda x: x.astype(float) ** p["y"]  # noqa: E731
    if compute and ids.min(initial=UNKNOWN) < UNKNOWN:
        result = Known(ids, compute(*(x.values for x in inputs)))
    else:
        result = Known.of(UNKNOWN, ids.shape)
    if not flat and any(x.varies for x in inputs):
        first, last = inputs[0].ids, inputs[-1].ids
        if name in ("mul", "div"):
            nodes = graph.product(first, last if name == "mul" else graph.product(last, last))
        else:
            nodes = functools.reduce(graph.sum, [x.ids for x in inputs])
            if name not in primitives.LINEAR:
                nodes = graph.product(nodes, nodes)
        result = Known(np.where(nodes >= 0, nodes, result.ids), result.values)
    if name in ("mul", "and"):
        return result.zeroed(inputs[0].zero | inputs[1].zero)
    return result.zeroed(inputs[0].zero) if name == "div" else result


def select(graph: Dependence, which: Known, cases: Sequence[Known]) -> Known:
    """Every case counts, but for those that a firm choice rules out."""
    ids, values, agreed = cases[0].ids, cases[0].values, cases[0].ids == FIRM
    for number, case in enumerate(cases[1:], 1):
        taken = which.values == number
        ids, values = np.where(taken, case.ids, ids), np.where(taken, case.values, values)
        agreed = agreed & (case.ids == FIRM) & (case.values == cases[0].values)
    if which.top == FIRM:
        return Known(ids, values)
    unsure = np.where(agreed, FIRM, np.maximum(ids, np.minimum(which.ids, UNKNOWN)))
    nodes = functools.reduce(graph.sum, [x.ids for x in (which, *cases)])
    if which.varies:
        nodes = graph.product(nodes, nodes)
    return Known(np.where(which.ids == FIRM, ids, np.where(nodes >= 0, nodes, unsure)), values)


def reduction(graph: Dependence, name: str, p: Params, x: Known) -> Known:
    axes = tuple(p["axes"])
    if name in ("argmax", "argmin"):
        values = getattr(np, name)(x.values, axes[0])
    elif x.values.size:
        values = REDUCTIONS[name].reduce(x.values, axes)
    else:
        values = np.full(np.sum(x.values, axes).shape, REDUCTIONS[name].identity or 0)
    ids = np.minimum(x.ids.max(axes, initial=FIRM), UNKNOWN)
    if x.varies and name in REDUCTIONS:
        nodes = _curve(graph, name, graph.reduce(x.ids, axes)).reshape(ids.shape)
        ids = np.where(nodes >= 0, nodes, ids)
    return Known(ids, values)


def cumulative(graph: Dependence, name: str, p: Params, x: Known) -> Known:
    step = -1 if p["reverse"] else 1
    x = x.moved(lambda a: np.moveaxis(a, p["axis"], 0)[::step])
    ids = np.maximum.accumulate(x.ids)
    if x.varies:
        nodes = graph.reserve(ids.shape)
        graph.link(nodes, x.ids)
        graph.link(nodes[1:], nodes[:-1])
        ids = np.where(ids >= 0, _curve(graph, name, nodes), ids)
    result = Known(ids, REDUCTIONS[name].accumulate(x.values))
    return result.moved(lambda a: np.moveaxis(a[::step], 0, p["axis"]))


def _curve(graph: Dependence, name: str, nodes: np.ndarray) -> np.ndarray:
    return graph.product(nodes, nodes) if REDUCTIONS[name] in (np.multiply, np.logaddexp) else nodes


def sort(graph: Dependence, p: Params, inputs: Sequence[Known]) -> list[Known]:
    axis, keys = p["dimension"], inputs[: p["num_keys"]]
    if not all(key.complete for key in keys):
        return [Known.of(graph.reduce(x.ids, (axis,)), x.ids.shape) for x in inputs]
    order = np.lexsort([key.values for key in keys[::-1]], axis)
    moved = [x.moved(lambda a: np.take_along_axis(a, order, axis)) for x in inputs]
    return [_at_best(x, max(key.top for key in keys)) for x in moved]


def _at_best(x: Known, certainty: int) -> Known:
    return x if certainty == FIRM else Known(np.maximum(x.ids, SOFT), x.values)


def gather(graph: Dependence, p: Params, x: Known, indices: Known) -> Known:
    numbers = p["dimension_numbers"]
    if open_axes := _unknown_axes(indices, numbers):
        x = Known.of(graph.reduce(x.ids, open_axes), x.ids.shape)
    clip = bool(open_axes) or p["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    at = primitives.gathered(x.ids.shape, indices.values, numbers, p["slice_sizes"], clip)
    if not x.ids.size:
        return Known.of(UNKNOWN, at.shape)
    result = _at_best(x.moved(lambda a: a.ravel()[at]), indices.top)
    return Known(np.where(at < 0, UNKNOWN, result.ids), result.values)


def _unknown_axes(indices: Known, numbers: lax.GatherDimensionNumbers) -> tuple[int, ...]:
    """The axes along which any element may be the one that is meant."""
    axes = enumerate(numbers.start_index_map)
    return tuple(axis for k, axis in axes if (indices.ids[..., k] >= UNKNOWN).any())


def scatter(graph: Dependence, name: str, p: Params, x: Known, indices: Known, new: Known) -> Known:
    shape = x.ids.shape
    numbers, sizes = primitives.as_gather(p["dimension_numbers"], len(shape), new.ids.shape)
    open_axes = _unknown_axes(indices, numbers)
    clip = bool(open_axes) or p["mode"] == lax.GatherScatterMode.CLIP
    at = primitives.gathered(shape, indices.values, numbers, sizes, clip)
    arriving = graph.collect(new.ids, at, shape)
    if open_axes:
        result = Known.of(graph.sum(x.ids, graph.reduce(arriving, open_axes)))
    else:
        new, at = _at_best(new.moved(lambda a: a[at >= 0]), indices.top), at[at >= 0]
        ids = x.ids.flatten()
        values = x.values.astype(np.result_type(x.values, new.values, np.int8)).ravel()
        if name == "scatter":
            ids[at], values[at] = FIRM, new.values
        else:
            REDUCTIONS[name].at(values, at, new.values)
        nodes = graph.sum(ids.reshape(shape), arriving)
        np.maximum.at(ids, at, new.ids)
        result = Known(np.where(nodes >= 0, nodes, ids.reshape(shape)), values.reshape(shape))
    if name == "scatter-mul" or (name == "scatter" and p.get("update_jaxpr") is not None):
        return Known.of(graph.product(result.ids, result.ids))  # the second is `.at[].apply`
    return result


def dynamic_slice(graph: Dependence, p: Params, x: Known, *starts: Known) -> Known:
    axes = tuple(range(len(starts)))
    p = p | {"dimension_numbers": lax.GatherDimensionNumbers(axes, (), axes), "mode": None}
    return gather(graph, p, x, _stacked(starts))


def dynamic_update(graph: Dependence, x: Known, new: Known, *starts: Known) -> Known:
    axes = tuple(range(len(starts)))
    numbers = lax.ScatterDimensionNumbers(axes, (), axes)
    p = {"dimension_numbers": numbers, "mode": lax.GatherScatterMode.CLIP}
    return scatter(graph, "scatter", p, x, _stacked(starts), new)


def _stacked(scalars: Sequence[Known]) -> Known:
    return Known(np.array([x.ids for x in scalars]), np.array([x.values for x in scalars]))


def dot(graph: Dependence, p: Params, a: Known, b: Known) -> Known:
    """The result is `[batch, row, column]`, which has the elements in their right order."""

    def stacked(array: np.ndarray, side: int) -> np.ndarray:
        summed, batch = (list(axes[side]) for axes in p["dimension_numbers"])
        free = [axis for axis in range(array.ndim) if axis not in summed + batch]
        shape = [int(np.prod([array.shape[k] for k in axes])) for axes in (batch, free, summed)]
        return array.transpose(batch + free + summed).reshape(shape)

    return _matmul(graph, a.moved(lambda x: stacked(x, 0)), b.moved(lambda x: stacked(x, 1)))


def _matmul(graph: Dependence, a: Known, b: Known) -> Known:
    """`a` `[batch, row, k]` times the transpose of `b` `[batch, column, k]`."""
    shape = (*a.ids.shape[:2], b.ids.shape[1])
    in_a, in_b = ~a.zero, ~b.zero
    if a.complete and b.complete:
        result = Known.constant(a.values @ b.values.mT, max(a.top, b.top))
    elif a.varies and b.varies and a.ids.size * shape[2] <= _MOST_TERMS:
        terms = elementwise(
            graph,
            "mul",
            {},
            [a.moved(lambda x: x[:, :, None]), b.moved(lambda x: x[:, None])],
            False,
        )
        result = Known.of(graph.reduce(terms.ids, (3,))[..., 0])
    else:
        nodes = graph.product(_weighted(graph, in_b, a).mT, _weighted(graph, in_a, b))
        result = Known.of(nodes, shape)
    if in_a.all() and in_b.all():
        return result
    return result.zeroed(in_a.astype(np.float32) @ in_b.astype(np.float32).mT == 0)


def _weighted(graph: Dependence, weights: np.ndarray, x: Known) -> np.ndarray:
    """The ids `[batch, row, column]` of the sums of `x` `[batch, column, k]` that each row of the
    mask `weights` `[batch, row, k]` takes. Without zeros, the rows share their nodes."""
    if not x.varies:
        return np.full((1, 1, 1), UNKNOWN)
    if weights.all():
        return graph.reduce(x.ids, (2,)).mT
    shape = (*weights.shape[:2], x.ids.shape[1])
    batch, row, k = np.nonzero(weights)
    targets = (batch * shape[1] + row)[:, None] * shape[2] + np.arange(shape[2])
    return graph.collect(x.ids[batch, :, k], targets, shape)


def cholesky(graph: Dependence, a: Known) -> Known:
    nodes = graph.reduce(a.ids, (a.ids.ndim - 2, a.ids.ndim - 1))
    return Known.of(graph.product(nodes, nodes), a.ids.shape).zeroed(~_same_block(a))


def triangular_solve(graph: Dependence, p: Params, a: Known, b: Known) -> Known:
    """As a product with the inverse, which has the diagonal blocks of `a`."""

    def stacked(array: np.ndarray) -> np.ndarray:
        return array.reshape(int(np.prod(array.shape[:-2])), *array.shape[-2:])

    inverse, b = cholesky(graph, a).moved(stacked), b.moved(stacked)
    if p["left_side"]:
        return _matmul(graph, inverse, b.moved(lambda x: x.mT))
    return _matmul(graph, b, inverse)


def _same_block(a: Known) -> np.ndarray:
    """Whether each row and column are joined by entries that may not be zero."""
    present = ~a.zero
    if present[..., 0].all():
        return np.ones((), bool)
    links = scipy.sparse.csr_array(present.any(tuple(range(present.ndim - 2))))
    block = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return block[:, None] == block


def convolution(graph: Dependence, p: Params, x: Known, kernel: Known) -> Known:
    """Each result takes all the features of its window. The features' axis has a length of one."""
    own, of_kernel, of_result = p["dimension_numbers"]
    ids = graph.reduce(x.ids.transpose(own), (1,))
    spans = [kernel.ids.shape[axis] for axis in of_kernel[2:]]
    dilations = ((1, 1, *p["lhs_dilation"]), (1, 1, *p["rhs_dilation"]))
    steps, padding = (1, 1, *p["window_strides"]), ((0, 0), (0, 0), *p["padding"])
    ids = _windowed(
        graph, primitives.windows(ids, UNKNOWN, (1, 1, *spans), steps, padding, dilations)
    )
    ids = graph.product(ids, graph.reduce(kernel.ids.ravel(), (0,)))
    return Known.of(ids.transpose(np.argsort(of_result)))


def window_reduction(graph: Dependence, p: Params, x: Known) -> Known:
    layout = (p["window_dimensions"], p["window_strides"], p["padding"])
    dilations = (p["base_dilation"], p["window_dilation"])
    return Known.of(_windowed(graph, primitives.windows(x.ids, UNKNOWN, *layout, dilations)))


def _windowed(graph: Dependence, ids: np.ndarray) -> np.ndarray:
    rank = ids.ndim // 2
    return graph.reduce(ids, tuple(range(rank, ids.ndim))).reshape(ids.shape[:rank])


def opaque(
    graph: Dependence, inputs: Sequence[Known], batch: int, shapes: Sequence[tuple[int, ...]]
) -> list[Known]:
    """Every result is any function at all of all the inputs, within the first `batch` axes."""
    nodes = np.array(UNKNOWN)
    for x in inputs:
        reduced = graph.reduce(x.ids, tuple(range(batch, x.ids.ndim)))
        nodes = graph.sum(nodes, reduced.reshape(x.ids.shape[:batch]))
    nodes = graph.product(nodes, nodes)
    return [Known.of(nodes[(..., *(None,) * (len(shape) - batch))], shape) for shape in shapes]
