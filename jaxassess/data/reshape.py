"""Fewer years or fewer ages of a stock."""

from numbers import Integral
from typing import TypeVar

import numpy as np

from jaxassess.data.series import Fleet, SumFleet, Survey
from jaxassess.data.spelled import AgeRange, age_range
from jaxassess.data.stock import Stock
from jaxassess.data.table import LAST_YEAR, Table, name_ages
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.errors import InputError, spans

S = TypeVar("S", Fleet, Survey, SumFleet)


def overlap(one: range, other: range) -> range:
    """The labels in both ranges."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def keep_ages(stock: Stock, ages: AgeRange) -> Stock:
    """See `Stock.truncate`. Surveys and biology are cut to the catch's ages when aligned."""
    if isinstance(ages, Integral):  # the oldest to keep, the youngest, or the only one?
        raise InputError(f"Cannot keep ages {ages}. Give two ages from {spans(stock.ages)}.")
    kept = age_range(ages, stock.ages, "ages")
    if stock.plus_group and kept.stop < stock.ages.stop:
        stock = with_plus_group(stock, kept[-1])
    dropped = [age for age in stock.ages if age not in kept]
    notes = [f"The catch at {name_ages(dropped)} is left out."] * bool(dropped)
    return on_ages(stock, kept).replace(notes=(*stock.notes, *notes))


def on_ages(stock: Stock, ages: range) -> Stock:
    """The stock with its catches cut or padded to `ages`. Nothing is summed."""
    return stock.replace(
        fleets=[fleet.over(fleet.catch.years, ages) for fleet in stock.fleets],
        sum_fleets=[total.over(total.catch.years, ages) for total in stock.sum_fleets],
    )


def keep_years(stock: Stock, first: AgeRange | None, last: int | None) -> Stock:
    """See `Stock.truncate`."""
    if last is None and np.iterable(first) and not str(first).isdigit():
        span = age_range(first, range(LAST_YEAR + 1), "truncate", "years")
        first, last = span[0], span[-1]
    first = stock.years[0] if first is None else first
    last = stock.years[-1] if last is None else last
    if not (isinstance(first, Integral) and isinstance(last, Integral)):
        raise InputError(f"Cannot keep {first!r} to {last!r}. Give whole years.")
    kept = overlap(range(first, last + 1), stock.years)
    notes = [f"Only {spans(kept)} of {spans(stock.years)} is kept."] * (kept != stock.years)

    def cut(group: tuple[S, ...]) -> list[S]:
        seen = [s for s in group if any(year in kept for year in s.observations.observed_years)]
        lost = [s.name for s in group if s not in seen]
        notes.extend(f"{name} has no data in those years, and is left out." for name in lost)
        return [s.over(overlap(s.observations.years, kept), s.observations.ages) for s in seen]

    def cut_biology(table: Table | None) -> Table | None:
        # A table with gaps in these years stays whole: they are filled from the years outside.
        if table is None or np.isnan(table.on(kept, table.ages)).any():
            return table
        return table.over(overlap(table.years, kept), table.ages)

    fleets = [
        fleet.replace(**{name: cut_biology(getattr(fleet, name)) for name in BY_FLEET})
        for fleet in cut(stock.fleets)
    ]
    totals = cut(stock.sum_fleets)
    for total in totals:
        if lost := [name for name in total.fleets if name not in [f.name for f in fleets]]:
            raise InputError(
                f"{total.name} sums {', '.join(lost)}, with no catch of their own from {first} to "
                f"{last}. Keep some years in which the fleets were recorded apart."
            )
    if not fleets:
        raise InputError(
            f"There is no catch from {first} to {last}. Choose years within {spans(stock.years)}."
        )
    surveys, tags = cut(stock.surveys), stock.tags
    if tags:
        # Recaptures after the stock's last year go only when its end is cut.
        known = (tags.recapture_year <= last) | (last >= stock.years[-1])
        tags = tags.where(known & (tags.release_year >= first))
    return stock.replace(
        fleets=fleets,
        surveys=surveys,
        sum_fleets=totals,
        tags=tags,
        notes=(*stock.notes, *notes),
        **{name: cut_biology(getattr(stock, name)) for name in BIOLOGY},
    )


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
    fleets = [
        _sum_catch(fleet, older, notes).replace(**_fleet_means(fleet, older))
        for fleet in stock.fleets
    ]
    totals = [_sum_catch(total, older, notes) for total in stock.sum_fleets]
    surveys = []
    for survey in stock.surveys:
        folded, found = fold_survey(survey, age)
        notes += found
        surveys += [folded] if folded else []
    catches = [fleet.catch for fleet in stock.fleets + stock.sum_fleets]
    return stock.replace(
        fleets=fleets,
        surveys=surveys,
        sum_fleets=totals,
        plus_group=True,
        notes=(*stock.notes, *notes),
        **{n: _average(getattr(stock, n), catches, older, "weight" in n) for n in BIOLOGY},
    )


