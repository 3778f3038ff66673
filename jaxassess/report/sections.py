"""The parts of the report, from a fit or an analysis of it. Each returns HTML."""

from jaxassess.errors import InputError, listing, spans
from jaxassess.io.stored.config import config_text
from jaxassess.management.sheet import F_POINTS, SSB_POINTS, Advice
from jaxassess.models.fit import Fit
from jaxassess.noted import NotedTable
from jaxassess.report import plot
from jaxassess.report.chart import Chart
from jaxassess.report.markup import aside, bullets, cell, element, facts, gallery, noted, table
from jaxassess.report.plot.common import NothingToPlot, Plot, require, undrawn
from jaxassess.report.plot.observations import fitted_charts
from jaxassess.report.plot.series import ages_of, shown_summary, years_without_catch

_AGES_PER_TABLE = 16  # more would not fit across the paper
_MOST_CORRELATIONS = 150  # parameters; a larger matrix cannot be read, and swells the file


def charts(function: Plot, thing: object, **options: object) -> list[Chart]:
    """The panels of a plot; none if it does not apply to this model or stock."""
    try:
        return undrawn(function, thing, **options)
    except NothingToPlot:
        return []


def analysis(result: NotedTable | None, name: str, title: str, fit: Fit) -> str:
    """A heading, the plot of the same `name` if there is one, and the table with its notes."""
    if result is None:
        return ""
    require(result, name, "title", "table", "notes", *["stable"] * (name == "jitter"))
    _require_same_fit(result, name, fit)
    options = {"fit": fit} if name == "forecast" else {}
    pictures = charts(getattr(plot, name), result, **options) if name in plot.__all__ else []
    body = gallery(pictures) + aside(result.title) + table(result.table) + bullets(result.notes)
    return element("h3", title) + body


def advice_sheet(advice: Advice | None, fit: Fit) -> str:
    """In the order of an ICES advice sheet: the advice, the standard graphs, then the tables."""
    if advice is None:
        return ""
    require(advice, "advice", "assumptions", "points")
    _require_same_fit(advice, "advice", fit)
    points = {(F_POINTS | SSB_POINTS)[name]: value for name, value in advice.points.items()}
    parts = [
        element("h3", f"Advice for {advice.year}"),
        element("p", advice.notes[0]),
        facts(points),
        gallery(charts(plot.advice, advice)),
        noted(advice.interim),
        noted(advice.scenarios),
        aside("Changes are in per cent. That of SSB is from the year advised on to the next."),
    ]
    return "".join(parts)


def _require_same_fit(result: NotedTable, name: str, fit: Fit) -> None:
    base = getattr(result, "fit", fit)
    if base.stock.name != fit.stock.name or abs(base.objective - fit.objective) > 1e-6:
        raise InputError(f"{name} was run on another fit. Run it on the one being reported.")


def verdict(fit: Fit, warnings: list[str]) -> str:
    """Whether the estimates can be used, with every warning."""
    headline, _, detail = fit.message.partition(". ")
    doubts = bool(warnings or fit.at_boundary or fit.not_identified or fit.frozen)
    style = "failed" if not fit.converged else "warned" if doubts else "passed"
    if fit.converged:
        headline += ", with warnings" * doubts
    else:
        headline += ": do not use these estimates"
    figures = {f"Objective ({fit.criterion})": f"{fit.objective:.4f}"}
    if fit.log_likelihood is not None:
        figures = {"Log-likelihood": f"{fit.log_likelihood:.4f}", "AIC": f"{fit.aic:.2f}"}
    figures |= {"Parameters": str(fit.n_parameters), "Largest gradient": f"{fit.max_gradient:.1e}"}
    parts = [element("h2", headline), element("p", detail), bullets(warnings)]
    parts.append(facts(figures) if fit.model.criterion != "none" else "")
    if notes := [note for note in fit.notes if note not in warnings]:
        parts += [element("h3", "What was assumed or left out"), bullets(notes)]
    return f'<section id="verdict" class="{style}">{"".join(parts)}</section>'


