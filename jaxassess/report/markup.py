"""Pieces of HTML. Every function here escapes the text that it is given."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real

import numpy as np
import pandas as pd

from jaxassess.noted import NotedTable
from jaxassess.report.chart import Chart
from jaxassess.report.style import SMALL
from jaxassess.report.svg import figure

_WIDE = 10  # columns, beyond which a table is set smaller to fit the paper

# Differences in these matter, however large the values.
_TWO_DECIMALS = ("objective", "log_likelihood", "aic", "delta_aic")
_SPELLINGS = {word: word.upper() for word in ("ssb", "tsb", "aic", "se", "cv", "mc", "tac", "f")}
_SPELLINGS |= {"fbar": "Fbar", "fmsy": "Fmsy", "blim": "Blim", "delta": "Δ"}


def element(tag: str, text: object, style: str = "") -> str:
    return f"<{tag}{style and f' class={style}'}>{escape(str(text))}</{tag}>"


def aside(text: str) -> str:
    return element("p", text, "aside")


def bullets(texts: Iterable[str]) -> str:
    items = "".join(element("li", text) for text in texts)
    return items and f"<ul>{items}</ul>"


def facts(pairs: Mapping[str, object]) -> str:
    """Names with their values, as a definition list."""
    items = (f"<div>{element('dt', k)}{element('dd', cell(v))}</div>" for k, v in pairs.items())
    return f"<dl>{''.join(items)}</dl>"


def gallery(charts: Sequence[Chart]) -> str:
    """Figures in as many columns as the page has room for."""
    if not charts:
        return ""
    size = "small" if charts[0].size == SMALL else "large"
    return f'<div class="gallery {size}">{"".join(map(figure, charts))}</div>'


def table(frame: pd.DataFrame, caption: str = "") -> str:
    """A pandas frame with its index. Columns with no values are left out."""
    frame = frame.dropna(axis=1, how="all")
    columns = [frame.iloc[:, i].tolist() for i in range(frame.shape[1])]
    styles = ["words" * any(isinstance(value, str) for value in column) for column in columns]
    for name, column in zip(frame.columns, columns):
        if name in _TWO_DECIMALS:
            column[:] = [f"{value:.2f}".replace("nan", "").replace("-", "−") for value in column]
    head = element("th", _heading(frame.index.name or ""))
    head += "".join(element("th", _heading(n), s) for n, s in zip(frame.columns, styles))
    rows = (
        element("th", cell(label))
        + "".join(element("td", cell(value), style) for value, style in zip(row, styles))
        for label, *row in zip(frame.index, *columns)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'{caption and element("h3", caption)}<div class="scroll" tabindex="0">'
        f"<table{' class=wide' * (len(columns) > _WIDE)}><thead><tr>{head}</tr></thead>"
        f"<tbody>{body}</tbody></table></div>"
    )


def noted(result: NotedTable) -> str:
    """A result's title, table and notes."""
    return table(result.table, result.title) + bullets(result.notes)


def cell(value: object) -> str:
    """A value for reading: three digits for a number below 100, and blank if it is missing."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return "" if value is None or str(value) == "<NA>" else str(value)
    number = float(value)
    if math.isnan(number):
        return ""
    text = f"{number:,.0f}" if 99.95 <= abs(number) < 1e12 else f"{number:#.3g}"
    return "0" if number == 0 else text.replace("inf", "∞").replace("-", "−")


def _heading(name: object) -> str:
    """'next_ssb' as 'Next SSB'. An interval's ends follow their estimate, so need no name."""
    words = str(name).split("_")
    words = words[-1:] if words[-1] in ("lower", "upper") else words
    text = " ".join(_SPELLINGS.get(word, word) for word in words)
    return f"P({text[2:]})" if text.startswith("p ") else text[:1].upper() + text[1:]
