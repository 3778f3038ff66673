"""Read the options that name years and ages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxassess.data.arrays import Series
from jaxassess.errors import InputError, spans
from jaxassess.models.ages import AgeGroups, Grouping, for_series, group_ages


def text_keys(option: Any) -> Any:
    """A mapping with its keys as text, as a configuration file would give them."""
    return {str(k): v for k, v in option.items()} if isinstance(option, Mapping) else option


def is_number(value: object) -> bool:
    """Whether an option is a finite number."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def positive(value: Any, option: str) -> float:
    """`value`, which must be a positive number."""
    if not is_number(value) or value <= 0:
        raise InputError(f"{option} is {value!r}. Give a positive number.")
    return float(value)


def group_years(groups: Any, years: range, option: str, *, others: bool = True) -> Grouping:
    """Groups of years such as [1980, "1981-1984", "1985+"], read as groups of ages are."""
    if not isinstance(groups, str | int | Sequence):
        raise InputError(f"{option} is {groups!r}. Give a list of years like ['1980-1984', 1985].")
    return group_ages(groups, years, option, others=others, what="years")


def spread(
    given: Any, labels: range, option: str, default: float | None = None, *, by_year: bool = False
) -> np.ndarray:
    """A positive value for each age (or year), from one number or a mapping like {"3-5": 0.4}."""
    if not isinstance(given, Mapping):
        return np.full(len(labels), positive(given, option))
    group = group_years if by_year else group_ages
    group(list(given), labels, option)  # refuses overlaps
    values = np.full(len(labels), np.nan if default is None else default)
    for key, value in given.items():
        members = group([key], labels, option, others=False).index == 0
        values[members] = positive(value, f"{option} at {key}")
    if (missing := np.isnan(values)).any():
        raise InputError(f"{option} has no value for {spans(np.array(labels)[missing])}. Add one.")
    return values


@dataclass(frozen=True)
class Catchabilities:
    """`index[year, age]` is the catchability that each cell takes; `labels` names them."""

    index: np.ndarray
    labels: tuple[str, ...]

    def totals(self, values: Any) -> Any:
        """The sum of `[year, age]` values over the cells of each catchability."""
        members = self.index.ravel()[:, None] == np.arange(len(self.labels))
        return values.ravel() @ members.astype(float)


def catchabilities(
    survey: Series, years: range, ages: AgeGroups | Mapping[str, AgeGroups], blocks: Any = ()
) -> Catchabilities:
    """One catchability for each group of ages in each block of years.

    The years that `blocks` does not name form one more block, labelled "other".
    """
    by_age = Grouping(np.zeros(1, int), ("all",))
    if survey.ages:
        groups: Any = for_series(ages, survey.name, "each")
        by_age = group_ages(groups, survey.ages, f"catchability of {survey.name}")
    named = for_series(blocks, survey.name, ())
    if not named:
        return Catchabilities(np.tile(by_age.index, (len(years), 1)), by_age.labels)
    by_year = group_years(named, years, f"catchability_blocks of {survey.name}", others=False)
    periods = by_year.labels + ("other",) * bool((by_year.index < 0).any())
    block = by_year.index % len(periods)
    labels = tuple(f"{period}:{age}" for period in periods for age in by_age.labels)
    return Catchabilities(block[:, None] * len(by_age.labels) + by_age.index, labels)
