"""Lay a stock's tables on one grid of years and ages, saying what was filled or dropped."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.data.reshape import fold_survey, overlap
from jaxassess.data.stock import Fleet, Stock, Survey
from jaxassess.data.table import Table, name_ages
from jaxassess.data.validate import BIOLOGY, doubts
from jaxassess.errors import spans

if TYPE_CHECKING:
    from jaxassess.data.arrays import StockData


def align(stock: Stock) -> tuple["StockData", list[str]]:
    """The stock as arrays, with a note for each change that the grid forced."""
    from jaxassess.data.arrays import Series, StockData

    def values(table: Table | None) -> np.ndarray | None:
        return None if table is None else table.values.copy()

    grid, notes = on_grid(stock)
    years, ages, plus = stock.years, stock.ages, stock.plus_group
    fleets = tuple(
        Series(f.name, "catch", ages, plus, values(f.catch), None, values(f.weight))
        for f in grid.fleets
    )
    surveys = tuple(
        Series(s.name, s.kind, s.index.ages, bool(s.plus_group), values(s.index), s.timing.copy())
        for s in grid.surveys
    )
    biology = {name: values(getattr(grid, name)) for name in BIOLOGY}
    return StockData(years, ages, plus, fleets, surveys, **biology), notes


def on_grid(stock: Stock) -> tuple[Stock, list[str]]:
    """The stock with every table over the same years and ages, and notes. Needs only NumPy."""
    years, ages = stock.years, stock.ages
    notes: list[str] = []
    filled: dict[str, list[str]] = {}  # tables that got the same treatment share one note

    def complete(table: Table | None, what: str) -> Table | None:
        if table is None:
            return None
        table, changes = _complete(table, years, ages)
        for change in changes:
            filled.setdefault(change, []).append(what)
        return table

    fleets = []
    for fleet in stock.fleets:
        catch = fleet.catch.over(years, ages)
        if lacking := sorted(set(years) - set(catch.observed_years)):
            notes.append(f"{fleet.name}: no data in {spans(lacking)}, taken as unknown, not zero.")
        if lacking := sorted(set(ages) - set(fleet.catch.ages)):
            notes.append(f"{fleet.name}: no data at {name_ages(lacking)}, taken as unknown.")
        what = "catch weight" + f" of {fleet.name}" * (len(stock.fleets) > 1)
        fleets.append(Fleet(fleet.name, catch, complete(fleet.weight, what)))
    surveys = [fitted for s in stock.surveys if (fitted := _survey_on_grid(s, stock, notes))]
    biology = {name: complete(getattr(stock, name), what) for name, (what, _) in BIOLOGY.items()}
    notes += [f"{_sentence(', '.join(names))}: {change}." for change, names in filled.items()]
    for name in ("f_before_spawning", "m_before_spawning"):
        if biology[name] is None:
            biology[name] = Table(years, ages, np.zeros((len(years), len(ages))))
    return stock.replace(fleets=fleets, surveys=surveys, **biology), notes + doubts(stock)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _survey_on_grid(given: Survey, stock: Stock, notes: list[str]) -> Survey | None:
    """A survey over the stock's years and its own share of the ages; None if nothing is left."""
    survey, found = fold_survey(given, stock.ages[-1]) if stock.plus_group else (given, [])
    notes += found
    if survey is None:
        return None
    own = survey.index.ages
    ages = own and overlap(own, stock.ages)
    if (own and not ages) or np.isnan(survey.index.on(stock.years, ages)).all():
        notes.append(f"{survey.name} has no data at the stock's ages, and is left out.")
        return None
    if outside := [age for age in own if age not in ages]:
        notes.append(f"{survey.name}: {name_ages(outside)} left out, outside the catch's ages.")
    plus = survey.plus_group
    if plus is None or not own or ages.stop < own.stop:
        plus = stock.plus_group and ages.stop == stock.ages.stop
    elif plus and not stock.plus_group:
        notes.append(f"{survey.name}: its plus group stops at the stock's age {stock.ages[-1]}.")
    return dataclasses.replace(
        survey,
        index=survey.index.over(stock.years, ages),
        timing=np.interp(stock.years, survey.index.years, survey.timing),
        plus_group=plus,
    )


def _complete(table: Table, years: range, ages: range) -> tuple[Table, list[str]]:
    """`table` on the grid with no gaps, and what that took."""
    changes = []
    if outside := [year for year in table.years if year not in years]:
        changes.append(f"{spans(outside)} left out, outside the stock's years")
    if outside := [age for age in table.ages if age not in ages]:
        changes.append(f"{name_ages(outside)} left out, outside the catch's ages")
    # Years beyond the grid may still fill a gap on it.
    span = range(min(years.start, table.years.start), max(years.stop, table.years.stop))
    by_year = table.over(span, ages)
    by_year = by_year.replace(values=_carry(by_year.values)).over(years, ages)
    empty = np.isnan(by_year.values)
    if (carried := np.isnan(table.on(years, ages)) & ~empty).any():
        changes.append(f"{by_year.cells(carried)} filled from {_SOURCE_YEAR}")
    if empty.any():
        lacking = [age for age, gap in zip(ages, empty[0]) if gap]
        changes.append(f"{name_ages(lacking)} filled from {_SOURCE_AGE}")
    return by_year.replace(values=_carry(by_year.values.T).T), changes


_SOURCE_YEAR = "the last earlier year with a value (or else the first)"
_SOURCE_AGE = "the next younger age with values (or else the youngest)"


def _carry(values: np.ndarray) -> np.ndarray:
    """Each gap filled from the last value above it, or else the first in its column."""
    known = ~np.isnan(values)
    rows = np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
