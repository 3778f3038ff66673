"""`fit`: join a model, its data and the engine."""

from typing import TYPE_CHECKING, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxassess.engine.optimiser.first_order import run_optax
from jaxassess.errors import InputError
from jaxassess.inference.driver import require_indices_inside
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import Problem
from jaxassess.inference.refit import solve_with_fallback
from jaxassess.inference.result import ModelFit
from jaxassess.progress import waiting

if TYPE_CHECKING:
    from optax import GradientTransformation

    from jaxassess import Fit, Model, Stock


@overload
def fit(
    model: "Model",
    stock: "Stock",
    *,
    method: str = ...,
    optimiser: "GradientTransformation | None" = ...,
) -> "Fit": ...
@overload
def fit(
    model: BaseModel,
    stock: object = ...,
    *,
    data: object = ...,
    method: str = ...,
    optimiser: "GradientTransformation | None" = ...,
) -> ModelFit: ...
def fit(
    model: BaseModel,
    stock: object = None,
    *,
    data: object = None,
    method: str = "integrated",
    optimiser: "GradientTransformation | None" = None,
) -> ModelFit:
    """Fit `model` to a stock, or a `JointModel` to any data.

    Check `converged` on the result: a failed fit does not raise.

    Args:
        stock: what the model is fitted to. `data` is another name for it.
        method: "integrated" integrates the states out by the Laplace approximation. "penalised"
            maximises over them together with the parameters.
        optimiser: an optax optimiser to lead the search. The built-in one then takes the last
            steps and judges the result.
    """
    if not isinstance(model, BaseModel):
        raise InputError(f"fit needs a model such as StateSpace() first, not {model!r:.60}.")
    if stock is not None and data is not None:
        raise InputError("stock and data are two names for one argument. Give one of them.")
    source = data if stock is None else stock
    prepared, notes = model.fit_type.prepared(model, source)
    model = model.adapted(prepared)
    notes = [*notes, *model.check(prepared)]
    with waiting(f"Fitting {model.label}"):
        problem, reached = Problem.pose(model, prepared, method), np.nan
        if optimiser is not None:
            problem, reached = _lead_with(optimiser, problem.planned())
        solution, staged = solve_with_fallback(model, problem)
    require_indices_inside(problem, solution)
    if (gain := reached - solution.value) > 0.01:
        notes.append(f"The optax optimiser stopped {gain:.3g} short; the built-in one finished.")
    return model.fit_type.solved(model, source, method, problem, solution, notes + staged)


def _lead_with(optimiser: "GradientTransformation", problem: Problem) -> tuple[Problem, float]:
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser is {optimiser!r:.60}. Give one like optax.lbfgs(), or None.")
    if not problem.layout.size:
        return problem, np.nan

    @eqx.filter_jit
    def lead(problem: Problem) -> PyTree:
        start = (jnp.asarray(problem.x), problem.blank_point(), problem.space)
        x, point = run_optax(optimiser, problem.point, *start)
        return x, problem.blueprint.unflatten(point.states), point.value

    x, states, value = jax.device_get(lead(problem))
    return (problem.replace(x=x, states=states), value) if np.isfinite(value) else (problem, np.nan)
