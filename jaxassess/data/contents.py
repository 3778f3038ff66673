"""The list of a stock's tables, as it is printed."""

import html
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.data.series import CELLS, KINDS
from jaxassess.data.table import Table
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.errors import spans

if TYPE_CHECKING:
    from jaxassess.data.stock import Stock


def _rows(stock: "Stock") -> list[tuple[str, ...]]:
    """A heading, then a line for each table."""
    tables: list[tuple[str, str, Table | None, bool]] = []
    for fleet in stock.fleets:
        tables.append((fleet.name, "catch in numbers", fleet.catch, stock.plus_group))
        tables += [(fleet.name, w, getattr(fleet, n), False) for n, (w, _) in BY_FLEET.items()]
    tables += [(s.name, KINDS[s.kind], s.index, bool(s.plus_group)) for s in stock.surveys]
    for total in stock.sum_fleets:
        tables.append((total.name, " + ".join(total.fleets), total.catch, stock.plus_group))
    for series in stock.series:
        tables += [(series.name, f"{w}s", getattr(series, n), False) for n, w in CELLS.items()]
    tables += [("biology", what, getattr(stock, n), False) for n, (what, _) in BIOLOGY.items()]
    rows: list[tuple[str, ...]] = [("", "holds", "years", "ages", "missing")]
    for name, what, table, plus in tables:
        if table is not None:
            ages = spans(table.ages) + "+" * plus
            missing = str(np.isnan(table.values).sum())
            rows.append((name, what, spans(table.years), ages, missing))
    for series in stock.series:
        if series.correlations:
            labels = spans(series.correlations), spans(series.observations.ages)
            rows.append((series.name, "known correlations", *labels, "0"))
    if stock.tags:
        labels = spans(stock.tags.release_year), spans(stock.tags.age)
        rows.append(("tags", f"{len(stock.tags)} counts of recaptures", *labels, "0"))
    return rows


def _title(stock: "Stock") -> str:
    ages = spans(stock.ages) + "+" * stock.plus_group
    return f"{stock.name}: {spans(stock.years)}, ages {ages}"


def as_text(stock: "Stock") -> str:
    """For a terminal."""
    rows = _rows(stock)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([_title(stock), *lines])


def as_html(stock: "Stock") -> str:
    """For a notebook, with the notes."""

    def tagged(tag: str, texts: tuple[str, ...]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *rows = _rows(stock)
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    return (
        f"<table>{tagged('caption', (_title(stock),))}<tr>{tagged('th', head)}</tr>{body}"
        f"</table><ul>{tagged('li', stock.notes)}</ul>"
    )
