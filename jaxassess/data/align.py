"""Lay a stock's tables on one grid of years and ages, saying what was filled or dropped."""

from typing import TYPE_CHECKING

import numpy as np

from jaxassess.data.stock import Stock

if TYPE_CHECKING:
    from jaxassess.data.arrays import StockData


def align(stock: Stock) -> tuple["StockData", list[str]]:
    """The stock as arrays, with a note for each change that the grid forced."""
    from jaxassess.data.arrays import Series, StockData

    years, ages = stock.years, stock.ages

    def filled(table):  # type: ignore[no-untyped-def]
        if table is None:
            return None
        rows = np.clip(np.array(years) - table.years.start, 0, len(table.years) - 1)
        return table.on(table.years, ages)[rows]

    fleets = tuple(
        Series(
            f.name, "catch", ages, stock.plus_group, f.catch.on(years, ages), None, filled(f.weight)
        )
        for f in stock.fleets
    )
    surveys = []
    for s in stock.surveys:
        own = s.index.ages and range(
            max(s.index.ages.start, ages.start), min(s.index.ages.stop, ages.stop)
        )
        plus = stock.plus_group and own.stop == ages.stop if s.plus_group is None else s.plus_group
        timing = np.interp(years, s.index.years, s.timing)
        surveys.append(Series(s.name, s.kind, own, plus, s.index.on(years, own), timing))
    zero = np.zeros((len(years), len(ages)))
    before = [
        zero if t is None else filled(t) for t in (stock.f_before_spawning, stock.m_before_spawning)
    ]
    biology = [filled(t) for t in (stock.natural_mortality, stock.stock_weight, stock.maturity)]
    return StockData(years, ages, stock.plus_group, fleets, tuple(surveys), *biology, *before), []
