"""Numbers as people write them: either decimal mark, grouped thousands, and marks for missing."""

import math
import re
from collections.abc import Iterable

import numpy as np

from jaxassess.data.table import Table
from jaxassess.errors import InputError
from jaxassess.io.text import quote

MISSING = {"", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "*", "\\n", "missing"}
MISSING |= {"na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "none", "nd", "n.d."}
# Numbers that stand for a missing value. The small ones could be slips in a table of biology.
CODES = (-99.0, -999.0, -9999.0, -99999.0)
SMALL_CODES = (-1.0, -9.0)

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\u00a0\u2009\u202f]\d{3})+(?:[.,]\d*)?")
_GROUPED = {  # Indian grouping has pairs before the last three digits
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER = {".": ",", ",": "."}


def to_number(cell: str | float, decimal: str = ".") -> float | None:
    """The value of a cell: NaN if it is marked missing, None if it is not a number."""
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _NUMBER.fullmatch(cell):
        return float(cell)
    text = cell.strip().lower().replace("\u2212", "-").replace("\uff0e", ".")
    if text in MISSING:
        return math.nan
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    if (grouping := _OTHER[decimal]) in text:
        if not _GROUPED[grouping].fullmatch(text):
            return None
        text = text.replace(grouping, "")
    text = text.replace(",", ".").replace("d", "e")  # Fortran writes 1.5D+03
    return float(text + "e-2" * percent) if _NUMBER.fullmatch(text + "e-2" * percent) else None


def is_number(cell: str | float) -> bool:
    """Whether a cell is a number, or marked missing, under either decimal mark."""
    return to_number(cell) is not None or to_number(cell, ",") is not None


def decimal_mark(
    cells: Iterable[tuple[int, str | float]], delimiter: str, where: str
) -> tuple[str, list[str]]:
    """The decimal mark of a whole table, from its (line, cell) pairs, and any note.

    One value that can be read only one way settles it. If every mark comes before exactly three
    digits, the mark is what that `delimiter` usually goes with, or the table is refused.
    """
    proof: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    doubt: dict[str, tuple[int, str]] = {}
    largest = -1.0  # of the values written with no mark
    for line, cell in cells:
        if not isinstance(cell, str):
            continue
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if point is None or comma is None:
            if point is not comma:
                proof["," if point is None else "."].append((line, cell))
        elif point == comma:
            largest = max(largest, point if cell.isdigit() else -1)
        elif not math.isnan(point):
            doubt.setdefault("." if "." in cell else ",", (line, cell))
    if proof["."] and proof[","]:
        (line, odd), (_, usual) = (found[0] for found in sorted(proof.values(), key=len))
        raise InputError(
            f"{where}, line {line}: {quote(odd)} has a different decimal mark from {quote(usual)}. "
            "Use points throughout, or commas throughout."
        )
    if proof[","] or proof["."] or not doubt:
        return "," if proof[","] else ".", []
    mark, (line, cell) = next(iter(doubt.items()))
    looks_grouped = (0 if delimiter == "," else 100) <= largest < 1000
    customary = {";": ",", "\t": "." * (not looks_grouped)}.get(delimiter, ".")
    if len(doubt) == 1 and (largest >= 1000 or mark == customary == "."):
        return mark, []
    if len(doubt) == 1 and looks_grouped and (mark, delimiter) not in ((",", ";"), (".", "\t")):
        return _OTHER[mark], [f"{quote(cell)} and its like are read as thousands."]
    raise InputError(
        f"{where}, line {line}: {quote(cell)} is ambiguous: its {mark!r} may be a decimal mark or "
        f'a thousands separator. Say which in stock.toml, with decimal = "." or decimal = ",".'
    )


def mark_missing(table: Table, codes: Iterable[float]) -> Table:
    """`table` with the values among `codes` missing, and a note if there were any."""
    coded = np.isin(table.values, list(codes))
    if not coded.any():
        return table
    used = " and ".join(f"{code:g}" for code in np.unique(table.values[coded])[:4])
    note = f"{used} is read as missing ({table.cells(coded)})."
    return table.replace(values=np.where(coded, np.nan, table.values), notes=(*table.notes, note))
