"""The sheets of a workbook. Stored values are read; formulas and macros never run.

Calamine reads the values. It gives an error or an uncalculated formula as an empty cell or a zero,
and builds each sheet whole, so the XML of an .xlsx or .ods file is looked over first.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxassess.errors import InputError
from jaxassess.io.tables.sheet import Sheet, make_sheet
from jaxassess.io.text import MAX_CELLS, MAX_LINES, read_bytes

MAX_UNPACKED_BYTES = 30_000_000
SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_OLD_DOUBT = (
    "Its empty cells are read as missing. In an .xls file, an error or a formula with no result "
    "looks the same: save it as .xlsx to have those refused."
)

Place = tuple[int, int]  # a row and a column, from 0


@dataclass
class _Survey:
    """What a sheet's XML shows: text for the cells with no usable value, and merged blocks."""

    texts: dict[Place, str] = field(default_factory=dict)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    height: int = 0
    width: int = 0

    def reach(self, row: int, column: int) -> None:
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


def is_workbook(path: Path) -> bool:
    """Whether `path` is named like a spreadsheet. Excel's lock files, '~$...', are not."""
    return path.suffix.lower() in SUFFIXES and not path.name.startswith("~$")


def read_workbook(path: Path) -> dict[str, Sheet]:
    """Every sheet that holds anything, by title. A merged block's value stands in all its cells."""
    content = read_bytes(path)
    try:
        sheets = _sheets(content, path)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise InputError(
            f"{path} is damaged, protected by a password, or not an .xlsx, .xls or .ods workbook. "
            "Save it again as .xlsx."
        ) from error
    return {title: sheet for title, sheet in sheets.items() if sheet.rows}


def _sheets(content: bytes, path: Path) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    old = content.startswith(_OLD_FORMAT)
    surveys = {} if old else _survey(content, path)
    _require_small(path, surveys)
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)), {}
    for title in (s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet):
        survey = surveys.setdefault(title, _Survey()) if old else surveys[title]
        stored = book.get_sheet_by_name(title)
        if old:
            survey.merged = stored.merged_cell_ranges or []
            survey.reach(*stored.end or (0, 0))
            _require_small(path, surveys)
        rows = stored.to_python(skip_empty_area=False) if stored.end else []
        sheet = _as_seen(f"{path}, sheet {title}", rows, survey)
        sheets[title] = replace(sheet, doubt=_OLD_DOUBT * old)
    return sheets


def _as_seen(source: str, stored: list[list], survey: _Survey) -> Sheet:
    rows = [[*row, *[""] * (survey.width - len(row))] for row in stored]
    rows += [[""] * survey.width for _ in range(survey.height - len(rows))]
    for (row, column), text in survey.texts.items():
        rows[row][column] = text
    copies: set[Place] = set()
    for (top, left), (bottom, right) in survey.merged:
        for row in range(top, min(bottom + 1, survey.height)):
            for column in range(left, min(right + 1, survey.width)):
                if (row + 1, column) in copies:
                    raise ValueError("merged blocks overlap")
                rows[row][column] = rows[top][left]
                copies.update([(row + 1, column)] * ((row, column) != (top, left)))
    return replace(make_sheet(source, enumerate(rows, start=1)), merged=frozenset(copies))


def _require_small(path: Path, surveys: dict[str, _Survey]) -> None:
    cells = lines = 0
    for title, survey in surveys.items():
        cells, lines = cells + survey.height * survey.width, lines + survey.height
        if cells > 4 * MAX_CELLS or lines > MAX_LINES:
            raise InputError(
                f"{path}, sheet {title} reaches beyond the limit of {4 * MAX_CELLS} cells, empty "
                f"ones included, or {MAX_LINES} rows. Delete any stray cells far from the table."
            )


def _survey(content: bytes, path: Path) -> dict[str, _Survey]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to {size / 1e6:.0f} MB, above the limit of "
                f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB. Copy the stock's sheets to a new workbook."
            )
        parts = {name.replace("\\", "/").lower(): archive.read(name) for name in archive.namelist()}
    # XML entities could unpack without limit, and no spreadsheet writes them.
    if any(b"<!ENTITY" in part.replace(b"\0", b"") for part in parts.values()):
        raise ValueError("XML entities")
    return _survey_ods(parts) if "content.xml" in parts else _survey_xlsx(parts)


