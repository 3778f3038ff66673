"""One entry of a stock's description as a Table: a number, a list, a file, a sheet or a frame."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.table import NOT_USED, Table
from jaxassess.errors import InputError, Problems, listing, require_choice, spans, unknown
from jaxassess.io.lowestoft.table import content_lines, kind_of, read_lowestoft_table
from jaxassess.io.lowestoft.tuning import read_tuning
from jaxassess.io.roles import role_by_name
from jaxassess.io.settings import known_keys
from jaxassess.io.tables.choose import Wanted, matching
from jaxassess.io.tables.header import find_header
from jaxassess.io.tables.labels import word
from jaxassess.io.tables.layout import Reading, first_table, read_sheet, spare_notes
from jaxassess.io.tables.sheet import Sheet, frame_sheet, text_sheets
from jaxassess.io.tables.workbook import is_workbook, read_workbook
from jaxassess.io.text import locate, quote, read_lines

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | Sheet | pd.DataFrame | pd.Series"
FILE_KEYS = ("file", "sheet", "column", "where", "decimal")
_PROSE = re.compile(r"readme|notes?$|^notes|^about|^info|metadata|comments?$|description|changelog")


@dataclass
class Loader:
    """Reads entries relative to a `folder`. `where` names the description in messages.

    `series` names the stock's fleets and surveys. `readings` keeps what was taken from each
    source, so that nothing is left out in silence; a cell that serves twice joins `problems`.
    """

    folder: Path
    where: str
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    series: tuple[str, ...] = ()
    problems: Problems = field(default_factory=Problems)
    workbooks: dict[Path, dict[str, Sheet]] = field(default_factory=dict)
    readings: dict[object, list[tuple[Wanted, Reading]]] = field(default_factory=dict)

    def table(self, entry: object, role: str, name: str = "", ages: range = range(0)) -> Table:
        """The table that `entry` gives for `role`, of the fleet or survey `name`.

        A list is one value for each of `ages`.
        """
        label = f"{self.where}: {f'{name}.' if name else ''}{role}"
        if isinstance(entry, Table):
            return entry
        if isinstance(entry, str) and re.fullmatch(r"\d*[.,]?\d+", entry):  # a number in quotes
            entry = float(entry.replace(",", "."))
        if _is_number(entry):
            return Table(range(0), range(0), np.array(entry), source=self.where)
        if isinstance(entry, list | tuple | np.ndarray) and ages:
            if (
                np.ndim(np.array(entry, object)) != 1
                or len(entry) != len(ages)
                or not all(map(_is_number, entry))
            ):
                raise InputError(f"{label} must list a number for each of ages {spans(ages)}.")
            return Table(range(0), ages, np.array(entry), source=self.where)
        file, title, wanted = self._options(entry, role, name, label)
        if isinstance(file, str | PathLike) and (found := self._lowestoft(file, title, wanted)):
            reading = Reading(found["index"], frozenset([0]))
        else:
            reading = read_sheet(*first_table(self.sheets(file, title, wanted)), wanted)
        self.problems.attempt(self._claim, file, wanted, reading)
        return reading.table

    def noted(self, table: Table, role: str) -> Table:
        """`table`, once what was assumed in reading it has joined the stock's notes."""
        self.notes.extend(f"{table.origin or role}: {note}" for note in table.notes)
        return table

    def timing(self, entry: object, name: str) -> Table | float | None:
        """The timing that comes with an index: a tuning file's season, or a 'timing' column."""
        if isinstance(entry, Table):
            return None
        file, title, wanted = self._options(entry, "index", name, f"{self.where}: {name}.index")
        if isinstance(file, str | PathLike) and (found := self._lowestoft(file, title, wanted)):
            return found.get("timing")
        sheet, header = first_table(self.sheets(file, title, wanted))
        if "timing" not in map(word, header.cells):
            return None
        wanted = replace(wanted, role="timing", column="timing")
        self._claim(file, wanted, reading := read_sheet(sheet, header, wanted))
        return reading.table

    def sheets(self, file: Source, title: str | None, wanted: Wanted) -> Iterable[Sheet]:
        """The cells of a file or a frame: for a text, one sheet for each way to split it."""
        if isinstance(file, Sheet):
            return [file]
        if not isinstance(file, str | PathLike):
            what = f"{wanted.name} {wanted.role}".strip()
            return [frame_sheet(file, f"The frame for {what}")]
        if is_workbook(path := locate(self.folder, str(file))):
            if path not in self.workbooks:
                self.workbooks[path] = read_workbook(path)
            return [_choose_sheet(path, self.workbooks[path], title, wanted)]
        return text_sheets(str(path), read_lines(path))

    def records(self, entry: object, key: str) -> object:
        """An entry for rows of named columns, such as tags; as a sheet, if in a workbook."""
        if not (isinstance(entry, Mapping) and "file" in entry):
            if not (isinstance(entry, str | PathLike) and is_workbook(Path(entry))):
                return entry
            entry = {"file": entry}
        known_keys(entry, ("file", "sheet"), f"{self.where}: {key}")
        file, title, wanted = self._options(entry, key, "", f"{self.where}: {key}")
        if isinstance(file, str | PathLike) and is_workbook(Path(file)):
            return next(iter(self.sheets(file, title, wanted)))
        if title is not None:
            raise InputError(f"{self.where}: {key} names a sheet, but its file is not a workbook.")
        return file

    def leftovers(self, omitted: Iterable[str] = ()) -> list[str]:
        """Notes on the rows and the columns of numbers that no table has taken."""
        notes, spared = [], tuple(quote(name.casefold()) for name in omitted)
        for readings in self.readings.values():
            origin = readings[0][1].table.origin
            lines = {line for _, reading in readings for line in reading.lines}
            left = {what for _, r in readings for n, what in r.left.items() if n not in lines}
            left = {what for what in left if not what.casefold().endswith(spared)}
            if left:
                chosen = any(wanted.where or not wanted.counts for wanted, _ in readings)
                lead = "Left out:" if chosen else f"{NOT_USED}:"
                notes.append(f"{lead} the rows of {listing(sorted(left))} in {origin}.")
            taken = {reading.column for _, reading in readings}
            spare = {h: None for _, reading in readings for h in reading.spare if h not in taken}
            notes += spare_notes(origin, spare, any(wanted.counts for wanted, _ in readings))
        return notes

    def _claim(self, file: object, wanted: Wanted, reading: Reading) -> None:
        """Refuse cells that an earlier table has taken, unless the two can be the same."""
        source, framed = reading.table.source, hasattr(file, "to_numpy")
        earlier = self.readings.setdefault(id(file) if framed else source.casefold(), [])
        for other, old in earlier:
            if old.column != reading.column or not old.lines & reading.lines:
                continue
            weights = other.role.endswith("_weight") and wanted.role.endswith("_weight")
            spawning = other.role.endswith("_spawning") and wanted.role.endswith("_spawning")
            if weights or spawning or (other.role == wanted.role and not wanted.counts):
                continue
            both = " and ".join(
                f"the {w.role.replace('_', ' ')}{w.name and ' of '}{w.name}"
                for w in (other, wanted)
            )
            if reading.column is None:  # a whole table, which the user has named twice
                absurd = other.role == wanted.role == "catch" or other.counts != wanted.counts
                if absurd and not framed:
                    raise InputError(f"{source} is given as both {both}. Give each its own table.")
            elif wanted.column is None or other.column is None:
                raise InputError(
                    f"{source}: the column {quote(reading.column)} would be both {both}. Give "
                    'each its own column or rows, as { file = "...", column = "..." } or '
                    '{ file = "...", where = { fleet = "..." } }.'
                )
            self.notes.append(f"{reading.table.origin} gives the same values as {both}.")
        earlier.append((wanted, reading))

    def _options(
        self, entry: object, role: str, name: str, label: str
    ) -> tuple[Source, str | None, Wanted]:
        """An entry's file or frame, its sheet, and what to take from it."""
        given = (
            known_keys(entry, FILE_KEYS, label) if isinstance(entry, Mapping) else {"file": entry}
        )
        options: Settings = {"decimal": self.decimal} | given
        file, where = options.get("file"), options.get("where") or {}
        with Problems() as problems:
            if not isinstance(file, str | PathLike | Sheet) and not hasattr(file, "to_numpy"):
                problems.add(
                    f"{label} is {quote(entry)}. Give a file name, a table such as "
                    '{ file = "data.xlsx", sheet = "catch" }, or in Python a frame.'
                )
            for key in ("sheet", "column"):
                if not isinstance(options.get(key), str | None):
                    problems.add(f"{label}: {key} cannot be {quote(options[key])}. Give its name.")
            if not isinstance(where, Mapping) or not all(
                isinstance(value, str) or _is_number(value) for value in where.values()
            ):
                problems.add(f'{label}: write where like {{ fleet = "trawl" }}.')
            if options["decimal"] is not None:
                require_choice(f"decimal mark in {label}:", options["decimal"], (".", ","))
        others = tuple(other for other in self.series if other != name)
        where = {str(key): value for key, value in where.items()}
        wanted = Wanted(role, name, others, options.get("column"), where, options["decimal"])
        return file, options.get("sheet"), wanted

    def _lowestoft(self, file: object, title: str | None, wanted: Wanted) -> Settings | None:
        """A Lowestoft file's table under "index", with any timing. None for another format."""
        path, role = locate(self.folder, str(file)), wanted.role
        if is_workbook(path):
            return None
        if title is not None:
            raise InputError(f"{self.where} names a sheet, but {path.name} is not a workbook.")
        if not (kind := kind_of(content_lines(path))):
            return None
        if kind == "tuning" and role in ("index", "table"):
            fleets = read_tuning(path, [], wanted.decimal)
            where = known_keys(wanted.where, ["fleet"], f"{self.where}: where")
            names, name = dict(enumerate(fleets)), str(where.get("fleet", wanted.name))
            found = matching(name, names)
            theirs = any(matching(other, names) for other in wanted.others)
            if len(found) != 1 and (len(fleets) > 1 or where or theirs):
                raise InputError(f"{path}: {unknown('fleet', name, fleets)}")
            return fleets[names[found[0] if found else 0]]
        if kind != "table":
            key = {"tuning": "tuning", "index": "source"}[kind]
            raise InputError(
                f"{path} is a Lowestoft {kind} file, not the {role}. Name it as "
                f'{key} = "{path.name}".'
            )
        if wanted.column or wanted.where:
            raise InputError(f"{path} is a Lowestoft table: leave out column and where.")
        return {"index": read_lowestoft_table(path, catch=role == "catch", decimal=wanted.decimal)}


