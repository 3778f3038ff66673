"""How the estimates move when the last years, or one survey, are left out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from jaxassess.arguments import whole
from jaxassess.data.arrays import Series, last_year
from jaxassess.errors import InputError, listing, require_choice, spans
from jaxassess.inference.result import require_converged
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


@dataclass(frozen=True, eq=False, repr=False)
class Retrospective(Refits[int]):
    """`fits` by peel, from 1. `table` has each peel's relative differences from the full fit.

    `mohn_rho` is their mean over the peels that converged, for recruitment, ssb and fbar.
    """

    mohn_rho: dict[str, float]


class LeaveOneOut(Refits[str]):
    """`fits` by the survey left out. `table` has their last year's relative differences."""


def retrospective(
    fit: Fit, peels: int = 5, *, lag: int = 0, ended: str | Sequence[str] = ()
) -> Retrospective:
    """Refit without the last 1, 2, ... `peels` years, and compute Mohn's rho.

    Peel k drops each fleet's and survey's own last k years, so each keeps its lead on the catch.
    Rho is the mean of peel / full − 1 in each peel's last year, or `lag` years before it.

    `ended` names surveys or fleets that have stopped for good. They lose only the years after a
    peel's last catch, as an assessment made at that time would have found them.

    An untuned VPA fits nothing, so it has peels but no rho: the values are NaN.
    """
    require_converged(fit, "a retrospective", Fit)
    peels, lag, data = whole(peels, "peels"), whole(lag, "lag", 0), fit.data
    ended = _series_names(ended, data.series, "ended")
    last_catch = last_year(data.fleets, data)
    if peels + lag > last_catch - data.years.start:
        raise InputError(
            f"{peels} peels{f' and a lag of {lag}' * (lag > 0)} leave nothing of "
            f"{spans(range(data.years.start, last_catch + 1))}. Ask for fewer."
        )
    last = {s.name: last_catch if s.name in ended else last_year([s], data) for s in data.series}
    runs = {k: {name: year - k for name, year in last.items()} for k in range(1, peels + 1)}
    fits, notes = _refit_reduced(fit, runs, "Peel {}", "and is left out of rho")
    table = _tabulate(fit, fits, runs, "peel", lag)

    rho = {name: float(table[name].mean()) for name in QUANTITIES}
    if early := [s.name for s in data.series if data.years.start <= last[s.name] < last_catch - 1]:
        notes.append(
            f"{listing(f'{name} (to {last[name]})' for name in early)}: ends before the catch, "
            "and still loses its own last years. Name it in `ended` to keep them."
        )
    if fit.model.assumes_last_year(data):
        notes.append(
            f"{fit.model.label} assumes the last year's F in every peel, so the peels only compare "
            "assumptions, and Mohn's rho is not a diagnostic of the fit. For one, use a model "
            "that estimates that F from surveys, such as Adapt."
        )
    if fit.model.criterion == "none":
        title = f"{peels} peels of a model that fits nothing, and so has no Mohn's rho"
        return Retrospective(title, table, tuple(notes), fit, fits, dict.fromkeys(rho, math.nan))
    if not table["converged"].any():
        notes.append("No peel converged, so there is no rho.")
    elif unknown := [name for name in QUANTITIES if table[name].isna().all()]:
        notes.append(f"The fit gives no {' or '.join(unknown)}, so there is no rho for it.")
    known = ", ".join(f"{name} {rho[name]:.3f}" for name in QUANTITIES if table[name].count())
    title = f"Mohn's rho over {table['converged'].sum()} of {peels} peels: {known or 'none'}"
    return Retrospective(title, table, tuple(notes), fit, fits, rho)


def leave_one_out(fit: Fit, *, surveys: str | Sequence[str] | None = None) -> LeaveOneOut:
    """Refit without each of the `surveys` in turn: by default, all that the model fits."""
    require_converged(fit, "leave-one-out runs", Fit)
    data, fitted = fit.data, set(fit.predictions()["fleet"])
    names = [survey.name for survey in data.surveys if survey.name in fitted]
    if not names:
        raise InputError(f"{fit.model.label} fits no survey here, so there is none to leave out.")
    chosen = names if surveys is None else _series_names(surveys, data.surveys, "surveys")
    if not chosen:
        raise InputError(f"surveys names no survey. Choose from: {listing(names)}.")
    if idle := [name for name in chosen if name not in names]:
        raise InputError(
            f"{listing(idle)} plays no part in the fit. Choose from: {listing(names)}."
        )
    runs = {name: {name: data.years.start - 1} for name in chosen}
    fits, notes = _refit_reduced(fit, runs, "The run without {}", "and has no results")
    title = "Without each survey: relative differences from the full fit in the last year"
    return LeaveOneOut(title, _tabulate(fit, fits, runs, "without"), tuple(notes), fit, fits)


def _series_names(given: str | Sequence[str], among: Sequence[Series], option: str) -> list[str]:
    """One name or several, each of which must be `among` these."""
    names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    kind = "survey or fleet" if any(series.kind == "catch" for series in among) else "survey"
    for name in names:
        require_choice(f"{kind} in {option}:", name, [series.name for series in among])
    return names


def _refit_reduced(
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


def _relative_differences(run: Fit, base: Fit, lag: int = 0) -> dict[str, float]:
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


def _tabulate(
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
            row |= {"converged": fits[run].converged, **_relative_differences(fits[run], base, lag)}
        rows.append(row)
    columns = ["last_year", "converged", *QUANTITIES]
    return pd.DataFrame(rows, pd.Index(list(runs), name=index), columns)