def _parse(part: bytes) -> Element:
    """An XML tree without its namespaces, which differ between the programs that write it."""
    root = ElementTree.fromstring(part)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        pairs = sorted(element.attrib.items(), key=lambda pair: "calcext" in pair[0])
        element.attrib = {name.rpartition("}")[2]: value for name, value in pairs}
    return root


def _survey_xlsx(parts: dict[str, bytes]) -> dict[str, _Survey]:
    book = _parse(parts["xl/workbook.xml"])
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.attrib["Target"]))[1:].lower()
        for link in _parse(parts["xl/_rels/workbook.xml.rels"])
    }
    surveys: dict[str, _Survey] = {}
    zeros: list[tuple[_Survey, Place, str]] = []
    calculated = False
    for entry in book.iter("sheet"):
        survey = surveys[entry.attrib["name"]] = _Survey()
        root, row = _parse(parts.pop(targets[entry.get("id")])), -1
        for line in root.iter("row"):
            row, column = int(line.get("r", row + 2)) - 1, -1
            for cell in line.iter("c"):
                place = _address(cell.attrib["r"]) if "r" in cell.attrib else (row, column + 1)
                column, value, kind = place[1], cell.findtext("v"), cell.get("t")
                if len(cell):
                    survey.reach(*place)
                if kind == "e":
                    survey.texts[place] = value or "#ERROR"
                elif (formula := cell.findtext("f")) is None:
                    continue
                elif not value and kind not in ("str", "inlineStr"):  # those hold empty text
                    survey.texts[place] = f"={formula.lstrip('=')}"
                elif value in ("0", "0.0"):
                    zeros.append((survey, place, formula))
                else:
                    calculated = True
        blocks = (block.attrib["ref"].split(":") for block in root.iter("mergeCell"))
        survey.merged = [(_address(ends[0]), _address(ends[-1])) for ends in blocks]
    # A script stores 0 for every formula, and usually asks for them to be calculated on opening.
    flags = next((element.attrib for element in book.iter("calcPr")), {})
    asked = flags.get("fullCalcOnLoad") in ("1", "true")
    skipped = flags.get("calcOnSave") in ("0", "false")
    if asked or skipped or (not calculated and len(zeros) > 2):
        for survey, place, formula in zeros:
            survey.texts[place] = f"={formula.lstrip('=')}"
    return surveys


def _address(text: str) -> Place:
    """'B3' as (2, 1)."""
    found = re.fullmatch(r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6})", text.upper())
    if not found:
        raise ValueError(text)
    column = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(found[1])))
    return int(found[2]) - 1, column - 1


def _survey_ods(parts: dict[str, bytes]) -> dict[str, _Survey]:
    def count(element: Element, what: str) -> int:
        if (number := int(element.get(f"number-{what}", 1))) < 1:
            raise ValueError(what)
        return number

    surveys = {}
    for table in _parse(parts["content.xml"]).iterfind("body/spreadsheet/table"):
        survey = surveys[table.attrib["name"]] = _Survey()
        row = 0
        for line in table.iter("table-row"):
            column, down = 0, count(line, "rows-repeated")
            for cell in line:
                across, kind = count(cell, "columns-repeated"), cell.get("value-type")
                shown, formula = "".join(cell.itertext()), cell.get("formula")
                if kind or formula or "value" in cell.attrib:
                    survey.reach(row + down - 1, column + across - 1)
                spans = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                if max(spans) > 1:
                    last = (row + spans[0] - 1, column + spans[1] - 1)
                    survey.merged.append(((row, column), last))
                bare = formula and not kind and not len(cell)
                if (kind == "error" or bare) and survey.height * survey.width <= 4 * MAX_CELLS:
                    text = (
                        f"={formula.partition('=')[2]}" if formula and bare else shown or "#ERROR"
                    )
                    block = ((row + i, column + j) for i in range(down) for j in range(across))
                    survey.texts |= dict.fromkeys(block, text)
                column += across
            row += down
    return surveys
