"""Residuals that are independent N(0, 1) when the model is right."""

from collections import OrderedDict
from typing import cast

import jax
import numpy as np
import pandas as pd

from jaxassess.arguments import whole
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData, last_year
from jaxassess.diagnostics.one_step import OneStep, one_step_residuals
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing, spans
from jaxassess.inference.conditional import conditional_states
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import require_converged
from jaxassess.models.fit import Fit
from jaxassess.models.model import Model

Row = tuple[int, str, int | None, float]  # year, name, age, residual

_VAGUE = 8.0  # a predictive sd, in logs or in standardised errors, that only the weak prior gives


def residuals(fit: Fit) -> pd.DataFrame:
    """A row for each observation that was fitted: `year`, `fleet`, `age` and `residual`.

    Where the states are integrated out, each observation is compared with its prediction from
    those in the rows above it. Otherwise the residuals are standardised, given the estimates.
    `attrs["kind"]` says which, and `attrs["notes"]` holds any caveats.

    The one-step method is TMB's `oneStepGaussianOffMode`, at the estimated parameters. It is exact
    for a linear Gaussian model. As in SAM, states with a flat prior get N(0, 10²) for it, and the
    others a standard deviation of 1000 around their estimates; `simulate_states` shows which are
    which. Where that leaves no mode, the priors are centred on the estimates and narrowed.

    An observation that is not lognormal is predicted on the scale of its distribution's
    `standardise`, so Pearson residuals keep their skew. A model of your own must give finite values
    when later observations are NaN.
    """
    require_converged(fit, "residuals", Fit)
    table = fit.predictions()
    names, table = set(table["fleet"]), table.dropna(subset="residual")
    if table.empty:
        raise InputError(f"{fit.model.label} fits no observations, so it has no residuals.")
    table = table.sort_values("year", kind="stable", ignore_index=True)
    table = table[["year", "fleet", "age", "residual"]]
    kind, notes = "standardised", []
    if fit.states and fit.method == "integrated":
        kind, ranks = "one-step-ahead", _ranks(table, names, fit.data)
        found = one_step_residuals(fit.problem, ranks)
        table["residual"] = found.residual
        notes = _caveats(table["year"], found, fit.model.label)
    elif fit.states:
        notes = ["The penalised states follow the data, so these are too small and correlated."]
    if others := _other_rows(fit):
        table = pd.concat([table, _frame(others, "fleet")], ignore_index=True)
        notes.append(
            f"Those of {listing(dict.fromkeys(row[1] for row in others))} come last, and are "
            "standardised given one draw of the states."
        )
    table.attrs = {"kind": kind, "notes": tuple(notes)}
    return table


def _ranks(table: pd.DataFrame, names: set[str], data: StockData) -> Values:
    """Each cell's row in `table`, or infinity, for the series of those `names`."""
    ranks: Values = {}
    for series in data.series:
        if series.name in names:
            own = table[table["fleet"] == series.name]
            columns = (own["age"] - series.ages.start).fillna(0).to_numpy(int)
            ranks[series.name] = np.full(series.values.shape, np.inf)
            ranks[series.name][own["year"] - data.years.start, columns] = own.index
    return ranks


def _caveats(years: pd.Series, found: OneStep, label: str) -> list[str]:
    notes, failed = [], np.isnan(found.residual)
    if failed.mean() > 0.5:
        raise InputError(
            f"{label} has no one-step residuals: its states have no mode once the later "
            "observations are missing. Its equations must give finite values where the data are "
            "NaN. fit.predictions() has the residuals given the states."
        )
    if failed.any():
        notes.append(
            f"Missing: {_count(failed)} in {spans(years[failed])}, where the earlier "
            "observations alone give the states no mode."
        )
    if (vague := ((found.sd > _VAGUE) | found.anchored) & ~failed).any():
        notes.append(
            f"Read nothing into {_count(vague)} in {spans(years[vague])} with too few earlier "
            "observations to predict from: a weak prior on the states takes their place."
        )
    return notes


def _count(chosen: np.ndarray) -> str:
    return f"{chosen.sum()} residual{'s' * int(chosen.sum() > 1)}"


def process_residuals(fit: Fit, *, seed: int = 0) -> pd.DataFrame:
    """The scaled innovations of the states: `year`, `process`, `age` and `residual`.

    They come from one joint draw of the states given the data, because those of the mode are too
    small and are correlated (Thygesen et al. 2017). Another `seed` gives another draw.
    """
    require_converged(fit, "process residuals", Fit)
    if not fit.states:
        raise InputError(f"{fit.model.label} has no random states, so no process residuals.")
    found = jax.device_get(_innovations(fit.problem, _noise(fit, whole(seed, "seed", 0))))
    if not found:
        raise InputError(
            f"{fit.model.label} does not give its innovations. Declare its states in a processes "
            "method, or add a process_residuals method."
        )
    last = last_year(fit.data.series, fit.data)  # beyond a peel's data they are pure noise
    rows = [row for name, values in found.items() for row in _rows(name, values, fit.data)]
    return _frame([row for row in rows if row[0] <= last], "process")


def _other_rows(fit: Fit) -> list[Row]:
    """The residuals of tags and the like, which are as valid from a draw as process residuals."""
    model, data, names = fit.model, fit.data, set[str]()
    jax.eval_shape(lambda: names.update(model.other_observations(fit.estimates, fit.states, data)))
    rows: list[Row] = []
    for name, values in (_others(fit.problem, _noise(fit, 0)) if names else {}).items():
        if name == "tags" and data.tags is not None:
            years, ages = data.years.start + data.tags.row, data.ages.start + data.tags.column
            found = zip(years.tolist(), ages.tolist(), np.ravel(values))
            rows += [(year, name, age, r) for year, age, r in found if not np.isnan(r)]
        else:
            rows += _rows(name, np.asarray(values), data)
    return rows


def _rows(name: str, values: np.ndarray, data: StockData) -> list[Row]:
    """The cells of a `[year]` or `[year, age]` array that are not NaN."""
    return [
        (data.years[cell[0]], name, data.ages[cell[1]] if cell[1:] else None, values[cell])
        for cell in zip(*np.nonzero(~np.isnan(values)))
    ]


def _frame(rows: list[Row], name: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["year", name, "age", "residual"]).astype({"age": "Int64"})


def _noise(fit: Fit, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=sum(map(np.size, fit.states.values())))


def _drawn(problem: Problem, noise: Array) -> tuple[Values, Values, StockData]:
    """The estimates, a joint draw of any states given the data, and the data."""
    natural, states = problem.layout.natural(problem.x, problem.constraints), problem.states
    if states:
        mode, deviations = conditional_states(problem, natural)
        states = problem.blueprint.unflatten(mode + deviations(noise))
    return problem.layout.split(natural), states, problem.data


@compiled
def _innovations(problem: Problem, noise: Array) -> Values:
    return OrderedDict(cast(Model, problem.model).process_residuals(*_drawn(problem, noise)))


@compiled
def _others(problem: Problem, noise: Array) -> Values:
    found = cast(Model, problem.model).other_observations(*_drawn(problem, noise))
    return OrderedDict((name, d.standardise(values)) for name, (d, values) in found.items())
