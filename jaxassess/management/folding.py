"""The text of a result whose table is too wide for a terminal."""

import re
import textwrap
from functools import partial
from itertools import groupby

from jaxassess.noted import NotedTable, brief

WIDTH = 100


def folded(result: NotedTable) -> str:
    """Blocks of columns, one under another. An estimate stays beside its interval or its error."""

    def text(columns: list[str]) -> str:
        return result.table[columns].to_string(float_format=partial(brief, digits=3), na_rep="")

    blocks: list[list[str]] = []
    for _, group in groupby(result.table, lambda name: re.sub("_(lower|upper|mcse)$", "", name)):
        columns = list(group)
        if blocks and max(map(len, text(blocks[-1] + columns).splitlines())) <= WIDTH:
            blocks[-1] += columns
        else:
            blocks.append(columns)
    notes = (textwrap.fill(f"Note: {note}", WIDTH, break_on_hyphens=False) for note in result.notes)
    return "\n".join([result.title, "\n\n".join(map(text, blocks)), *notes])
