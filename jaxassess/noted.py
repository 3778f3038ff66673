"""A table of results that carries its assumptions with it."""

import html
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from jaxassess.arguments import normal_quantile
from jaxassess.arrays import Array
from jaxassess.files import csv_text, write_atomically


def brief(value: float, digits: int = 4) -> str:
    """A few significant digits, and whole numbers in full."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.{digits}g}"


_number = partial(brief, digits=3)
_WIDTH = 100  # of a printed table, in characters


def spread(name: str, draws: Array, level: float) -> dict[str, np.ndarray]:
    """The median and equal-tailed interval over the first axis, as named columns."""
    normal_quantile(level)  # refuses a level outside (0, 1)
    quantiles = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), quantiles))


def write_csv(table: pd.DataFrame, path: str | PathLike | None) -> str | None:
    """A table as CSV, written atomically; with no path, its text."""
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    text = csv_text(table, index=not numbered)
    if path is None:
        return text
    write_atomically(Path(path), text.encode())
    return None


def _folded(table: pd.DataFrame) -> str:
    """Blocks of columns that fit a terminal. An estimate stays beside its interval or its error."""

    def text(end: int) -> str:
        return table.iloc[:, start:end].to_string(float_format=_number, na_rep="")

    stems = [re.sub("_(lower|upper|mcse)$", "", str(name)) for name in table.columns]
    ends = [i for i in range(1, len(stems)) if stems[i] != stems[i - 1]] + [len(stems)]
    blocks, start = [], 0
    for end, following in pairwise(ends):
        if max(map(len, text(following).splitlines())) > _WIDTH:
            blocks.append(text(end))
            start = end
    return "\n\n".join([*blocks, text(len(stems))])


@dataclass(frozen=True, eq=False, repr=False)
class NotedTable:
    """`table` is a pandas frame; `notes` says what was assumed. `result[column]` reads a column."""

    title: str
    table: pd.DataFrame
    notes: tuple[str, ...]

    def __getitem__(self, column: Hashable) -> pd.Series:
        return self.table[column]

    def to_csv(self, path: str | PathLike | None = None) -> str | None:
        """Write `table` to `path`, or with no path return its text."""
        return write_csv(self.table, path)

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([self.title, _folded(self.table), *notes])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format=_number, na_rep="")
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<p><strong>{html.escape(self.title)}</strong></p>{table}<ul>{notes}</ul>"
