"""The sheets of an .xlsx workbook. Stored values are read; formulas and macros never run."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxassess.errors import InputError
from jaxassess.io.tables.sheet import Sheet, make_sheet
from jaxassess.io.text import MAX_CELLS, MAX_LINES, read_bytes

MAX_UNPACKED_BYTES = 30_000_000
SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def is_workbook(path: Path) -> bool:
    """Whether `path` is named like a spreadsheet."""
    return path.suffix.lower() in SUFFIXES


def read_workbook(path: Path) -> dict[str, Sheet]:
    """Every sheet that holds anything, by title."""
    content = read_bytes(path)
    try:
        _require_small(content, path)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, formulas = _rows(content, path, True), _rows(content, path, False)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in ways that openpyxl does not list
        raise InputError(
            f"{path} is damaged, protected, or not an .xlsx workbook. Save it again as .xlsx."
        ) from error
    sheets = {}
    for title, rows in values.items():
        # A formula that was never calculated must not pass for an empty cell.
        merged = [
            [formula if value is None else value for value, formula in zip(*pair)]
            for pair in zip(rows, formulas[title])
        ]
        sheet = make_sheet(f"{path}, sheet {title}", enumerate(merged, start=1))
        if sheet.rows:
            sheets[title] = sheet
    return sheets


def _require_small(content: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to {size / 1e6:.0f} MB, above the limit of "
                f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB. Copy the stock's sheets to a new workbook."
            )
        # XML entities could unpack without limit, and no spreadsheet writes them.
        if any(b"<!ENTITY" in archive.read(m).replace(b"\0", b"") for m in archive.infolist()):
            raise ValueError("XML entities")


def _rows(content: bytes, path: Path, calculated: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=calculated, keep_links=False
    )
    found: dict[str, list[list[Any]]] = {}
    cells = lines = 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the size that a sheet claims may be wrong
        found[sheet.title] = []
        for row in sheet.iter_rows():
            cells, lines = cells + len(row), lines + 1
            if cells > MAX_CELLS or lines > MAX_LINES:
                raise InputError(
                    f"{path}, sheet {sheet.title} reaches beyond the limit of {MAX_CELLS} cells or "
                    f"{MAX_LINES} rows. Delete any stray cells far from the table."
                )
            # A formula whose result is empty text has the type 'str'.
            found[sheet.title].append(
                ["" if c.value is None and c.data_type == "str" else c.value for c in row]
            )
    return found
