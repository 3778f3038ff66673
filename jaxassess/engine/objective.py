"""The Laplace approximation and its exact gradient (Kristensen et al. 2016).

For a negative log joint density f(θ, u) with mode û and H = ∂²f/∂u² there,

    L(θ) = f(θ, û) + ½ log det H − (n/2) log 2π.

With W = H⁻¹ on H's pattern held constant, h(θ, u) = ½ Σ W∘H(θ, u) and v = H⁻¹ ∂h/∂u,

    ∇L = ∂f/∂θ + ∂h/∂θ − (∂²f/∂θ∂u) v,

so nothing is differentiated through the Newton loop or the factorisation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxassess.engine import frontal
from jaxassess.engine.mode import Mode
from jaxassess.engine.plan import Plan

Array = Any
Joint = Callable[[Any, Array], Array]  # f(θ, u): θ is any pytree of floats, and u is flat


def laplace_value(mode: Mode) -> Array:
    """L at the mode."""
    pivots = mode.factor.pivots
    return mode.value + 0.5 * (jnp.sum(jnp.log(pivots)) - len(pivots) * math.log(2 * math.pi))


def value_and_gradient(
    joint: Joint, theta: Any, mode: Mode, plan: Plan, integrated: bool = True
) -> tuple[Array, Any]:
    """L and ∇L; or, unless `integrated`, f at the mode and its gradient.

    Both are corrected for the Newton step that remains, which lets the inner solve stop early.
    """
    value, direction = mode.value, mode.remainder
    if integrated:
        h_theta, h_states = _log_determinant_slopes(joint, theta, mode, plan)
        value = laplace_value(mode) - h_states @ mode.remainder
        direction += frontal.solve(mode.factor, h_states, plan)

    def adjusted(theta: Any) -> Array:
        density, slope = jax.jvp(lambda u: joint(theta, u), (mode.states,), (direction,))
        return density - slope

    gradient = jax.grad(adjusted)(theta)
    if integrated:
        gradient = jax.tree.map(jnp.add, gradient, h_theta)
    return value - 0.5 * mode.decrement, gradient


def _log_determinant_slopes(joint: Joint, theta: Any, mode: Mode, plan: Plan) -> tuple[Any, Array]:
    """∂h/∂θ and ∂h/∂u. h is a sum over the colours of second directional derivatives of f."""
    inverse = frontal.selected_inverse(mode.factor, plan)
    weights = plan.halves * frontal.take(inverse, plan.to_products)

    def h(theta: Any, states: Array) -> Array:
        def curvature(seed: Array, weight: Array) -> Array:
            def slope(u: Array) -> Array:
                return jax.jvp(lambda u: joint(theta, u), (u,), (seed,))[1]

            return jax.jvp(slope, (states,), (weight,))[1]

        return jnp.sum(jax.vmap(curvature)(plan.seeds, weights))

    return jax.grad(h, argnums=(0, 1))(theta, mode.states)
