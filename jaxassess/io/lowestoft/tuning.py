"""A Lowestoft tuning file: for each fleet a name, years, season, ages, and rows led by effort."""

from itertools import combinations
from pathlib import Path

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.table import Table, age_range
from jaxassess.errors import InputError, Problems, spans
from jaxassess.io.lowestoft.attributes import BLOCK_LINE, read_attributes
from jaxassess.io.lowestoft.table import (
    Line,
    content_lines,
    is_row,
    read_block,
    read_years,
    require_integers,
    uncommented,
)
from jaxassess.io.numerals import mark_missing, to_number
from jaxassess.io.text import MAX_SERIES, quote


def read_tuning(path: Path, notes: list[str], decimal: str | None = None) -> dict[str, Settings]:
    """Each fleet's `index` and `timing`, by name."""
    every = content_lines(path)
    lines = [line for line in every if not BLOCK_LINE.fullmatch(line.text)]
    (claimed,) = require_integers(lines, 0, 1, "100 plus the number of fleets", str(path))
    fleets: dict[str, Settings] = {}
    starts: list[int] = []
    lines = lines[1:]
    with Problems() as problems:
        while (start := _next_header(lines)) is not None:
            if len(starts) == MAX_SERIES:
                raise InputError(f"{path} has more fleets than the limit of {MAX_SERIES}.")
            titles = uncommented(lines[:start]) or lines[:start]
            given = " ".join(titles[-1].text.split()).strip("\"',;# ") if titles else ""
            name = given = given or f"fleet {len(fleets) + 1}"
            while name in fleets:
                name = f"{name} ({len(fleets) + 1})"
                notes.append(f"{path.name}: a second fleet is named {given}, and is called {name}.")
            starts.append(lines[start].number)
            body = uncommented(lines[start:])
            end = next((i for i in range(3, len(body)) if _is_name(body, i)), len(body))
            read = problems.attempt(_fleet, body, end, f"{path}, fleet {name}", decimal)
            fleets[name], used = read or ({}, end)
            lines = [line for line in lines if line.number > body[used - 1].number]
    # A block belongs to the fleet above it.
    for fleet, first, last in zip(fleets.values(), [0, *starts[1:]], [*starts[1:], np.inf]):
        own = [line for line in every if first <= line.number < last]
        fleet["index"] = fleet["index"].replace(attributes=read_attributes(own, str(path)))
    if claimed - 100 != len(fleets):
        if 0 < claimed - 100 - len(fleets) < 50 and not fleets:
            raise InputError(f"{path} has no fleets. Is the file cut short?")
        notes.append(
            f"{path.name} holds {len(fleets)} series, which were all read, though the code under "
            f"its title is {claimed} and not {100 + len(fleets)}."
        )
    if lines:
        notes.append(f"{path.name}: the text from line {lines[0].number} on is not used.")
    return fleets


def _next_header(lines: list[Line]) -> int | None:
    """Where the next fleet's years are; None if only remarks are left."""
    for i, line in enumerate(lines):
        # A name may begin with a number, as in '2019 survey', or be one.
        after = uncommented(lines[i + 1 : i + 10])
        if len(line.numbers(2)) >= 2 or (is_row(line, 1) and not (after and after[0].integers(2))):
            return i
    return None