def stock_summary(fit: Fit) -> str:
    summary, latest = shown_summary(fit), {}
    for name, title in (("ssb", "SSB"), ("fbar", "Fbar"), ("recruitment", "Recruitment")):
        if (year := summary[name].last_valid_index()) is not None:
            value, lower, upper = (summary.at[year, name + end] for end in ("", "_lower", "_upper"))
            interval = f" ({cell(lower)} to {cell(upper)})" * bool(fit.converged and upper > lower)
            latest[f"{title} in {year}{ages_of(name, fit)}"] = cell(value) + interval
    notes = []
    if fit.converged and fit.n_parameters > 0:
        notes.append(
            "Brackets and shading give 95% confidence intervals; the tables have them all."
        )
    if idle := years_without_catch(fit):
        notes.append(f"There are no catch data for {spans(idle)}, so no Fbar or catch is shown.")
    said = aside(" ".join(notes)) if notes else ""
    return facts(latest) + said + gallery(charts(plot.summary, fit))


def fits(fit: Fit, with_residuals: bool) -> str:
    """Observed against fitted, and the residuals given the estimates unless better ones follow."""
    predictions = fit.predictions()
    if predictions.empty:
        return ""
    parts = [aside("Dots are observed and lines fitted, on a log scale unless there is a zero.")]
    parts += map(gallery, fitted_charts(fit, predictions).values())
    if not with_residuals:
        note = "Each bubble is an observation less its fitted value, in standard deviations."
        if fit.states:
            note += (
                " This model bends towards each observation, so these residuals look better than "
                "they should. Judge it by one-step-ahead residuals, which compare each year with "
                "a prediction from the earlier ones: add --diagnostics to the command, or give "
                "the report the result of ja.residuals."
            )
        if pictures := gallery(charts(plot.residuals, predictions)):
            parts += [element("h3", "Residuals from the fitted values"), aside(note), pictures]
    return "".join(parts)


def estimates(fit: Fit) -> str:
    plots: list[Plot] = [plot.selectivity, plot.catchability, plot.stock_recruit]
    if fit.converged and 1 < fit.n_parameters <= _MOST_CORRELATIONS:
        plots.append(plot.correlations)
    return gallery([chart for function in plots for chart in charts(function, fit)])


def data(fit: Fit) -> str:
    stock = fit.stock
    parts = [aside(f"Source: {stock.citation}") if stock.citation else ""]
    parts.append(gallery(charts(plot.coverage, stock) + charts(plot.catch_curves, stock)))
    if stock.unused:
        parts.append(aside(f"In the input but not used: {listing(stock.unused, 50)}"))
    return "".join(parts)


def tables(fit: Fit) -> str:
    mark = "" if fit.converged else " (not converged)"
    parts = [
        table(shown_summary(fit), f"Stock summary, with 95% intervals{mark}"),
        table(fit.parameters(), f"Parameters, with 95% intervals{mark}"),
    ]
    fishing = fit.fishing_mortality().drop(index=years_without_catch(fit))
    by_age = {"Numbers on 1 January": fit.numbers(), "Fishing mortality (F)": fishing}
    for title, frame in by_age.items():
        if fit.data.plus_group:
            frame = frame.rename(columns={fit.data.ages[-1]: f"{fit.data.ages[-1]}+"})
        for first in range(0, frame.shape[1], _AGES_PER_TABLE):
            block = frame.iloc[:, first : first + _AGES_PER_TABLE]
            parts.append(table(block, f"{title}, by age{', continued' * (first > 0)}{mark}"))
    return "".join(parts)


def configuration(fit: Fit) -> str:
    try:
        text = config_text(fit.model)
    except InputError:  # a user's model may have options that TOML cannot hold
        text = repr(fit.model)
    how = {
        "integrated": "were integrated out by the Laplace approximation, as in SAM and TMB",
        "penalised": "were estimated together with the parameters, by penalised likelihood",
    }
    method = aside(f"The random effects {how[fit.method]}.") * bool(fit.states)
    return method + element("pre", text) + facts(dict(fit.versions))
