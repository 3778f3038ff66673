"""Refits to part of the data: what retrospective peels and leave-one-out runs share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from jaxassess.data.arrays import Series, last_year
from jaxassess.errors import InputError, listing, require_choice
from jaxassess.models.fit import Fit
from jaxassess.models.scale import wide_intervals
from jaxassess.noted import NotedTable
from jaxassess.progress import progress

QUANTITIES = ("recruitment", "ssb", "fbar")

R = TypeVar("R", int, str)  # a peel's number, or the survey left out
# The last year to keep, by the name of a fleet or survey. One that is not named keeps them all.
Ends = Mapping[str, int]


@dataclass(frozen=True, eq=False, repr=False)
class Refits(NotedTable, Generic[R]):
    """The `fits` made from the base `fit`, by run. A run that the model refused is absent."""

    fit: Fit
    fits: dict[R, Fit]

    @property
    def summaries(self) -> dict[R, pd.DataFrame]:
        """The summary of each run that converged, up to its own last year of data."""
        return {
            run: fit.summary().loc[: last_year(fit.data.series, fit.data)]
            for run, fit in self.fits.items()
            if fit.converged
        }


def series_names(given: str | Sequence[str], among: Sequence[Series], option: str) -> list[str]:
    """One name or several, each of which must be `among` these."""
    names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    kind = "survey or fleet" if any(series.kind == "catch" for series in among) else "survey"
    for name in names:
        require_choice(f"{kind} in {option}:", name, [series.name for series in among])
    return names


def refit_reduced(
    fit: Fit, runs: Mapping[R, Ends], label: str, consequence: str
) -> tuple[dict[R, Fit], list[str]]:
    """A fit for each run, and notes on any that failed or lost parameters.

    `label` names a run, as in "Peel {}". `consequence` says what a failure leads to.
    """
    fits, notes = {}, []
    for run, ends in progress(runs.items(), "Refitting"):
        name = label.format(run)
        try:
            fits[run] = new = fit.refit(fit.data.until(dict(ends)))
        except InputError as error:
            notes.append(f"{name} cannot be fitted, {consequence}. {error}")
            continue
        if not new.converged:
            notes.append(f"{name} did not converge, {consequence}. {new.message}")
        elif frozen := [p for p in new.frozen if p not in fit.frozen]:
            notes.append(f"{name} has no data on {listing(frozen)}: held at the full fit's values.")
        if new.converged and not wide_intervals(fit):
            notes += [f"{name}: {warning}" for warning in wide_intervals(new)]
    return fits, notes


def relative_differences(run: Fit, base: Fit, lag: int = 0) -> dict[str, float]:
    """run / base − 1 for each quantity, in the last year of the run's data for which it has one.

    Both fits are read in the same year, which `lag` moves back. NaN if the run did not converge.
    """
    found = dict.fromkeys(QUANTITIES, np.nan)
    if run.converged:
        own, full = run.summary().loc[: last_year(run.data.series, run.data)], base.summary()
        for name in QUANTITIES:
            known = own[name].dropna()
            if len(known) > lag and full.at[(year := known.index[-1 - lag]), name] > 0:
                found[name] = float(known[year] / full.at[year, name] - 1)
    return found


def tabulate(
    base: Fit, fits: Mapping[R, Fit], runs: Mapping[R, Ends], index: str, lag: int = 0
) -> pd.DataFrame:
    """A row per run: its last year of data, whether it converged, and its relative differences."""
    rows = []
    for run, ends in runs.items():
        reduced = base.data.until(dict(ends))
        row: dict[str, float] = {
            "last_year": last_year(reduced.series, reduced),
            "converged": False,
        }
        if run in fits:
            row |= {"converged": fits[run].converged, **relative_differences(fits[run], base, lag)}
        rows.append(row)
    columns = ["last_year", "converged", *QUANTITIES]
    return pd.DataFrame(rows, pd.Index(list(runs), name=index), columns)
