"""Standard errors and draws, from both the states and the parameters (Skaug and Fournier 2006).

For a quantity g(θ, u), with J = ∂g/∂θ + (∂g/∂u) dû/dθ and V the covariance of θ,

    Var g = (∂g/∂u) H⁻¹ (∂g/∂u)' + J V J'.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, abs, namespace
from jaxassess.engine import program
from jaxassess.engine.laplace import stencil
from jaxassess.engine.solution import Solution
from jaxassess.engine.sparse import Factor, Plan, deviations, whiten
from jaxassess.engine.staged import Staged

BATCH = 32  # rows of a Jacobian held at once
Vector = Callable[[Array, Array], Array]  # of the parameters and the flat states
# A value, which of its elements are known, and their slopes in the parameters and in the states.
_Linear = tuple[Array, Array, Callable[[Array], Sequence[Array]]]


class Rows(NamedTuple):
    """Some elements of a quantity: their slopes, and their variances given the parameters."""

    by_parameters: Array
    by_states: Array | None  # None if `by_parameters` includes their response
    conditional: Array


def linearised(
    quantity: Vector, x: Array, states: Array, factor: Factor | None, plan: Plan | None
) -> tuple[Array, Callable[[Array], Rows]]:
    """The quantity's value, and the function that gives the `Rows` at consecutive positions."""
    value, known, slopes = _by_stencil(quantity, x, states) or _in_reverse(quantity, x, states)

    def rows(positions: Array) -> Rows:
        (by_x, by_states), conditional = slopes(positions), jnp.zeros(len(positions))
        if plan is not None and factor is not None:
            conditional = jnp.sum(whiten(factor, by_states, plan) ** 2, axis=1)
        return Rows(by_x, by_states, jnp.where(known[positions], conditional, jnp.nan))

    return value, rows


def _by_stencil(quantity: Vector, x: Array, states: Array) -> _Linear | None:
    both = jnp.concatenate([x, states])
    whole = Staged(lambda _, both: quantity(*jnp.split(both, [len(x)])), (), both).at(())
    if not (found := stencil.can_follow(whole) and stencil.terms(whole.__call__, both, BATCH)):
        return None
    kept = np.flatnonzero((found.rows >= 0) & (found.columns >= 0))
    terms, rows, columns = (part[kept] for part in found)

    def slopes(positions: Array) -> Sequence[Array]:
        at = jnp.zeros((len(positions), len(both))).at[rows - positions[0], columns]
        return jnp.split(at.add(terms, mode="drop", wrap_negative_indices=False), [len(x)], axis=1)

    value = whole(both)
    return value, jnp.isfinite(jnp.asarray(value).at[rows].add(terms)), slopes


def _in_reverse(quantity: Vector, x: Array, states: Array) -> _Linear:
    """Here 0 × NaN would carry one unknown element into the slopes of all the others.

    So such a product counts as zero, and a forward pass says which elements are unknown.
    """
    value, forward = jax.linearize(quantity, x, states)
    known = jnp.isfinite(value + forward(jnp.ones_like(x), jnp.ones_like(states)))
    backward = jax.make_jaxpr(jax.linear_transpose(forward, x, states))(value)
    cleaned = partial(program.run, backward, _FINITE_PRODUCTS)
    return value, known, lambda at: jax.vmap(cleaned)(jax.nn.one_hot(at, len(value), dtype=float))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, jnp.zeros_like(array))


_FINITE_PRODUCTS: program.Substitutes = {
    "mul": lambda eqn, *inputs: _finite(program.apply(eqn, inputs, {})[0]),
    "div": lambda eqn, *inputs: _finite(program.apply(eqn, inputs, {})[0]),
    "dot_general": lambda eqn, *inputs: program.apply(eqn, [*map(_finite, inputs)], {}),
}


def total_error(rows: Rows, solution: Solution) -> Array:
    """Standard errors; infinite for an element that moves along a direction the data leave open."""
    xp = namespace(rows.conditional)
    slopes = rows.by_parameters
    if rows.by_states is not None:
        slopes = slopes + rows.by_states @ solution.sensitivity
    variance = xp.maximum(xp.sum((slopes @ solution.covariance) * slopes, axis=1), 0.0)
    # Along a level direction the terms cancel, to within the accuracy of that direction.
    along, gross = slopes @ solution.flat, abs(slopes) @ abs(solution.flat)
    open_ended = xp.any(abs(along) > 1e-3 * (gross + xp.sqrt(variance)[:, None]), axis=1)
    alone = solution.frozen | (solution.not_identified & xp.all(solution.flat == 0, axis=1))
    open_ended |= xp.any(alone & (abs(slopes) > 0), axis=1)
    return xp.sqrt(rows.conditional + xp.where(open_ended, np.inf, variance))


def standard_errors(
    quantity: Vector, solution: Solution, states: Array, factor: Factor | None, plan: Plan | None
) -> tuple[Array, Array]:
    """The vector `quantity(x, states)` and its standard errors, under a trace."""
    value, rows = linearised(quantity, solution.x, states, factor, plan)
    if not (count := len(value)):
        return value, value
    batches = -(-count // BATCH)
    positions = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
    return value, jax.lax.map(lambda at: total_error(rows(at), solution), positions).ravel()[:count]


def draw(
    key: Array, solution: Solution, states: Array, factor: Factor | None, plan: Plan | None
) -> tuple[Array, Array]:
    """One joint normal draw of x and the flat states."""
    for_x, for_states = jax.random.split(key)
    errors = jnp.sqrt(jnp.diagonal(solution.covariance))
    scale = jnp.where(errors > 0, errors, 1.0)
    values, axes = jnp.linalg.eigh(solution.covariance / jnp.outer(scale, scale))
    noise = jax.random.normal(for_x, solution.x.shape)
    shift = errors * (axes @ (jnp.sqrt(jnp.maximum(values, 0.0)) * (noise @ axes)))
    if plan is not None and factor is not None:
        noise = jax.random.normal(for_states, states.shape)
        states = states + solution.sensitivity @ shift + deviations(factor, noise, plan)
    return solution.x + shift, states
