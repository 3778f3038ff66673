"""Starting values at any scale, from a rough separable cohort analysis in NumPy."""

from typing import NamedTuple

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.models.gunnlaugsson.population import true_ages

SLOPES = np.array([0.4, 0.6, 0.9, 1.3, 2.0, 3.0])


class Sketch(NamedTuple):
    """A first look at a stock. `misfit` is the spread of log F around effort times selectivity."""

    numbers: np.ndarray
    total_mortality: np.ndarray
    log_effort: np.ndarray
    s50: float
    slope: float
    misfit: float


def sketch(data: StockData) -> Sketch:
    """Alternate between Pope's cohort analysis and a logistic fit to its fishing mortality."""
    catch, natural = _filled(np.asarray(data.catch)), np.asarray(data.natural_mortality)
    ages, last = np.array(data.ages, float), true_ages(data) - 1
    # The catch curve over the older half of the ages gives the general level of mortality.
    decline = np.log(catch[:-1, last // 2 : last] / catch[1:, last // 2 + 1 : last + 1])
    level = np.clip(decline.mean() - natural[:, last].mean(), 0.15, 1.5)
    grid = np.linspace(max(ages[0] - 0.5, 0.25), ages[last], 25)
    s50, slope = (axis.ravel() for axis in np.meshgrid(grid, SLOPES))
    curves = -np.logaddexp(0, -slope[:, None] * (ages - s50[:, None]))

    separable = np.full(catch.shape, level)
    for _ in range(4):
        numbers, fishing = _cohorts(catch, natural, separable, last)
        settled = np.log(fishing[: max(len(catch) - last // 2 - 1, 2)])
        best = np.argmin(np.var(settled.mean(axis=0) - curves, axis=1))
        by_cell = np.log(fishing) - curves[best]
        log_effort = by_cell.mean(axis=1)
        # The last year's F is assumed, not found, so it leans on the years before.
        log_effort[-1] = log_effort[-4:-1].mean()
        separable = np.clip(np.exp(log_effort[:, None] + curves[best]), 1e-6, 3.0)
    misfit = np.std(by_cell - log_effort[:, None])
    return Sketch(numbers, fishing + natural, log_effort, s50[best], slope[best], misfit)


def _filled(catch: np.ndarray) -> np.ndarray:
    """The catch with each gap filled by the product of an age effect and a year effect."""
    seen = catch > 0
    logs = np.log(np.where(seen, catch, 1.0))
    by_age = _interpolated_means(logs, seen)
    by_year = _interpolated_means((logs - by_age).T, seen.T)
    return np.where(seen, catch, np.exp(by_year[:, None] + by_age))


def _interpolated_means(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The mean of each column's seen values; a column with none takes after its neighbours."""
    count = seen.sum(axis=0)
    present = np.flatnonzero(count)
    means = (values * seen).sum(axis=0)[present] / count[present]
    return np.interp(np.arange(len(count)), present, means)


def _cohorts(
    catch: np.ndarray, natural: np.ndarray, terminal: np.ndarray, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and F by Pope's method, with F = `terminal` where a cohort leaves the table."""
    total = terminal + natural
    numbers = catch * total / (terminal * -np.expm1(-total))
    fishing = terminal.copy()
    for age in reversed(range(last)):
        half = np.exp(natural[:-1, age] / 2)
        survivors = numbers[1:, age + 1] * half**2
        numbers[:-1, age] = survivors + catch[:-1, age] * half
        fishing[:-1, age] = np.log1p(catch[:-1, age] * half / survivors)
    return numbers, fishing


def log_catchabilities(survey: Series, rough: Sketch, data: StockData) -> np.ndarray:
    """The log of each of a survey's values over what it follows; NaN where it has none."""
    alive = rough.numbers * np.exp(-np.asarray(survey.timing)[:, None] * rough.total_mortality)
    if survey.kind == "numbers":
        followed = alive[:, data.columns(survey.ages)]
    else:
        share = data.maturity if survey.kind == "ssb" else 1.0
        followed = np.sum(alive * data.stock_weight * share, axis=1, keepdims=True)
    values = np.asarray(survey.values)
    return np.log(np.where(values > 0, values, np.nan) / followed)
