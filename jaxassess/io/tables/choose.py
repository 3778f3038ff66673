"""Which rows and which column of a sheet hold the table that is wanted."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxassess.errors import InputError, listing, unknown
from jaxassess.io.numerals import is_number
from jaxassess.io.roles import NAMES
from jaxassess.io.tables.header import Header, is_formula
from jaxassess.io.tables.labels import Cell, axis_of, word
from jaxassess.io.tables.sheet import Row
from jaxassess.io.text import quote

# The headings of a column that says which fleet or survey a row belongs to, or which quantity.
SERIES_WORDS = ("survey", "fleet", "surveyname", "fleetname", "series", "cname", "qname")
QUANTITY_WORDS = ("slot", "variable", "quantity")
_BESIDE = {"timing", "month", "effort", "cv", "se", "sd", "iter"}
_WEIGHT = "weight weights wt meanweight waa"
# The headings of each role's column, beyond the names of its files: the plainest first.
_HEADINGS = {
    "catch": "numbers number",
    "index": "survey cpue numbers number",
    "catch_weight": _WEIGHT,
    "stock_weight": _WEIGHT,
    "f_before_spawning": "harvestspwn",
    "m_before_spawning": "mspwn",
    "observation_weights": "observationweight weight weights",
    "variances": "variance",
}


@dataclass(frozen=True)
class Wanted:
    """The table of one `role`, for the fleet or survey `name` in a stock that also has `others`.

    `column`, `where` and `decimal` are the user's own choices.
    """

    role: str = "table"
    name: str = ""
    others: tuple[str, ...] = ()
    column: str | None = None
    where: Mapping[str, Cell] = field(default_factory=dict)
    decimal: str | None = None

    @property
    def counts(self) -> bool:
        """Whether its values are amounts, which add up over cells."""
        return self.role in ("catch", "index")

    @property
    def aliases(self) -> list[str]:
        """The words for its role."""
        names = f"{self.role} {NAMES.get(self.role, '')} {_HEADINGS.get(self.role, '')}"
        return [word(name) for name in names.split()]


def text(cell: Cell) -> str:
    """A cell as a name."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def plain(name: str) -> str:
    """A name without the differences that typing makes: capitals, blanks, and a full stop."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" .")


def matching(name: str, cells: Mapping[int, Cell], exact: bool = True) -> list[int]:
    """The keys of the `cells` that say `name`, in the closest spelling that any of them has.

    Unless `exact`, spellings that differ only as typing does count as one.
    """
    for form in [str] * exact + [plain, lambda item: re.sub(r"\W+", "", plain(item))]:
        same = {cell for cell in set(cells.values()) if form(text(cell)) == form(name) != ""}
        if same:
            return [key for key, cell in cells.items() if cell in same]
    return []


def find_column(header: Header, name: str, source: str) -> int:
    """The one column headed `name`, with or without its units."""
    found = matching(name, dict(enumerate(header.cells)))
    found = found or [c for c, cell in enumerate(header.cells) if word(cell) == word(name)]
    if len(found) != 1:
        problem = unknown("column", name, [cell for cell in header.cells if cell != ""])
        raise InputError(f"{source}: {f'two columns are headed {name!r}.' if found else problem}")
    return found[0]


def series_columns(header: Header, rows: list[Row]) -> list[int]:
    """The columns that name each row's series. One of measurements, or of cruises, does not."""
    years = len({cells[header.keys[0]] for _, cells in rows}) if header.keys else 0
    found = []
    for column in (c for c in header.others if word(header.cells[c]) in SERIES_WORDS):
        names = {cells[column] for _, cells in rows}
        measured = all(map(is_number, names)) and len(names) > max(2, len(rows) / 2)
        if not measured and not len(names) == years > 4:
            found.append(column)
    return found


def names_in(source: str, header: Header, rows: list[Row], column: int) -> dict[int, Cell]:
    """What `column` holds on each line. A name written only on its first row holds for the rest."""
    given = [cells[column] for _, cells in rows if cells[column] != ""]
    grouped = len(given) == len(set(given)) and rows[0][1][column] != ""
    names, last = {}, rows[0][1][column]
    for line, cells in rows:
        names[line] = last = cells[column] if cells[column] != "" or not grouped else last
    if given and (blank := [line for line, name in names.items() if name == ""]):
        raise InputError(
            f"{source}, line {listing(blank)}: the {text(header.cells[column])} is empty. Name it "
            "on every row."
        )
    return names


