"""Starting values from the data alone, in NumPy so that they compile nothing."""

from typing import NamedTuple

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.models.cohort.catch import catch_span, true_ages, used_cells


class Sketch(NamedTuple):
    """A rough population, `[year, age]` over the years of catch."""

    numbers: np.ndarray
    fishing: np.ndarray
    natural: np.ndarray

    @property
    def survivors(self) -> np.ndarray:
        """Numbers at the end of each year."""
        return self.numbers * np.exp(-self.fishing - self.natural)

    def log_ratios(self, survey: Series, data: StockData) -> np.ndarray:
        """log(index / abundance) in the survey's own shape, NaN where there is none."""
        span = catch_span(data)
        timing = np.asarray(survey.timing)[span, None]
        alive = self.numbers * np.exp(-timing * (self.fishing + self.natural))
        if survey.kind == "numbers":
            columns = data.columns(survey.ages)
            if survey.plus_group:
                alive[:, columns.stop - 1] = alive[:, columns.stop - 1 :].sum(axis=1)
            alive = alive[:, columns]
        else:
            weight = np.asarray(data.stock_weight) * (data.maturity if survey.kind == "ssb" else 1)
            alive = np.sum(alive * weight[span], axis=1, keepdims=True)
        ratios = np.full(survey.values.shape, np.nan)
        ratios[span] = np.log(np.where(survey.values > 0, survey.values, np.nan)[span] / alive)
        return ratios


def mean_present(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the values that are not NaN, or zero if there are none."""
    return np.nansum(values, axis) / np.maximum(np.sum(~np.isnan(values), axis), 1)


def positive_catch(data: StockData) -> np.ndarray:
    """The years of catch, with zeros made small and missing cells given their age's mean."""
    catch = data.catch[catch_span(data)]
    small = np.min(catch, initial=np.nanmax(catch) or 1.0, where=catch > 0) / 2
    return np.maximum(np.where(np.isnan(catch), mean_present(catch, 0), catch), small)


def sketch(data: StockData, survivors: np.ndarray) -> Sketch:
    """Pope's method from the true ages' `survivors`; the oldest F is the mean of three below."""
    catch, natural = positive_catch(data), data.natural_mortality[catch_span(data)]
    growth, removed = np.exp(natural), catch * np.exp(natural / 2)
    numbers, oldest = np.empty_like(catch), len(survivors) - 1
    reference = slice(max(oldest - 3, 0), oldest)
    for y in reversed(range(len(catch))):
        row, known = numbers[y], len(survivors)
        row[:known] = survivors * growth[y, :known] + removed[y, :known]
        escaping = 1 - removed[y, reference] / row[reference]  # e^−F
        row[known:] = removed[y, known:] / (1 - escaping.prod() ** (1 / len(escaping)))
        survivors = row[1 : oldest + 1]
    fishing = -np.log1p(-np.minimum(removed / numbers, 1 - 1e-12))
    return Sketch(numbers, fishing, natural)


def survivors_at(data: StockData, fishing: np.ndarray) -> np.ndarray:
    """The survivors of the true ages, if the last catch was taken at this F."""
    natural = data.natural_mortality[catch_span(data)]
    return (positive_catch(data) * np.exp(-natural / 2))[-1, : len(fishing)] / np.expm1(fishing)


def recruited_ages(data: StockData) -> slice:
    """The true ages beyond the one most caught in the last five years: two at least."""
    count = len(true_ages(data))
    peak = int(np.log(positive_catch(data)[-5:]).mean(axis=0).argmax())
    return slice(min(peak + 1, count - 2), count)


def catch_curve_f(data: StockData) -> float:
    """Z − M of the recruited ages, from the last four years' catch ratios; within 0.05 to 1.5."""
    ages = recruited_ages(data)
    catch = positive_catch(data)[-4:, ages]
    natural = data.natural_mortality[catch_span(data)][-4:-1, ages][:, :-1]
    return float(np.clip(np.mean(np.log(catch[:-1, :-1] / catch[1:, 1:]) - natural), 0.05, 1.5))


def guess_terminal_f(data: StockData, rounds: int = 10) -> np.ndarray:
    """The catch curve's F, spread over the true ages as F was in the five years before."""
    level, count = catch_curve_f(data), len(true_ages(data))
    fishing = np.full(count, level)
    for _ in range(rounds):
        pattern = sketch(data, survivors_at(data, fishing)).fishing[-6:-1, :count].mean(axis=0)
        fishing = level * np.clip(pattern / pattern[recruited_ages(data)].mean(), 1e-4, 2.0)
    return fishing


def cohort_of(data: StockData) -> np.ndarray:
    """A number for each cell's cohort, `[year, age]`, counted from zero."""
    return np.arange(len(data.years))[:, None] + np.arange(len(data.ages))[::-1]


def _by_cohort(survey: Series, values: np.ndarray, data: StockData) -> np.ndarray:
    """The sum of a survey's values along each cohort. The plus group belongs to none."""
    cohorts = cohort_of(data)
    true = np.array(survey.ages) <= true_ages(data)[-1]
    cells = cohorts[:, data.columns(survey.ages)]
    return np.bincount(cells.ravel(), (values * true).ravel(), cohorts.max() + 1)


def surveyed_cohorts(data: StockData) -> np.ndarray:
    """A `[year, age]` mask of the cells whose cohort is in some survey by age."""
    counts = np.zeros(cohort_of(data).max() + 1)
    for survey in data.surveys:
        if survey.ages:
            counts += _by_cohort(survey, used_cells(survey, data), data)
    return counts[cohort_of(data)] > 0


def tuned_sketch(data: StockData) -> Sketch:
    """A few rounds of moving each cohort's survivors towards what its indices imply.

    A cohort with no index takes the mean F of its age in the three years before, or, at the
    first age, the geometric mean survivors of the ten years before.
    """
    survivors = survivors_at(data, guess_terminal_f(data, rounds=1))
    count, cohorts = len(survivors), cohort_of(data)
    last = cohorts[catch_span(data)][-1, :count]
    for _ in range(6):
        rough = sketch(data, survivors)
        total, cells = np.zeros((2, cohorts.max() + 1))
        for survey in (s for s in data.surveys if s.ages):
            ratios = rough.log_ratios(survey, data)
            total += _by_cohort(survey, np.nan_to_num(ratios - mean_present(ratios, 0)), data)
            cells += _by_cohort(survey, ~np.isnan(ratios), data)
        assumed = survivors_at(data, rough.fishing[-4:-1, :count].mean(axis=0))
        assumed[0] = np.exp(np.log(rough.survivors[-11:-1, 0]).mean())
        step = np.clip(total / np.maximum(cells, 1), -1, 1)[last]
        survivors = np.where(cells[last] > 0, survivors * np.exp(step), assumed)
    return sketch(data, survivors)
