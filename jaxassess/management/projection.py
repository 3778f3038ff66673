"""One draw of a fit, carried into the future by its model. Everything here is pure."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arguments import Settings
from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import StockData
from jaxassess.dynamics.projection import Conditions, Level
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.cache import compiled
from jaxassess.errors import listing
from jaxassess.management.recent import BIOLOGY, Recent
from jaxassess.management.years import rows
from jaxassess.models import declared
from jaxassess.models.fit import Fit
from jaxassess.models.model import Model

# A draw of a barely determined variance can overflow. Held at this, it keeps its rank.
HUGE = 1e100


class Population(NamedTuple):
    """Numbers on 1 January, and the SSB of each year whose offspring have yet to recruit."""

    numbers: Float[Array, " age"]
    past_ssb: Float[Array, " lag"]


class Habits(NamedTuple):
    """What a model does to the future, as found by trying it."""

    recruits: bool  # it has a recruitment process
    wanders: bool  # which is a random walk: twice the recruits now give twice as many next year
    noisy: bool  # survival has process noise


def population_in(year: int, trajectory: Trajectory, data: StockData) -> Population:
    """The population at the start of a year of the fit."""
    row = year - data.years.start
    earlier = np.maximum(np.arange(row - data.ages.start, row), 0)
    return Population(trajectory.numbers[row], trajectory.ssb(data)[earlier])


def step(
    model: Model,
    p: Values,
    data: StockData,
    conditions: Conditions,
    following: Conditions,
    population: Population,
    f: Level,
    key: Array | None,
    recruits: Level | None = None,
    deviations: Array | None = None,
) -> Population:
    """Next year's population, with the model's process noise unless `key` is None.

    `following` are next year's conditions. With no `recruits`, they are the model's own.
    `deviations` are that year's of `model.future`, if it gives any.
    """
    numbers, past_ssb = population
    past_ssb = jnp.append(past_ssb, conditions.ssb(numbers, f))[1:]
    # Recruits of age 0 come from the coming year's spawners, whose F is not yet set.
    unchanged = dataclasses.replace(following, selectivity=conditions.selectivity)
    parents = past_ssb[0] if past_ssb.size else lambda coming: unchanged.ssb(coming, f)
    after = jnp.asarray(model.advance(key, p, numbers, conditions.mortality(f), parents, data))
    if deviations is not None:
        after *= deviations
    if recruits is not None:
        after = after.at[0].set(recruits)
    return Population(jnp.clip(after, 1 / HUGE, HUGE), past_ssb)


def onward(
    model: Model,
    recent: Recent,
    years: int,
    key: Array | None,
    p: Values,
    states: Values,
    data: StockData,
) -> Values:
    """What the model's own states set in the `years` after the base year, each `[year, ...]`.

    Assumed tables are left out. The catch weight is over all fleets, and "f_drift" is F at age,
    if nobody intervenes, over that of `recent.f_year`; it starts in the base year itself.
    """
    row = recent.base_year - data.years.start
    paths = _unassumed(model.future(key, p, states, data, row, years), recent)
    trajectory = model.trajectory(p, states, data)
    if "catch_weight" in paths:
        taken = trajectory.fleet_mortality
        shares: Array = jnp.ones_like(paths["catch_weight"][:, :1])
        if taken is not None:
            shares = taken[:, rows(recent.selectivity_years, data)].sum(axis=1, keepdims=True)
            shares = jnp.where(shares.sum(axis=0) > 0, shares, 1.0)
        paths["catch_weight"] = jnp.sum(paths["catch_weight"] * shares, 0) / shares.sum(axis=0)
    if "fishing_mortality" in paths:
        start = trajectory.fishing_mortality[recent.f_year - data.years.start]
        fishing = jnp.vstack([trajectory.fishing_mortality[row], paths.pop("fishing_mortality")])
        paths["f_drift"] = jnp.where(start > 0, fishing / jnp.where(start > 0, start, 1.0), 1.0)
    return paths


def onward_notes(fit: Fit, recent: Recent, years: int) -> list[str]:
    """What `onward` carries on, assumes and leaves behind. It raises where that would be wrong."""
    at = (*fit.point, recent.base_year - fit.data.years.start, years)
    notes = list(fit.posed_model.future_notes(*at))
    paths = _unassumed(jax.eval_shape(lambda: fit.posed_model.future(None, *at)), recent)
    if carried := [name.replace("_", " ") for name in declared.BIOLOGY if name in paths]:
        notes.append(f"The model's processes carry on its {listing(carried)}, in place of a mean.")
    return notes


def _unassumed(paths: Values, recent: Recent) -> Values:
    """An assumed weight of landings or discards settles the catch weight as well."""
    assumed = set(recent.assumed)
    if assumed & {"landings_weight", "discards_weight"}:
        assumed.add("catch_weight")
    return {name: path for name, path in paths.items() if name not in assumed}


def lost_drift(drift: Float[Array, "draw year age"]) -> str:
    """Why draws of `onward`'s "f_drift" cannot be used, and the remedy; empty if they can."""
    lost = ~np.isfinite(drift).all(axis=(1, 2))
    if lost.all():
        return (
            "its future F is unknown, as when F depends on the states of earlier years. Let each "
            "year's states act on that year alone"
        )
    return bool(lost.any()) * (
        f"future F is not finite in {lost.sum()} of {len(lost)} draws, as when the sd of its "
        "process is barely determined. Find that in fit.parameters() and fix it"
    )


def continued(later: Conditions, paths: Values, ahead: int) -> Conditions:
    """`later` with the biology that `paths` give `ahead` years after the base year.

    Axes before the year and age broadcast, so this serves one draw or all.
    """
    tables: Settings = {
        name: paths[name][..., ahead - 1, :] for name in (*BIOLOGY, "catch_weight") if name in paths
    }
    if (weight := tables.get("catch_weight")) is not None:
        xp = namespace(weight, later.catch_weight)
        factor = weight / xp.where(later.catch_weight > 0, later.catch_weight, 1.0)
        tables["landed_weight"] = later.landed_weight * factor
        tables["discarded_weight"] = later.discarded_weight * factor
    return dataclasses.replace(later, **tables)


def deviations_in(paths: Values, ahead: int) -> Array | None:
    """The factors on the numbers `ahead` years after the base year, if `paths` have any."""
    return paths["deviations"][..., ahead - 1, :] if "deviations" in paths else None


def habits(fit: Fit) -> Habits:
    """Try the model's `advance` at the estimates."""
    first, doubled, other = np.asarray(_trials(fit.posed_model, *fit.point))
    recruits = bool(np.isfinite(first[0]))
    wanders = recruits and bool(np.isclose(doubled[0], 2 * first[0], rtol=1e-9, atol=0))
    return Habits(recruits, wanders and first[0] > 0, not np.array_equal(first[1:], other[1:]))


@compiled
def _trials(model: Model, p: Values, states: Values, data: StockData) -> Array:
    """Next year's numbers: from one of each age, from two, and from one under other noise."""
    parents = jnp.ones(()) if data.ages.start else lambda _: jnp.ones(())

    def trial(seed: Array, size: Array) -> Array:
        numbers = jnp.full(len(data.ages), size)
        key, mortality = jax.random.PRNGKey(seed), data.natural_mortality[-1]
        paths = model.future(key, p, states, data, len(data.years) - 1, 1)
        factors = paths["deviations"][0] if "deviations" in paths else 1.0
        return model.advance(key, p, numbers, mortality, parents, data) * factors

    return jax.vmap(trial)(jnp.array([0, 0, 1]), jnp.array([1.0, 2.0, 1.0]))
