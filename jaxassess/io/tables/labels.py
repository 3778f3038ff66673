"""The words and labels that head a table's rows and columns."""

import re
from typing import NamedTuple

Cell = str | float

YEAR_WORDS = {"year", "years", "yr", "yrs", "y", "år", "ar", "aar", "ár", "année", "annee", "año"}
YEAR_WORDS |= {"ano", "jahr", "jaar", "vuosi", "rok", "surveyyear", "catchyear", "fishingyear"}
AGE_WORDS = {"age", "ages", "a", "agegroup", "ageclass", "âge", "alder", "aldur", "edad", "wr"}
TOTAL_WORDS = {"total", "totals", "tot", "sum", "all", "allages", "grandtotal", "mean", "average"}
TOTAL_WORDS |= {"summe", "gesamt", "totaal", "totalt", "samtals", "ialt", "somme", "suma"}
PLUS_WORDS = {"gp", "plus", "plusgroup", "plusgp", "pg"}

_PREFIX = r"(?:(?:age|ages|ag|a|n|x|âge|year|yr|y|wr)[\s_.:=-]*)?"
_SUFFIX = r"(?:\s*(?:y|yr|yrs|years?|wr|group))?"
_PLUS = r"\s*(?:\+|[_.\s-]*(?:plus|p)|and (?:older|over))"
_LABEL = re.compile(
    rf"{_PREFIX}(\+|>=|\u2265)?\s*(\d{{1,12}})(?:[.,]0+)?({_PLUS})?{_SUFFIX}\s*(?:\(\D*\))?\**"
)


class Label(NamedTuple):
    """A year or an age, and whether it is marked as a plus group."""

    number: int
    plus: bool = False


def label(cell: Cell) -> Label | None:
    """The year or age in a cell such as 1990, '2019*', 'Age 3', 'a3' or '14+'."""
    if not isinstance(cell, str):
        return Label(int(cell)) if 0 <= cell < 1e12 and cell == int(cell) else None
    text = cell.strip().lower()
    if re.fullmatch(r"[12][,. \u00a0\u202f']\d{3}", text) and text[2:] != "000":
        return Label(int(text[0] + text[2:]))  # a year in a column formatted with separators
    if re.fullmatch(r"\d[\d.]*e\+?\d\d?", text) and text.count(".") < 2:
        return label(float(text))
    found = _LABEL.fullmatch(text) if len(text) < 40 else None
    return Label(int(found[2]), bool(found[1] or found[3])) if found else None


def word(cell: Cell) -> str:
    """A heading's letters in lower case, without its units: 'Age (years)' is 'age'."""
    text = re.sub(r"[(\[].*", "", str(cell)[:200].lower())
    return re.sub(r"[\W_]+", "", text)
