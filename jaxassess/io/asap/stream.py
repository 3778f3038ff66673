"""The values of an ASAP3 file, taken in order."""

import math
import re
from pathlib import Path

import numpy as np

from jaxassess.data.table import Table
from jaxassess.errors import InputError
from jaxassess.io.numerals import to_number
from jaxassess.io.text import quote, read_lines


class Stream:
    """The file's values, taken in order."""

    def __init__(self, path: Path) -> None:
        self.where, self.lines = str(path), read_lines(path)
        self.cells = [
            (number, cell, position)
            for number, text in self.lines
            for position, cell in enumerate(text.split("#")[0].split())
        ]
        self.at = 0
        self.years = self.ages = range(0)
        self.suspect = ""
        self.taken: list[int] = []  # the line of each value last taken

    def fail(self, line: int, fault: str) -> InputError:
        remedy = self.suspect or " Check the counts at the top, and that no value is left out."
        return InputError(f"{self.where}, line {line}: {fault}.{remedy}")

    def take(self, what: str, *shape: int) -> np.ndarray:
        """The next values, in this shape."""
        count = math.prod(shape)
        cells = self.cells[self.at : self.at + count]
        if len(cells) < count:
            raise self.fail(len(self.lines), f"the file ends before the end of {what}")
        self.at += count
        if len(shape) > 1 and not self.suspect:
            askew = [line for line, _, position in cells[:: shape[-1]] if position]
            if askew:
                self.suspect = (
                    f" A value may be lacking or extra in {what}, before line {askew[0]}."
                )
        values = [to_number(cell) for _, cell, _ in cells]
        for (line, cell, _), value in zip(cells, values):
            if value is None or math.isinf(value):
                raise self.fail(line, f"{quote(cell)}, in {what}, is not a number")
        self.taken = [line for line, _, _ in cells]
        return np.array(values).reshape(shape)

    def integers(self, what: str, count: int, low: float, high: float) -> list[int]:
        """The next `count` values, which must be whole and from `low` to `high`."""
        values = self.take(what, count)
        for line, value in zip(self.taken, values):
            if not low <= value <= high or value % 1:
                limits = f"a whole number from {low} to the limit of {high}"
                raise self.fail(line, f"{what} is {value:.10g}, but must be {limits}")
        return [int(value) for value in values]

    def table(self, what: str, before: int = 0, after: int = 0) -> tuple[Table, np.ndarray]:
        """A row per year: its values at age, and the other columns before and after them."""
        width = before + len(self.ages) + after
        rows = self.take(what, len(self.years), width)
        lines = {(year, None): line for year, line in zip(self.years, self.taken[::width])}
        values = rows[:, before : width - after]
        values = np.where(values <= -99, np.nan, values)
        table = Table(self.years, self.ages, values, source=self.where, lines=lines)
        return table, np.delete(rows, np.s_[before : width - after], axis=1)

    def names(self, heading: str, count: int, fallback: str) -> list[str]:
        """The names listed under a closing comment, or else numbered ones."""
        texts = [text.strip() for _, text in self.lines if text.strip()]
        starts = [
            i for i, text in enumerate(texts) if re.match(rf"#\s*{heading} names", text, re.I)
        ]
        listed = texts[starts[-1] + 1 :][:count] if starts else []
        names = [text.removeprefix("#$").strip() for text in listed]
        if len({name for name in names if name and name[0] != "#"}) == count:
            return names
        return [f"{fallback} {number}" for number in range(1, count + 1)]
