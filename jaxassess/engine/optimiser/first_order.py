"""Run a user's optax optimiser on an objective that supplies its own gradient."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine.laplace.mode import EXACT
from jaxassess.engine.optimiser.curvature import Space
from jaxassess.engine.solution import Evaluate, Memory, Point

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_STEPS = 3000
_SMALL_GRADIENT = 1e-3


def run_optax(
    optimiser: "GradientTransformation", evaluate: Evaluate, x: Array, blank: Point, space: Space
) -> tuple[Array, Point]:
    """The best x that `optimiser` reaches within the bounds, and the objective there."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def measure(x: Array, memory: Memory) -> Point:
        point = evaluate(jnp.clip(x, space.lower, space.upper), memory, jnp.array(EXACT))
        ok = point.passable
        usable = ok & ~space.blocked(x, -point.gradient)
        return point._replace(
            value=jnp.where(ok, point.value, jnp.inf),
            gradient=jnp.where(usable, point.gradient, 0.0),
        )

    def step(carry: PyTree) -> PyTree:
        x, state, best_x, best, count, _ = carry

        def for_line_search(trial: Array) -> Array:
            held = jax.lax.stop_gradient(trial)
            point = measure(held, best.memory)
            return point.value + point.gradient @ (trial - held)

        point = measure(x, best.memory)
        better = point.value <= best.value
        best_x, best = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (x, point), (best_x, best)
        )
        given = {"value": point.value, "grad": point.gradient, "value_fn": for_line_search}
        change, state = optimiser.update(point.gradient, state, x, **given)
        failed = jnp.isinf(point.value)
        x = jnp.where(failed, (x + best_x) / 2, jnp.clip(x + change, space.lower, space.upper))
        level = jnp.max(jnp.abs(point.gradient)) < _SMALL_GRADIENT
        going = jnp.where(failed, count > 0, ~level) & (count < MOST_STEPS)
        return x, state, best_x, best, count + 1, going

    start = (x, optimiser.init(x), x, blank._replace(value=jnp.array(jnp.inf)), 0, True)
    return jax.lax.while_loop(lambda carry: carry[-1], step, start)[2:4]
