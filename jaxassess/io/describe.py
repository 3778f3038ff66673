"""What was read and what was assumed: the content of `jaxassess check`."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.align import on_grid
from jaxassess.data.series import CELLS, Observed
from jaxassess.data.stock import TEXTS, Stock
from jaxassess.data.table import Table
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.errors import printable


def describe(stock: Stock, model: Sequence[str] = ()) -> Settings:
    """The stock in plain values, ready for JSON. A span of years or ages is [first, last].

    `model` holds notes on the configuration that came with the stock.
    """
    grid, aligned = on_grid(stock)
    fitted = {survey.name: survey for survey in grid.surveys}
    catches = [fleet.catch for fleet in stock.fleets + stock.sum_fleets]
    fleets = [
        {"name": f.name, **_series(f), **{n: _table(getattr(f, n)) for n in BY_FLEET}}
        for f in stock.fleets
    ]
    surveys = [
        {
            "name": s.name,
            **_series(s),
            "kind": s.kind,
            "timing": round(float(s.timing.mean()), 6),
            "used": s.name in fitted,
            "fitted_ages": _ends(fitted[s.name].index.ages) if s.name in fitted else None,
            "plus_group": s.name in fitted and bool(fitted[s.name].plus_group),
        }
        for s in stock.surveys
    ]
    totals = [{"name": s.name, **_series(s), "fleets": list(s.fleets)} for s in stock.sum_fleets]
    tables = {name: getattr(stock, name) for name in BIOLOGY}
    return {
        "format": 1,
        **{key: getattr(stock, key) for key in TEXTS},
        "years": [min(c.years[0] for c in catches), max(c.years[-1] for c in catches)],
        "ages": _ends(stock.ages),
        "plus_group": stock.plus_group,
        "fitted_years": _ends(stock.years),
        "total_catch_numbers": float(sum(np.nansum(catch.values) for catch in catches)),
        "fleets": fleets,
        "surveys": surveys,
        "sum_fleets": totals,
        "tags": stock.tags and {"rows": len(stock.tags), "source": Path(stock.tags.source).name},
        "model": list(model),
        "biology": {name: _table(table) for name, table in tables.items()},
        "notes": list(stock.notes),
        "assumptions": aligned + _zeros(grid) + _absent(stock),
        "unused": list(stock.unused),
    }


def describe_text(stock: Stock, model: Sequence[str] = ()) -> str:
    """The same, for a terminal."""
    found = describe(stock)
    files = {name: table.origin for name, table in stock.tables.items()}
    files["tags"] = found["tags"] and found["tags"]["source"]
    sections = {
        "Source": [stock.citation] * bool(stock.citation),
        "Files": [f"{name}: {file}" for name, file in files.items() if file],
        "Timing": [f"{s['name']}: {s['timing']:.3g} of the year" for s in found["surveys"]],
        "Model": list(model),
        "Read as": found["notes"],
        "Assumed": found["assumptions"],
        "Not used": found["unused"],
    }
    lines = [repr(stock), "", f"Total catch in numbers: {found['total_catch_numbers']:.12g}"]
    for heading, items in sections.items():
        lines += ["", heading] * bool(items)
        for item in items:
            wrapping = {"initial_indent": "  - ", "subsequent_indent": "    "}
            lines += textwrap.wrap(item, 100, break_on_hyphens=False, **wrapping)  # type: ignore[arg-type]
    return printable("\n".join(lines))


def _ends(labels: range) -> list[int] | None:
    return [labels[0], labels[-1]] if labels else None


def _series(series: Observed) -> dict[str, object]:
    cells = {name: _table(getattr(series, name)) for name in CELLS}
    years = list(series.correlations or ())
    return {**(_table(series.observations) or {}), **cells, "correlation_years": years}


def _table(table: Table | None) -> dict[str, object] | None:
    if table is None:
        return None
    return {
        "years": _ends(table.years),
        "ages": _ends(table.ages),
        "total": float(np.nansum(table.values)),
        "missing": int(np.isnan(table.values).sum()),
        "zeros": int((table.values == 0).sum()),
        "source": table.origin,
    }


def _zeros(stock: Stock) -> list[str]:
    series = {series.name: series.observations for series in stock.series}
    found = [
        f"{name} is zero at {table.cells(table.values == 0)}."
        for name, table in series.items()
        if (table.values == 0).any()
    ]
    policy = (
        "A model that takes logarithms leaves zeros out, unless its option zeros says otherwise."
    )
    return found + [policy] * bool(found)


def _absent(stock: Stock) -> list[str]:
    """What follows from the tables that were not given."""
    spawning = stock.stock_weight is not None and stock.maturity is not None
    cases = {
        "There is no survey.": not stock.surveys,
        "SSB cannot be given without both stock weights and maturity.": not spawning,
        "The catch in weight cannot be given without catch weights.": any(
            fleet.weight is None for fleet in stock.fleets
        ),
        "No F is taken to come before spawning.": spawning and stock.f_before_spawning is None,
        "No M is taken to come before spawning.": spawning and stock.m_before_spawning is None,
    }
    return [text for text, holds in cases.items() if holds]
