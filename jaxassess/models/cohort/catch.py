"""The total catch, and the years that it covers: the ground that these models stand on.

The first and last years with catch are found from the values, not the labels, so a retrospective
peel is a mask and compiles nothing. `xp` is NumPy before tracing and `jax.numpy` within it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError, listing, spans
from jaxassess.models.zeros import name_cells


def pool_fleets(data: StockData) -> tuple[StockData, list[str]]:
    """The stock with its fleets added into one, whose weights are means over the fish caught."""
    if len(data.fleets) == 1:
        return data, []
    notes = [f"The fleets {listing(f.name for f in data.fleets)} are added into one catch."]
    catches = []
    for fleet in data.fleets:
        absent = np.isnan(fleet.values).all(axis=0)
        catches.append(np.where(absent, 0.0, fleet.values))
        if absent.any():
            ages = spans(np.array(data.ages)[absent])
            notes.append(f"{fleet.name} has no record of age {ages}, taken to mean no catch.")
    total, weight = sum(catches), None
    if all(fleet.weight is not None for fleet in data.fleets):
        shares = np.where(total > 0, catches, 1.0)
        weight = np.average([fleet.weight for fleet in data.fleets], axis=0, weights=shares)
    name = "total catch" if any(s.name == "catch" for s in data.surveys) else "catch"
    fleet = Series(name, "catch", data.ages, data.plus_group, total, None, weight)
    return dataclasses.replace(data, fleets=(fleet,)), notes


def catch_years(data: StockData, xp: Any = jnp) -> Array:
    """A `[year]` mask of the years with any record of catch."""
    return ~xp.isnan(data.catch).all(axis=1)


def terminal_year(data: StockData, xp: Any = jnp) -> Array:
    """A `[year]` mask of the last year with catch."""
    rows = xp.arange(len(data.years))
    return rows == xp.max(xp.where(catch_years(data, xp), rows, 0))


def catch_span(data: StockData) -> slice:
    """The rows from the first year of catch to the last. Not for use within a trace."""
    rows = np.flatnonzero(catch_years(data, np))
    return slice(rows[0], rows[-1] + 1)


def true_ages(data: StockData) -> range:
    """The ages that are not a plus group."""
    return data.ages[:-1] if data.plus_group else data.ages


def require_catch(data: StockData, label: str, *, every_cell: bool) -> list[str]:
    """Refuse too small a catch table, or one with missing years (or cells) inside it."""
    recorded = catch_years(data, np)
    if recorded.sum() < 3 or len(true_ages(data)) < 2:
        raise InputError(
            f"{label} needs catches in three or more years and at two or more ages below any plus "
            f"group; there are {recorded.sum()} and {len(true_ages(data))}. Give a longer table."
        )
    inside = np.zeros(len(data.years), bool)
    inside[catch_span(data)] = True
    years = np.array(data.years)
    holes = np.isnan(data.catch) & inside[:, None]
    remedy = "Fill it in, truncate the stock to one side of it, or use the state-space model."
    if (inside & ~recorded).any():
        raise InputError(
            f"{label} needs the catch of every year, but has none for "
            f"{spans(years[inside & ~recorded])}. {remedy}"
        )
    if every_cell and holes.any():
        raise InputError(
            f"{label} needs the catch of every year and age, but it is missing at "
            f"{name_cells(holes, data.fleets[0], data.years)}. {remedy}"
        )
    if inside.all():
        return []
    return [f"There is no catch for {spans(years[~inside])}, and so there are no estimates."]


def usable_cells(survey: Series, data: StockData, xp: Any = jnp) -> Array:
    """A mask of the survey's cells that follow from the years of catch.

    The year after the last catch counts too, apart from anything that includes its recruits.
    """
    following = xp.concatenate([xp.zeros(1, bool), terminal_year(data, xp)[:-1]])[:, None]
    if survey.kind == "numbers":
        following = following & (np.array(survey.ages) > data.ages[0])
    else:
        following = following & (survey.kind == "ssb" and data.maturity[:, :1] == 0)  # type: ignore[index]
    return catch_years(data, xp)[:, None] | following


def used_cells(survey: Series, data: StockData) -> np.ndarray:
    """The usable cells that were observed. Not for use within a trace."""
    return usable_cells(survey, data, np) & ~np.isnan(survey.values)


def survey_notes(survey: Series, data: StockData) -> list[str]:
    """What becomes of a survey's values outside the years of catch."""
    used, notes = used_cells(survey, data), []
    if (late := used.any(axis=1) & ~catch_years(data, np)).any():
        year = data.years[late.argmax()]
        notes.append(f"{survey.name}: {year} is fitted with F assumed to be that of {year - 1}.")
    if (lost := ~used & ~np.isnan(survey.values)).any():
        cells = name_cells(lost, survey, data.years)
        notes.append(f"{survey.name}: left out, being beyond the reach of the catch ({cells}).")
    return notes


def within_catch_years(trajectory: Trajectory, data: StockData) -> Trajectory:
    """The trajectory with NaN numbers and F in the years that have no catch."""
    recorded = catch_years(data)[:, None]
    known = (trajectory.numbers, trajectory.fishing_mortality)
    numbers, fishing = jax.tree.map(lambda table: jnp.where(recorded, table, jnp.nan), known)
    return Trajectory(numbers, fishing, trajectory.natural_mortality)
