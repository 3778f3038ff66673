"""Fewer years or fewer ages of a stock."""

import dataclasses
from numbers import Integral

import numpy as np

from jaxassess.data.stock import Fleet, Stock, Survey
from jaxassess.data.table import Table, age_range, name_ages
from jaxassess.data.validate import BIOLOGY
from jaxassess.errors import InputError, spans


def overlap(one: range, other: range) -> range:
    """The labels in both ranges."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def keep_ages(stock: Stock, ages: tuple[int, int]) -> Stock:
    """See `Stock.truncate`. Surveys and biology are cut to the catch's ages when aligned."""
    pair = isinstance(ages, tuple | list) and len(ages) == 2
    if not pair or not all(isinstance(a, Integral) and a in stock.ages for a in ages):
        raise InputError(f"Cannot keep ages {ages!r}. Give two ages from {spans(stock.ages)}.")
    kept = age_range(*ages, "ages")
    if stock.plus_group and kept.stop < stock.ages.stop:
        stock = with_plus_group(stock, kept[-1])
    dropped = [age for age in stock.ages if age not in kept]
    notes = [f"The catch at {name_ages(dropped)} is left out."] * bool(dropped)
    fleets = [Fleet(f.name, f.catch.over(f.catch.years, kept), f.weight) for f in stock.fleets]
    return stock.replace(fleets=fleets, notes=(*stock.notes, *notes))


def keep_years(stock: Stock, first: int | None, last: int | None) -> Stock:
    """See `Stock.truncate`."""
    first = stock.years[0] if first is None else first
    last = stock.years[-1] if last is None else last
    if not (isinstance(first, Integral) and isinstance(last, Integral)):
        raise InputError(f"Cannot keep {first!r} to {last!r}. Give whole years.")
    kept = overlap(range(first, last + 1), stock.years)
    notes = [f"Only {spans(kept)} of {spans(stock.years)} is kept."] * (kept != stock.years)

    def observed(name: str, table: Table) -> bool:
        seen = any(year in kept for year in table.observed_years)
        notes.extend([f"{name} has no data in those years, and is left out."] * (not seen))
        return seen

    def cut(table: Table) -> Table:
        return table.over(overlap(table.years, kept), table.ages)

    def cut_biology(table: Table | None) -> Table | None:
        # A table with gaps in these years stays whole: they are filled from the years outside.
        whole = table is None or np.isnan(table.on(kept, table.ages)).any()
        return table if whole or table is None else cut(table)

    fleets = [
        Fleet(f.name, cut(f.catch), cut_biology(f.weight))
        for f in stock.fleets
        if observed(f.name, f.catch)
    ]
    if not fleets:
        raise InputError(
            f"There is no catch from {first} to {last}. Choose years within {spans(stock.years)}."
        )
    surveys = [
        dataclasses.replace(s, index=cut(s.index), timing=s.timing[np.isin(s.index.years, kept)])
        for s in stock.surveys
        if observed(s.name, s.index)
    ]
    biology = {name: cut_biology(getattr(stock, name)) for name in BIOLOGY}
    return stock.replace(fleets=fleets, surveys=surveys, notes=(*stock.notes, *notes), **biology)


def with_plus_group(stock: Stock, age: int) -> Stock:
    """See `Stock.with_plus_group`."""
    if not isinstance(age, Integral) or age not in stock.ages[1:]:
        raise InputError(
            f"Cannot make {age!r} the plus group. Choose from {spans(stock.ages[1:])}."
        )
    older = range(age, stock.ages.stop)
    notes = [
        f"The plus group is {age}+: the catch at {name_ages(older)} is summed, and weights and "
        "biology are averaged over those ages, weighted by the catch."
    ]
    if not stock.plus_group:
        notes.append(f"The catch had no plus group, so {age}+ lacks fish older than {older[-1]}.")
    fleets = []
    for fleet in stock.fleets:
        catch = fleet.catch.over(fleet.catch.years, range(fleet.catch.ages.start, older.stop))
        if catch.ages.start > age:
            catch = catch.replace(ages=older, values=_zeros_before(catch, age))
        summed, found = _sum_catch(fleet.name, catch, age)
        notes += found
        fleets.append(Fleet(fleet.name, summed, _average(fleet.weight, [catch], older)))
    surveys = []
    for survey in stock.surveys:
        folded, found = fold_survey(survey, age)
        notes += found
        surveys += [folded] if folded else []
    catches = [fleet.catch for fleet in stock.fleets]
    biology = {name: _average(getattr(stock, name), catches, older) for name in BIOLOGY}
    return stock.replace(
        fleets=fleets, surveys=surveys, plus_group=True, notes=(*stock.notes, *notes), **biology
    )


