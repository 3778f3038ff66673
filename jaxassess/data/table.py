"""Values by year and age."""

import dataclasses
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from jaxassess.errors import InputError, listing, spans
from jaxassess.files import csv_text, write_atomically

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

MAX_YEARS = 2000
MAX_AGE = 200
LAST_YEAR = 9999
# How a note begins if it is about input that was left aside, and would have changed the result.
NOT_USED = "NOT USED"
Cell = tuple[int | None, int | None]  # a year and an age; None for any
TableLike: TypeAlias = "Table | ArrayLike | pd.DataFrame | pd.Series"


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
    the line of each (year, age), `notes` on what it assumed, and the `attributes` that SAM keeps
    under a table, each with its line.

    `+`, `-`, `*` and `/` take a number or an array; or a Table, a frame or a pandas Series, which
    is matched by year and age.
    """

    years: range
    ages: range
    values: np.ndarray
    _: KW_ONLY
    plus_group: bool = False
    source: str = ""
    lines: Mapping[Cell, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    attributes: Mapping[str, tuple[int, object]] = field(default_factory=dict)

    # So that an array, a Series or a frame on the left of a Table leaves the sum to it.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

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
        if (years, ages) == (self.years, self.ages):
            return self.values.copy()

        def positions(wanted: range, own: range) -> np.ndarray:
            found = np.array(wanted, dtype=int) - own.start
            if not own:
                return np.zeros(max(len(wanted), 1), dtype=int)
            return np.where((found >= 0) & (found < len(own)), found, -1)

        padded = np.full(np.add(self.values.shape, 1), np.nan)
        padded[:-1, :-1] = self.values
        return padded[np.ix_(positions(years, self.years), positions(ages, self.ages))]

    def over(self, years: range, ages: range) -> "Table":
        """This table cut or padded to another grid."""
        if (years, ages) == (self.years, self.ages):
            return self
        return self.replace(years=years, ages=ages, values=self.on(years, ages))

    def replace(self, **fields: Any) -> "Table":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def _combined(self, other: TableLike, operation: Callable[..., np.ndarray]) -> "Table":
        table = as_table(other, "The other table", self.years, self.ages)
        own = self.over(self.years or table.years, self.ages or table.ages)
        if hasattr(other, "to_numpy") and getattr(other, "ndim", 2) == 1:
            what = "ages" if table.ages else "years"
            labels = map(int, cast("pd.Series", other).index)
            if lacking := set(getattr(own, what)).difference(labels):
                raise InputError(
                    f"The Series has no value for the {what} {spans(lacking)}. Give one for each "
                    "year or for each age, and name its index 'year' or 'age'."
                )
        with np.errstate(divide="ignore", invalid="ignore"):
            return own.replace(values=operation(own.values, table.on(own.years, own.ages)))

    def __add__(self, other: TableLike) -> "Table":
        return self._combined(other, operator.add)

    def __sub__(self, other: TableLike) -> "Table":
        return self._combined(other, operator.sub)

    def __rsub__(self, other: TableLike) -> "Table":
        return self._combined(other, lambda own, first: first - own)

    def __mul__(self, other: TableLike) -> "Table":
        return self._combined(other, operator.mul)

    def __truediv__(self, other: TableLike) -> "Table":
        return self._combined(other, operator.truediv)

    __radd__, __rmul__ = __add__, __mul__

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

    def to_csv(self, path: str | Path) -> None:
        """Write a row per year and a column per age."""
        write_atomically(path, csv_text(self.to_frame(), index=bool(self.years)))

    def __repr__(self) -> str:
        ages = name_ages(self.ages) if self.ages else "no ages"
        missing = np.isnan(self.values).sum()
        return f"Table({spans(self.years) or 'every year'}, {ages}, {missing} missing)"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, na_rep="")


def as_table(given: TableLike, what: str, years: range, ages: range) -> Table:
    """A Table from a number, an array over `ages` or over `years` and `ages`, or a frame.

    The frame is as `to_frame` makes it. A pandas Series is by year, unless its index is named
    "age" or its labels can only be the ages.
    """
    if isinstance(given, Table):
        return given
    try:
        values = np.array(given, dtype=float)
        if not hasattr(given, "to_numpy"):
            rows = years if values.ndim > 1 or (values.ndim and not ages) else range(0)
            return Table(rows, ages if values.ndim else range(0), values)
        frame = cast("pd.DataFrame", given)
        labels = [[int(label) for label in frame.index], []]
        if values.ndim > 1 and list(frame.columns) != ["index"]:
            labels[1] = [int(label) for label in frame.columns]
        elif _by_age(str(frame.index.name).lower(), set(labels[0]), years, ages):
            labels, values = labels[::-1], values.T
        if any(len(set(own)) < len(own) for own in labels):
            raise ValueError("a label is there twice")
        grid = [
            check(min(own), max(own), what) if own else range(0)
            for own, check in zip(labels, (year_range, age_range))
        ]
        full = np.full([len(own) or 1 for own in grid], np.nan)
        at = [np.array(own or [0]) - whole.start for own, whole in zip(labels, grid)]
        full[np.ix_(*at)] = values.reshape(len(at[0]), len(at[1]))
        return Table(grid[0], grid[1], full)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a Table, a number, a number for each age, or a frame with a row for "
            "each year and a column for each age. For a file or a long table, use read_table."
        ) from error


def _by_age(name: str, labels: set[int], years: range, ages: range) -> bool:
    if name in ("age", "year"):
        return name == "age"
    nested = labels <= set(ages) or labels >= set(ages)
    return bool(ages) and nested and labels.isdisjoint(years)


def century(years: range, near: range) -> int:
    """What to add to two-digit `years` to bring them closest to the four-digit years `near`."""
    if not years or years[-1] >= 100 or near.start < 1000:
        return 0
    return 100 * round((near.start + near.stop - years.start - years.stop) / 200)


def name_ages(ages: range | list[int]) -> str:
    """'age 3' or 'ages 3-5, 7'."""
    return f"age{'s' * (len(ages) > 1)} {spans(ages)}"
