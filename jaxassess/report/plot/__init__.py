"""Plots. Each is `plot.NAME(thing, ax=None, **options)` and returns the axes that it drew on.

A plot with several panels takes and returns an array of axes. With no `ax` it makes a figure.
"""

from jaxassess.report.plot.advice import (
    advice,
    forecast,
    per_recruit,
    quota_risk,
    stochastic_reference_points,
)
from jaxassess.report.plot.estimates import catchability, correlations, selectivity, stock_recruit
from jaxassess.report.plot.inputs import catch_curves, coverage, lorenz
from jaxassess.report.plot.likelihood import profile, surface
from jaxassess.report.plot.observations import fitted, qq, residuals
from jaxassess.report.plot.series import (
    catch,
    fbar,
    leave_one_out,
    recruitment,
    retrospective,
    ssb,
    summary,
)
from jaxassess.report.plot.strategy import evaluate_strategy, trade_offs
from jaxassess.report.plot.studies import self_test, study_bias, study_cv

__all__ = [
    "advice",
    "catch",
    "catch_curves",
    "catchability",
    "correlations",
    "coverage",
    "evaluate_strategy",
    "fbar",
    "fitted",
    "forecast",
    "leave_one_out",
    "lorenz",
    "per_recruit",
    "profile",
    "qq",
    "quota_risk",
    "recruitment",
    "residuals",
    "retrospective",
    "selectivity",
    "self_test",
    "ssb",
    "stochastic_reference_points",
    "stock_recruit",
    "study_bias",
    "study_cv",
    "summary",
    "surface",
    "trade_offs",
]
