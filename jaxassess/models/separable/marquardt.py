"""The Levenberg-Marquardt method, within bounds and traceable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxassess.data.arrays import Array

_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # the parameters are logs


class _State(NamedTuple):
    x: Array
    value: Array
    damping: Array
    steps: Array
    promised: Array  # the decrease that the last step's linear model promised


def levenberg_marquardt(
    objective: Callable[[Array], Array],
    residuals: Callable[[Array], Array],
    x: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """Minimise `objective`, taking its curvature as JᵀJ, with J the Jacobian of `residuals`.

    For half a sum of squares this is Marquardt's method; for a likelihood with standardised
    residuals it is damped scoring. A step is taken only if it lowers the objective.
    """

    def step(state: _State) -> _State:
        gradient, jacobian = jax.grad(objective)(state.x), jax.jacfwd(residuals)(state.x)
        pressed = ((state.x <= lower) & (gradient >= 0)) | ((state.x >= upper) & (gradient <= 0))
        gradient, jacobian = jnp.where(pressed, 0.0, gradient), jnp.where(pressed, 0.0, jacobian)
        curvature = jacobian.T @ jacobian
        ridge = state.damping * jnp.diag(curvature) + 1e-10
        move = -jnp.linalg.solve(curvature + jnp.diag(ridge), gradient)
        shrink = jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(move)))
        trial = jnp.clip(state.x + shrink * move, lower, upper)
        value = objective(trial)
        better = value < state.value
        return _State(
            jnp.where(better, trial, state.x),
            jnp.where(better, value, state.value),
            state.damping * jnp.where(better, 0.2, 8.0),
            state.steps + 1,
            -gradient @ move,
        )

    def unfinished(state: _State) -> Array:
        return (state.steps < _MOST_STEPS) & (state.promised > 1e-10)

    start = _State(x, objective(x), jnp.array(1e-3), jnp.array(0), jnp.array(jnp.inf))
    return jax.lax.while_loop(unfinished, step, start).x
