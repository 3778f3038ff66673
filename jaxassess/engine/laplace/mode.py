"""The inner problem: the mode of the random effects, by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine.laplace.hessian import hessian_values
from jaxassess.engine.sparse import Factor, Plan, factorise, solve
from jaxassess.engine.staged import Density, with_density
from jaxassess.engine.status import Status

OfStates = Callable[[Array], Array]  # the negative log joint density of the flat random effects

# Tolerances are on the Newton decrement g'H⁻¹g: the squared distance to the mode, in standard
# deviations. It does not depend on units.
EXACT = 1e-19
_ROUNDING = 1e-9  # below this, a decrement that stops falling is rounding error
_FAINT = 1e-6  # below this, the value is too coarse to show a step's gain
_MOST_HESSIANS = 150


class Mode(NamedTuple):
    """Where the search ended. It starts the next one, whose first steps reuse the factor."""

    states: Array
    factor: Factor
    remainder: Array  # the Newton step not taken, to be subtracted from `states`
    decrement: Array
    value: Array
    status: Array


def cold_start(states: Array, plan: Plan) -> Mode:
    """A start with no factor to reuse."""
    factor, zero = plan.elimination.blank(), jnp.zeros(())
    return Mode(states, factor, jnp.zeros_like(states), zero, zero, code(Status.NO_MODE))


def code(status: Array | int) -> Array:
    """A status as an array."""
    return jnp.asarray(status, dtype=jnp.int32)


def hessian_columns(density: OfStates, states: Array, plan: Plan) -> tuple[Array, Array]:
    """What `factorise` takes, and whether the Hessian has an entry outside the pattern."""
    return with_density(density, states, lambda own: hessian_values(own, states, plan))


class _Search(NamedTuple):
    states: Array
    value: Array
    gradient: Array
    step: Array
    decrement: Array
    length: Array | float  # the share of `step` to try next
    fresh: Array | bool  # whether the factor belongs to these states
    going: Array


def find_mode(density: OfStates, start: Mode, plan: Plan, tolerance: Array | float = EXACT) -> Mode:
    """Minimise `density`. A failure keeps the same shapes and sets the status."""
    return with_density(density, start.states, lambda own: _search(own, start, plan, tolerance))


def _search(density: Density, start: Mode, plan: Plan, tolerance: Array | float) -> Mode:
    def iterate(carry: PyTree) -> PyTree:
        search, factor, shift, _, count = carry
        before = search
        usable = (count > 0) | (start.status == Status.OK)
        search = _descend(density, search, factor, plan, tolerance, usable)
        values, missed = hessian_values(density, search.states, plan)
        finite = jnp.isfinite(search.value + jnp.sum(search.gradient) + jnp.sum(values))
        factor, shift = _factorise_shifted(values, shift, plan, finite)
        step = solve(factor, search.gradient, plan)
        decrement = step @ search.gradient
        slow = decrement > 0.1 * before.decrement
        settled = (decrement <= tolerance) | (slow & (decrement < _ROUNDING))
        stuck = (count > 0) & jnp.all(search.states == before.states)
        # On a kink, Newton's step keeps promising a gain that never comes.
        slight = jnp.clip(tolerance, _ROUNDING, 1e-3 * decrement)
        futile = (before.value - search.value < slight) & (decrement > _FAINT) & (decrement < 1)
        status = jnp.select([settled, slow & futile], [Status.OK, Status.KINK], Status.NO_MODE)
        status = jnp.where((shift == 0) & factor.positive, status, Status.NO_MODE)
        status = jnp.where(finite, jnp.where(missed, Status.PATTERN, status), Status.NOT_FINITE)
        going = (status == Status.NO_MODE) & ~settled & ~stuck & (count < _MOST_HESSIANS)
        one, yes = jnp.ones(()), jnp.array(True)
        search = _Search(*search[:3], step, decrement, one, yes, going)
        return search, factor, shift, code(status), count + 1

    # The first trial is a step of nothing from an infinite value, so it is always taken.
    states = start.states - start.remainder
    zero, far, yes = jnp.zeros_like(states), jnp.array(jnp.inf), jnp.array(True)
    search = _Search(states, far, zero, zero, far, jnp.zeros(()), ~yes, yes)
    carry = (search, start.factor, jnp.zeros(()), start.status, 0)
    search, factor, _, status, _ = jax.lax.while_loop(lambda c: c[0].going, iterate, carry)
    found = status == Status.OK
    remainder, decrement = (jnp.where(found, v, 0.0) for v in (search.step, search.decrement))
    return Mode(search.states, factor, remainder, decrement, search.value, status)


def _descend(
    density: Density,
    search: _Search,
    factor: Factor,
    plan: Plan,
    tolerance: Array | float,
    usable: Array,
) -> _Search:
    """Step with one factor for as long as that pays: a step costs far less than a Hessian."""

    def attempt(old: _Search) -> _Search:
        states = old.states - old.length * old.step
        value, gradient = jax.value_and_grad(density.__call__)(states)
        step = solve(factor, gradient, plan)
        decrement = step @ gradient
        falls = value <= old.value - 1e-4 * old.length * (old.step @ old.gradient)
        too_near_to_tell = (old.decrement < _FAINT) & (decrement < old.decrement)
        better = jnp.isfinite(value + decrement) & (falls | too_near_to_tell)
        rate = decrement / old.decrement
        soon_there = (rate < 0.1) | ((rate < 0.7) & (decrement * rate**8 < tolerance))
        fast = usable & soon_there & (decrement > 0.3 * tolerance)
        taken = _Search(states, value, gradient, step, decrement, 1.0, False, fast)
        retry = old.fresh & (old.length > 1e-30) & (old.decrement > _ROUNDING)
        refused = old._replace(length=old.length * 0.3, going=retry)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), taken, refused)

    return jax.lax.while_loop(lambda search: search.going, attempt, search)


def _factorise_shifted(
    values: Array, previous: Array, plan: Plan, finite: Array
) -> tuple[Factor, Array]:
    """Factorise, enlarging the diagonal (Levenberg-Marquardt) if it is not positive definite."""

    def attempt(carry: PyTree) -> PyTree:
        shift = jnp.where(carry[1] < 0, 0.0, jnp.maximum(5 * carry[1], first))
        shifted = values + shift * (jnp.abs(values) + 1e-2) * plan.diagonal
        return factorise(shifted, plan), shift

    def failed(carry: PyTree) -> Array:
        return (carry[1] < 0) | (finite & ~carry[0].positive & (carry[1] < 1e12))

    first = jnp.where(previous > 0, jnp.maximum(previous / 5, 1e-10), 1e-2)
    return jax.lax.while_loop(failed, attempt, (plan.elimination.blank(), jnp.array(-1.0)))
