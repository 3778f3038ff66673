"""The stock through time: SSB, Fbar, recruitment and catch, of a fit and of its refits."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxassess.data.stock import Stock
from jaxassess.data.table import name_ages
from jaxassess.errors import InputError
from jaxassess.models.fit import Fit
from jaxassess.report.chart import Axis, Chart, Tag
from jaxassess.report.plot.common import (
    Axes,
    Canvas,
    Colour,
    Fits,
    Label,
    Names,
    base_fit,
    choose,
    draw,
    flagged,
    name_fits,
    require,
    year_axis,
)
from jaxassess.report.style import GREY, INK, colour, dash, ramp

if TYPE_CHECKING:
    from jaxassess.diagnostics.retrospective import LeaveOneOut, Retrospective

Colours: TypeAlias = "Colour | Sequence[Colour]"
Labels = Label | Sequence[str]

_OF_THE_FISHERY = ("catch", "sum", "catch_index", "total_catch", "total_landings")
TITLES = {
    "ssb": "Spawning stock biomass",
    "fbar": "Fishing mortality",
    "recruitment": "Recruitment",
    "catch": "Catch",
}
_REFITTED = ("ssb", "fbar", "recruitment")


def summary(
    fits: Fits,
    ax: Canvas = None,
    *,
    level: float = 0.95,
    color: Colours = None,
    label: Labels = None,
) -> Axes:
    """Four panels: SSB, Fbar, recruitment and catch, with intervals at `level`.

    `fits` is one fit or posterior, or several in a list or a dictionary by name. One that has not
    converged is marked, and has no interval. With several, `color` and `label` are lists that
    have an item for each. A year with no catch data shows no Fbar or catch.
    """
    return _plot(fits, TITLES, ax, level, color, label)


def ssb(
    fits: Fits,
    ax: Canvas = None,
    *,
    level: float = 0.95,
    color: Colours = None,
    label: Labels = None,
) -> Axes:
    """Spawning stock biomass by year, for one fit or several."""
    return _plot(fits, ["ssb"], ax, level, color, label)


def fbar(
    fits: Fits,
    ax: Canvas = None,
    *,
    level: float = 0.95,
    color: Colours = None,
    label: Labels = None,
) -> Axes:
    """Mean fishing mortality by year, for one fit or several."""
    return _plot(fits, ["fbar"], ax, level, color, label)


def recruitment(
    fits: Fits,
    ax: Canvas = None,
    *,
    level: float = 0.95,
    color: Colours = None,
    label: Labels = None,
) -> Axes:
    """Numbers at the youngest age by year, for one fit or several."""
    return _plot(fits, ["recruitment"], ax, level, color, label)


def catch(
    fits: Fits,
    ax: Canvas = None,
    *,
    level: float = 0.95,
    color: Colours = None,
    label: Labels = None,
) -> Axes:
    """The fitted catch by year, and the reported as dots. In numbers, if it has no weights."""
    return _plot(fits, ["catch"], ax, level, color, label)


def retrospective(
    result: "Retrospective",
    ax: Canvas = None,
    *,
    quantity: Names = None,
    since: int | None = None,
    color: Colour = None,
    label: Label = None,
) -> Axes:
    """Each converged peel over the full fit and its 95% interval, with Mohn's rho.

    `quantity` chooses among "ssb", "fbar" and "recruitment". `since` is the first year shown:
    by default, 15 years before the end of the shortest peel.
    """
    require(result, "retrospective", "mohn_rho", "summaries")
    peels = result.summaries
    charts: list[Chart] = []
    idle = years_without_catch(result.fit)
    if since is None:
        since = min((table.index[-1] for table in peels.values()), default=0) - 15
    for name in choose("quantity", quantity, _REFITTED):
        chart = _full_fit(result, name, since)
        for shade, (peel, table) in zip(ramp(len(peels) + 1)[-2::-1], peels.items()):
            values = table[name].loc[since:]
            # A peel's own last year stays, with or without a catch: Mohn's rho compares it.
            values = values.mask(values.index.isin(idle) & (name == "fbar"))
            values = values.loc[: values.last_valid_index()]
            entry = f"−{peel} year{'s' * (peel > 1)}"
            chart.line(values.index, values, shade, entry * needs_key(charts), 1.4)
            chart.dots(values.index[-1:], values.iloc[-1:], shade, radius=3)
        if np.isfinite(rho := result.mohn_rho[name]):
            chart.title += f": ρ = {rho:.3f}".replace("-", "−")
        explain_if_empty(chart, "Not available")
        charts.append(chart)
    return draw(charts, ax, color, label)


def leave_one_out(
    result: "LeaveOneOut",
    ax: Canvas = None,
    *,
    quantity: Names = None,
    since: int | None = None,
    color: Colour = None,
    label: Label = None,
) -> Axes:
    """Each converged run without a survey, over the full fit. Options are as in `retrospective`."""
    require(result, "leave_one_out", "summaries")
    idle = years_without_catch(result.fit)
    charts: list[Chart] = []
    for name in choose("quantity", quantity, _REFITTED):
        chart = _full_fit(result, name, since)
        for index, (survey, table) in enumerate(result.summaries.items()):
            values, entry = table[name].loc[since:], f"Without {survey}" * needs_key(charts)
            values = values.mask(values.index.isin(idle) & (name == "fbar"))
            chart.line(values.index, values, colour(index), entry, 1.4, dash(index))
        explain_if_empty(chart, "Not available")
        charts.append(chart)
    return draw(charts, ax, color, label)


def unit(quantity: str, stock: Stock | None) -> str:
    """The label of an axis that shows `quantity`."""
    if quantity == "fbar":
        return "Fbar (per year)"
    if quantity == "recruitment":
        return f"Numbers ({stock and stock.number_unit or 'units of the catch'})"
    name = "SSB" if quantity == "ssb" else "Catch"
    return f"{name} ({stock and stock.biomass_unit or 'numbers × weight'})"


def ages_of(quantity: str, fit: Fit) -> str:
    """The ages that `quantity` stands for, to follow its name: ', ages 7-10'."""
    ages = {"fbar": fit.model.fbar_range(fit.data), "recruitment": fit.data.ages[:1]}
    return f", {name_ages(ages[quantity])}" if quantity in ages else ""


def yearly_chart(quantity: str, fit: Fit | None) -> Chart:
    """An empty panel for one of the four quantities."""
    title = TITLES[quantity] + (ages_of(quantity, fit) if fit else "")
    label = unit(quantity, fit.stock if fit else None)
    return Chart(title, year_axis(), Axis(label, from_zero=True))


def years_without_catch(fit: Fit) -> list[int]:
    """The years in which nothing tells of the fishery, so that F is only the model's guess."""
    data = fit.data
    fishery = [series.values for series in data.series if series.kind in _OF_THE_FISHERY]
    unseen = np.isnan(np.hstack(fishery)).all(axis=1)
    return [year for year, true in zip(data.years, unseen) if true]


