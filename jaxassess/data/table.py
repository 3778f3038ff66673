"""Values by year and age."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxassess.errors import InputError, listing, spans

if TYPE_CHECKING:
    import pandas as pd

MAX_YEARS = 2000
MAX_AGE = 200
LAST_YEAR = 9999


def year_range(first: int, last: int, where: str) -> range:
    """The years `first` to `last`, refused if they are out of order or beyond the limits."""
    if not 0 <= first <= last <= LAST_YEAR or last - first >= MAX_YEARS:
        raise InputError(
            f"{where}: the years cannot run from {first} to {last}. Give them in order, between "
            f"0 and {LAST_YEAR}; the limit is {MAX_YEARS} years."
        )
    return range(first, last + 1)


def age_range(first: int, last: int, where: str) -> range:
    """The ages `first` to `last`, refused if they are out of order or beyond the limits."""
    if not 0 <= first <= last <= MAX_AGE:
        raise InputError(
            f"{where}: the ages cannot run from {first} to {last}. Give them in order, between "
            f"0 and the limit of {MAX_AGE}."
        )
    return range(first, last + 1)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`values[year, age]` over consecutive years and ages. NaN is missing.

    A series with no ages, such as a biomass index, has empty `ages` and one column. Biology that
    is the same in every year may have empty `years` and one row.

    A reader also records whether the oldest age was marked as a plus group, the file (`source`),
    the line of each (year, age), and `notes` on what it assumed.
    """

    years: range
    ages: range
    values: np.ndarray
    _: KW_ONLY
    plus_group: bool = False
    source: str = ""
    lines: Mapping[Any, int] = field(default_factory=dict)  # by (year, age); None for any
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        where = self.source or "Table"
        for name, check in (("years", year_range), ("ages", age_range)):
            labels = getattr(self, name)
            if len(labels):
                given = check(int(labels[0]), int(labels[-1]), where)
                if list(labels) != list(given):
                    raise InputError(
                        f"{where}: the {name} must be consecutive, not {listing(labels)}. "
                        "Fill any gap with NaN."
                    )
            object.__setattr__(self, name, given if len(labels) else range(0))
        try:
            values = np.array(self.values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}: the values must be an array of numbers.") from error
        shape = (max(len(self.years), 1), max(len(self.ages), 1))
        if values.ndim < 2 and 1 in shape and values.size == max(shape):
            values = values.reshape(shape)
        if values.shape != shape:
            raise InputError(
                f"{where}: {len(self.years)} years and {len(self.ages)} ages need values of shape "
                f"{shape}, not {values.shape}."
            )
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    def on(self, years: range, ages: range) -> np.ndarray:
        """The values on another grid, by label; NaN where this table has none."""

        def positions(wanted: range, own: range) -> np.ndarray:
            found = np.array(wanted, dtype=int) - own.start
            if not own:
                return np.zeros(max(len(wanted), 1), dtype=int)
            return np.where((found >= 0) & (found < len(own)), found, -1)

        padded = np.pad(self.values, (0, 1), constant_values=np.nan)
        return padded[np.ix_(positions(years, self.years), positions(ages, self.ages))]

    def over(self, years: range, ages: range) -> "Table":
        """This table cut or padded to another grid."""
        return self.replace(years=years, ages=ages, values=self.on(years, ages))

    def replace(self, **fields: Any) -> "Table":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    @property
    def observed_years(self) -> list[int]:
        """The years that have any value."""
        return [y for y, seen in zip(self.years, ~np.isnan(self.values).all(axis=1)) if seen]

    @property
    def origin(self) -> str:
        """`source` without its folder: 'survey.dat, fleet Q1/Q3'."""
        file, *part = re.split(r"(?=, (?:fleet|sheet) )", self.source, maxsplit=1)
        return "".join([Path(file).name, *part])

    def place(self, row: int, column: int) -> str:
        """Where a cell came from, for a message: 'cn.dat, line 8, year 1990, age 3'."""
        year = self.years[row] if self.years else None
        age = self.ages[column] if self.ages else None
        keys = [(year, age), (year, None), (None, age), (None, None)]
        line = next((self.lines[key] for key in keys if key in self.lines), None)
        labels = {"line": line, "year": year, "age": age}
        parts = [f"{word} {label}" for word, label in labels.items() if label is not None]
        return ", ".join(filter(None, [self.source, *parts]))

    def cells(self, mask: np.ndarray) -> str:
        """The true cells of `mask` in words: 'ages 3-4 in 1990-1992; age 9 in 1991'."""
        groups: dict[str, list[int]] = {}
        for column in np.flatnonzero(mask.any(axis=0)):
            years = spans(year for year, true in zip(self.years, mask[:, column]) if true)
            groups.setdefault(years or "every year", []).append(self.ages.start + int(column))
        return "; ".join(
            years if len(ages) >= len(self.ages) else f"{name_ages(ages)} in {years}"
            for years, ages in groups.items()
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row per year and a column per age."""
        import pandas as pd

        columns = pd.Index(self.ages, name="age") if self.ages else ["index"]
        return pd.DataFrame(self.values, pd.Index(self.years or ["all"], name="year"), columns)

    def __repr__(self) -> str:
        ages = name_ages(self.ages) if self.ages else "no ages"
        missing = np.isnan(self.values).sum()
        return f"Table({spans(self.years) or 'every year'}, {ages}, {missing} missing)"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, na_rep="")


def name_ages(ages: range | list[int]) -> str:
    """'age 3' or 'ages 3-5, 7'."""
    return f"age{'s' * (len(ages) > 1)} {spans(ages)}"
