"""A population through time, and what can be seen of it."""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.data.spelled import AgeRange, age_range
from jaxassess.dynamics.survival import mean_survival, survivors
from jaxassess.errors import InputError, require_choice
from jaxassess.likelihoods.shapes import require_shape, require_within


class Trajectory(eqx.Module):
    """Numbers on 1 January and instantaneous mortality per year, each `[year, age]`.

    `fishing_mortality` is the total over fleets. A model with several fleets also gives
    `fleet_mortality`. A cell that the model cannot give is NaN. A model that estimates
    `stock_weight`, `maturity` or `catch_weight` gives them here, and they replace the stock's.

    ```python
    trajectory = Trajectory(numbers, fishing, data.natural_mortality)
    trajectory.catch(), trajectory.ssb(data)
    ```
    """

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]
    fleet_mortality: Float[Array, "fleet year age"] | None = None
    stock_weight: Float[Array, "year age"] | None = None
    maturity: Float[Array, "year age"] | None = None
    catch_weight: Float[Array, "fleet year age"] | None = None

    def __check_init__(self) -> None:
        shape = np.shape(self.numbers)
        for name in ("fishing_mortality", "natural_mortality", "stock_weight", "maturity"):
            require_within(self, shape, **{name: getattr(self, name)})
        for name in ("fleet_mortality", "catch_weight"):
            if (tables := getattr(self, name)) is not None:
                require_shape(self, (len(tables), *shape), **{name: tables})

    @property
    def total_mortality(self) -> Float[Array, "year age"]:
        """Z = F + M."""
        return self.fishing_mortality + self.natural_mortality

    def biology(self, data: StockData) -> StockData:
        """`data` with this trajectory's natural mortality, and any weights and maturity it has."""
        own = {"stock_weight": self.stock_weight, "maturity": self.maturity}
        tables: dict = {name: table for name, table in own.items() if table is not None}
        fleets = data.fleets
        if self.catch_weight is not None:
            fleets = tuple(
                dataclasses.replace(fleet, weight=weight)
                for fleet, weight in zip(fleets, self.catch_weight, strict=True)
            )
        return dataclasses.replace(
            data, natural_mortality=self.natural_mortality, fleets=fleets, **tables
        )

    def catch(self, fleet: int | None = None) -> Float[Array, "year age"]:
        """Numbers caught by Baranov's equation: by all, or by the `fleet` at this position."""
        fishing = self.fishing_mortality
        if fleet is not None and self.fleet_mortality is not None:
            if fleet not in range(-(count := len(self.fleet_mortality)), count):
                raise InputError(f"There is no fleet {fleet!r}. Count them from 0 to {count - 1}.")
            fishing = self.fleet_mortality[fleet]
        return self.numbers * fishing * mean_survival(self.total_mortality)

    def numbers_at(self, timing: Float[Array, " #year"] | float) -> Float[Array, "year age"]:
        """Numbers alive when the share `timing` of each year has gone."""
        xp = backend(self, timing)
        return self.numbers * xp.exp(-xp.reshape(timing, (-1, 1)) * self.total_mortality)

    def ssb(self, data: StockData) -> Float[Array, " year"]:
        """Spawning biomass, in numbers times stock weight; NaN without that biology."""
        xp, data = backend(self, data), self.biology(data)
        if data.stock_weight is None or data.maturity is None:
            return xp.full(len(data.years), xp.nan)
        # F may be unknown in a year with no catch, which matters only if some precedes spawning.
        fishing = xp.where(data.f_before_spawning > 0, self.fishing_mortality, 0.0)
        dead = fishing * data.f_before_spawning + self.natural_mortality * data.m_before_spawning
        mature = data.maturity * data.stock_weight
        return xp.sum(xp.where(mature > 0, self.numbers, 0.0) * xp.exp(-dead) * mature, axis=1)

    def biomass(self, data: StockData) -> Float[Array, " year"]:
        """Total biomass on 1 January; NaN without stock weights."""
        weight = self.biology(data).stock_weight
        return (self.numbers * (np.nan if weight is None else weight)).sum(axis=1)

    def fleet_fishing(self, data: StockData) -> list[Float[Array, "year age"]]:
        """Each fleet's F. A model with only a total shares it out equally."""
        if self.fleet_mortality is not None:
            return list(self.fleet_mortality)
        count = len(data.fleets)
        return [self.fishing_mortality / count if count > 1 else self.fishing_mortality] * count

    def catch_in_weight(self, data: StockData, part: str = "catch") -> Float[Array, " year"]:
        """All fleets' `"catch"`, `"landings"` or `"discards"` in weight; NaN without weights.

        A fleet with no landed fraction lands all that it catches.
        """
        per_f = []
        for fleet, fishing in zip(self.biology(data).fleets, self.fleet_fishing(data)):
            share, weight = catch_part(fleet, part)
            per_f.append(fishing * (np.nan if weight is None else share * weight))
        mean_numbers = self.numbers * mean_survival(self.total_mortality)
        return (mean_numbers * sum(per_f[1:], per_f[0])).sum(axis=1)

    def fbar(self, data: StockData, ages: AgeRange, part: str = "catch") -> Float[Array, " year"]:
        """The mean F of `ages`, or the part of it that is `"landings"` or `"discards"`."""
        fishing = self.fishing_mortality
        if part != "catch":
            shares = (catch_part(fleet, part)[0] for fleet in data.fleets)
            fishing = sum(f * share for f, share in zip(self.fleet_fishing(data), shares))  # type: ignore[assignment]
        # A mask and not a slice, so that other ages compile nothing.
        chosen = np.isin(data.ages, age_range(ages, data.ages, "fbar"))
        return backend(fishing).where(chosen, fishing, 0.0) @ (chosen / chosen.sum())

    def surveyed(
        self, survey: Series, data: StockData, fbar_ages: range | None = None
    ) -> Float[Array, "year survey_age"]:
        """What a survey follows, before catchability, in the shape of its values.

        With t the survey's timing and C the catch in numbers, each kind of survey follows:

        | Kind | Follows |
        | --- | --- |
        | `numbers` | N · e^−tZ at each age. A plus group sums its oldest age and all older ones |
        | `ssb` | Spawning biomass |
        | `biomass`, `total_numbers` | Σ N · e^−tZ, times stock weight for the first |
        | `catch_index`, `total_catch`, `total_landings` | The catch, or the landings, in weight |
        | `fishable_biomass` | Σ F/ΣF · N · e^−Z/2 · catch weight |
        | `fbar` | The mean F of `fbar_ages` |
        """
        if not survey.ages:
            return self._followed(survey, data, fbar_ages)[:, None]
        assert survey.timing is not None
        xp, alive = backend(self, survey, data), self.numbers_at(survey.timing)
        columns = data.columns(survey.ages)
        if not survey.plus_group:
            return alive[:, columns]
        oldest = xp.sum(alive[:, columns.stop - 1 :], axis=1, keepdims=True)
        return xp.concatenate([alive[:, columns.start : columns.stop - 1], oldest], axis=1)

    def _followed(self, survey: Series, data: StockData, fbar_ages: range | None) -> Array:
        assert survey.timing is not None
        if survey.kind == "ssb":
            return self.ssb(data)
        if survey.kind in ("biomass", "total_numbers"):
            weight = self.biology(data).stock_weight if survey.kind == "biomass" else 1.0
            assert weight is not None  # the stock has checked
            return (self.numbers_at(survey.timing) * weight).sum(axis=1)
        if survey.kind == "fishable_biomass":
            fleets = zip(self.fleet_fishing(data), self.biology(data).fleets)
            weighted = sum(fishing * fleet.weight for fishing, fleet in fleets)  # type: ignore[operator, misc]
            mid_year = self.numbers_at(np.full(len(data.years), 0.5))
            return (mid_year * weighted).sum(axis=1) / self.fishing_mortality.sum(axis=1)
        if survey.kind != "fbar":
            part = "landings" if survey.kind == "total_landings" else "catch"
            return self.catch_in_weight(data, part)
        if fbar_ages is None:
            raise InputError(f"{survey.name} follows Fbar. Pass fbar_ages=model.fbar_range(data).")
        return self.fbar(data, fbar_ages)