def shown_summary(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The summary of a fit or posterior, without Fbar and catch in the years with no catch."""
    table = fit.summary(level).copy()
    fishery = [name for name in table if name.startswith(("fbar", "catch", "landings", "discards"))]
    table.loc[years_without_catch(base_fit(fit)), fishery] = np.nan
    return table


def explain_if_empty(chart: Chart, why: str) -> None:
    if not chart.marks:
        chart.x, chart.y = Axis(names={}, limits=(0, 1)), Axis(names={}, limits=(0, 1))
        chart.tag(0.5, 0.5, why, GREY)


def needs_key(earlier: list[Chart]) -> bool:
    """Panels share one key, which goes on the first that has anything to show."""
    return all(isinstance(mark, Tag) for chart in earlier for mark in chart.marks)


def _plot(
    fits: Fits, quantities: Iterable[str], ax: Canvas, level: float, color: Colours, label: Labels
) -> Axes:
    named = name_fits(fits)
    count, keyed = len(named), len(named) > 1 or label is not None
    colours = [colour(index) for index in range(count)]
    if label is not None:
        labels = label if isinstance(label, list | tuple) else [label]
        if len(set(labels)) != count or len(labels) != count:
            raise InputError(f"label needs a different name for each of the {count} fit(s).")
        named = dict(zip(map(str, labels), named.values()))
    if count == 1:
        color = color[0] if isinstance(color, list | tuple) and len(color) == 1 else color
    elif color is not None:
        from jaxassess.report.axes import as_hex

        if not isinstance(color, list | tuple) or len(color) != count:
            raise InputError(f"color needs a list with a colour for each of the {count} fits.")
        colours, color = [as_hex(each) for each in color], None
    tables = [shown_summary(fit, level) for fit in named.values()]
    charts = [_overlay(named, tables, quantity, colours, keyed) for quantity in quantities]
    return draw(charts, ax, cast(Colour, color))


def _overlay(
    named: dict[str, Fit],
    tables: list[pd.DataFrame],
    quantity: str,
    colours: list[str],
    keyed: bool,
) -> Chart:
    first = base_fit(next(iter(named.values())))
    chart = yearly_chart(quantity, first)
    differ = len({ages_of(quantity, base_fit(fit)) for fit in named.values()}) > 1
    if differ:
        chart.title = TITLES[quantity]
    in_numbers = quantity == "catch" and any(f.weight is None for f in first.data.fleets)
    if in_numbers:
        chart.title, chart.y.label = "Catch in numbers", unit("recruitment", first.stock)
    for index, (name, fit) in enumerate(named.items()):
        label = flagged(name + ages_of(quantity, base_fit(fit)) * differ, fit) * keyed
        table, shade = tables[index], colours[index]
        if not in_numbers:
            if fit.converged:
                edges = table[f"{quantity}_lower"], table[f"{quantity}_upper"]
                chart.band(table.index, *edges, shade, opacity=0.16)
            chart.line(table.index, table[quantity], shade, label, dash=dash(index))
        elif isinstance(fit, Fit):  # a posterior keeps no catch in numbers
            caught = fit.trajectory.catch().sum(axis=1)
            caught = np.where(np.isin(fit.data.years, years_without_catch(fit)), np.nan, caught)
            chart.line(fit.data.years, caught, shade, label, dash=dash(index))
        if not keyed:
            chart.title = flagged(chart.title, fit)
    if quantity == "catch":
        reported = _reported_catch(first, in_numbers)
        chart.backdrop += (INK,)
        chart.dots(first.data.years, reported, INK, "Reported", 2.2, hollow=True)
    lacking = first.data.stock_weight is None or first.data.maturity is None
    why = ": it needs stock weights and maturity" * (quantity == "ssb" and lacking)
    explain_if_empty(chart, f"Not available{why}")
    return chart


def _reported_catch(fit: Fit, in_numbers: bool) -> np.ndarray:
    """The total by year; NaN where a cell is missing, unless it is a zero that was left out."""
    data, total = fit.data, np.zeros(len(fit.data.years))
    given = [s.values[:, 0] for s in data.surveys if s.kind == "total_catch" and not in_numbers]
    reported = {fleet.name: fleet.catch for fleet in fit.stock.fleets}
    for fleet in data.fleets:
        numbers = np.array(fleet.values)
        if fleet.name in reported:
            table = reported[fleet.name]
            uncaught = ~np.isin(data.ages, table.ages) | (table.on(data.years, data.ages) == 0)
            numbers[uncaught & ~np.isnan(numbers).all(axis=1, keepdims=True)] = 0.0
        total += np.sum(numbers if in_numbers else numbers * fleet.weight, axis=1)
    return np.where(np.isnan(total), given[0], total) if given else total


def _full_fit(result: "Retrospective | LeaveOneOut", name: str, since: int | None) -> Chart:
    chart, table = yearly_chart(name, result.fit), shown_summary(result.fit).loc[since:]
    chart.band(table.index, table[f"{name}_lower"], table[f"{name}_upper"], GREY, opacity=0.18)
    chart.line(table.index, table[name], INK, width=2.0)
    return chart