def fold_survey(survey: Survey, age: int) -> tuple[Survey | None, list[str]]:
    """A survey with its ages from `age` on summed, or None if it starts above `age`."""
    index = survey.index
    if not index.ages or index.ages[-1] <= age:
        return survey, []
    if index.ages.start > age:
        return None, [f"{survey.name} starts above the plus group, {age}+, and is left out."]
    older = range(age, index.ages.stop)
    block = index.on(index.years, older)
    notes = [f"{survey.name}: {name_ages(older)} are summed into the plus group, {age}+."]
    missing = np.isnan(block)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        years = spans(np.array(index.years)[partial])
        notes.append(f"{survey.name}: {age}+ is missing in {years}, where some of those ages are.")
    folded = _ending_with(index, age, block.sum(axis=1))
    return dataclasses.replace(survey, index=folded, plus_group=True), notes


def _zeros_before(catch: Table, age: int) -> np.ndarray:
    """The values of a fleet that catches only older fish, from `age` on."""
    padding = np.zeros((len(catch.years), catch.ages.start - age))
    return np.hstack([padding, catch.values])


def _sum_catch(name: str, catch: Table, age: int) -> tuple[Table, list[str]]:
    """The catch summed from `age` on. A row that stops early had a younger plus group."""
    block = catch.on(catch.years, range(age, catch.ages.stop))
    missing = np.isnan(block)
    trailing = np.logical_and.accumulate(missing[:, ::-1], axis=1)[:, ::-1] & ~missing[:, :1]
    total = np.where(trailing, 0.0, block).sum(axis=1)
    cases = {
        "sums only the ages that are given": trailing.any(axis=1) & ~np.isnan(total),
        "is missing, as some of its ages are,": np.isnan(total) & ~missing.all(axis=1),
    }
    notes = [
        f"{name}: {age}+ {outcome} in {spans(np.array(catch.years)[rows])}."
        for outcome, rows in cases.items()
        if rows.any()
    ]
    return _ending_with(catch, age, total), notes


def _average(table: Table | None, catches: list[Table], older: range) -> Table | None:
    """`table` with the `older` ages averaged, weighted by that year's catch.

    A year with no such catch takes the catch of all years; failing that, ages count equally.
    """
    if table is None or table.ages[-1] < older.start:
        return table
    block = table.on(table.years, older)
    known = ~np.isnan(block)
    overall = sum(np.nansum(catch.on(catch.years, older), axis=0) for catch in catches)
    weights = known * sum(np.nan_to_num(catch.on(table.years, older)) for catch in catches)
    for fallback in (overall, 1.0):
        weights = np.where(weights.any(axis=1, keepdims=True), weights, known * fallback)
    with np.errstate(invalid="ignore"):
        mean = np.nansum(weights * block, axis=1) / weights.sum(axis=1)
    # Rounding must not push a mean of ones above one.
    return _ending_with(table, older.start, np.minimum(mean, np.fmax.reduce(block, axis=1)))


def _ending_with(table: Table, age: int, column: np.ndarray) -> Table:
    ages = range(min(table.ages.start, age), age + 1)
    values = table.on(table.years, ages)
    values[:, -1] = column
    return table.replace(ages=ages, values=values, plus_group=True)
