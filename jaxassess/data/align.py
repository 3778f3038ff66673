"""Lay a stock's tables on one grid of years and ages, saying what was filled or dropped."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.data.reshape import fold_survey, overlap
from jaxassess.data.series import CELLS, Fleet, SumFleet, Survey
from jaxassess.data.stock import Stock, grouped
from jaxassess.data.table import NOT_USED, Table, name_ages
from jaxassess.data.tags import Tags
from jaxassess.data.validate import BIOLOGY, BY_FLEET, doubts
from jaxassess.errors import listing, require_choice, spans

if TYPE_CHECKING:
    from jaxassess.data.arrays import Recaptures, Series, StockData

# What a stock may hold that a model must know of to use. "indices" are the kinds of survey beyond
# numbers at age, SSB and total biomass.
OPTIONAL = ("observation_weights", "variances", "correlations", "indices", "sum_fleets", "tags")
_UNKNOWN = "That catch is treated as unknown, not as zero."


def align(
    stock: Stock, uses: Collection[str] = (), measured: Collection[str] = ()
) -> tuple["StockData", list[str]]:
    """The stock as arrays, with a note for each change that the grid forced.

    `uses` names the parts of `OPTIONAL` that the model takes into account. Any other that the stock
    has is left out, with a note that begins with `NOT_USED`. `measured` names the tables to give
    with their gaps as well: a stock's own, or "catch_weight" for every fleet's.
    """
    from jaxassess.data.arrays import Measured, StockData

    stock, unused = _only(stock, uses)
    grid, notes = on_grid(stock)
    years, ages = stock.years, stock.ages
    given = {name: getattr(stock, name) for name in BIOLOGY}
    given |= {f"catch_weight.{fleet.name}": fleet.weight for fleet in stock.fleets}
    gappy = {
        name: Measured(overlap(table.years, years), table.on(years, ages))
        for name, table in given.items()
        if table and name.partition(".")[0] in measured
    }
    data = StockData(
        years,
        ages,
        stock.plus_group,
        tuple(_series(fleet, grid) for fleet in grid.fleets),
        tuple(_series(survey, grid) for survey in grid.surveys),
        **{name: _values(getattr(grid, name)) for name in BIOLOGY},  # type: ignore[arg-type]
        sum_fleets=tuple(_series(total, grid) for total in grid.sum_fleets),
        tags=_recaptures(grid.tags, years, ages) if grid.tags else None,
        measured=gappy or None,
    )
    return data, unused + notes


def _only(stock: Stock, uses: Collection[str]) -> tuple[Stock, list[str]]:
    """The stock without the optional parts that are not in `uses`, and a note of them."""
    for name in uses:
        require_choice("part of a stock in uses:", name, OPTIONAL)
    errors = {name: None for name in OPTIONAL[:3] if name not in uses}
    lost = [
        f"the {name.replace('_', ' ')} of {listing(owners)}"
        for name in errors
        if (owners := [series.name for series in stock.series if getattr(series, name)])
    ]
    plain = ("numbers", "ssb", "biomass")
    surveys = [s for s in stock.surveys if s.kind in plain or "indices" in uses]
    totals = stock.sum_fleets * ("sum_fleets" in uses)
    tags = stock.tags if "tags" in uses else None
    lost += [f"the index {s.name} ({s.kind})" for s in stock.surveys if s not in surveys]
    lost += [f"the summed catch {s.name}" for s in stock.sum_fleets if s not in totals]
    lost += ["the tags"] * (tags is not stock.tags)
    if not lost:
        return stock, []
    kept = grouped([s.replace(**errors) for s in (*stock.fleets, *surveys, *totals)])
    return stock.replace(tags=tags, **kept), [f"{NOT_USED} by this model: {'; '.join(lost)}."]


def _values(table: Table | None) -> np.ndarray | None:
    return None if table is None else table.values.copy()


def _series(given: Fleet | Survey | SumFleet, stock: Stock) -> "Series":
    from jaxassess.data.arrays import Series

    table, kind, plus = given.observations, "catch", stock.plus_group
    fields: dict = {name: _values(getattr(given, name)) for name in CELLS}
    if given.correlations:
        unknown = np.full(table.values.shape[1:] * 2, np.nan)
        fields["correlations"] = np.array([given.correlations.get(y, unknown) for y in table.years])
    if isinstance(given, Fleet):
        fields |= {name: _values(getattr(given, name)) for name in BY_FLEET}
    elif isinstance(given, Survey):
        kind, plus, fields["timing"] = given.kind, bool(given.plus_group), given.timing.copy()
    else:
        kind, fields["members"] = "sum", given.fleets
    return Series(given.name, kind, table.ages, plus, table.values.copy(), **fields)


def _recaptures(tags: Tags, years: range, ages: range) -> "Recaptures":
    from jaxassess.data.arrays import Recaptures

    types, group = np.unique(tags.type, return_inverse=True)
    place = tags.release_year - years.start, np.minimum(tags.age, ages[-1]) - ages.start
    counts = tags.recapture_year, tags.released, tags.scanned, tags.recaptured
    return Recaptures(tuple(types.tolist()), *place, group, *(c.copy() for c in counts))


def on_grid(stock: Stock) -> tuple[Stock, list[str]]:
    """The stock with every table over the same years and ages, and notes. Needs only NumPy."""
    years, ages = stock.years, stock.ages
    notes: list[str] = []
    filled: dict[str, list[str]] = {}  # tables that got the same treatment share one note

    def complete(table: Table | None, what: str) -> Table | None:
        if table is None:
            return None
        table, changes = _complete(table, years, ages, "weight" in what)
        for change in changes:
            filled.setdefault(change, []).append(what)
        return table

    fleets = []
    for fleet in stock.fleets:
        catch = fleet.catch.over(years, ages)
        summed = [s.catch.observed_years for s in stock.sum_fleets if fleet.name in s.fleets]
        if lacking := sorted(set(years).difference(catch.observed_years, *summed)):
            notes.append(f"{fleet.name}: no data in {spans(lacking)}. {_UNKNOWN}")
        if lacking := sorted(set(ages) - set(fleet.catch.ages)):
            notes.append(f"{fleet.name}: no data at {name_ages(lacking)}. {_UNKNOWN}")
        whose = f" of {fleet.name}" * (len(stock.fleets) > 1)
        used = BY_FLEET if fleet.landed_fraction else ["weight"]
        tables = {name: complete(getattr(fleet, name), BY_FLEET[name][0] + whose) for name in used}
        for name in ("landings_weight", "discards_weight"):
            tables[name] = fleet.landed_fraction and (
                tables[name] or tables["weight"] or tables["landings_weight"]
            )
        fleets.append(fleet.over(years, ages, **tables))
    totals = [total.over(years, ages) for total in stock.sum_fleets]
    tags = tags_on_grid(stock.tags, years, ages, notes) if stock.tags else None
    surveys = [fitted for s in stock.surveys if (fitted := _survey_on_grid(s, stock, notes))]
    biology = {name: complete(getattr(stock, name), what) for name, (what, _) in BIOLOGY.items()}
    notes += [f"{_sentence(', '.join(names))}: {change}." for change, names in filled.items()]
    for name in ("f_before_spawning", "m_before_spawning"):
        if biology[name] is None:
            biology[name] = Table(years, ages, np.zeros((len(years), len(ages))))
    grid = stock.replace(fleets=fleets, surveys=surveys, sum_fleets=totals, tags=tags, **biology)
    return grid, notes + doubts(stock)


def tags_on_grid(tags: Tags, years: range, ages: range, notes: list[str]) -> Tags | None:
    """The rows that a model of these years and ages can use, with notes on the rest."""
    idle = (tags.released == 0) | (tags.scanned == 0)
    cases = {
        f"released outside the stock's years, {spans(years)}": ~np.isin(tags.release_year, years),
        f"released younger than age {ages[0]}": tags.age < ages[0],
        "with no fish released or none scanned": idle,
    }
    notes += [f"Tags: {at.sum()} rows {why} are left out." for why, at in cases.items() if at.any()]
    return tags.where(~np.any(list(cases.values()), axis=0))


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
    return survey.over(stock.years, ages, plus_group=plus)


def _complete(table: Table, years: range, ages: range, weights: bool) -> tuple[Table, list[str]]:
    """`table` on the grid with no gaps, and what that took."""
    if (table.years, table.ages) == (years, ages) and not np.isnan(table.values).any():
        return table, []
    changes = []
    if outside := [year for year in table.years if year not in years]:
        changes.append(f"{spans(outside)} left out, as the stock has no catch or survey then")
    if outside := [age for age in table.ages if age not in ages]:
        changes.append(f"{name_ages(outside)} left out, outside the catch's ages")
    # Years beyond the grid may still fill a gap on it.
    span = range(min(years.start, table.years.start), max(years.stop, table.years.stop))
    by_year = table.over(span, ages)
    by_year = by_year.replace(values=_carry(by_year.values, weights)).over(years, ages)
    empty = np.isnan(by_year.values)
    if (carried := np.isnan(table.on(years, ages)) & ~empty).any():
        first = years[carried.any(axis=1).argmax()]
        source = "the last earlier year that has one, or else the first"
        if (latest := table.observed_years[-1]) < first:
            source = f"{latest}" if (table.values[latest - table.years.start] > 0).all() else source
        changes.append(f"no value for {by_year.cells(carried)}, so it is taken from {source}")
    if empty.any():
        lacking = [age for age, gap in zip(ages, empty[0]) if gap]
        changes.append(f"{name_ages(lacking)} filled from the next younger age, or the youngest")
    return by_year.replace(values=_carry(by_year.values.T, weights).T), changes


def _carry(values: np.ndarray, weights: bool) -> np.ndarray:
    """Each gap filled from the last value above it, or else the first in its column.

    Among `weights` a zero is a placeholder, which fills a gap only if its column has nothing else.
    """
    known = ~np.isnan(values)
    if weights:
        known &= (values > 0) | ~(values > 0).any(axis=0)
    rows = np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0))
    filled = np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
    return np.where(np.isnan(values), filled, values)
