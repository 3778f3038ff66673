"""Pytrees of replicates stacked along a first axis, so that one host call serves many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxassess.data.arrays import Array

BLOCK = 32  # replicates in a block, which is padded so that it compiles once


def in_turn(one: Callable[[Any], Any], stacked: Any, count: Array) -> Any:
    """`one` of each of the first `count` elements, stacked. The padding costs nothing."""
    one, size = jax.jit(one), len(jax.tree.leaves(stacked)[0])  # jit, to trace it only once
    shapes = jax.eval_shape(one, lane_of(stacked, 0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)

    def step(lane: Array, results: Any) -> Any:
        own = one(lane_of(stacked, lane))
        return jax.tree.map(lambda whole, leaf: whole.at[lane].set(leaf), results, own)

    return jax.lax.fori_loop(0, count, step, empty)


def lane_of(stacked: Any, lane: Any) -> Any:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: leaf[lane], stacked)
