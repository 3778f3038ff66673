"""What the separable models share: F[year, age] = f[year] × selectivity[age]."""

import abc
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter, pick
from jaxassess.errors import InputError, Problems, listing, spans
from jaxassess.inference.model import BaseModel
from jaxassess.models.ages import Grouping, positive
from jaxassess.models.catch import (
    TotalCatchModel,
    catch_years,
    name_years,
    require_catch,
    terminal_year,
    true_ages,
    within_catch_years,
)
from jaxassess.models.separable.least_squares import (
    NEVER_CAUGHT,
    RatioFit,
    fit_ratios,
    levenberg_marquardt,
)


class SeparableModel(TotalCatchModel):
    """Fishing mortality as a year effect `f` times an age effect `selectivity`.

    - `reference_age`: the age whose selectivity is 1, so that `f` is its F. By default it is the
      middle true age.
    - `terminal_f`: holds `f` in the last year of catch.
    - `terminal_selectivity`: holds the selectivity of the oldest true age.
    """

    _: dataclasses.KW_ONLY
    reference_age: int | None = None
    terminal_f: float | None = None
    terminal_selectivity: float | None = None

    @abc.abstractmethod
    def selectivity_groups(self, data: StockData) -> Grouping:
        """The ages that share a selectivity."""

    @abc.abstractmethod
    def population(self, p: Values, data: StockData) -> Trajectory:
        """Numbers and mortality, with finite stand-ins in the years that have no catch."""

    @abc.abstractmethod
    def scaled_residuals(self, p: Values, data: StockData) -> Array:
        """A vector whose Jacobian J makes JᵀJ the objective's curvature."""

    def fishing(self, p: Values, data: StockData) -> Array:
        """F, `[year, age]`."""
        return p["f"][:, None] * pick(p, "selectivity", self.selectivity_groups(data).index)

    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        return within_catch_years(self.population(p, data), data)

    def reference_column(self, data: StockData) -> int:
        """Where the reference age lies along the age axis."""
        below = true_ages(data)[:-1]
        if self.reference_age is None:
            return len(below) // 2
        if self.reference_age not in below:
            raise InputError(
                f"reference_age is {self.reference_age!r}. Choose from {spans(below)}."
            )
        return below.index(self.reference_age)

    def ratio_fit(self, data: StockData) -> RatioFit:
        """The first fit, to the log catch ratios."""
        terminals = (self.terminal_f, self.terminal_selectivity)
        return fit_ratios(data, self.reference_column(data), *terminals)

    def fishing_parameters(
        self, data: StockData, hold_f: bool, hold_selectivity: bool
    ) -> dict[str, Parameter]:
        """`f` and `selectivity`, started from the ratios, with the terminal values held."""
        xp, groups = namespace(data.catch), self.selectivity_groups(data)
        f, by_age, _ = self.ratio_fit(data)
        members = groups.incidence
        caught = ((data.catch > 0).any(axis=0) & members).any(axis=1)
        oldest = members[:, len(by_age) - 1] & hold_selectivity
        reference = members[:, self.reference_column(data)]
        tied = (xp.append(by_age, by_age[-1])[: len(data.ages)] * members).max(axis=1)
        selectivity = xp.select([reference, oldest, caught], [1.0, by_age[-1], tied], NEVER_CAUGHT)
        held_f = ~catch_years(data) | (terminal_year(data) & hold_f)
        held = ~caught | oldest | reference
        return {
            "f": Parameter(f, "log", fixed=held_f, labels=data.years),
            "selectivity": Parameter(selectivity, "log", fixed=held, labels=groups.labels),
        }

    def search(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        unpack: Callable[[Array], Values],
        data: StockData,
    ) -> Array:
        if self.processes(data):  # least squares knows nothing of random effects
            return x

        def objective(x: Array) -> Array:
            return self.negative_log_joint(unpack(x), {}, data)

        def slopes(x: Array) -> tuple[Array, Array]:
            jacobian = jax.jacfwd(lambda x: self.scaled_residuals(unpack(x), data))(x)
            return jax.grad(objective)(x), jacobian

        return levenberg_marquardt(objective, slopes, jnp.asarray(x), lower, upper)

    def derived_transform(self, name: str) -> str:
        return "log" if name == "rss" else "identity"

    def nested_options(
        self, reduced: BaseModel, p: Values, data: StockData
    ) -> Mapping[str, object]:
        free = ("fixed", "start", "bounds", "shared", "fbar_ages")
        options = [f.name for f in dataclasses.fields(self) if f.name not in free]
        changed = [name for name in options if getattr(reduced, name, None) != getattr(self, name)]
        if "likelihood" in changed:
            raise InputError(
                f"The two fits of {self.label} measure fit differently, so neither is a special "
                "case of the other. Test two fits with one likelihood."
            )
        if changed and self.criterion != "likelihood":
            raise InputError(
                f"Changing {listing(changed)} changes the scale of a {self.criterion}. State the "
                "hypothesis with fixed or shared, or fit by likelihood."
            )
        return {}

    def align(self, stock: Stock, measured: Collection[str] = ()) -> tuple[StockData, list[str]]:
        data, notes = super().align(stock, measured)
        closed = (np.nansum(data.catch, axis=1) == 0) & catch_years(data)
        if closed.any() and self.zeros == "omit":
            raise InputError(
                f"Nothing was caught in {name_years(closed, data)}, and {self.label} needs a "
                "positive F in every year. Set zeros to a small number, or truncate the stock."
            )
        return data, notes

    def positive_series(self, data: StockData) -> Sequence[Series]:
        return data.fleets

    def check(self, data: StockData) -> list[str]:
        with Problems() as problems:
            for option in ("terminal_f", "terminal_selectivity"):
                if getattr(self, option) is not None:
                    problems.attempt(positive, getattr(self, option), option)
            notes = require_catch(data, self.label, every_cell=False)
            never = ~(data.catch > 0).any(axis=0)
            ages = spans(np.array(data.ages)[never])
            if never[self.reference_column(data)] or never[len(true_ages(data)) - 1 :].any():
                problems.add(
                    f"Age {ages} was never caught, but the reference age and the oldest ages must "
                    "be. Choose another reference_age, or use fewer ages."
                )
        if (idle := ~catch_years(data)).any():
            notes.append(f"The parameters of {name_years(idle, data)} are placeholders.")
        return notes + [f"Age {ages} was never caught, and is taken to be unfished."] * bool(ages)


def goodness_of_fit(observed: Array, fitted: Array, weights: Array) -> Values:
    """The weighted residual sum of squares, and R² about the mean. A weight of 0 omits a cell."""
    observed = jnp.where(weights > 0, observed, 0.0)
    rss = jnp.sum(weights * (observed - fitted) ** 2)
    mean = jnp.sum(weights * observed) / jnp.sum(weights)
    return {"rss": rss, "r_squared": 1 - rss / jnp.sum(weights * (observed - mean) ** 2)}
