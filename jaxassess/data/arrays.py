"""A stock as a JAX pytree on one grid of years and ages: what every model sees.

Labels are static and values are traced, so new values of the same shape compile nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

Array = Any  # NumPy at the edge, JAX under a trace


class Series(eqx.Module):
    """One catch fleet or survey, over all the stock's years.

    `values` is `[year, age]` over the series' own `ages`, or `[year, 1]` for a biomass index,
    whose `ages` is empty. NaN is missing. `kind` is "catch", "numbers", "ssb" or "biomass".
    A catch covers all the stock's ages and may have a `weight`; a survey has a `timing` `[year]`.
    """

    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    values: Array
    timing: Array | None = None
    weight: Array | None = None


class StockData(eqx.Module):
    """Observations and biology. The biological tables are `[year, age]` with nothing missing."""

    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    fleets: tuple[Series, ...]
    surveys: tuple[Series, ...]
    natural_mortality: Array
    stock_weight: Array | None
    maturity: Array | None
    f_before_spawning: Array
    m_before_spawning: Array

    @property
    def series(self) -> tuple[Series, ...]:
        """Catch fleets, then surveys."""
        return self.fleets + self.surveys

    @property
    def catch(self) -> Array:
        """Numbers caught by all fleets, `[year, age]`; NaN where any fleet's is missing."""
        return sum(fleet.values for fleet in self.fleets)

    def columns(self, ages: range) -> slice:
        """Where `ages` lie along the age axis."""
        return slice(ages.start - self.ages.start, ages.stop - self.ages.start)

    def with_values(self, values: Sequence[Array]) -> "StockData":
        """The same stock with other observations: an array for each of `series`."""
        series = tuple(
            dataclasses.replace(old, values=new)
            for old, new in zip(self.series, values, strict=True)
        )
        split = len(self.fleets)
        return dataclasses.replace(self, fleets=series[:split], surveys=series[split:])


def last_year(series: Sequence[Series], data: StockData) -> int:
    """The last year in which any of `series` has a value; the year before the first if none."""
    seen = np.any([~np.isnan(s.values).all(axis=1) for s in series], axis=0)
    return data.years.start + int(np.flatnonzero(seen).max(initial=-1))