def _fleet(lines: list[Line], end: int, where: str, decimal: str | None) -> tuple[Settings, int]:
    """One fleet, from its line of years on, and the number of lines that it takes.

    The next fleet's name, at `end`, ends the rows even if it holds numbers.
    """
    notes: list[str] = []
    first, last = require_integers(lines, 0, 2, "the first and last year", where)
    years = read_years(first, last, f"{where}, line {lines[0].number}", notes)
    if len(lines) > 2 and lines[2].integers(1) == [-1]:
        ages = range(0)
    else:
        first, last = require_integers(lines, 2, 2, "the first and last age", where)
        ages = age_range(first, last, f"{where}, line {lines[2].number}")
    timing = _midpoint(lines[1], where, notes)
    columns = [", effort", *([f", age {age}" for age in ages] or [""])]
    values, numbers, used, remarks, surplus = read_block(
        lines[3:end], years, columns, where, decimal
    )
    notes += remarks
    for line, labels in ((lines[0], years), (lines[2], ages)):
        # More numbers may follow the two, unless they could be the ones that are meant.
        cells = [to_number(cell) or 0 for cell in line.numbers(2)[:10]]
        rivals = [pair for pair in combinations(cells, 2) if pair[0] != cells[0]]
        if len(cells) > 2 and (surplus or any(b - a + 1 == len(labels) for a, b in rivals)):
            raise InputError(
                f"{where}, line {line.number}: expected two numbers, the first and the last, but "
                f"found {quote(line.text)}. Correct the header."
            )
    spare = [line for line in lines[3 + used : 4 + used] if is_row(line, len(columns))]
    if len(values) < len(years) or (spare and not _is_years(lines, 3 + used)):
        found = f"more rows, from line {spare[0].number}," if spare else f"{len(values)} rows,"
        raise InputError(
            f"{where} has {found} but its years, {spans(years)}, call for {len(years)}. Correct "
            f"the years on line {lines[0].number}, or add or remove rows."
        )
    effort, catch = values[:, :1], values[:, 1:]
    index = Table(years, ages, catch, source=where, notes=tuple(notes))
    index = mark_missing(index, catch[catch < 0])
    idle = ~(effort > 0) | np.isinf(effort)
    notes = list(index.notes)
    if (lost := idle & ~np.isnan(index.values)).any():
        notes.append(f"With no effort, {index.cells(lost)} is read as missing.")
    if (effort[~idle] != 1).any():
        notes.append("Each row is divided by its effort.")
    with np.errstate(over="ignore"):
        rates = index.values / np.where(idle, np.nan, effort)
    places = {(year, None): number for year, number in zip(years, numbers)}
    index = index.replace(values=rates, lines=places, notes=tuple(notes))
    return {"index": index, "timing": timing}, 3 + used


def _midpoint(line: Line, where: str, notes: list[str]) -> float:
    """The middle of the season, whose start and end are the line's last two numbers."""
    where = f"{where}, line {line.number}"
    width = min(4, max(2, len(line.text.split())))
    cells = line.numbers(width)
    if len(cells) == 4 or 2 <= len(cells) == len(line.cells(width)) < 4:
        start, end = (to_number(cell.replace(",", ".")) for cell in cells[-2:])
        # With a number lost, the code 1 could pass for the start of a season.
        if start is not None and end is not None and (len(cells) == 4 or start <= end):
            return season_midpoint(start, end, where, notes)
    raise InputError(
        f"{where}: expected two codes and then the start and end of the season, as shares of the "
        f"year from 0 to 1, but found {quote(line.text)}."
    )


def season_midpoint(start: float, end: float, where: str, notes: list[str]) -> float:
    """The timing of a season. One over the new year is like 0.9 to 1.1, -0.1 to 0.1 or 0.9 to 0.1.

    In the last form, a row's year is the one in which the middle of the season falls.
    """
    if 0 <= start <= end <= 1:
        return (start + end) / 2
    middle = round((start + end) / 2, 12)
    if 0 <= end <= start - 0.5 and start < 1:
        middle = round(middle + 0.5 if middle <= 0.5 else middle - 0.5, 12)
    elif not (start < 1 and end > 0 and 0 <= end - start <= 1 and abs(middle - 0.5) <= 0.75):
        raise InputError(
            f"{where}: the season cannot run from {start:g} to {end:g}. Give its start and end as "
            "shares of the year from 0 to 1; over the new year, write it like 0.9 to 1.1."
        )
    timing = min(max(middle, 0.0), 1.0)
    notes.append(
        f"The season from {start:g} to {end:g} runs over the new year, and is timed at {timing:g} "
        "of the year that each row bears."
    )
    return timing


def _is_years(lines: list[Line], at: int) -> bool:
    """Whether a fleet's header begins at line `at`."""
    shape = [len(line.numbers(n)) for line, n in zip(lines[at : at + 3], (2, 4, 2))]
    return shape[2:] in ([1], [2]) and shape[0] == 2 and shape[1] > 2


def _is_name(lines: list[Line], at: int) -> bool:
    return not is_row(lines[at], 2) and _is_years(lines, at + 1)