def catch_part(fleet: Series, part: str) -> tuple[Array | float, Array | None]:
    """The share of a fleet's catch in numbers that is `part`, and the weight of those fish."""
    require_choice("part of the catch", part, ("catch", "landings", "discards"))
    if part == "catch" or fleet.landed_fraction is None:
        return float(part != "discards"), fleet.weight
    if part == "landings":
        return fleet.landed_fraction, fleet.landings_weight
    return 1 - fleet.landed_fraction, fleet.discards_weight


def log_index(
    trajectory: Trajectory,
    survey: Series,
    data: StockData,
    catchability: Float[Array, "#year #survey_age"] | float | None = None,
    power: Float[Array, " #survey_age"] | float | None = None,
    *,
    log_numbers: Float[Array, "year age"] | None = None,
    fbar_ages: range | None = None,
) -> Float[Array, "year survey_age"]:
    """The log of a survey's predicted index: log q + p · log(N · e^−tZ).

    t is the survey's timing. `Trajectory.surveyed` says what takes the place of N · e^−tZ for a
    plus group, and for an index with no ages.

    Args:
        trajectory: the population.
        survey: one of `data.surveys`.
        data: the stock.
        catchability: q. The default is 1.
        power: p. The default is 1.
        log_numbers: log N, if the model has it. The result is then linear in it, and is quicker
            to differentiate.
        fbar_ages: needed only by an index of Fbar.

    ```python
    LogNormal(log_index(trajectory, survey, data, p["q"]), p["survey_sd"])
    ```
    """
    xp = backend(trajectory, survey, data, catchability, log_numbers)
    if log_numbers is None or not survey.ages:
        logs = xp.log(trajectory.surveyed(survey, data, fbar_ages))
    else:
        assert survey.timing is not None
        require_shape("log_index", np.shape(trajectory.numbers), log_numbers=log_numbers)
        own, last = data.columns(survey.ages), len(survey.ages) - 1
        pooled = survey.plus_group and own.stop < len(data.ages)
        ages = slice(own.start, None) if pooled else own
        logs = log_numbers[:, ages] - survey.timing[:, None] * trajectory.total_mortality[:, ages]
        if pooled:
            oldest = xp.log(xp.sum(xp.exp(logs[:, last:]), axis=1, keepdims=True))
            logs = xp.concatenate([logs[:, :last], oldest], axis=1)
    require_within("log_index", logs.shape, catchability=catchability, power=power)
    logs = logs if power is None else logs * power
    return logs if catchability is None else logs + xp.log(catchability)