def choose_rows(
    source: str, header: Header, rows: list[Row], wanted: Wanted, notes: list[str]
) -> tuple[list[Row], dict[int, str]]:
    """The rows of the table, and what the others are, by line: "fleet 'gillnet'"."""
    left: dict[int, str] = {}
    every = rows

    def keep(column: int, name: str) -> bool:
        nonlocal rows
        names = names_in(source, header, every, column)
        exact = plain(name) in map(plain, wanted.others)
        if not (lines := set(matching(name, {line: names[line] for line, _ in rows}, exact))):
            return False
        heading = text(header.cells[column])
        left.update({n: f"{heading} {quote(text(names[n]))}" for n, _ in rows if n not in lines})
        rows = [row for row in rows if row[0] in lines]
        return True

    def present(column: int) -> list[str]:
        return [name for name in dict.fromkeys(text(cells[column]) for _, cells in rows) if name]

    given = {find_column(header, key, source): value for key, value in wanted.where.items()}
    for column, value in given.items():
        if not keep(column, text(value)):
            heading = text(header.cells[column])
            raise InputError(f"{source}: {unknown(heading, value, present(column))}")
    free = [column for column in header.others if column not in given]
    for column in (c for c in free if word(header.cells[c]) in QUANTITY_WORDS):
        own = [name for alias in wanted.aliases for name in present(column) if word(name) == alias]
        if own:
            keep(column, max(own, key=len))  # FLR's catch.n, not its catch
    series = [column for column in series_columns(header, every) if column in free]
    # Any column of words may hold the name: 'gear', 'vessel' and so on.
    worded = [c for c in free if not all(map(is_number, present(c)))] * (not given)
    found = False
    for column in dict.fromkeys(series + worded):
        for name in [wanted.name] if wanted.name else wanted.aliases * (column in series):
            if matching(name, dict(enumerate(present(column)))):
                found = keep(column, name)
                break
    for column in dict.fromkeys(series + worded) if not found else ():
        names, heading = present(column), text(header.cells[column])
        theirs = any(matching(other, dict(enumerate(names))) for other in wanted.others)
        if (column in series and len(names) > 1) or (theirs and wanted.name and not given):
            lack = f"has no rows for {wanted.name!r}" if wanted.name else "holds several series"
            raise InputError(
                f"{source} {lack}: its column {quote(heading)} has {listing(map(quote, names))}. "
                "Use one of those names, or choose rows in stock.toml, as "
                f'{{ file = "...", where = {{ {heading} = "{names[0]}" }} }}.'
            )
        if column in series and names and wanted.name and not given:
            notes.append(f"Its rows are all of {quote(names[0])}, and are taken for {wanted.name}.")
    return rows, left


def choose_column(source: str, header: Header, rows: list[Row], wanted: Wanted) -> int:
    """The column of a long table that holds the values."""
    if wanted.column is not None:
        return find_column(header, wanted.column, source)
    headed = [c for c in header.others if header.cells[c] != ""]
    numeric = [
        c
        for c in headed
        if any(row[c] != "" and (is_number(row[c]) or is_formula(row[c])) for _, row in rows)
    ]
    naming = series_columns(header, rows)
    beside = _BESIDE - set(wanted.aliases)
    naming += [c for c in headed if axis_of(header.cells[c]) or word(header.cells[c]) in beside]
    chosen = [c for c in numeric if c not in naming] or numeric or headed
    name, aliases = word(wanted.name), wanted.aliases
    both = [joined for alias in aliases for joined in (name + alias, alias + name)] * bool(name)
    own = [name] * (wanted.counts or not set(aliases) & {word(header.cells[c]) for c in chosen})
    for heading in filter(None, (*both, *own, *aliases, "value", "data")):
        chosen = [c for c in chosen if word(header.cells[c]) == heading] or chosen
    headings = listing(quote(header.cells[c]) for c in chosen)
    remedy = 'Choose one in stock.toml, as { file = "...", column = "..." }.'
    if len(chosen) != 1:
        raise InputError(
            f"{source}: the values could be in any of the columns {headings}. {remedy}"
        )
    heading = word(header.cells[chosen[0]])
    if name and heading != name and heading in map(word, wanted.others):
        raise InputError(f"{source} has no column for {wanted.name!r}, only {headings}. {remedy}")
    return chosen[0]
