"""One self-contained HTML page about a fit."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from jaxassess.data.table import NOT_USED
from jaxassess.errors import InputError, listing, spans
from jaxassess.files import write_atomically
from jaxassess.models.fit import Fit
from jaxassess.report import plot, sections
from jaxassess.report.markup import aside, bullets, element, gallery, noted
from jaxassess.report.plot.common import Fits, name_fits, require, require_fit
from jaxassess.report.sections import analysis, charts

if TYPE_CHECKING:
    import pandas as pd

    from jaxassess.diagnostics.retrospective import LeaveOneOut, Retrospective
    from jaxassess.inference.jitter import Jitter
    from jaxassess.inference.profile.result import Profile
    from jaxassess.management.sheet import Advice
    from jaxassess.noted import NotedTable

# The page may run no script and fetch nothing, whatever a name in it says.
_HEAD = """<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">"""


def write_report(
    fit: Fit,
    path: str | Path,
    *,
    residuals: "pd.DataFrame | None" = None,
    process_residuals: "pd.DataFrame | None" = None,
    retrospective: "Retrospective | None" = None,
    leave_one_out: "LeaveOneOut | None" = None,
    jitter: "Jitter | None" = None,
    laplace_check: "NotedTable | None" = None,
    profiles: Sequence["Profile"] = (),
    reference_points: "NotedTable | None" = None,
    forecast: "NotedTable | None" = None,
    catch_options: "NotedTable | None" = None,
    quota_risk: "NotedTable | None" = None,
    advice: "Advice | None" = None,
    stochastic_reference_points: "NotedTable | None" = None,
    evaluate_strategy: "NotedTable | None" = None,
    others: Fits = (),
    warnings: Sequence[str] = (),
) -> Path:
    """Write a report that works offline and can be mailed or printed. Returns its path.

    It runs no analysis. Each option takes the result of the function of the same name, and
    `profiles` several. `others` are fits to compare with, in a list or a dictionary by name.
    `warnings` are sentences of your own, to stand beside the verdict.
    """
    require_fit(fit)
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name the file, such as {Path(path, 'report.html')}.")
    profiles = profiles if isinstance(profiles, Sequence) else [profiles]
    compared = name_fits(others) if others else {}
    diagnostics = [
        _residuals(residuals, "Residuals"),
        _residuals(process_residuals, "Process residuals"),
        analysis(retrospective, "retrospective", "Retrospective", fit),
        analysis(leave_one_out, "leave_one_out", "Leaving out each survey", fit),
        analysis(jitter, "jitter", "Other starting values", fit),
        analysis(laplace_check, "laplace_check", "The Laplace approximation", fit),
        _profiles(profiles),
    ]
    advised = [
        sections.advice_sheet(advice, fit),
        analysis(reference_points, "reference_points", "Reference points", fit),
        analysis(
            stochastic_reference_points,
            "stochastic_reference_points",
            "Stochastic reference points",
            fit,
        ),
        analysis(catch_options, "catch_options", "Catch options", fit),
        analysis(forecast, "forecast", "Forecast", fit),
        analysis(quota_risk, "quota_risk", "Risk by quota", fit),
        analysis(evaluate_strategy, "evaluate_strategy", "Management plan", fit),
    ]
    parts = {
        "Stock summary": sections.stock_summary(fit),
        "Fits to the data": sections.fits(fit, residuals is not None),
        "Estimates": sections.estimates(fit),
        "Diagnostics": "".join(diagnostics),
        "Advice": "".join(advised),
        "Comparison": _comparison(fit, compared),
        "Data": sections.data(fit),
        "Tables": sections.tables(fit),
        "Configuration and versions": sections.configuration(fit),
    }
    own = [warnings] if isinstance(warnings, str) else warnings
    found = _warnings(retrospective, leave_one_out, jitter, compared)
    ignored = [note for note in fit.notes if NOT_USED in note]
    verdict = sections.verdict(fit, list(dict.fromkeys([*fit.warnings, *ignored, *found, *own])))
    write_atomically(path, _page(fit, verdict, parts))
    return Path(path)


def _page(fit: Fit, verdict: str, parts: dict[str, str]) -> bytes:
    ids = {title: title.split()[0].lower() for title, body in parts.items() if body}
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    ages = spans(fit.data.ages) + "+" * fit.data.plus_group
    title = f"{fit.stock.name}: {fit.model.label}{', not converged' * (not fit.converged)}"
    lines = [
        _HEAD,
        f"{element('title', title)}<style>\n{style}</style></head><body>",
        element("h1", fit.stock.name),
        aside(f"{fit.model.label} assessment, {spans(fit.data.years)}, ages {ages}"),
        verdict,
        "<nav>" + "".join(f'<a href="#{id}">{name}</a>' for name, id in ids.items()) + "</nav>",
        *(f'<section id="{id}"><h2>{name}</h2>{parts[name]}</section>' for name, id in ids.items()),
        "</body></html>\n",
    ]
    # A stock named after a folder may hold bytes that are not UTF-8.
    return "\n".join(lines).encode(errors="replace")


def _warnings(
    retrospective: "Retrospective | None",
    leave_one_out: "LeaveOneOut | None",
    jitter: "Jitter | None",
    others: dict[str, Fit],
) -> list[str]:
    """What the analyses found that casts doubt on the fit or on their own results."""
    found = []
    for result, what in ((retrospective, "Retrospective peels"), (leave_one_out, "Runs without")):
        if result is not None and not (converged := result.table["converged"]).all():
            found.append(f"{what} {listing(converged.index[~converged])}: no converged fit.")
    if jitter is not None and not jitter.stable:
        found.append("Other starting values did not all lead to this fit. See the diagnostics.")
    if failed := [name for name, other in others.items() if not other.converged]:
        found.append(f"Compared with fits that did not converge: {listing(failed)}.")
    return found


def _residuals(residuals: "pd.DataFrame | None", title: str) -> str:
    if residuals is None:
        return ""
    require(residuals, title.lower().replace(" ", "_"), "attrs", columns=["residual"])
    pictures = gallery(charts(plot.residuals, residuals)) + gallery(charts(plot.qq, residuals))
    note = (
        "If the model is right, the bubbles show no runs of one colour along a year, an age or a "
        "cohort, few are larger than 2, and the dots of each Q-Q plot stay near its line."
    )
    return element("h3", title) + aside(note) + bullets(residuals.attrs.get("notes", ())) + pictures


def _profiles(profiles: Sequence["Profile"]) -> str:
    pictures = gallery([chart for profile in profiles for chart in charts(plot.profile, profile)])
    notes = bullets(f"{profile.name}: {note}" for profile in profiles for note in profile.notes)
    return pictures and element("h3", "Profiles") + pictures + notes


def _comparison(fit: Fit, others: dict[str, Fit]) -> str:
    if not others:
        return ""
    from jaxassess.inference.compare import compare

    name = f"{fit.model.label} (this fit)"
    while name in others:
        name += "′"
    fits = {name: fit, **others}
    return gallery(charts(plot.summary, fits)) + noted(compare(fits))
