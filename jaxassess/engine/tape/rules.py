"""The NumPy function for an equation. There is none wherever XLA's answer might be another."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxassess.engine import primitives
from jaxassess.engine.primitives import REDUCTIONS, Params, names
from jaxassess.engine.program import aval_of

Shape = tuple[int, ...]
Function = Callable[..., np.ndarray]

UNCHANGED = frozenset({"copy", "name", "optimization_barrier", "stop_gradient"})
_KINDS = {np.dtype(kind) for kind in (bool, np.int8, np.int32, np.int64, np.float64)}
# Python's operators are ten times as quick as NumPy's functions on single numbers.
_EXACT: dict[str, Function] = {
    **{name: getattr(operator, name) for name in names("add eq ge gt le lt mul ne neg sub xor")},
    **{name: primitives.ARITHMETIC[name] for name in names("abs floor is_finite max min sign")},
    **{"add_any": operator.add, "and": operator.and_, "or": operator.or_, "not": operator.invert},
}
_OF_FLOATS: dict[str, Function] = {
    **{name: getattr(np, name) for name in names("exp expm1 log log1p sqrt square sin cos tanh")},
    "div": np.divide,
    "pow": np.power,
}
_SPECIAL = {"lgamma": "gammaln", "digamma": "psi"}
_SPECIAL |= {name: name for name in ("erf", "erfc", "polygamma")}


def _usual(eqn: JaxprEqn) -> bool:
    return all(aval_of(atom).dtype in _KINDS for atom in (*eqn.invars, *eqn.outvars))


def elementwise(eqn: JaxprEqn) -> Function | None:
    """A function whose arguments need only be broadcastable."""
    name, p = eqn.primitive.name, eqn.params
    if not (eqn.invars and _usual(eqn)) or p.get("out_dtype"):
        return None
    first = aval_of(eqn.invars[0]).dtype
    if name in _EXACT:
        return _EXACT[name]
    if name == "select_n" and first.kind == "b" and len(eqn.invars) == 3:
        return _select
    if name == "convert_element_type" and (first.kind, p["new_dtype"].kind) != ("f", "i"):
        return operator.methodcaller("astype", p["new_dtype"], copy=False)
    if first.kind != "f":
        return None
    if name in _SPECIAL:
        from scipy import special

        return getattr(special, _SPECIAL[name])
    if name == "integer_pow":
        return partial(_power, p["y"])
    return {"rsqrt": _inverse_root, "logistic": _logistic, **_OF_FLOATS}.get(name)


def positions(eqn: JaxprEqn) -> Function | None:
    """For a gather or a scatter: from its indices to flat positions, which are −1 outside."""
    name, p = eqn.primitive.name, eqn.params
    if name not in ("gather", "scatter", "scatter-add"):
        return None
    shape, numbers = aval_of(eqn.invars[0]).shape, p["dimension_numbers"]
    if name == "gather":
        sizes, clip = p["slice_sizes"], p["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    else:
        numbers, sizes = primitives.as_gather(numbers, len(shape), aval_of(eqn.invars[2]).shape)
        clip = p["mode"] == lax.GatherScatterMode.CLIP
    return partial(primitives.gathered, shape, numbers=numbers, sizes=sizes, clip=clip)


def whole(eqn: JaxprEqn) -> list[Function]:
    """A function for each result, of arguments that have their full shapes."""
    name, p = eqn.primitive.name, eqn.params
    if not (eqn.outvars and _usual(eqn)):
        return []
    result, avals = aval_of(eqn.outvars[0]), [aval_of(atom) for atom in eqn.invars]
    floats = all(aval.dtype.kind == "f" for aval in (result, *avals[:1]))
    match name:
        case "slice":
            strides = p["strides"] or (1,) * result.ndim
            return [
                operator.itemgetter((*map(slice, p["start_indices"], p["limit_indices"], strides),))
            ]
        case "split":
            ends, before = np.cumsum([0, *p["sizes"]]).tolist(), (slice(None),) * p["axis"]
            return [operator.itemgetter((*before, slice(*pair))) for pair in zip(ends, ends[1:])]
        case "squeeze" | "reshape" if name == "squeeze" or p["dimensions"] is None:
            return [reshaper(result.shape)]
        case "pad" if all(low >= 0 and high >= 0 for low, high, _ in p["padding_config"]):
            config = zip(p["padding_config"], result.shape)
            into = [slice(low, length - high, gap + 1) for (low, high, gap), length in config]
            return [partial(_padded, result.shape, (*into,))]
        case "pad" if all(max(low, high) <= 0 == gap for low, high, gap in p["padding_config"]):
            kept = zip(p["padding_config"], result.shape)
            return [partial(_trimmed, (*(slice(-low, n - low) for (low, _, _), n in kept),))]
        case "concatenate":
            return [partial(_joined, p["dimension"])]
        case "reduce_sum" if avals[0].size == result.size:
            return [reshaper(result.shape)]
        case "pad" | "reshape" | "rev" | "stack" | "tile" | "transpose":
            return [partial(_moved, name, {k: v for k, v in p.items() if "sharding" not in k})]
        case "iota":
            return [partial(_counting, result.shape, p["dimension"], result.dtype)]
        case "reduce_sum" | "reduce_and" | "reduce_or" | "reduce_max" | "reduce_min" if avals[
            0
        ].size:
            return [partial(_reduced, name, tuple(p["axes"]), result.dtype)]
        case "cumsum":
            return [partial(_running_sum, p["axis"], p["reverse"])]
        case "dot_general" if floats and avals[1].dtype.kind == "f":
            return [_product(p["dimension_numbers"], avals[0].shape, avals[1].shape, result.shape)]
        case "gather" if avals[0].size and result.size:
            fills = p["mode"] == lax.GatherScatterMode.FILL_OR_DROP
            return [partial(_gathered, result.dtype.type(p["fill_value"]) if fills else None)]
        case "scatter-add" if floats and avals[0].size and avals[2].size:
            return [_scattered]
        case "scatter" if p.get("update_jaxpr") is None and avals[0].size and avals[2].size:
            return [_placed]
        case "dynamic_slice":
            return [partial(_window_of, result.shape)]
        case "dynamic_update_slice":
            return [_updated]
        case "unstack":
            before = (slice(None),) * p["axis"]
            return [operator.itemgetter((*before, k)) for k in range(len(eqn.outvars))]
    return []


def reshaper(shape: Shape) -> Function:
    return operator.methodcaller("reshape", shape)


def expanded(shape: Shape, array: np.ndarray) -> np.ndarray:
    if array.size == math.prod(shape):
        return array.reshape(shape)
    result = np.empty(shape, array.dtype)
    result[...] = array
    return result


def _select(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    if not which.ndim and no.shape == yes.shape:
        return yes if which else no
    return np.where(which, yes, no)


def _inverse_root(array: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(array)


def _logistic(array: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-array))


def _power(exponent: int, array: np.ndarray) -> np.ndarray:
    return array**exponent if exponent >= 0 else 1 / array**-exponent


def _padded(
    shape: Shape, into: tuple[slice, ...], array: np.ndarray, fill: np.ndarray
) -> np.ndarray:
    result = np.full(shape, fill) if fill else np.zeros(shape, array.dtype)
    result[into] = array
    return result


def _trimmed(kept: tuple[slice, ...], array: np.ndarray, _: np.ndarray) -> np.ndarray:
    return array[kept]


def _joined(axis: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis)


def _moved(name: str, p: Params, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(primitives.MOVES[name](p, *arrays))


def _counting(shape: Shape, axis: int, dtype: np.dtype) -> np.ndarray:
    return expanded(shape, np.indices(shape, dtype, sparse=True)[axis])


def _reduced(name: str, axes: Shape, dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    return REDUCTIONS[name].reduce(array, axes, dtype)


def _running_sum(axis: int, reverse: bool, array: np.ndarray) -> np.ndarray:
    backwards = (axis,) * reverse
    return np.flip(np.flip(array, backwards).cumsum(axis, array.dtype), backwards)


def _gathered(fill: np.generic | None, array: np.ndarray, at: np.ndarray) -> np.ndarray:
    return array.take(at) if fill is None else np.where(at < 0, fill, array.take(at))


def _scattered(array: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.bincount(at.ravel() + 1, values.ravel(), array.size + 1)
    return array + sums[1:].reshape(array.shape)


def _placed(array: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    flat = np.append(array, array.flat[0])  # the last takes what falls outside
    flat[at] = values
    return flat[:-1].reshape(array.shape)


def _window(shape: Shape, sizes: Shape, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    first = [min(max(int(k), 0), length - size) for k, length, size in zip(starts, shape, sizes)]
    return tuple(slice(start, start + size) for start, size in zip(first, sizes))


def _window_of(sizes: Shape, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return array[_window(array.shape, sizes, starts)]


def _updated(array: np.ndarray, values: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(array)
    result[_window(array.shape, values.shape, starts)] = values
    return result


def _product(numbers: lax.DotDimensionNumbers, left: Shape, right: Shape, shape: Shape) -> Function:
    layouts = []
    for side, own in enumerate((left, right)):
        summed, batch = (list(axes[side]) for axes in numbers)
        free = [axis for axis in range(len(own)) if axis not in summed + batch]
        groups = (batch, summed, free) if side else (batch, free, summed)
        lengths = [math.prod(own[axis] for axis in group) for group in groups]
        layouts.append(([axis for group in groups for axis in group], lengths))
    return partial(_multiplied, layouts, shape)


def _multiplied(
    layouts: Sequence[tuple[list[int], list[int]]], shape: Shape, *arrays: np.ndarray
) -> np.ndarray:
    a, b = (x.transpose(axes).reshape(lengths) for x, (axes, lengths) in zip(arrays, layouts))
    return (a * b if a.shape[2] == 1 else a @ b).reshape(shape)