def project(
    first: Float[Array, " age-1"],
    recruits: Float[Array, " year"],
    fishing: Float[Array, "*fleet year age"],
    data: StockData,
    *,
    natural_mortality: Float[Array, "#year #age"] | None = None,
    curve: Callable[[Array], Array] | None = None,
) -> Trajectory:
    """Run a population forwards through the stock's years: N[y + 1, a + 1] = N[y, a] · e^−Z[y, a].

    The oldest age keeps its own survivors if the stock has a plus group.

    Args:
        first: the first year's numbers at every age but the youngest.
        recruits: each year's numbers at the youngest age. With a `curve`, factors on it.
        fishing: F by year and age; or by fleet, year and age.
        data: the stock.
        natural_mortality: M, if it is not the stock's.
        curve: the median recruits as a function of their parents' SSB. Where the parents spawned
            before the first year, that year's SSB stands in, less its own recruits. Fish of age 0
            do not count among their own parents.

    ```python
    curve = lambda ssb: beverton_holt(ssb, p["alpha"], p["beta"])
    project(p["first_numbers"], jnp.exp(states["recruits"]), fishing, data, curve=curve)
    ```
    """
    shape, lag = data.natural_mortality.shape, data.ages.start
    given = (jnp.shape(first), jnp.shape(recruits), jnp.shape(fishing))
    if given not in [((shape[1] - 1,), shape[:1], f) for f in (shape, (len(data.fleets), *shape))]:
        raise InputError(
            f"project was given first, recruits and fishing of shapes {given}. This stock needs "
            f"{shape[1] - 1} first numbers, {shape[0]} recruits, and F of shape {shape}."
        )
    by_fleet = fishing if fishing.ndim == 3 else None
    total = fishing if by_fleet is None else jnp.sum(fishing, axis=0)
    natural = data.natural_mortality if natural_mortality is None else natural_mortality
    require_within("project", shape, natural_mortality=natural)
    natural = jnp.broadcast_to(natural, shape)
    per_fish = None
    if curve is not None:
        if data.stock_weight is None or data.maturity is None:
            raise InputError("A stock-recruit curve needs SSB. Give stock weights and maturity.")
        dead = total * data.f_before_spawning + natural * data.m_before_spawning
        per_fish = jnp.exp(-dead) * data.maturity * data.stock_weight

    def year(carry: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (older, waiting), (young, mortality, spawning) = carry, now
        if curve is not None:
            young *= curve(waiting[0] if lag else older @ spawning[1:])
        numbers = jnp.append(young, older)
        if curve is not None:
            waiting = jnp.append(waiting, numbers @ spawning)[1:]
        return (survivors(numbers, mortality, data.plus_group), waiting), numbers

    waiting = None if per_fish is None else jnp.full(lag, first @ per_fish[0, 1:])
    start = (jnp.asarray(first, dtype=float), waiting)
    numbers = jax.lax.scan(year, start, (recruits, total + natural, per_fish))[1]  # type: ignore[arg-type]
    return Trajectory(numbers, total, natural, by_fleet)


def backend(*values: object) -> ModuleType:
    """`jax.numpy` if any value holds a JAX array; else NumPy, which has nothing to compile."""
    return namespace(*(leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)))
