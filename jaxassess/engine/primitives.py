"""What JAX's primitives do to the elements of arrays, in NumPy, so that nothing is compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view

Params = dict[str, Any]  # of an equation: each primitive has its own


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Elementwise primitives, by their derivatives.
FLAT = names(
    "eq ne lt le gt ge eq_to lt_to le_to and or xor not is_finite sign floor ceil round "
    "stop_gradient shift_left shift_right_logical shift_right_arithmetic population_count clz"
)
LINEAR = names(
    "add add_any sub neg max min clamp rem convert_element_type real imag conj complex "
    "reduce_precision nextafter"
)
CURVED = names(
    "abs exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic sqrt rsqrt cbrt square pow "
    "integer_pow one_minus_square sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh "
    "atanh sinpi cospi tanpi asinpi acospi atanpi atan2pi erf erfc erf_inv lgamma digamma "
    "polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta bessel_i0e "
    "bessel_i1e fma fmuladd polynomial"
)
ELEMENTWISE = FLAT | LINEAR | CURVED | {"mul", "div"}
# Each matrix of a batch is treated alone, and as a whole.
MATRIX = names("lu qr eigh eig svd geqrf geqp3 householder_product schur lu_pivots_to_permutation")


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


# Enough arithmetic to follow indices, masks and zeros. Any other result is unknown.
ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in names("abs sign floor ceil sqrt square exp log")},
    **dict.fromkeys(["convert_element_type", "stop_gradient"], np.asarray),
    **dict.fromkeys(["add", "add_any"], np.add),
    **dict.fromkeys(["lt", "lt_to"], np.less),
    **dict.fromkeys(["le", "le_to"], np.less_equal),
    **{"sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "pow": np.power},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"eq": np.equal, "ne": np.not_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "round": np.rint,
}
REDUCTIONS: dict[str, np.ufunc] = {
    **dict.fromkeys(["reduce_sum", "cumsum", "scatter-add"], np.add),
    **dict.fromkeys(["reduce_prod", "cumprod", "scatter-mul"], np.multiply),
    **dict.fromkeys(["reduce_max", "cummax", "scatter-max"], np.maximum),
    **dict.fromkeys(["reduce_min", "cummin", "scatter-min"], np.minimum),
    **{"reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or, "cumlogsumexp": np.logaddexp},
    "scatter-sub": np.subtract,
}


def pad(array: np.ndarray, fill: np.ndarray | int, config: Sequence[Sequence[int]]) -> np.ndarray:
    """`config` has each axis's padding before, after and between the elements."""
    shape, into, kept = [], [], []
    for length, (before, after, between) in zip(array.shape, config):
        span, start = max(length + (length - 1) * between, 0), max(before, 0)
        shape.append(start + span + max(after, 0))
        into.append(slice(start, start + span, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] - max(-after, 0)))
    result = np.full(shape, fill, array.dtype)
    result[tuple(into)] = array
    return result[tuple(kept)]


def _broadcast(p: Params, array: np.ndarray) -> np.ndarray:
    shape = np.ones(len(p["shape"]), int)
    shape[list(p["broadcast_dimensions"])] = array.shape
    in_order = array.transpose(np.argsort(p["broadcast_dimensions"]).astype(int))
    return np.broadcast_to(in_order.reshape(shape), p["shape"])


def _slice(p: Params, array: np.ndarray) -> np.ndarray:
    strides = p["strides"] or (1,) * array.ndim
    return array[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _reshape(p: Params, array: np.ndarray) -> np.ndarray:
    return (array.transpose(p["dimensions"]) if p["dimensions"] else array).reshape(p["new_sizes"])


# Primitives that put elements in other places. Those with several results give a list.
MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    **dict.fromkeys(
        names("copy copy_p name sharding_constraint reshard xla_metadata_value"), lambda p, a: a
    ),
    **dict.fromkeys(["device_put", "optimization_barrier", "pvary"], lambda p, *all: list(all)),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "rev": lambda p, a: np.flip(a, tuple(p["dimensions"])),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "pad": lambda p, a, fill: pad(a, fill, p["padding_config"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"], 0)),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
}


def gathered(
    shape: tuple[int, ...],
    indices: np.ndarray,
    numbers: lax.GatherDimensionNumbers,
    sizes: Sequence[int],
    clip: bool,
) -> np.ndarray:
    """The flat position in an array of `shape` of each element of a gather; −1 outside it."""
    batch = indices.shape[:-1]
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    first, inside = np.zeros(batch, int), np.ones(batch, bool)
    for k, axis in enumerate(numbers.start_index_map):
        start = np.clip(indices[..., k].astype(int), 0, shape[axis] - sizes[axis])
        inside &= clip | (start == indices[..., k])
        first = first + start * strides[axis]
    for axis, own in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
        first = first + np.indices(batch, sparse=True)[own] * strides[axis]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window = [axis for axis in range(len(shape)) if axis not in dropped]
    steps = np.indices([sizes[axis] for axis in window], sparse=True)
    offsets = sum((step * strides[axis] for step, axis in zip(steps, window)), np.zeros((), int))
    wide = (..., *(None,) * len(window))
    positions = np.where(inside[wide], first[wide] + offsets, -1)
    return np.moveaxis(positions, range(len(batch), positions.ndim), numbers.offset_dims)


def as_gather(
    numbers: lax.ScatterDimensionNumbers, rank: int, updates: tuple[int, ...]
) -> tuple[lax.GatherDimensionNumbers, list[int]]:
    """The gather, and its slice's sizes, that reads the places which a scatter writes."""
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(updates[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(rank)]
    return lax.GatherDimensionNumbers._make(numbers), sizes


def windows(
    array: np.ndarray,
    fill: int,
    window: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[Sequence[int]],
    dilations: tuple[Sequence[int], Sequence[int]],
) -> np.ndarray:
    """`array` with as many axes again, which hold the window at each place."""
    padded = pad(array, fill, [(*ends, gap - 1) for ends, gap in zip(padding, dilations[0])])
    spans = tuple((length - 1) * gap + 1 for length, gap in zip(window, dilations[1]))
    steps = tuple(slice(None, None, step) for step in (*strides, *dilations[1]))
    return sliding_window_view(padded, spans)[steps]
