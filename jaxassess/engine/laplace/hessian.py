"""A sparse Hessian's values, by a stencil or from one product with each colour of its plan."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.engine.laplace import stencil
from jaxassess.engine.sparse import Plan
from jaxassess.engine.sparse.colouring import Colouring, Copies
from jaxassess.engine.sparse.elimination import add_at, spread, take, unfolded
from jaxassess.engine.staged import Density, Slots


def hessian_values(density: Density, states: Array, plan: Plan) -> tuple[Array, Array]:
    """The values, and whether a product with random vectors shows an entry outside the pattern."""
    a, b, weights = plan.witnesses
    if found := _by_stencil(density, states, plan):
        return found[0], jnp.abs(found[1]) > 1e-9 * jnp.sum(jnp.abs(found[0]))
    if copies := _usable_copies(density, plan):
        values = _through_copies(density, states, copies, len(weights))
        witnessed = _products(density.__call__, states, a[None])[0]
    else:
        products = _in_turns(density.__call__, states, plan.colouring, witness=a)
        values, witnessed = take(products, plan.colouring.places), products[plan.colouring.size]
    terms = values * weights
    return values, jnp.abs(witnessed @ b - jnp.sum(terms)) > 1e-9 * jnp.sum(jnp.abs(terms))


def weighted_slopes(
    density: Density, states: Array, weights: Float[Array, " entry"], plan: Plan
) -> tuple[Slots, Array]:
    """The gradients in `density.varying` and `states` of the Hessian's values times `weights`.

    One reverse pass serves all the colours, so what they share is differentiated once.
    """

    def slopes(total: Callable[[Density, Array], Array]) -> tuple[Slots, Array]:
        gradient = jax.grad(lambda own, u: total(density._replace(varying=own), u), (0, 1))
        return gradient(density.varying, states)

    if stencil.can_follow(density):
        found, pull_back = jax.vjp(
            lambda own, u: _by_stencil(density._replace(varying=own), u, plan),
            density.varying,
            states,
        )
        if found:
            return pull_back((weights, jnp.zeros(())))
    if copies := _usable_copies(density, plan):
        return slopes(lambda f, u: weights @ _through_copies(f, u, copies, len(weights)))

    def of_turn(colours: Array, weights: Array) -> tuple[Slots, Array]:
        seeds = _seeds(plan.colouring, colours)
        return slopes(lambda f, u: jnp.sum(weights * _products(f.__call__, u, seeds)))

    colours = _turns(plan.colouring.size, plan.colouring)
    turns = (colours, spread(weights, plan.colouring.places, (*colours.shape, plan.size)))
    if len(colours) == 1:
        return of_turn(turns[0][0], turns[1][0])
    nothing = jax.tree.map(jnp.zeros_like, (density.varying, states))
    return jax.lax.scan(
        lambda so_far, turn: (jax.tree.map(jnp.add, so_far, of_turn(*turn)), None), nothing, turns
    )[0]


def _by_stencil(density: Density, states: Array, plan: Plan) -> tuple[Array, Array] | None:
    """The values, and a random sum of the terms that lie outside the pattern."""
    at = (jax.grad(density.__call__), states, plan.colouring.size)
    if not (found := stencil.can_follow(density) and stencil.terms(*at, half=True)):
        return None
    terms, rows, columns = found
    own, places = plan.rows * plan.size + plan.columns, rows * plan.size + columns
    count = len(own)
    targets = np.minimum(np.searchsorted(own, places), count - 1)
    lower = (rows >= columns) & (columns >= 0)
    inside = lower & (own[targets] == places)
    targets = np.where(inside, targets, count).astype(np.int32)
    outside, (a, b, _) = np.flatnonzero(lower & ~inside), plan.witnesses
    stray = take(terms, outside) @ (a[rows[outside]] * b[columns[outside]])
    return add_at(jnp.zeros(count + 1), targets, terms)[:count], stray


def _usable_copies(density: Density, plan: Plan) -> Copies | None:
    """A plan may serve another density than the one that it was made from."""
    return plan.copies if plan.copies and plan.copies.sizes == density.copy_sizes else None


def _through_copies(density: Density, states: Array, copies: Copies, count: int) -> Array:
    vector, scales = jax.jvp(density.with_copies, (states,), (jnp.ones_like(states),))
    products = _in_turns(density.of_copies, vector, copies.colouring)
    terms = take(products, copies.colouring.places) * copies.counts
    terms *= take(scales, copies.rows) * take(scales, copies.columns)
    return add_at(jnp.zeros(count), copies.targets, terms)


def _in_turns(
    function: Callable, at: Array, colouring: Colouring, witness: np.ndarray | None = None
) -> Float[Array, "k n"]:
    """The products with each colour, and then with the `witness`."""

    def of_turn(colours: Array) -> Array:
        seeds = _seeds(colouring, colours)
        if witness is not None:
            seeds += (colours[:, None] == colouring.size) * witness
        return _products(function, at, seeds)

    turns = _turns(colouring.size + (witness is not None), colouring)
    return (
        of_turn(turns[0]) if len(turns) == 1 else jax.lax.map(of_turn, turns).reshape(-1, len(at))
    )


def _products(function: Callable, at: Array, seeds: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return jax.vmap(lambda seed: jax.jvp(jax.grad(function), (at,), (seed,))[1])(seeds)


def _turns(count: int, colouring: Colouring) -> np.ndarray:
    """The colours of each turn. The last is filled up with some that no state has."""
    turns = -(-count // colouring.together)
    return np.arange(count + -count % turns, dtype=np.int32).reshape(turns, -1)


def _seeds(colouring: Colouring, colours: Array) -> Float[Array, "k n"]:
    own = unfolded(colouring.colours, len(colours) * len(colouring.colours))
    return (own == colours[:, None]).astype(float)
