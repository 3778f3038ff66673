"""What the analyses are given: a fit, windows of its years, and what it must have in them."""

import re
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from jaxassess.arguments import whole
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Series, StockData, last_year
from jaxassess.data.spelled import skips
from jaxassess.errors import InputError, spans
from jaxassess.inference.result import require_converged, require_kind
from jaxassess.models.fit import Fit

Window = int | str | Sequence[int]  # the last so many years; (2012, 2014), "2012-2014" or a range


@runtime_checkable
class Sampled(Protocol):
    """Draws of a fit's parameters and states from elsewhere, as a posterior has."""

    @property
    def fit(self) -> Fit: ...

    @property
    def converged(self) -> bool: ...

    def draw(self, key: Array, count: int) -> tuple[Values, Values]: ...


def stock_fit(source: Fit | Sampled, what: str, sampled: bool = False) -> Fit:
    """The fit of a stock on which `what` can be built. A posterior stands on its own chains."""
    fit = require_kind(source.fit if sampled and isinstance(source, Sampled) else source, what, Fit)
    if fit is source:
        require_converged(fit, what)
    return fit


def flag(given: object, name: str) -> bool:
    """An option that is true or false. Text such as "no" would else count as true."""
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{name} is True or False, not {given!r}.")
    return bool(given)


def window(option: Window, past: range, name: str) -> range:
    """The years of `past` that `option` stands for."""
    named = option
    if isinstance(option, str) and re.fullmatch(r"\s*\d+\s*[-–:]\s*\d+\s*", option):
        named = [int(year) for year in re.findall(r"\d+", option)]
    if isinstance(named, str) or not np.iterable(named):
        if (count := whole(named, name)) <= 1000:
            return past[-count:]
        named = (count, count)  # a year, since no count could be so large
    years = [whole(year, f"Each year of {name}", least=0) for year in named]
    pair = len(years) == 2 and not skips(option)
    unbroken = pair or (years and years == list(range(years[0], years[-1] + 1)))
    if not (unbroken and past.start <= years[0] <= years[-1] < past.stop):
        raise InputError(
            f"{name}={option!r} should be a first and a last year within {spans(past)}, where the "
            "fit has data. Or give a number of years, to count back from the last."
        )
    return range(years[0], years[-1] + 1)


def rows(years: Sequence[int], data: StockData) -> np.ndarray:
    """Where `years` lie along the year axis."""
    return np.array(years, dtype=int) - data.years.start


def last_observed(series: tuple[Series, ...], data: StockData) -> int:
    """The last year in which any of `series`, which include the catch, has a value."""
    if (year := last_year(series, data)) not in data.years:
        raise InputError("The fit has no catches, so there is no fishery to carry on.")
    return year


def years_with_numbers(fit: Fit, last: int) -> range:
    """From the first year in which the fit has numbers, to `last`."""
    first = np.argmax(np.isfinite(fit.trajectory.numbers[:, 0]))
    return range(fit.data.years[first], last + 1)


def recruit_years(fit: Fit, option: Window, last: int) -> tuple[int, ...]:
    """The years in the window `option` for which the fit has recruits."""
    span = window(option, years_with_numbers(fit, last), "recruitment_years")
    known = np.isfinite(fit.trajectory.numbers[rows(span, fit.data), 0])
    if not known.any():
        raise InputError(f"The fit has no recruits in {spans(span)}. Give other recruitment_years.")
    return tuple(year for year, has in zip(span, known) if has)


def paired_years(fit: Fit, option: Window | None, last: int, fewest: int = 5) -> tuple[int, ...]:
    """The years up to `last` in the window whose recruits, and their parents' SSB, are known."""
    data, lag = fit.data, fit.data.ages.start
    span = years_with_numbers(fit, last)[lag:]
    span = span if option is None else window(option, span, "recruitment_years")
    at = rows(span, data)
    known = (fit.trajectory.numbers[at, 0] > 0) & (fit.trajectory.ssb(data)[at - lag] > 0)
    if known.sum() < fewest:
        raise InputError(
            f"A stock-recruit curve needs {fewest} or more pairs of SSB and recruits, but "
            f"there are {known.sum()}. Use more years."
        )
    return tuple(year for year, has in zip(span, known) if has)


def require_known(fit: Fit, what: str, table: Array, years: range) -> None:
    """Refuse a fit whose `table` of `what` has gaps during `years`."""
    gaps = ~np.isfinite(table[rows(years, fit.data)])
    if gaps.any():
        ages, when = np.array(fit.data.ages)[gaps.any(axis=0)], np.array(years)[gaps.any(axis=1)]
        raise InputError(
            f"{fit.model.label} gives no {what} at ages {spans(ages)} in {spans(when)}, and a "
            "projection needs them. Use other years or another model."
        )
