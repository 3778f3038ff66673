"""What a way of factorising H = C C' provides, and the array helpers that the ways share."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Float, PyTree

from jaxassess.arrays import Array
from jaxassess.engine.compiler import TIER, TIGHT_LOOP

T = TypeVar("T")
_LARGE = 20_000  # elements


class Factor(NamedTuple):
    """Only the elimination that made it can read `blocks`."""

    blocks: PyTree
    pivots: Float[Array, " n"]  # the squares of C's diagonal

    @property
    def positive(self) -> Array:
        return jnp.all(self.pivots > 0)


class Elimination(Protocol):
    """A matrix is given by its `values`: one for each entry on or below the diagonal."""

    @property
    def order(self) -> np.ndarray:
        """The state that each pivot, and each element of C⁻¹ `vector`, belongs to."""

    @property
    def steps(self) -> int:
        """How many steps of a factorisation, or of a substitution, must follow one another."""

    @property
    def operations(self) -> int:
        """The multiplications in one factorisation, padding included."""

    def blank(self) -> Factor:
        """A factor of the right shapes, whose solves are finite."""

    def factorise(self, values: Float[Array, " entry"]) -> Factor: ...

    def forward(self, factor: Factor, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """C⁻¹ `vector`."""

    def backward(self, factor: Factor, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """C⁻ᵀ `vector`."""

    def inverse(self, factor: Factor) -> Float[Array, " entry"]:
        """The entries of H⁻¹ on the pattern (Takahashi, Fagan and Chen 1973)."""


def take(values: Array, positions: Array) -> Array:
    """`values` at flat `positions` that are known to be in range."""
    flat = jnp.ravel(values).at[positions]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(flat: Array, positions: Array, values: Array) -> Array:
    at = jnp.asarray(flat).at[positions]
    return at.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def spread(values: Array, positions: np.ndarray, shape: tuple[int, ...]) -> Array:
    """Zeros of `shape`, with `values` at the distinct flat `positions`."""
    size = int(np.prod(shape))
    if size > 4 * len(positions) + _LARGE:
        return add_at(jnp.zeros(size), positions, values).reshape(shape)
    source = np.full(shape, -1, np.int32)  # a gather joins its neighbours in one kernel
    source.flat[positions] = np.arange(len(positions))
    return jnp.where(source < 0, 0.0, take(values, np.maximum(source, 0)))


def unfolded(table: np.ndarray, grows_to: int) -> Array:
    """`table`, hidden from the compiler if it would spend long on a large constant made from it."""
    return jax.lax.optimization_barrier(table) if grows_to > _LARGE else table


def one_kernel(function: Callable[..., T], *arguments: PyTree) -> T:
    """Have XLA compile a loop whole for a CPU. Releases after 0.10 need not be asked.

    Under XLA's default settings the loop may hold a library call, and could not be compiled so.
    """
    tagged = TIER.get() is not None and jax.__version__.startswith("0.10.")
    return _tight(function, tagged)(*arguments)


@functools.lru_cache(64)
def _tight(function: Callable[..., T], tagged: bool) -> Callable[..., T]:
    def loop(*arguments: PyTree) -> T:
        if not tagged:
            return function(*arguments)
        # XLA would move a constant argument into the loop, and then abort on the unused one.
        result = jax.jit(function)(*jax.lax.optimization_barrier(arguments))
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    loop.__name__ = TIGHT_LOOP
    return jax.jit(loop)