def _fleet_means(fleet: Fleet, older: range) -> dict[str, Table | None]:
    """A fleet's tables with `older` as one age: each a mean over the fish that it describes."""
    catch = fleet.catch
    fish = dict.fromkeys(BY_FLEET, catch)
    if fleet.landed_fraction:
        landed = fleet.landed_fraction.on(catch.years, catch.ages)
        fish["landings_weight"] = catch.replace(values=catch.values * landed)
        fish["discards_weight"] = catch.replace(values=catch.values * (1 - landed))
    return {n: _average(getattr(fleet, n), [fish[n]], older, "weight" in n) for n in BY_FLEET}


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
    return _summed(survey, age, block.sum(axis=1)).replace(plus_group=True), notes


def _summed(series: S, age: int, total: np.ndarray) -> S:
    """`series` with `total` as its last age, and what is known of its errors carried over.

    Known variances and correlations of the logs follow by the delta method. Observation weights
    have no such rule, so those of the ages in a sum must agree.
    """
    own = series.observations
    summed = _ending_with(own, age, total)
    start, size = age - own.ages.start, len(summed.ages)
    parts = own.values[:, start:] > 0
    parts &= (total > 0)[:, None]
    fields: dict = {series.TABLE: summed}

    def refuse(rows: np.ndarray, why: str) -> None:
        if rows.any():
            raise InputError(
                f"{series.name}: ages {age} and older cannot be summed in "
                f"{spans(np.array(own.years)[rows])}, where {why}. Sum those ages in the input, "
                "and say there what is known of the errors of the sum."
            )

    if (weights := series.observation_weights) is not None:
        block = np.nan_to_num(weights.values[:, start:])
        common = np.max(block, axis=1, where=parts, initial=0)
        refuse((parts & (block != common[:, None])).any(axis=1), "their weights differ")
        fields["observation_weights"] = _ending_with(weights, age, np.where(common, common, np.nan))
    if series.variances or series.correlations:
        given = series.correlations or {}
        sd = np.sqrt(series.variances.values) if series.variances else own.values * np.nan
        unknown = parts & np.isnan(sd[:, start:])
        needed = np.isin(own.years, list(given)) | (parts & ~unknown).any(axis=1)
        several = parts.sum(axis=1) > 1
        refuse(needed & several & unknown.any(axis=1), "some of them have no known variance")
        variance, correlations = np.full(len(own.years), np.nan), {}
        for row, year in enumerate(own.years):
            matrix = given.get(year, np.eye(len(own.ages)))
            # The errors of the new ages as sums of the standardised errors of the old.
            terms = np.eye(size, len(own.ages))
            if parts[row].any():
                spread = (
                    own.values[row, start:] / total[row] * np.nan_to_num(sd[row, start:], nan=1)
                )
                terms[-1, start:] = np.where(parts[row], spread, 0.0)
            covariance = terms @ matrix @ terms.T
            if parts[row].any() and not unknown[row].any():
                variance[row] = covariance[-1, -1]
            if year in given:
                scale = np.sqrt(np.diag(covariance))
                correlations[year] = covariance / np.outer(scale, scale)
        fields["variances"] = series.variances and _ending_with(series.variances, age, variance)
        fields["correlations"] = correlations
    return series.replace(**fields)


def _sum_catch(fleet: S, older: range, notes: list[str]) -> S:
    """The fleet with its catch summed over `older`. A row that stops early had a younger plus
    group, and a fleet that starts later caught none of the ages before."""
    age, own = older.start, fleet.observations
    fleet = fleet.over(own.years, range(min(own.ages.start, age), older.stop))
    catch, name = fleet.observations, fleet.name
    block = catch.on(catch.years, older)
    block[:, : max(own.ages.start - age, 0)] = 0.0
    missing = np.isnan(block)
    trailing = np.logical_and.accumulate(missing[:, ::-1], axis=1)[:, ::-1] & ~missing[:, :1]
    total = np.where(trailing, 0.0, block).sum(axis=1)
    cases = {
        "sums only the ages that are given": trailing.any(axis=1) & ~np.isnan(total),
        "is missing, as some of its ages are,": np.isnan(total) & ~missing.all(axis=1),
    }
    notes += [
        f"{name}: {age}+ {outcome} in {spans(np.array(catch.years)[rows])}."
        for outcome, rows in cases.items()
        if rows.any()
    ]
    return _summed(fleet, age, total)


def _average(
    table: Table | None, catches: list[Table], older: range, weighed: bool
) -> Table | None:
    """`table` with the `older` ages averaged, weighted by that year's catch.

    A year with no such catch takes the catch of all years; failing that, ages count equally.
    If the table holds what fish `weighed`, a zero is a placeholder and is not averaged in.
    """
    if table is None or table.ages[-1] < older.start:
        return table
    block = table.on(table.years, older)
    known = ~np.isnan(block)
    if weighed:
        known &= (block > 0) | ~(block > 0).any(axis=1, keepdims=True)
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
