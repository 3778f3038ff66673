"""Surveys of a population built on the total catch: their catchabilities, and their reach."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.dynamics.cohort import cohort_totals
from jaxassess.dynamics.trajectory import Trajectory, log_index
from jaxassess.engine.parameters import Parameter, pick
from jaxassess.models.ages import AgeGroups, Grouping, group_ages, groups_for
from jaxassess.models.catch import TotalCatchModel, catch_years, last_row, true_ages
from jaxassess.models.rough import log_ratios, mean_present
from jaxassess.models.zeros import name_cells


class Catchabilities(NamedTuple):
    """`index`, `[year, age]` or `[1, age]`, is each cell's catchability; `labels` names them."""

    index: np.ndarray  # type: ignore[assignment]
    labels: tuple[str, ...]
    room: int  # how many there would be with no ages tied

    def totals(self, values: Array) -> Array:
        """The sum of `[year, age]` values for each catchability, with zeros up to `room`.

        The shapes are then the same however the ages are grouped, so regrouping compiles nothing.
        """
        cells = values.sum(axis=0) if len(self.index) == 1 else values.ravel()
        return cells @ (self.index.ravel()[:, None] == np.arange(self.room)).astype(float)


class SurveyedModel(TotalCatchModel):
    """An index is a catchability `q.SURVEY` times what the survey follows (`log_index`)."""

    catchability: AgeGroups | Mapping[str, AgeGroups] = eqx.field(default="each", kw_only=True)

    def catchability_periods(self, survey: Series) -> Sequence[int | str]:
        """Groups of years with catchabilities of their own. The rest form one more, "other"."""
        return ()

    def catchabilities(self, survey: Series, data: StockData) -> Catchabilities:
        """One catchability for each group of ages in each period."""
        index, labels = Grouping(np.zeros(1, int), ("all",))
        if survey.ages:
            groups = groups_for(self.catchability, survey.name, "each")
            index, labels = group_ages(groups, survey.ages, f"catchability of {survey.name}")
        if not (named := self.catchability_periods(survey)):
            return Catchabilities(index[None], labels, len(index))
        option = f"catchability_blocks of {survey.name}"
        block, periods = group_ages(named, data.years, option, others=False, what="years")
        periods += ("other",) * bool((block < 0).any())
        names = tuple(f"{period}:{age}" for period in periods for age in labels)
        cells = (block % len(periods))[:, None] * len(labels) + index
        return Catchabilities(cells, names, len(periods) * len(index))

    def log_index(
        self,
        p: Values,
        survey: Series,
        population: Trajectory,
        data: StockData,
        log_numbers: Array | None = None,
    ) -> Array:
        """The log of a survey's predicted values."""
        q = pick(p, f"q.{survey.name}", self.catchabilities(survey, data).index)
        return log_index(population, survey, data, q, log_numbers=log_numbers)

    def start_catchability(
        self, survey: Series, rough: Trajectory, data: StockData, usable: Array | bool = True
    ) -> tuple[Parameter, Array]:
        """A survey's `q`, held where it has no data, and its log residuals about `rough`."""
        groups, ratios = self.catchabilities(survey, data), log_ratios(survey, rough, data)
        xp, size = namespace(ratios), len(groups.labels)
        ratios = xp.where(usable, ratios, np.nan)
        counts = groups.totals(~xp.isnan(ratios))[:size]
        means = groups.totals(xp.nan_to_num(ratios))[:size] / xp.maximum(counts, 1)
        log_q = xp.where(counts > 0, means, mean_present(ratios))
        q = Parameter(xp.exp(log_q), "log", fixed=counts == 0, labels=groups.labels)
        return q, ratios - log_q[groups.index]


def informs_variance(series: Series, usable: Array | bool = True) -> Array:
    """A mask of the cells that are observed, and whose variance is not already known."""
    xp = namespace(series.values)
    seen = usable & ~xp.isnan(series.values)
    return seen & (series.variances is None or xp.isnan(series.variances))


def usable_cells(survey: Series, data: StockData) -> Array:
    """A mask of the survey's cells that follow from the years of catch.

    The year after the last catch counts too, apart from anything that includes its recruits.
    """
    known: Array | bool = np.array(survey.ages) > data.ages[0] if survey.ages else False
    if survey.kind == "ssb" and data.maturity is not None:
        known = data.maturity[:, :1] == 0
    following = last_row(data) + 1 == np.arange(len(data.years))
    return catch_years(data)[:, None] | (following[:, None] & known)


def used_cells(survey: Series, data: StockData) -> Array:
    """The usable cells that were observed."""
    return usable_cells(survey, data) & ~namespace(survey.values).isnan(survey.values)


def on_stock_ages(cells: Array, survey: Series, data: StockData) -> Array:
    """A table that starts at the survey's first age, widened with zeros to all the stock's."""
    before = survey.ages.start - data.ages.start
    after = len(data.ages) - before - cells.shape[1]
    return namespace(cells).pad(cells * 1.0, ((0, 0), (before, after)))


def surveyed_cohorts(surveys: Sequence[Series], data: StockData) -> Array:
    """A `[year, age]` mask of the cells whose cohort is in a survey by age, below a plus group."""
    tables = (on_stock_ages(used_cells(s, data), s, data) for s in surveys if s.ages)
    seen = sum(tables, np.zeros(data.natural_mortality.shape))
    return cohort_totals(seen * np.isin(data.ages, true_ages(data))) > 0


def survey_notes(survey: Series, data: StockData) -> list[str]:
    """What becomes of a survey's values outside the years of catch."""
    used, notes = used_cells(survey, data), []
    if (late := used.any(axis=1) & ~catch_years(data)).any():
        year = data.years[late.argmax()]
        notes.append(f"{survey.name}: {year} is fitted with F assumed to be that of {year - 1}.")
    if (lost := ~used & ~np.isnan(survey.values)).any():
        cells = name_cells(lost, survey, data.years)
        notes.append(f"{survey.name}: left out, being beyond the reach of the catch ({cells}).")
    return notes