def _is_number(value: object) -> bool:
    """Whether a setting is a number that a float can hold."""
    if isinstance(value, int):
        return not isinstance(value, bool) and value.bit_length() < 1000
    return isinstance(value, Real)


def is_prose(title: str) -> bool:
    """Whether a sheet's title says that it holds notes."""
    return _PROSE.search(word(title)) is not None


def _choose_sheet(path: Path, sheets: dict[str, Sheet], title: str | None, wanted: Wanted) -> Sheet:
    """The sheet with this title; without one, the sheet named for the table, or the only table."""
    titles = dict(enumerate(sheets))
    if title is not None:
        if len(found := matching(title, titles)) != 1:
            raise InputError(f"{path}: {unknown('sheet', title, sheets)}")
        return sheets[titles[found[0]]]
    tables = [t for t in sheets if not is_prose(t) and find_header(sheets[t])]
    tables = tables or [t for t in sheets if not is_prose(t)] or list(sheets)
    role, name = wanted.role, word(wanted.name)

    def role_of(title: str) -> str | None:
        found = "timing" if "timing" in word(title) else role_by_name(title)[0]
        found = role if word(title) == word(role) else found
        return "index" if found == "tuning" and role != "catch" else found

    def is_theirs(title: str) -> bool:
        """Whether a title names another series, and names it more fully than this one."""
        named = [
            word(other) for other in (wanted.name, *wanted.others) if word(other) in word(title)
        ]
        return bool(name and named) and len(max(named, key=len)) > len(name) * (name in named)

    tables = [t for t in tables if not is_theirs(t)]
    own = [t for t in tables if name and name in word(t)]
    fitting = (role, None, "tuning") if wanted.counts else (role,)
    # A lone table will do, unless it stands among others and is named as something else.
    lone = [t for t in tables if len(sheets) == 1 or role == "table" or role_of(t) in (role, None)]
    for found_titles in (
        [t for t in own if role_of(t) in fitting or (role == "index" and role_of(t) != "timing")],
        [t for t in tables if role_of(t) == role],
        lone * (len(tables) == 1),
    ):
        if len(found_titles) == 1:
            return sheets[found_titles[0]]
    raise InputError(
        f"{path} has the sheets {list(sheets)}. Say which holds the {role}"
        f'{wanted.name and " of "}{wanted.name}, as {{ file = "{path.name}", sheet = "..." }}.'
    )


def as_list(value: object) -> Sequence[object]:
    """A setting that may be one item or several."""
    return value if isinstance(value, list | tuple) else [value]
