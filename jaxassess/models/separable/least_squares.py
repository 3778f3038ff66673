"""Levenberg and Marquardt's method, and a first fit by it to the log catch ratios.

That fit gives both separable models their starting values (Megrey 1983, section 4.2), and measures
how well the catches determine the last year's F and the oldest age's selectivity. Everything here
runs in NumPy on NumPy arrays, and can be traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxassess.arrays import Array, namespace
from jaxassess.data.arrays import StockData
from jaxassess.dynamics.separable import log_catch_ratios
from jaxassess.engine.optimiser.control import repeat
from jaxassess.models.catch import catch_years, last_row, terminal_year, true_ages
from jaxassess.models.rough import catch_curve_f

DETERMINED = 0.05  # the catches determine a value if its log has a smaller standard error
NEVER_CAUGHT = 1e-8
SMALLEST_SD = 1e-4  # catches with no noise would send a log standard deviation to minus infinity
_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # the parameters are logs


def levenberg_marquardt(
    objective: Callable[[Array], Array],
    slopes: Callable[[Array], tuple[Array, Array]],
    x: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """Minimise `objective` within bounds. `slopes` gives its gradient, and a J with curvature JᵀJ.

    For half a sum of squares this is Marquardt's method; for a likelihood with standardised
    residuals it is damped scoring. A step is taken only if it lowers the objective.
    """
    xp = namespace(x, lower, upper)

    def step(state: tuple) -> tuple:
        x, value, damping, steps, _ = state
        gradient, jacobian = slopes(x)
        pressed = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
        gradient, jacobian = xp.where(pressed, 0.0, gradient), xp.where(pressed, 0.0, jacobian)
        curvature = jacobian.T @ jacobian
        ridge = xp.diag(damping * xp.diag(curvature) + 1e-10)
        move = -xp.linalg.solve(curvature + ridge, gradient)
        shrink = _LONGEST_STEP / xp.maximum(xp.abs(move).max(), _LONGEST_STEP)
        trial = xp.clip(x + shrink * move, lower, upper)
        better = (found := objective(trial)) < value
        x, value = xp.where(better, trial, x), xp.where(better, found, value)
        return x, value, damping * xp.where(better, 0.2, 8.0), steps + 1, -gradient @ move

    def unfinished(state: tuple) -> Array:
        *_, steps, promised = state  # the decrease that the last step's linear model promised
        return (steps < _MOST_STEPS) & (promised > 1e-10)

    state = (x, objective(x), np.float64(1e-3), np.int64(0), np.float64(np.inf))
    return repeat(xp, unfinished, step, state)[0]


def observed_ratios(data: StockData) -> tuple[Array, Array]:
    """log(C[y + 1, a + 1] / C[y, a]) at the true ages, and the mask of those that exist."""
    xp, catch = namespace(data.catch), data.catch[:, : len(true_ages(data))]
    logs = xp.log(xp.where(catch > 0, catch, 1.0))
    return logs[1:, 1:] - logs[:-1, :-1], (catch[1:, 1:] > 0) & (catch[:-1, :-1] > 0)


class RatioFit(NamedTuple):
    """F[y, a] = `f`[y] × `selectivity`[a], over the true ages."""

    f: Array
    selectivity: Array
    error: Array  # the larger standard error of the logs of the terminal values not given


def fit_ratios(
    data: StockData, reference: int, terminal_f: float | None, terminal_selectivity: float | None
) -> RatioFit:
    """Least squares on the ratios, with selectivity 1 in the column `reference`.

    A terminal value that is None is estimated if the catches determine it. Otherwise F is taken
    from a catch curve, and the selectivity is 1.
    """
    xp, years, ages = namespace(data.catch), len(data.years), np.arange(len(true_ages(data)))
    caught, oldest = (data.catch[:, ages] > 0).any(axis=0), ages == ages[-1]
    selectivity = xp.where(oldest, terminal_selectivity or 1.0, xp.where(caught, 1.0, NEVER_CAUGHT))
    start = xp.log(xp.append(xp.full(years, terminal_f or catch_curve_f(data)), selectivity))
    free = xp.append(~terminal_year(data), ~oldest & (ages != reference))
    x, error = _solve(data, start, free)[0], xp.zeros(())
    if terminal_f is None or terminal_selectivity is None:
        open_f = terminal_year(data) & (terminal_f is None)
        terminals = xp.append(open_f, oldest & (terminal_selectivity is None))
        released, errors = _solve(data, x, free | terminals)
        error = xp.where(terminals, errors, 0.0).max()
        x = xp.where(error < DETERMINED, released, x)
    log_f = xp.where(catch_years(data), x[:years], x[last_row(data)])
    return RatioFit(xp.exp(log_f), xp.exp(x[years:]), error)


def _solve(data: StockData, x: Array, free: Array) -> tuple[Array, Array]:
    """Log year effects then log age effects, and their standard errors (infinite if none)."""
    natural = data.natural_mortality[:, : len(true_ages(data))]
    xp, years, (observed, used) = namespace(x), len(natural), observed_ratios(data)
    effects = np.eye(len(x))
    design = effects[:years, None] + effects[None, years:]  # log F = design @ x
    free = free & (xp.tensordot(used * 1.0, design[1:, 1:] + design[:-1, :-1]) > 0)
    df = used.sum() - free.sum()
    free, df = free & (df > 0), xp.maximum(df, 1)

    def linearised(x: Array) -> tuple[Array, Array, Array]:
        """The residuals, their Jacobian, and their variance."""
        fishing = xp.exp(x[:years, None] + x[years:])
        total = fishing + natural
        slope = 1 - fishing / total + fishing / xp.expm1(total)
        later, earlier = slope[..., None] * design, (slope + fishing)[..., None] * design
        jacobian = (later[1:, 1:] - earlier[:-1, :-1]) * used[..., None] * free
        residuals = ((log_catch_ratios(fishing, natural) - observed) * used).ravel()
        return residuals, jacobian.reshape(-1, len(x)), residuals @ residuals / df

    def objective(x: Array) -> Array:
        return df / 2 * xp.log1p(linearised(x)[2] / SMALLEST_SD**2)

    def slopes(x: Array) -> tuple[Array, Array]:
        residuals, jacobian, variance = linearised(x)
        variance += SMALLEST_SD**2
        return residuals @ jacobian / variance, jacobian / xp.sqrt(variance)

    limits = (xp.where(free, np.log(limit), x) for limit in (NEVER_CAUGHT, 50.0))
    x = levenberg_marquardt(objective, slopes, x, *limits)
    _, jacobian, variance = linearised(x)
    _, singular, axes = xp.linalg.svd(xp.vstack([jacobian, effects * ~free]), full_matrices=False)
    least = 1e-7 * singular[0]
    errors = xp.sqrt(variance * xp.sum((axes / xp.maximum(singular, least)[:, None]) ** 2, axis=0))
    return x, xp.where(free & (singular[-1] > least), errors, np.inf)
