"""The objective over a grid of two parameters: Megrey's (1983, section 8) response surface."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxassess.arguments import whole
from jaxassess.arrays import Array
from jaxassess.engine.parameters import TRANSFORMS
from jaxassess.engine.status import Status
from jaxassess.errors import InputError, require_choice
from jaxassess.inference.driver import Driver, solve
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import ModelFit
from jaxassess.noted import NotedTable
from jaxassess.progress import progress


@dataclass(frozen=True, eq=False, repr=False)
class Surface(NotedTable):
    """`table` is twice the rise of the objective above the fit's, with a row for each value of the
    first parameter and a column for each of the second. With the others re-estimated, the joint
    95% region lies below 5.99. `rss` is the residual sum of squares, for models that have one.
    """

    rss: pd.DataFrame | None


def surface(
    fit: ModelFit,
    first: str,
    second: str,
    *,
    values: Mapping[str, Sequence[float]] | None = None,
    points: int = 11,
    refit: bool = True,
) -> Surface:
    """The fit's objective at each pair of values of two parameters, which may be fixed ones.

    Args:
        values: the grid of either parameter, by name, on its natural scale. By default `points`
            values reach three standard errors each way (at most a factor of e², on a log scale).
        refit: whether the other parameters are re-estimated at each pair, or stay as they are.
    """
    names, layout = (first, second), fit.posed.layout
    for name in values or ():
        require_choice("name in values:", name, names)
    points = whole(points, "points", 2)
    groups = [_tied_to(fit, name) for name in names]
    if np.any(groups[0] & groups[1]):
        raise InputError(f"{first} and {second} are one parameter. Name two different ones.")
    grids = [_grid(fit, name, (values or {}).get(name), points) for name in names]
    for end in (np.min, np.max):  # building at both corners refuses values outside the bounds
        held = {
            layout.names[i]: float(end(grid))
            for group, grid in zip(groups, grids)
            for i in np.flatnonzero(group)
        }
        model = fit.model.replace(fixed={**fit.model.fixed, **held})
        limits = Problem.pose(model, fit.data, fit.method).constraints
    start = np.clip(fit.solution.x, limits.lower, limits.upper)

    results = []
    for pair in progress(list(itertools.product(*grids)), "Surface"):
        constraints = limits._replace(held=np.select(groups, pair, limits.held))
        results.append(_measure(fit.posed.replace(x=start, constraints=constraints), refit))
    axes = [pd.Index(grid, name=name) for grid, name in zip(grids, names)]
    objective, rss = (pd.DataFrame(np.reshape(c, (len(axes[0]), -1)), *axes) for c in zip(*results))

    rise = 2 * (objective - fit.objective)
    notes = [f"The other parameters are {'re-estimated' if refit else 'held at their estimates'}."]
    if failed := int(rise.isna().sum().sum()):
        notes.append(f"{failed} of {rise.size} points did not converge, and are blank.")
    if rise.min().min() < -0.01:
        notes.append("Negative values fit better than the fit itself.")
    title = f"Twice the rise in the objective over {first} and {second}"
    return Surface(title, rise, tuple(notes), rss if rss.notna().any().any() else None)


def _tied_to(fit: ModelFit, name: str) -> np.ndarray:
    """A mask of the named element and any that share its value."""
    layout, source = fit.posed.layout, np.asarray(fit.posed.constraints.source)
    where = layout.find(name)
    if len(set(source[where])) > 1:
        raise InputError(f"{name} has several elements. Name one, like {layout.names[where[-1]]}.")
    return source == source[where[0]]


def _grid(fit: ModelFit, name: str, given: Sequence[float] | None, points: int) -> Array:
    if given is not None:
        grid = np.asarray(given)
        if grid.ndim != 1 or not grid.size or grid.dtype.kind not in "iuf" or np.isnan(grid).any():
            raise InputError(
                f"The values of {name} should be a list of numbers, not {given!r:.60}."
            )
        return grid.astype(float)
    layout, limits = fit.posed.layout, fit.posed.constraints
    i = int(limits.source[layout.find(name)[0]])
    centre = layout.to_working(layout.join(fit.estimates))
    if not np.isfinite(centre[i]) or fit.solution.at_boundary[i]:
        raise InputError(f"{name} is at the edge of its range. Give its grid with values.")
    reach = float(3 * np.sqrt(fit.solution.covariance[i, i]))
    if not reach > 0 or fit.solution.not_identified[i]:
        reach = 1.0
    if layout.transforms[i] != "identity":
        reach = min(reach, 2.0)
    ends = centre[i] + np.array([-reach, reach])
    if limits.moving[i]:
        ends = np.clip(ends, limits.lower[i] + 1e-9, limits.upper[i] - 1e-9)
    return TRANSFORMS[layout.transforms[i]].natural(np, np.linspace(ends[0], ends[1], points))


def _measure(problem: Problem, refit: bool) -> tuple[float, float]:
    """The objective and the residual sum of squares; NaN where the solve failed."""
    ok: Array | bool
    if refit:
        solution = solve(problem)
        # A valley floor that is level in some other direction still has the right height.
        ok, value = solution.status in (Status.OK, Status.NOT_IDENTIFIED), solution.value
        problem = problem.replace(x=solution.x, states=solution.states)
    else:
        value, _, states, ok = Driver(problem).evaluate()
        problem = problem.replace(states=states)
    return (
        (float(value), float(Driver(problem).measure(_sum_of_squares))) if ok else (np.nan, np.nan)
    )


def _sum_of_squares(model: BaseModel, *at: PyTree) -> Array:
    return model.derived(*at).get("rss", np.array(np.nan))
