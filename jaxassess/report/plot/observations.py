"""How well a model follows the data: fitted values and residuals."""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxassess.models.fit import Fit
from jaxassess.report.chart import Axis, Chart
from jaxassess.report.plot.common import (
    Axes,
    Canvas,
    Colour,
    Label,
    Names,
    NothingToPlot,
    age_axis,
    choose,
    draw,
    flagged,
    require,
    require_fit,
    year_axis,
)
from jaxassess.report.style import BLUE, GREY, INK, SMALL, STANDARD, VERMILION, shorten

_LARGEST_BUBBLE = 9.0  # in standard deviations; a larger one would hide its neighbours


def fitted(
    fit: Fit,
    ax: Canvas = None,
    *,
    fleet: Names = None,
    age: int | Iterable[int] | None = None,
    color: Colour = None,
    label: Label = None,
) -> Axes:
    """Observed (dots) and fitted (line) by year: a panel for each fleet or survey and age.

    The scale is logarithmic, except in a panel with a zero.
    """
    require_fit(fit)
    table = fit.predictions()
    if table.empty:
        raise NothingToPlot(f"{fit.model.label} fits no observations, so there is none to plot.")
    names = choose("fleet", fleet, table["fleet"])
    table = table[table["fleet"].isin(names)]
    if age is not None:
        table = table[table["age"].isin(choose("age", age, sorted(table["age"].dropna())))]
    charts = [chart for own in fitted_charts(fit, table).values() for chart in own]
    return draw(charts, ax, color, label)


def fitted_charts(fit: Fit, table: pd.DataFrame) -> dict[str, list[Chart]]:
    """The panels of each series in a table of predictions."""
    charts: dict[str, list[Chart]] = {}
    for series in fit.data.series:
        own = table[table["fleet"] == series.name]
        if own.empty:
            continue
        years = np.arange(own["year"].min(), own["year"].max() + 1)
        values = np.full((2, len(years), max(len(series.ages), 1)), np.nan)
        columns = (own["age"] - series.ages.start).fillna(0).to_numpy(int)
        values[:, own["year"] - years[0], columns] = own[["observed", "fitted"]].to_numpy().T
        for column in sorted(set(columns.tolist())):
            observed, expected = values[:, :, column]
            title = shorten(series.name, 40)
            if series.ages:
                plus = series.plus_group and column == len(series.ages) - 1
                title += f", age {series.ages[column]}{'+' * plus}"
            log = bool(np.nanmin(observed) > 0)
            scale = Axis(log=log, from_zero=not log)
            chart = Chart(flagged(title, fit), Axis(whole=True), scale, SMALL)
            chart.line(years, expected, width=1.6)
            chart.backdrop += (INK,)
            chart.dots(years, observed, INK, radius=1.7, opacity=0.75)
            charts.setdefault(series.name, []).append(chart)
    return charts


def residuals(
    source: Fit | pd.DataFrame,
    ax: Canvas = None,
    *,
    fleet: Names = None,
    color: Colour = None,
    label: Label = None,
) -> Axes:
    """Residuals by year and age, a panel per fleet: a bubble's area is the residual's size.

    `source` is a table from `residuals` or `process_residuals`, or a fit, whose residuals are
    then computed. A series with no ages is drawn as stems.
    """
    groups, kind = _grouped(source, fleet)
    charts = []
    for name, table in groups.items():
        year, value = table["year"].to_numpy(float), table["residual"].to_numpy(float)
        across = year_axis()
        across.limits = (year.min() - 1, year.max() + 1)
        chart = Chart(f"{name}: {kind}", across, Axis("Residual"), crowded=True)
        if table["age"].isna().any():
            chart.rule(y=0)
            chart.whiskers(year, np.zeros_like(value), value, GREY)
            chart.dots(year[value >= 0], value[value >= 0], BLUE, radius=3)
            chart.dots(year[value < 0], value[value < 0], VERMILION, radius=3, hollow=True)
        else:
            age = table["age"].to_numpy(float)
            chart.y = age_axis(age.tolist())
            room = min(STANDARD[0] / (np.ptp(year) + 2), STANDARD[1] / (np.ptp(age) + 1))
            unit = float(np.clip(0.4 * room, 3.0, 5.4))
            radius = unit * np.sqrt(np.minimum(np.abs(value), _LARGEST_BUBBLE))
            for chosen, colour, hollow in ((value >= 0, BLUE, False), (value < 0, VERMILION, True)):
                chart.dots(year[chosen], age[chosen], colour, "", radius[chosen], hollow, 0.75)
            for size in (3, 1, -1, -3):
                colour, entry = BLUE if size > 0 else VERMILION, f"{size:+}".replace("-", "−")
                chart.key(entry, colour, unit * abs(size) ** 0.5, size < 0)
        charts.append(chart)
    return draw(charts, ax, color, label)


def qq(
    source: Fit | pd.DataFrame,
    ax: Canvas = None,
    *,
    fleet: Names = None,
    color: Colour = None,
    label: Label = None,
) -> Axes:
    """Residuals against normal quantiles, a panel per fleet. `source` is as in `residuals`.

    The band holds each point with probability 0.95 if the residuals are independent N(0, 1).
    """
    groups, _ = _grouped(source, fleet)
    normal, charts = NormalDist(), []
    for name, table in groups.items():
        values = np.sort(table["residual"].to_numpy(float))
        share = (np.arange(len(values)) + 0.5) / len(values)
        expected = np.array([normal.inv_cdf(p) for p in share])
        density = np.exp(-(expected**2) / 2) / np.sqrt(2 * np.pi)
        # The large-sample standard error of an order statistic.
        spread = 1.96 * np.sqrt(share * (1 - share) / len(values)) / density
        chart = Chart(shorten(name, 40), Axis("Normal quantile"), Axis("Residual"), SMALL)
        chart.band(expected, expected - spread, expected + spread, GREY, opacity=0.18)
        chart.line(expected[[0, -1]], expected[[0, -1]], GREY, width=1.0)
        chart.dots(expected, values, radius=1.7, opacity=0.8)
        charts.append(chart)
    return draw(charts, ax, color, label)


def _grouped(source: Fit | pd.DataFrame, wanted: Names) -> tuple[dict[str, pd.DataFrame], str]:
    """The finite residuals of each chosen fleet or process, and what kind they are."""
    table: pd.DataFrame = source
    kind = ""
    if isinstance(source, Fit):
        from jaxassess.diagnostics.residuals import residuals as compute

        table = compute(source) if source.converged else source.predictions()
        kind = "" if source.converged else "residuals (not converged)"
    require(table, "residuals", "attrs", columns=("year", "age", "residual"))
    by = "process" if "process" in table else "fleet"
    require(table, "residuals", columns=[by])
    kind = kind or f"{table.attrs.get('kind', 'process' * (by == 'process'))} residuals".strip()
    table = table[np.isfinite(table["residual"].to_numpy(float))]
    if table.empty:
        raise NothingToPlot("There are no residuals to plot.")
    return {str(name): table[table[by] == name] for name in choose(by, wanted, table[by])}, kind
