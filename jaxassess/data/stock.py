"""A stock: catches, surveys and biology, each with its own years and ages."""

import dataclasses
import html
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np

from jaxassess.data.table import Table, year_range
from jaxassess.data.validate import BIOLOGY, require_overlap, require_table, require_values
from jaxassess.errors import InputError, require_choice, spans

TEXTS = ("name", "citation", "number_unit", "biomass_unit")
KINDS = {"numbers": "numbers at age", "ssb": "spawning biomass", "biomass": "total biomass"}


@dataclass(frozen=True, eq=False)
class Fleet:
    """A fishery: catch in numbers at age, and the mean weight of a fish caught."""

    name: str
    catch: Table
    weight: Table | None = None

    def __post_init__(self) -> None:
        what = "catch" if self.name == "catch" else f"catch of {self.name}"
        require_table(self.catch, what)
        where = self.catch.source or f"Fleet {self.name}"
        if not self.catch.years or not self.catch.ages:
            raise InputError(f"{where}: a catch needs both years and ages. Give numbers at age.")
        if not self.catch.observed_years:
            raise InputError(f"{where}: every value of the catch is missing. Give some.")
        require_values(self.catch, what)


@dataclass(frozen=True, eq=False)
class Survey:
    """An index of abundance.

    `timing` is the share of the year gone at the survey's midpoint: one number, or one for each
    of its years. `kind` says what it follows: numbers at age, spawning biomass, or total biomass.
    `plus_group` says whether its oldest age includes all older fish; None means only when it
    reaches the stock's own plus group.
    """

    name: str
    index: Table
    timing: np.ndarray
    kind: Literal["numbers", "ssb", "biomass"] = "numbers"
    plus_group: bool | None = None

    def __post_init__(self) -> None:
        require_table(self.index, f"index of {self.name}")
        require_values(self.index, f"index of {self.name}")
        require_choice(f"kind of survey {self.name}:", self.kind, KINDS)
        years, where = self.index.years, f"Survey {self.name}"
        if not years:
            raise InputError(f"{where} has no years. Give its index a column headed 'year'.")
        if bool(self.index.ages) != (self.kind == "numbers"):
            raise InputError(
                f"{where} has ages, so its kind must be 'numbers', not {self.kind!r}."
                if self.index.ages
                else f"{where} has no ages. Set its kind to 'ssb' or 'biomass', or head its "
                "column with an age."
            )
        try:
            timing = np.broadcast_to(np.array(self.timing, dtype=float).ravel(), len(years))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{where}: give one timing, or one for each of its {len(years)} years."
            ) from error
        if (wrong := ~((timing >= 0) & (timing <= 1))).any():
            raise InputError(
                f"{where}: the timing is {timing[wrong][0]:g} in {spans(np.array(years)[wrong])}. "
                "Give the share of the year gone, from 0 to 1: mid-April is 0.29."
            )
        object.__setattr__(self, "timing", timing)


@dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """Everything known about one stock, checked when it is made.

    A weight or a biological table may be one number, or a Table without years or ages: it is
    spread over the stock's. `plus_group` says whether the oldest age includes all older fish.
    `notes` says what was assumed while reading, and `unused` what was in the input but left aside.
    The units, such as "thousands" and "tonnes", only label results: nothing is converted.
    """

    name: str
    fleets: tuple[Fleet, ...]
    natural_mortality: Table
    surveys: tuple[Survey, ...] = ()
    stock_weight: Table | None = None
    maturity: Table | None = None
    f_before_spawning: Table | None = None
    m_before_spawning: Table | None = None
    plus_group: bool = True
    notes: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    citation: str = ""
    number_unit: str = ""
    biomass_unit: str = ""

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        for name, kind in (("fleets", Fleet), ("surveys", Survey), ("notes", str), ("unused", str)):
            items = getattr(self, name)
            if not isinstance(items, tuple | list) or not all(isinstance(i, kind) for i in items):
                raise InputError(f"A stock's {name} must be a list of {kind.__name__} objects.")
            put(name, tuple(items))
        if not self.fleets or self.natural_mortality is None:
            raise InputError("A stock needs a fleet with a catch, and a natural mortality.")
        if not isinstance(self.plus_group, bool | np.bool_):
            raise InputError("plus_group is True or False. To move it, use with_plus_group(age).")
        put("plus_group", bool(self.plus_group))
        names = [fleet.name for fleet in self.fleets] + [survey.name for survey in self.surveys]
        for name in names:
            if not isinstance(name, str) or not name.strip() or names.count(name) > 1:
                raise InputError(f"Each fleet and survey needs a name of its own: rename {name!r}.")
        for name, (what, most) in BIOLOGY.items():
            put(name, self._spread(getattr(self, name), what, most))
        weights = [self._spread(fleet.weight, "catch weight", np.inf) for fleet in self.fleets]
        put("fleets", tuple(Fleet(f.name, f.catch, w) for f, w in zip(self.fleets, weights)))
        for survey in self.surveys:
            needs = {"ssb": ["stock_weight", "maturity"], "biomass": ["stock_weight"]}
            if lacking := [n for n in needs.get(survey.kind, []) if getattr(self, n) is None]:
                raise InputError(
                    f"Survey {survey.name} follows {KINDS[survey.kind]}, which needs "
                    f"{' and '.join(lacking)}. Add that, or leave the survey out."
                )

    def _spread(self, table: Any, what: str, most: float) -> Table | None:
        """A checked table with both years and ages."""
        if table is None:
            return None
        if isinstance(table, Real):
            table = Table(range(0), range(0), np.array(table))
        require_table(table, what)
        require_values(table, what, most)
        if not table.years or not table.ages:
            table = table.over(table.years or self.years, table.ages or self.ages)
        require_overlap(table, what, self.years, self.ages)
        return table

    @property
    def ages(self) -> range:
        """The ages of the catch."""
        tables = [fleet.catch for fleet in self.fleets]
        return range(min(t.ages.start for t in tables), max(t.ages.stop for t in tables))

    @cached_property
    def years(self) -> range:
        """From the first year with any observation of the stock's ages to the last."""
        seen = [year for fleet in self.fleets for year in fleet.catch.observed_years]
        for survey in self.surveys:
            index = survey.index
            seen += index.over(index.years, index.ages and self.ages).observed_years
        return year_range(min(seen), max(seen), "The catch and surveys together")

    def replace(self, **fields: Any) -> "Stock":
        """A checked copy with some fields changed: `stock.replace(natural_mortality=0.3)`."""
        for name in fields:
            require_choice("field of a stock", name, [f.name for f in dataclasses.fields(self)])
        return dataclasses.replace(self, **fields)

    def truncate(
        self,
        first: int | None = None,
        last: int | None = None,
        *,
        ages: tuple[int, int] | None = None,
    ) -> "Stock":
        """The stock with only the observations from year `first` to year `last`, inclusive.

        `ages` is the youngest and oldest age to keep. Older fish are left out, or join the plus
        group if the stock has one.
        """
        from jaxassess.data.reshape import keep_ages, keep_years

        return keep_years(self if ages is None else keep_ages(self, ages), first, last)

    def with_plus_group(self, age: int) -> "Stock":
        """The stock with `age` and all older ages as one group.

        Catches and indices are summed. Weights and biology are averaged, weighted by the catch.
        """
        from jaxassess.data.reshape import with_plus_group

        return with_plus_group(self, age)

    def _rows(self) -> list[tuple[str, ...]]:
        """A heading, then a line for each table."""
        tables: list[tuple[str, str, Table | None, bool]] = []
        for fleet in self.fleets:
            tables.append((fleet.name, "catch in numbers", fleet.catch, self.plus_group))
            tables.append((fleet.name, "catch weight", fleet.weight, False))
        tables += [(s.name, KINDS[s.kind], s.index, bool(s.plus_group)) for s in self.surveys]
        tables += [("biology", what, getattr(self, n), False) for n, (what, _) in BIOLOGY.items()]
        rows: list[tuple[str, ...]] = [("", "holds", "years", "ages", "missing")]
        for name, what, table, plus in tables:
            if table is not None:
                ages = spans(table.ages) + "+" * plus
                missing = str(np.isnan(table.values).sum())
                rows.append((name, what, spans(table.years), ages, missing))
        return rows

    def _title(self) -> str:
        ages = spans(self.ages) + "+" * self.plus_group
        return f"{self.name}: {spans(self.years)}, ages {ages}"

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: tuple[str, ...]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *rows = self._rows()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        return (
            f"<table>{tagged('caption', (self._title(),))}<tr>{tagged('th', head)}</tr>{body}"
            f"</table><ul>{tagged('li', self.notes)}</ul>"
        )
