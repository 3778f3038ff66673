"""The cohort reconstruction that VPA, ADAPT and the quasi-likelihood model share."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.data.align import align
from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.cohort import EQUATIONS
from jaxassess.dynamics.reconstruction import CohortYears, reconstruct
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError, require_choice, spans
from jaxassess.models.cohort.catch import (
    catch_years,
    pool_fleets,
    require_catch,
    terminal_year,
    true_ages,
    within_catch_years,
)
from jaxassess.models.cohort.options import positive, spread, text_keys
from jaxassess.models.model import Model, Values
from jaxassess.models.zeros import apply_zero_policy, name_cells


class CohortModel(Model):
    """Cohorts rebuilt backwards from catches that are taken as exact.

    Options:
        equation: "pope", "maccall", "second-order" or "exact" (also called "baranov").
        oldest_equation: the form that gives the oldest age's numbers; by default `equation`.
        reference_ages: first and last of the ages whose mean F, times `alpha`, is the oldest
            age's F. By default the three ages below it. A plus group takes the same F.
        reference_weights: a weight for each reference age; by default they are equal.
        alpha: a number, or numbers by period such as {"1978-1984": 0.5} (1 in other years).
        zero_catch: a number to stand for every catch of zero. By default a zero stays, unless
            numbers must be found from it: there it becomes half the smallest catch at that age.
    """

    equation: str = eqx.field(default="pope", kw_only=True)
    oldest_equation: str | None = eqx.field(default=None, kw_only=True)
    reference_ages: tuple[int, int] | None = eqx.field(default=None, kw_only=True)
    reference_weights: Sequence[float] | None = eqx.field(default=None, kw_only=True)
    alpha: float | str | Sequence[int | str] | Mapping[str, float] = eqx.field(
        default=1.0, converter=text_keys, kw_only=True
    )
    zero_catch: float | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def survivors(self, p: Values, catch: Array, natural: Array) -> Array:
        """Numbers at the end of the terminal year, given its catch and M at the true ages."""

    @abc.abstractmethod
    def survivor_ages(self, data: StockData) -> range:
        """The ages that have survivors: every true age, or all but the oldest."""

    def alphas(self, p: Values, data: StockData) -> Array:
        """The multiplier of the oldest age's F, `[year]`."""
        return spread(self.alpha, data.years, "alpha", 1.0, by_year=True)

    def added_mortality(self, p: Values, data: StockData, xp: Any = jnp) -> tuple[Array, Array]:
        """Natural mortality beyond the stock's, `[year]`: all year, and before the fishery."""
        return xp.zeros(len(data.years)), xp.zeros(len(data.years))

    def anchors(self, data: StockData, xp: Any = jnp) -> Array:
        """A `[year, age]` mask of the cells whose numbers are found from their catch and F."""
        ages = np.array(data.ages)
        given = terminal_year(data, xp)[:, None] & (ages <= self.survivor_ages(data)[-1])
        return (ages >= true_ages(data)[-1]) & ~given

    def reference_range(self, data: StockData) -> range:
        """The ages from which the oldest age takes its F."""
        below = true_ages(data)[:-1]
        if self.reference_ages is None:
            return below[-3:]
        pair = self.reference_ages
        if np.shape(pair) != (2,) or not all(age in below for age in pair) or pair[1] < pair[0]:
            raise InputError(
                f"reference_ages is {pair!r}. Give a first and a last age from {spans(below)}, "
                "the ages below the oldest true age."
            )
        return range(int(pair[0]), int(pair[1]) + 1)

    def _chosen_weights(self, data: StockData) -> np.ndarray:
        ages, given = self.reference_range(data), self.reference_weights
        if given is not None and np.shape(given) != (len(ages),):
            raise InputError(f"reference_weights needs one number for each of ages {spans(ages)}.")
        weights = np.zeros(len(true_ages(data)) - 1)
        chosen = 1.0 if given is None else [positive(w, "A reference weight") for w in given]
        weights[data.columns(ages)] = chosen
        return weights

    def _weights(self, catch: Array, data: StockData, xp: Any = jnp) -> Array:
        """Each age's share in the oldest age's F; all zero in a year where that F would be."""
        chosen = self._chosen_weights(data)
        caught = catch[:, : len(chosen)] > 0
        fallback = caught & (xp.cumsum(caught[:, ::-1], axis=1)[:, ::-1] <= 3)
        movable = self.reference_ages is None and self.reference_weights is None
        fished = xp.any(caught & (chosen > 0), axis=1, keepdims=True)
        weights = xp.where(fished, chosen, fallback & movable)
        total = xp.sum(weights, axis=1, keepdims=True)
        return weights / xp.where(total > 0, total, 1.0)

    def working_catch(self, data: StockData, xp: Any = jnp) -> Array:
        """The catch with its zeros dealt with, and ones standing in for the years without any."""
        catch = data.catch
        if self.zero_catch is None:
            smallest = xp.min(xp.where(catch > 0, catch, xp.inf), axis=0)
            small = xp.where(smallest < xp.inf, smallest, xp.min(smallest)) / 2
            catch = xp.where((catch == 0) & self.anchors(data, xp), small, catch)
        else:
            catch = xp.where(catch == 0, self.zero_catch, catch)
        return xp.where(catch_years(data, xp)[:, None], catch, 1.0)

    def population(self, p: Values, data: StockData) -> Trajectory:
        """The reconstruction, with finite stand-ins in the years that have no catch."""
        catch, terminal = self.working_catch(data), terminal_year(data)
        lasting, winter = self.added_mortality(p, data)
        natural = data.natural_mortality + lasting[:, None]
        weights = self._weights(catch, data) * self.alphas(p, data)[:, None]
        last = (jnp.argmax(terminal), data.columns(true_ages(data)))
        return reconstruct(
            CohortYears(catch, natural, winter, weights, terminal),
            self.survivors(p, catch[last], natural[last]),
            self.equation,
            self.oldest_equation or self.equation,
        )

    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        return within_catch_years(self.population(p, data), data)

    def summary(self, p: Values, states: Values, data: StockData) -> Values:
        summary = super().summary(p, states, data)
        if (weight := data.fleets[0].weight) is not None:  # known, so not by Baranov's equation
            summary["catch"] = jnp.sum(data.catch * weight, axis=1)
        return summary

    def prepare(self, stock: Stock) -> tuple[StockData, list[str]]:
        data, notes = align(stock)
        data, pooled = pool_fleets(data)
        data, zeros = apply_zero_policy(data, self.zeros, self.positive_series(data))
        return data, notes + pooled + zeros

    def positive_series(self, data: StockData) -> Sequence[Series]:
        return ()

    def check(self, data: StockData) -> list[str]:
        require_choice("equation", self.equation, EQUATIONS)
        require_choice("oldest_equation", self.oldest_equation or self.equation, EQUATIONS)
        if self.zero_catch is not None:
            positive(self.zero_catch, "zero_catch")
        notes = require_catch(data, self.label, every_cell=True)
        if data.plus_group:
            notes.append(
                f"The plus group ({data.ages[-1]}+) takes the F assumed for age "
                f"{data.ages[-2]}, and its numbers follow from its own catch."
            )
        return notes + self._check_reference(data) + self._check_zeros(data)

    def _check_reference(self, data: StockData) -> list[str]:
        catch, years = self.working_catch(data, np), np.array(data.years)
        needed = np.any(CohortModel.anchors(self, data, np), axis=1)
        weights, chosen = self._weights(catch, data, np), self._chosen_weights(data)
        ages, oldest = spans(self.reference_range(data)), true_ages(data)[-1]
        if (blank := needed & ~weights.any(axis=1)).any():
            raise InputError(
                f"No fish of ages {ages} were caught in {spans(years[blank])}, so F at age "
                f"{oldest} would be zero and its numbers undefined. Set reference_ages to ages "
                "that were caught, set zero_catch to a small number, or leave out those years."
            )
        moved = needed & ~np.any((catch[:, : len(chosen)] > 0) & (chosen > 0), axis=1)
        if not moved.any():
            return []
        return [
            f"No fish of ages {ages} were caught in {spans(years[moved])}, so F at age {oldest} "
            "there comes from the three oldest ages below it that were caught. Set "
            "reference_ages to choose others."
        ]

    def _check_zeros(self, data: StockData) -> list[str]:
        replaced = (data.catch == 0) & (self.working_catch(data, np) > 0)
        if not replaced.any():
            return []
        cells = name_cells(replaced, data.fleets[0], data.years)
        if self.zero_catch is not None:
            return [f"Catches of zero are replaced by {self.zero_catch:g} ({cells})."]
        problem = f"Numbers cannot be found from a catch of zero ({cells})."
        if self.zeros == "refuse":
            raise InputError(f"{problem} Set zero_catch to a small number, or use fewer ages.")
        return [f"{problem} Half the smallest catch at that age is used; zero_catch sets another."]
