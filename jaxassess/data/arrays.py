"""A stock as a JAX pytree on one grid of years and ages: what every model sees.

Labels are static and values are traced, so new values of the same shape compile nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxassess.arguments import Settings
from jaxassess.arrays import Array
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.errors import InputError

__all__ = ["Array", "Recaptures", "Series", "StockData", "last_year", "recent_mean"]


class Series(eqx.Module):
    """One catch fleet or survey, over all the stock's years.

    `values` is `[year, age]` over the series' own `ages`, or `[year, 1]` for an index whose `ages`
    is empty. NaN is missing. `kind` is "catch", "sum" (the catch of the fleets in `members`), or
    a `Survey`'s kind. A survey has a `timing`.

    A catch covers all the stock's ages, and may have a `weight`. If it has a `landed_fraction` and
    weights, it has both `landings_weight` and `discards_weight`. None of these has gaps, but a
    weight of zero is a placeholder: average them with `recent_mean`.

    `observation_weights` and `variances` are NaN in a cell that has none, and `correlations` in a
    year that has none.
    """

    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    values: Float[Array, "year age"]
    timing: Float[Array, " year"] | None = None
    weight: Float[Array, "year age"] | None = None
    landed_fraction: Float[Array, "year age"] | None = None
    landings_weight: Float[Array, "year age"] | None = None
    discards_weight: Float[Array, "year age"] | None = None
    observation_weights: Float[Array, "year age"] | None = None
    variances: Float[Array, "year age"] | None = None
    correlations: Float[Array, "year age age"] | None = None
    members: tuple[str, ...] = eqx.field(static=True, default=())


class Measured(eqx.Module):
    """A biological table as it was given, over all the stock's years and ages. NaN is missing.

    `years` are those of the stock for which the table had a row, filled in or not.
    """

    years: range = eqx.field(static=True)
    values: Float[Array, "year age"]


class Recaptures(eqx.Module):
    """Tags, a row each. `recaptured` is NaN where it is missing.

    `row` and `column` place the year and age of release on the stock's grid, where an age above
    the oldest counts as the oldest. `group` is the position of the tag's type among `types`.
    """

    types: tuple[int, ...] = eqx.field(static=True)
    row: Int[Array, " tag"]
    column: Int[Array, " tag"]
    group: Int[Array, " tag"]
    recapture_year: Int[Array, " tag"]
    released: Float[Array, " tag"]
    scanned: Float[Array, " tag"]
    recaptured: Float[Array, " tag"]


class StockData(eqx.Module):
    """Observations and biology. The biological tables are `[year, age]` with nothing missing.

    A model that asks for them also gets `sum_fleets`, `tags`, and in `measured` the biological
    tables with their gaps, by name: "maturity", or "catch_weight.FLEET".
    """

    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    fleets: tuple[Series, ...]
    surveys: tuple[Series, ...]
    natural_mortality: Float[Array, "year age"]
    stock_weight: Float[Array, "year age"] | None
    maturity: Float[Array, "year age"] | None
    f_before_spawning: Float[Array, "year age"]
    m_before_spawning: Float[Array, "year age"]
    sum_fleets: tuple[Series, ...] = eqx.field(default=(), kw_only=True)
    tags: Recaptures | None = eqx.field(default=None, kw_only=True)
    measured: dict[str, Measured] | None = eqx.field(default=None, kw_only=True)

    @property
    def series(self) -> tuple[Series, ...]:
        """Catch fleets, then surveys, then sums of fleets."""
        return self.fleets + self.surveys + self.sum_fleets

    @property
    def catch(self) -> Float[Array, "year age"]:
        """Numbers caught by all fleets; NaN where any fleet's is missing."""
        return sum((fleet.values for fleet in self.fleets[1:]), self.fleets[0].values + 0)

    def columns(self, ages: range) -> slice:
        """Where `ages` lie along the age axis."""
        return slice(ages.start - self.ages.start, ages.stop - self.ages.start)

    def with_values(self, values: Sequence[Array]) -> Self:
        """The same stock with other observations: an array for each of `series`."""
        pairs = zip(self.series, values, strict=True)
        return self._with_series(
            [
                old if new is old.values else dataclasses.replace(old, values=new)
                for old, new in pairs
            ]
        )

    def _with_series(self, series: Sequence[Series]) -> Self:
        first, second = len(self.fleets), len(self.fleets) + len(self.surveys)
        return dataclasses.replace(
            self,
            fleets=tuple(series[:first]),
            surveys=tuple(series[first:second]),
            sum_fleets=tuple(series[second:]),
        )

    def until(self, ends: dict[str, int]) -> Self:
        """The stock with each series that is named missing after its year: a peel. NumPy only.

        Recaptures and measured biology lose as many years as the series' last year of all does,
        and measured catch weights as many as their fleet. Shapes stay, so nothing compiles.
        """
        years = np.array(self.years)[:, None]
        cut = self.with_values(
            [np.where(years > ends.get(s.name, np.inf), np.nan, s.values) for s in self.series]
        )
        last = last_year(cut.series, cut)
        if last == last_year(self.series, self):
            return cut
        tags, measured = self.tags, {}
        if tags is not None:
            known = np.where(tags.recapture_year > last, np.nan, tags.recaptured)
            tags = dataclasses.replace(tags, recaptured=known)
        for name, table in (self.measured or {}).items():
            end = min(last, ends.get(name.partition(".")[2], last))
            measured[name] = Measured(table.years, np.where(years > end, np.nan, table.values))
        return dataclasses.replace(cut, tags=tags, measured=measured or None)

    def extended(self, years: int, average: int = 1) -> Self:
        """The stock with `years` more years at its end, in which nothing is observed. NumPy only.

        Biology, weights and timing continue at the mean of their last `average` years. What is
        known of a series' errors continues at the mean of its last `average` observed years. A
        subclass with arrays by year of its own overrides this.
        """

        def longer(values: Array, row: Array | float) -> np.ndarray:
            return np.concatenate([values, np.broadcast_to(row, (years, *np.shape(values)[1:]))])

        def continued(owner: object, names: Sequence[str], rows: np.ndarray) -> Settings:
            tables = {name: getattr(owner, name) for name in names}
            return {
                name: longer(table, recent_mean(table, rows[-average:], name.endswith("weight")))
                for name, table in tables.items()
                if table is not None
            }

        every = np.arange(len(self.years))
        series = []
        for old in self.series:
            seen = np.flatnonzero(~np.isnan(old.values).all(axis=1))
            fields = continued(old, ("timing", *BY_FLEET), every)
            fields |= continued(old, ("observation_weights", "variances", "correlations"), seen)
            series.append(dataclasses.replace(old, values=longer(old.values, np.nan), **fields))
        measured = {
            name: Measured(range(t.years.start, t.years.stop + years), longer(t.values, np.nan))
            for name, t in (self.measured or {}).items()
        }
        return dataclasses.replace(
            self._with_series(series),
            years=range(self.years.start, self.years.stop + years),
            measured=measured or None,
            **continued(self, list(BIOLOGY), every),
        )


