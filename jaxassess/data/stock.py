"""A stock: catches, surveys and biology, each with its own years and ages."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxassess.data.contents import as_html, as_text
from jaxassess.data.series import CELLS, KINDS, NEEDS, Fleet, SumFleet, Survey
from jaxassess.data.spelled import AgeRange
from jaxassess.data.table import Table, TableLike, as_table, century, name_ages, year_range
from jaxassess.data.tags import Tags
from jaxassess.data.validate import (
    BIOLOGY,
    BY_FLEET,
    require_overlap,
    require_table,
    require_values,
)
from jaxassess.errors import InputError, Problems, choose, require_choice, spans

if TYPE_CHECKING:
    import pandas as pd

TEXTS = ("name", "citation", "number_unit", "biomass_unit")
GROUPS = {"fleets": Fleet, "surveys": Survey, "sum_fleets": SumFleet}
_FARTHEST = 100  # years between a survey and the catch, beyond which one is surely misdated


def grouped(series: Sequence[object]) -> dict[str, tuple]:
    """The fleets, surveys and sums among `series`, as the fields of a stock."""
    return {g: tuple(s for s in series if isinstance(s, kind)) for g, kind in GROUPS.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """Everything known about one stock, checked when it is made.

    A weight or a biological table may be a Table, a frame, one number, or a number for each age:
    it is spread over the stock's years and ages. `plus_group` says whether the oldest age includes
    all older fish. `notes` says what was assumed while reading, and `unused` what was in the input
    but left aside. The units, such as "thousands" and "tonnes", only label results.
    `sum_fleets` holds catches known only for several fleets together, and `tags` the recaptures.

    For a fit, the tables are laid on the stock's years and ages, with a note of each change.

    - A year or age with no catch is missing, not zero.
    - Biology and weights that lack a year or a cell take it from the last earlier year with a
      value, or else the first. An age that they lack comes from the next younger, or else the
      youngest. Their other years and ages are dropped.
    - Survey ages below the catch's are dropped. Those above are summed into the plus group, or
      dropped if there is none.
    - Tags released outside the stock's years, or below its ages, are dropped.

    A negative or infinite value is refused, as is a maturity, share or timing above 1, and a table
    with no value within the stock's years and ages.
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
    sum_fleets: tuple[SumFleet, ...] = ()
    tags: Tags | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        # Names first: a reader that looks series up by name mixes the kinds of two that share one.
        groups = [own for g in GROUPS if isinstance(own := getattr(self, g), tuple | list)]
        names = [s.name for own in groups for s in own if isinstance(s, Fleet | Survey | SumFleet)]
        for name in names:
            if not isinstance(name, str) or not name.strip() or names.count(name) > 1:
                raise InputError(f"Each fleet and survey needs a name of its own: rename {name!r}.")
        for name, kind in (GROUPS | {"notes": str, "unused": str}).items():
            items = getattr(self, name)
            if not isinstance(items, tuple | list) or not all(isinstance(i, kind) for i in items):
                raise InputError(f"A stock's {name} must be a list of {kind.__name__} objects.")
            put(name, tuple(items))
        if not self.fleets or self.natural_mortality is None:
            raise InputError("A stock needs a fleet with a catch, and a natural mortality.")
        if not isinstance(self.plus_group, bool | np.bool_):
            raise InputError("plus_group is True or False. To move it, use with_plus_group(age).")
        put("plus_group", bool(self.plus_group))
        if not isinstance(self.tags, Tags | None):
            raise InputError("A stock's tags must be a Tags object.")
        self._settle_years()
        with Problems() as problems:
            for name, rule in BIOLOGY.items():
                put(name, problems.attempt(self._spread, getattr(self, name), *rule))
            spread = [
                {n: problems.attempt(self._spread, getattr(f, n), *r) for n, r in BY_FLEET.items()}
                for f in self.fleets
            ]
        put("fleets", tuple(f.replace(**tables) for f, tables in zip(self.fleets, spread)))
        for total in self.sum_fleets:
            for name in total.fleets:
                require_choice(f"fleet summed in {total.name}:", name, names[: len(self.fleets)])
            if not set(total.catch.ages) <= set(self.ages):
                raise InputError(
                    f"{total.name} has ages {spans(total.catch.ages)}, but its fleets have only "
                    f"{spans(self.ages)}. Give them the same ages."
                )
        has = {name: getattr(self, name) is not None for name in BIOLOGY}
        has["catch_weight"] = all(fleet.weight for fleet in self.fleets)
        has["landed_fraction"] = any(fleet.landed_fraction for fleet in self.fleets)
        for survey in self.surveys:
            if lacking := [name for name in NEEDS.get(survey.kind, ()) if not has[name]]:
                raise InputError(
                    f"Survey {survey.name} follows {KINDS[survey.kind]}, which needs "
                    f"{' and '.join(lacking)}. Add that, or leave the survey out."
                )

    def _settle_years(self) -> None:
        """Give two-digit years their century, if any of the stock's tables has one."""
        biology = {name: getattr(self, name) for name in BIOLOGY}
        tables = [t for t in biology.values() if isinstance(t, Table)]
        tables = [series.observations for series in self.series] + tables
        near = next((table.years for table in tables if table.years.start >= 1000), range(0))
        notes: list[str] = []

        def dated(table: object, name: str) -> object:
            if not isinstance(table, Table) or not (shift := century(table.years, near)):
                return table
            years = range(table.years.start + shift, table.years.stop + shift)
            notes.append(f"{name}: the years {spans(table.years)} are read as {spans(years)}.")
            lines = {(y if y is None else y + shift, a): n for (y, a), n in table.lines.items()}
            return table.replace(years=years, lines=lines)

        def series(given: Fleet | Survey | SumFleet) -> Fleet | Survey | SumFleet:
            own = {n: getattr(given, n, None) for n in (given.TABLE, *BY_FLEET, *CELLS)}
            new = {n: t for n, old in own.items() if (t := dated(old, given.name)) is not old}
            if given.correlations and (shift := century(given.observations.years, near)):
                new["correlations"] = {year + shift: m for year, m in given.correlations.items()}
            return given.replace(**new) if new else given

        groups = grouped([series(given) for given in self.series])
        biology = {name: dated(table, BIOLOGY[name][0]) for name, table in biology.items()}
        vars(self).update(groups, **biology, notes=(*self.notes, *dict.fromkeys(notes)))
        caught = [year for fleet in self.fleets for year in fleet.catch.years]
        for survey in self.surveys:
            own = survey.index.years
            if max(own[0] - max(caught), min(caught) - own[-1]) > _FARTHEST:
                raise InputError(
                    f"{survey.index.source or survey.name} covers {spans(own)}, which is far from "
                    f"the catch's {spans(caught)}. Correct its years."
                )

    def _spread(self, given: "TableLike | None", what: str, most: float) -> Table | None:
        """A checked table with both years and ages."""
        if given is None:
            return None
        if isinstance(given, np.ndarray) and given.ndim > 1:
            require_table(given, what)  # its years are anyone's guess
        table = as_table(given, f"The {what}", self.years, self.ages)
        if (rounded := (table.values > most) & (table.values < most + 1e-6)).any():
            table = table.replace(values=np.where(rounded, most, table.values))
        require_values(table, what, most)
        if not table.years or not table.ages:
            table = table.over(table.years or self.years, table.ages or self.ages)
        require_overlap(table, what, self.years, self.ages)
        return table

    @property
    def series(self) -> tuple[Fleet | Survey | SumFleet, ...]:
        """Fleets, then surveys, then sums of fleets: the order in which SAM numbers them."""
        return self.fleets + self.surveys + self.sum_fleets

    @property
    def ages(self) -> range:
        """The ages of the catch."""
        tables = [fleet.catch for fleet in self.fleets]
        return range(min(t.ages.start for t in tables), max(t.ages.stop for t in tables))

    @cached_property
    def years(self) -> range:
        """From the first year with any observation of the stock's ages to the last."""
        seen = [
            year for fleet in self.fleets + self.sum_fleets for year in fleet.catch.observed_years
        ]
        for survey in self.surveys:
            index = survey.index
            seen += index.over(index.years, index.ages and self.ages).observed_years
        return year_range(min(seen), max(seen), "The catch and surveys together")

    def replace(self, **fields: Any) -> "Stock":
        """A checked copy with some fields changed.

        For example, `stock.replace(natural_mortality=stock.natural_mortality * 1.5)`.
        """
        for name in fields:
            require_choice("field of a stock", name, [f.name for f in dataclasses.fields(self)])
        return dataclasses.replace(self, **fields)

    def _places(self) -> dict[str, tuple[str | None, str]]:
        """Every table that a stock may hold: by name, the series that owns it and its field."""
        found: dict[str, tuple[str | None, str]] = {}
        for series in self.series:
            found[series.name] = (series.name, series.TABLE)
            alone = self.fleets == (series,)
            for field in BY_FLEET if isinstance(series, Fleet) else ():
                name = "catch_weight" if field == "weight" else field
                found[name if alone else f"{series.name}.{name}"] = (series.name, field)
            found |= {f"{series.name}.{field}": (series.name, field) for field in CELLS}
        return found | {name: (None, name) for name in BIOLOGY}

    @property
    def tables(self) -> dict[str, Table]:
        """Every table by name: each fleet's and survey's own, "catch_weight", "maturity" and so on.

        A table that belongs to one of several series is named like "trawl.catch_weight".
        """
        owners = {None: self} | {series.name: series for series in self.series}
        places = self._places()
        found = {name: getattr(owners[owner], field) for name, (owner, field) in places.items()}
        return {name: table for name, table in found.items() if table is not None}

    def to_frame(self, name: str | None = None) -> "pd.DataFrame":
        """One of `tables`, with a row per year and a column per age; or "tags".

        With no `name` it is all the tables, in the columns table, year, age and value.
        """
        import pandas as pd

        if name == "tags" and self.tags:
            return self.tags.to_frame()
        if name is not None:
            return self.tables[choose("table", name, self.tables)].to_frame()
        rows = [
            (key, year, age, value)
            for key, table in self.tables.items()
            for year, row in zip(table.years, table.values.tolist())
            for age, value in zip(table.ages or [None], row)
        ]
        frame = pd.DataFrame(rows, columns=["table", "year", "age", "value"])
        return frame.astype({"age": "Int64"})

    def with_table(self, name: str, values: TableLike) -> "Stock":
        """A copy with one of `tables` replaced or added, from a Table, a frame or numbers."""
        name = choose("table", name, self._places())
        owner, field = self._places()[name]
        like = self.tables.get(name) or self
        table = None if values is None else as_table(values, name, like.years, like.ages)
        if owner is None:
            return self.replace(**{field: table})
        (series,) = (series for series in self.series if series.name == owner)
        if field != series.TABLE:
            changed = series.replace(**{field: table})
        elif table and table.years:
            changed = series.with_observations(table)
        else:
            raise InputError(f"Give {name} a table by year. To drop it, use without({name!r}).")
        return self.replace(**grouped([changed if s is series else s for s in self.series]))

    def without(self, *names: str | Iterable[str]) -> "Stock":
        """A copy without these surveys, fleets or other `tables`, or without "tags"."""
        known = [*self.tables, *["tags"] * bool(self.tags)]
        lists = (n if np.iterable(n) and not isinstance(n, str) else [n] for n in names)
        with Problems() as problems:
            gone = [problems.attempt(choose, "table", n, known) for own in lists for n in own]
        series = [series.name for series in self.series]
        fields = [self._places()[name] for name in gone if name and name not in (*series, "tags")]
        kept = [s for s in self.series if s.name not in gone]
        kept = [s.replace(**{f: None for owner, f in fields if owner == s.name}) for s in kept]
        return self.replace(
            **grouped(kept),
            **{field: None for owner, field in fields if owner is None},
            tags=None if "tags" in gone else self.tags,
            notes=(*self.notes, *(f"{name} is left out." for name in gone)),
        )

    def with_year(
        self, year: int, rows: Mapping[str, object] | None = None, **named: object
    ) -> "Stock":
        """A copy with a year of data added: `with_year(2024, catch=[...], spring=[...])`.

        Each of `tables` that is named takes a number for each of its ages, or `{age: number}`.
        `rows` is for names with blanks. Biology that is not given is carried on from the year
        before, and a survey keeps its timing.
        """
        rows = {**(rows or {}), **named}
        if not isinstance(year, Integral) or not rows:
            raise InputError("Give a whole year and its data, as in with_year(2024, catch=[...]).")
        with Problems() as problems:
            longer = [problems.attempt(self._longer, int(year), *item) for item in rows.items()]
        stock = self
        for name, table in filter(None, longer):
            stock = stock.with_table(name, table)
        return stock

    def _longer(self, year: int, name: str, row: object) -> tuple[str, Table]:
        name = choose("table", name, self.tables)
        old = self.tables[name]
        if year in old.observed_years:
            raise InputError(
                f"{name} already has values in {year}. To change them, use with_table."
            )
        years = year_range(min(old.years[0], year), max(old.years[-1], year), name)
        values = old.on(years, old.ages)
        try:
            if old.ages and hasattr(row, "items"):
                given = {int(age): value for age, value in row.items()}
                row = [given.pop(age, np.nan) for age in old.ages] + list(given)
            cells = np.asarray(row).ravel()
            if cells.size != values.shape[1]:
                raise ValueError(row)
            values[year - years.start] = cells
        except (TypeError, ValueError) as error:
            wanted = f"a number for each of {name_ages(old.ages)}" if old.ages else "one number"
            raise InputError(f"{name} needs {wanted} in {year}.") from error
        return name, old.replace(years=years, values=values)

    def truncate(
        self,
        first: AgeRange | None = None,
        last: int | None = None,
        *,
        ages: AgeRange | None = None,
    ) -> "Stock":
        """The stock with only the observations from year `first` to year `last`, inclusive.

        `ages` are those to keep: `(3, 12)`, `"3-12"` or a range, as `first` alone may be of years.
        Older fish are left out, or join the plus group if the stock has one.
        """
        from jaxassess.data.reshape import keep_ages, keep_years

        return keep_years(self if ages is None else keep_ages(self, ages), first, last)

    def with_plus_group(self, age: int) -> "Stock":
        """The stock with `age` and all older ages as one group.

        Catches and indices are summed. A sum with a missing age is missing, except that a catch
        row whose oldest ages alone are missing is taken to have had a younger plus group.

        Weights and biology are averaged, weighted by that year's catch, or by the catch of all
        years where the year has none. A weight of zero is a placeholder, and is not averaged in.
        Known variances follow by the delta method. Ages whose observation weights differ are
        refused.
        """
        from jaxassess.data.reshape import with_plus_group

        return with_plus_group(self, age)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
