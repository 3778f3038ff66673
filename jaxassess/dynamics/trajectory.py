"""A population through time, and what can be seen of it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData


class Trajectory(eqx.Module):
    """Numbers on 1 January and instantaneous mortality per year, each `[year, age]`.

    `fishing_mortality` is the total over fleets. A model with several fleets also gives
    `fleet_mortality`, `[fleet, year, age]`. A cell that the model cannot give is NaN.
    """

    numbers: Array
    fishing_mortality: Array
    natural_mortality: Array
    fleet_mortality: Array | None = None

    @property
    def total_mortality(self) -> Array:
        return self.fishing_mortality + self.natural_mortality

    def catch(self, fleet: int | None = None) -> Array:
        """Numbers caught by one fleet or all, `[year, age]`, by Baranov's equation."""
        fishing = self.fishing_mortality
        if fleet is not None and self.fleet_mortality is not None:
            fishing = self.fleet_mortality[fleet]
        return self.numbers * fishing * mean_survival(self.total_mortality)

    def numbers_at(self, timing: Array) -> Array:
        """Numbers alive when the share `timing` (`[year]`) of each year has gone."""
        return self.numbers * backend(self, timing).exp(-timing[:, None] * self.total_mortality)

    def ssb(self, data: StockData) -> Array:
        """Spawning biomass `[year]`, in numbers times stock weight; NaN without that biology."""
        xp = backend(self, data)
        if data.stock_weight is None or data.maturity is None:
            return xp.full(len(data.years), xp.nan)
        # F may be unknown in a year with no catch, which matters only if some precedes spawning.
        fishing = xp.where(data.f_before_spawning > 0, self.fishing_mortality, 0.0)
        dead = fishing * data.f_before_spawning + self.natural_mortality * data.m_before_spawning
        mature = data.maturity * data.stock_weight
        return xp.sum(xp.where(mature > 0, self.numbers, 0.0) * xp.exp(-dead) * mature, axis=1)

    def surveyed(self, survey: Series, data: StockData) -> Array:
        """What a survey follows, before catchability, in the shape of its values."""
        if survey.kind == "ssb":
            return self.ssb(data)[:, None]
        xp, alive = backend(self, survey, data), self.numbers_at(survey.timing)
        if survey.kind == "biomass":
            return xp.sum(alive * data.stock_weight, axis=1, keepdims=True)
        columns = data.columns(survey.ages)
        if not survey.plus_group:
            return alive[:, columns]
        oldest = xp.sum(alive[:, columns.stop - 1 :], axis=1, keepdims=True)
        return xp.concatenate([alive[:, columns.start : columns.stop - 1], oldest], axis=1)


def mean_survival(mortality: Array) -> Array:
    """(1 − e^−Z)/Z: the share alive, averaged over the year. It is 1 at Z = 0."""
    xp = backend(mortality)
    safe = xp.where(mortality == 0, 1.0, mortality)
    return xp.where(mortality == 0, 1.0, -xp.expm1(-safe) / safe)


def backend(*values: Any) -> Any:
    """`jax.numpy` if any value holds a JAX array; else NumPy, which has nothing to compile."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np
