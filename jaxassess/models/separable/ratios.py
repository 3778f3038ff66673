"""A first fit to the log catch ratios, before tracing.

It gives both separable models their starting values (Megrey 1983, section 4.2), and measures how
well the catches determine the last year's F and the oldest age's selectivity.
"""

from typing import NamedTuple

import numpy as np

from jaxassess.data.arrays import StockData
from jaxassess.dynamics.separable import log_catch_ratios
from jaxassess.models.cohort.catch import catch_span, true_ages
from jaxassess.models.cohort.starts import catch_curve_f

# The catches "determine" a value if they give its log a smaller standard error than this.
DETERMINED = 0.05
NEVER_CAUGHT = 1e-8


class RatioFit(NamedTuple):
    """F[y, a] = `f`[y] × `selectivity`[a], over the years of catch and the true ages."""

    f: np.ndarray
    selectivity: np.ndarray
    error: float  # the larger standard error of the logs of the terminal values not given

    @property
    def determined(self) -> bool:
        """Whether those values were found from the catches, and not assumed."""
        return self.error < DETERMINED


def fit_ratios(
    data: StockData, reference: int, terminal_f: float | None, terminal_selectivity: float | None
) -> RatioFit:
    """Least squares on the ratios, with selectivity 1 in the column `reference`.

    A terminal value that is None is estimated if the catches determine it. Otherwise F is taken
    from a catch curve, and the selectivity is 1.
    """
    cells = (catch_span(data), slice(len(true_ages(data))))
    catch, natural = data.catch[cells], data.natural_mortality[cells]
    years, ages = catch.shape
    caught = (catch > 0).any(axis=0)
    logs = np.log(np.where(catch > 0, catch, np.nan))
    observed = logs[1:, 1:] - logs[:-1, :-1]

    start = np.append(
        np.full(years, terminal_f or catch_curve_f(data)), np.where(caught, 1.0, NEVER_CAUGHT)
    )
    start[-1] = terminal_selectivity or 1.0
    free = np.append(np.ones(years, bool), caught)
    free[[years - 1, years + reference, -1]] = False
    x, _ = _solve(observed, natural, np.log(start), free)

    terminals = np.zeros(years + ages, bool)
    terminals[[years - 1, -1]] = terminal_f is None, terminal_selectivity is None
    error = 0.0
    if terminals.any():
        released, errors = _solve(observed, natural, x, free | terminals)
        error = float(errors[terminals].max())
        x = released if error < DETERMINED else x
    return RatioFit(np.exp(x[:years]), np.exp(x[years:]), error)


def _solve(
    observed: np.ndarray, natural: np.ndarray, x: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log year effects then log age effects, and their standard errors (infinite if none)."""
    from scipy.optimize import least_squares

    years, ages = natural.shape
    used = ~np.isnan(observed)
    effects = np.eye(years + ages)
    design = effects[:years, None] + effects[None, years:]  # log F = design @ x
    free = free & (design[1:, 1:] + design[:-1, :-1])[used].any(axis=0)
    errors, x = np.full(len(x), np.inf), x.copy()
    if used.sum() <= free.sum():
        return x, errors

    def fishing_at(moving: np.ndarray) -> np.ndarray:
        x[free] = moving
        return np.exp(design @ x)

    def residuals(moving: np.ndarray) -> np.ndarray:
        return (log_catch_ratios(fishing_at(moving), natural, np) - observed)[used]

    def jacobian(moving: np.ndarray) -> np.ndarray:
        fishing = fishing_at(moving)
        total = fishing + natural
        slope = 1 - fishing / total - fishing * np.exp(-total) / np.expm1(-total)
        later, earlier = slope[..., None] * design, (slope + fishing)[..., None] * design
        return (later[1:, 1:] - earlier[:-1, :-1])[used][:, free]

    lower, upper = np.log(NEVER_CAUGHT), np.log(50.0)
    best = least_squares(
        residuals,
        np.clip(x[free], lower, upper),
        jacobian,
        (lower, upper),
        ftol=1e-12,
        xtol=1e-12,
        gtol=1e-14,
        max_nfev=100,
    )
    x[free] = best.x
    _, singular, axes = np.linalg.svd(best.jac, full_matrices=False)
    if singular[-1] > 1e-7 * singular[0]:
        variance = 2 * best.cost / (used.sum() - free.sum())
        errors[free] = np.sqrt(variance * np.sum((axes / singular[:, None]) ** 2, axis=0))
    return x, errors
