"""What a stock must have for Gunnlaugsson's model, and what the model assumes about it."""

import numpy as np

from jaxassess.data.arrays import StockData
from jaxassess.errors import InputError, spans
from jaxassess.models.ages import require_series
from jaxassess.models.gunnlaugsson import population as pop
from jaxassess.models.gunnlaugsson.options import Options
from jaxassess.models.gunnlaugsson.processes import unseen_founders

FEWEST_AGES = 3
FEWEST_RECRUITMENTS = 5  # the Ricker curve and its variance take three


def check_stock(model: Options, data: StockData) -> list[str]:
    """Raise `InputError` if the stock cannot be fitted; else return notes on what is assumed."""
    _check_size(model, data)
    aged = [survey.name for survey in data.surveys if survey.ages]
    require_series(model.catchability, aged, "catchability")
    if model.catchability != "each" and not aged:
        raise InputError("catchability is set, but no survey at age is fitted. Leave it out.")
    if model.estimate_m and not np.mean(data.natural_mortality) > 0:
        raise InputError("estimate_m rescales natural mortality, which is zero. Give a guess.")
    notes = _check_spawners(model, data)
    births, unseen = unseen_founders(data, np)
    if unseen.any():
        notes.append(
            f"The year classes of {spans(births[unseen])} are never observed, so each is taken "
            "to resemble its neighbour."
        )
    if model.updates_by_catch:
        notes.append(
            f"{model.form} uses the catch both as an observation and in the stock equation, so "
            "its log-likelihood and AIC cannot be compared with those of other forms or models."
        )
    return notes


def _check_size(model: Options, data: StockData) -> None:
    seen = np.asarray(data.catch) > 0
    fished = seen.any(axis=1)
    ages = int(seen[:, : pop.true_ages(data)].any(axis=0).sum())
    years = pop.recruitment_lag(data) + FEWEST_RECRUITMENTS
    if ages < FEWEST_AGES or fished.sum() < years:
        raise InputError(
            f"{model.form} needs catches in at least {years} years and at {FEWEST_AGES} ages "
            f"besides a plus group; this stock has {fished.sum()} and {ages}. "
            "Give more data, or choose another model."
        )
    gaps = np.array(data.years)[~fished & (np.cumsum(fished) < fished.sum())]
    if model.unconstrained and len(gaps):
        raise InputError(
            f"Unconstrained effort needs a catch in every year, and there is none in "
            f"{spans(gaps)}. Use process 'effort', which bridges gaps."
        )


def _check_spawners(model: Options, data: StockData) -> list[str]:
    age, lag = pop.first_mature_age(model, data), pop.recruitment_lag(data)
    if age is not None and age not in data.ages:
        raise InputError(f"mature_age is {age!r}. Give an age within {spans(data.ages)}.")
    barren = np.array(data.years)[:-lag][~(pop.spawning_weight(model, data)[:-lag] > 0).any(axis=1)]
    if len(barren):
        raise InputError(
            f"No fish are mature in {spans(barren)}, so recruitment has no spawning stock. "
            "Correct the maturity and stock weights, or set mature_age."
        )
    if age is not None:
        spawners = f"the number of fish aged {age} and older"
    else:
        spawners = "mature numbers" if data.stock_weight is None else "mature biomass"
    return [f"Recruitment follows {spawners} on 1 January, {lag} year{'s' * (lag > 1)} earlier."]
