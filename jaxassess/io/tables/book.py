"""A workbook as a whole stock: a sheet for each table, and one for settings."""

import re
from pathlib import Path

from jaxassess.arguments import Settings
from jaxassess.data.table import NOT_USED
from jaxassess.errors import Problems
from jaxassess.io.numerals import to_number
from jaxassess.io.roles import WORD, role_by_name
from jaxassess.io.tables.choose import plain, series_columns, text
from jaxassess.io.tables.entries import is_prose
from jaxassess.io.tables.header import data_rows, find_header, is_formula, is_value
from jaxassess.io.tables.labels import Cell, word
from jaxassess.io.tables.layout import UNCALCULATED
from jaxassess.io.tables.sheet import Sheet
from jaxassess.io.tables.spec import GROUPS, KEYS, checked, overlay, spelling
from jaxassess.io.tables.workbook import read_workbook

# A title that begins with one of these and goes on to a name: the group and key that it fills.
_PLACES = {
    "survey": ("surveys", "index"),
    "index": ("surveys", "index"),
    "timing": ("surveys", "timing"),
    "fleet weight": ("fleets", "weight"),
    "fleet": ("fleets", "catch"),
    "landed fraction": ("fleets", "landed_fraction"),
    "landings weight": ("fleets", "landings_weight"),
    "discards weight": ("fleets", "discards_weight"),
    "sum fleet": ("sum_fleets", "catch"),
}
_SERIES = re.compile(rf"({'|'.join(_PLACES).replace(' ', '[ _]')})[\s_:.-]+(.+)", re.I)
_RECORDS = {"observationweights": "observation_weights", "variances": "observation_weights"}
_RECORDS |= {"correlations": "correlations", "covariances": "correlations", "tags": "tags"}


def read_book(path: Path, unused: list[str]) -> Settings:
    """The workbook's sheets under the keys of stock.toml."""
    spec: Settings = {"name": path.stem, "notes": [], **{group: {} for group in GROUPS}}
    settings: Settings = {}
    sheets = read_workbook(path)
    with Problems() as problems:
        for title, sheet in sheets.items():
            if word(title) in ("settings", "stock"):
                settings = problems.attempt(_settings, sheet) or {}
                continue
            numbers = any(is_value(cell) for _, cells in sheet.rows for cell in cells)
            places = _places(title.strip(), sheet, spec) if numbers and not is_prose(title) else []
            if not places:
                unused.append(f"The sheet {title}, whose name is not recognised.")
            if not places and not is_prose(title) and find_header(sheet):
                spec["notes"].append(
                    f"{NOT_USED}: the sheet {title}. If its table is part of the stock, name it "
                    "like 'stock weight', 'maturity' or 'survey NAME'."
                )
            for place, key in places:
                if place.setdefault(key, sheet) is not sheet:
                    problems.add(
                        f"{place[key].source} and sheet {title} could both be the {key}. "
                        "Rename one."
                    )
        if "catch" not in spec and not spec["fleets"]:
            problems.add(
                f"{path} has no sheet named 'catch' with a table on it, only {list(sheets)}. Name "
                "a sheet for each table (catch, natural_mortality, 'survey NAME' and so on), or "
                "list them in a stock.toml."
            )
        if "source" in settings:
            problems.add(f"{path}: a workbook's settings cannot have a source. Remove that row.")
    return overlay(spec, settings)


def _places(title: str, sheet: Sheet, spec: Settings) -> list[tuple[Settings, str]]:
    """Where in `spec` a sheet belongs, by its title and its columns: each place, and the key."""

    def member(group: str, name: str) -> Settings:
        return spec[group].setdefault(spelling(name, spec[group]), {})

    role, strength = role_by_name(title)
    if word(title) in _RECORDS:
        return [(spec, _RECORDS[word(title)])]
    if word(title) in ("weight", "weights"):  # weights of fish are not given by fleet and by cell
        header = find_header(sheet)
        headings = {word(cell) for cell in header.cells} if header else set()
        by_cell = {"year", "age", "weight"} < headings and headings & {"fleet", "survey", "series"}
        return [(spec, "observation_weights")] if by_cell else []
    if series := _SERIES.fullmatch(title):
        group, key = _PLACES[series[1].lower().replace("_", " ")]
        return [(member(group, series[2]), key)]
    if role == "tuning":
        return [(member("surveys", name), "index") for name in _series(sheet) or [title]]
    if role == "catch" and strength >= WORD and (names := _series(sheet)):
        return [(member("fleets", name), "catch") for name in names]
    return [(spec, role)] if role in KEYS and strength >= WORD else []


def _series(sheet: Sheet) -> list[str]:
    """The fleets or surveys of a sheet that holds several."""
    if not (header := find_header(sheet)):
        return []
    rows = data_rows(sheet, header, [])
    for column in series_columns(header, rows):
        names = {plain(text(cells[column])): text(cells[column]) for _, cells in rows}
        if len(names.keys() - {""}) > 1:
            return [name for name in names.values() if name]
    return []


def _settings(sheet: Sheet) -> Settings:
    """Rows of a key and its value or values. 'surveys.NAME.timing' is a survey's key."""
    settings: Settings = {}
    with Problems() as problems:
        for line, cells in sheet.rows:
            own = [c for i, c in enumerate(cells) if c != "" and (line, i) not in sheet.merged]
            if not own or word(own[0]) in ("key", "setting", "settings"):
                continue
            key, values, place = text(own[0]), [_value(cell) for cell in own[1:]], settings
            if nested := re.fullmatch(rf"({'|'.join(GROUPS)})\.(.+)\.(\w+)", key, re.I):
                place = settings.setdefault(nested[1].lower(), {}).setdefault(nested[2], {})
                key = nested[3]
            if key in place or (key.lower() in GROUPS and not nested) or not values:
                problems.add(f"{sheet.source}, line {line}: give {key} once, with its value.")
            elif any(map(is_formula, own)):
                problems.add(
                    f"{sheet.source}, line {line}: a formula has no result. {UNCALCULATED}"
                )
            else:
                place[key] = values[0] if len(values) == 1 else values
        settings = checked(settings, sheet.source)
    return settings


def _value(cell: Cell) -> object:
    number = to_number(cell)
    if number is None or number != number:
        return {"true": True, "false": False}.get(str(cell).lower(), cell)
    return int(number) if number.is_integer() else number
