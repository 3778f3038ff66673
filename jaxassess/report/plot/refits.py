"""Refits to part of the data, over the full fit."""

from typing import TYPE_CHECKING

import numpy as np

from jaxassess.report.chart import Chart
from jaxassess.report.plot.common import Axes, Canvas, Colour, Label, Names, choose, draw, require
from jaxassess.report.plot.series import (
    explain_if_empty,
    needs_key,
    shown_summary,
    yearly_chart,
    years_without_catch,
)
from jaxassess.report.style import GREY, INK, colour, dash, ramp

if TYPE_CHECKING:
    from jaxassess.diagnostics.retrospective import LeaveOneOut, Retrospective

_QUANTITIES = ("ssb", "fbar", "recruitment")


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
    for name in choose("quantity", quantity, _QUANTITIES):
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
    for name in choose("quantity", quantity, _QUANTITIES):
        chart = _full_fit(result, name, since)
        for index, (survey, table) in enumerate(result.summaries.items()):
            values, entry = table[name].loc[since:], f"Without {survey}" * needs_key(charts)
            values = values.mask(values.index.isin(idle) & (name == "fbar"))
            chart.line(values.index, values, colour(index), entry, 1.4, dash(index))
        explain_if_empty(chart, "Not available")
        charts.append(chart)
    return draw(charts, ax, color, label)


def _full_fit(result: "Retrospective | LeaveOneOut", name: str, since: int | None) -> Chart:
    chart, table = yearly_chart(name, result.fit), shown_summary(result.fit).loc[since:]
    chart.band(table.index, table[f"{name}_lower"], table[f"{name}_upper"], GREY, opacity=0.18)
    chart.line(table.index, table[name], INK, width=2.0)
    return chart