def has_ssb(data: StockData) -> bool:
    """Whether the stock has the biology that SSB needs."""
    return data.stock_weight is not None and data.maturity is not None


def require_ssb(data: StockData, what: str) -> None:
    """Refuse `what` for a stock that has no SSB."""
    if not has_ssb(data):
        tables = {"stock weights": data.stock_weight, "maturity": data.maturity}
        missing = " and no ".join(name for name, table in tables.items() if table is None)
        raise InputError(f"{what} needs SSB, but the stock has no {missing}. Add them to it.")


def recent_mean(table: Array, rows: np.ndarray, weights: bool = False) -> np.ndarray:
    """The mean over `rows` of the values that are not missing. NumPy only.

    In a table of `weights` a zero is a placeholder, and is not averaged in. An age with only zeros
    in those rows takes its last positive weight, and stays zero if it never had one.
    """
    table = np.asarray(table)
    known = table > 0 if weights else ~np.isnan(table)
    with np.errstate(invalid="ignore"):
        mean = np.where(known, table, 0.0)[rows].sum(axis=0) / known[rows].sum(axis=0)
    if not weights:
        return mean
    latest = table[len(table) - 1 - known[::-1].argmax(axis=0), np.arange(table.shape[1])]
    return np.where(np.isnan(mean), latest, mean)


def last_year(series: Sequence[Series], data: StockData) -> int:
    """The last year in which any of `series` has a value; the year before the first if none."""
    seen = np.any([~np.isnan(s.values).all(axis=1) for s in series], axis=0)
    return data.years.start + int(np.flatnonzero(seen).max(initial=-1))
