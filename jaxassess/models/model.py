"""The protocol that every model follows, and that every analysis is written against."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.align import align
from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, spans, unknown
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.models.zeros import apply_zero_policy

Values = dict[str, Array]


def _copied(option: Any) -> Any:
    """Detached from the caller's containers, whose later changes would reach earlier fits."""
    if type(option) is dict:
        return {key: _copied(value) for key, value in option.items()}
    if type(option) in (list, tuple):
        return type(option)(map(_copied, option))
    return option.copy() if isinstance(option, np.ndarray) else option


class _SortableOptions(type(eqx.Module)):  # type: ignore[misc]
    """JAX sorts dictionaries, so keys that mix 3 and "4+" become text before it sees them."""

    def __call__(cls, *args: Any, **options: Any) -> Any:
        options = _copied(options)
        for name, option in options.items():
            if isinstance(option, dict) and len({isinstance(key, str) for key in option}) > 1:
                options[name] = {str(key): value for key, value in option.items()}
        return super().__call__(*args, **options)


class Model(eqx.Module, metaclass=_SortableOptions):
    """A population model and its likelihood. Its fields are options, never data.

    A subclass supplies `parameters`, `trajectory` and `observations`; one with random effects
    also supplies `states`, `state_log_density` and `simulate_states`.

    `prepare`, `check`, `parameters` and `states` run before tracing, on NumPy arrays. The other
    methods are pure JAX: they take parameter values `p` on their natural scale, `states` and
    `data`, and may branch on labels (`data.ages`) but not on values.

    Options common to all models:
        fbar_ages: first and last age averaged into Fbar.
        zeros: zero observations are left out ("omit"), refused ("refuse") or replaced (a number).
        fixed, start: values by parameter name. bounds: (lower, upper) by parameter name.
        shared: groups of parameter names that take one value.
    """

    fbar_ages: tuple[int, int] | None = eqx.field(default=None, kw_only=True)
    zeros: str | float = eqx.field(default="omit", kw_only=True)
    fixed: Mapping[str, Any] = eqx.field(default_factory=dict, kw_only=True)
    start: Mapping[str, Any] = eqx.field(default_factory=dict, kw_only=True)
    bounds: Mapping[str, tuple[float, float]] = eqx.field(default_factory=dict, kw_only=True)
    shared: Sequence[Sequence[str]] = eqx.field(default=(), kw_only=True)

    # What `negative_log_joint` is. Only a "likelihood" has a log-likelihood and an AIC. Anything
    # else must be scaled so that twice a difference in it is chi-squared.
    criterion: ClassVar[str] = "likelihood"

    @abc.abstractmethod
    def parameters(self, data: StockData) -> dict[str, Parameter]:
        """The fixed effects by name, with starting values taken from the data."""

    def states(self, data: StockData) -> Values:
        """Starting values of the random effects, by name."""
        return {}

    @abc.abstractmethod
    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        """Numbers and mortality at age in every year."""

    @abc.abstractmethod
    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        """The distribution of each fleet and survey that is fitted, by name."""

    def state_log_density(self, p: Values, states: Values, data: StockData) -> Array:
        """The log density of the random effects, constants included."""
        return 0.0

    def process_residuals(self, p: Values, states: Values, data: StockData) -> Values:
        """The states' innovations, scaled to be independent N(0, 1), by name.

        Each is `[year, age]` or `[year]` on the stock's grid, and NaN where there is none.
        """
        return {}

    def simulate_states(self, key: Array, p: Values, states: Values, data: StockData) -> Values:
        """A draw of the random effects. Those with a flat prior keep their value in `states`."""
        if states:
            raise InputError(
                f"{self.label} cannot simulate its states. Give it a simulate_states method."
            )
        return states

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        """Further quantities to report with standard errors, such as concentrated parameters."""
        return {}

    def derived_transform(self, name: str) -> str:
        """The scale on which a `derived` quantity's interval is symmetric, as in `Parameter`."""
        return "identity"

    def derived_variance(self, p: Values, states: Values, data: StockData) -> Values:
        """Sampling variance of any `derived` quantity that the delta method cannot see."""
        return {}

    def negative_log_joint(self, p: Values, states: Values, data: StockData) -> Array:
        """What is minimised, or integrated over the states."""
        values = {series.name: series.values for series in data.series}
        total = self.state_log_density(p, states, data)
        for name, distribution in self.observations(p, states, data).items():
            total += distribution.log_density(values[name])
        return -total

    def simulate(self, key: Array, p: Values, states: Values, data: StockData) -> StockData:
        """New observations given the states. Cells that are missing in `data` stay missing."""
        distributions = self.observations(p, states, self.conditioning(data))
        keys = jax.random.split(key, len(data.series))
        return data.with_values(
            [
                jnp.where(jnp.isnan(s.values), jnp.nan, distributions[s.name].sample(k))
                if s.name in distributions
                else s.values
                for s, k in zip(data.series, keys)
            ]
        )

    def conditioning(self, data: StockData) -> StockData:
        """What `simulate` takes as given. A study evaluates the truth on it."""
        return data

    def search(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        unpack: Callable[[Array], Values],
        data: StockData,
    ) -> Array:
        """A model's own algorithm, run before the general optimiser finishes and checks the fit.

        `x` is the optimiser's vector, to be kept within its bounds; `unpack(x)` gives `p`.
        """
        return x

    def prepare(self, stock: Stock) -> tuple[StockData, list[str]]:
        """The stock as this model sees it, with a note on everything assumed or left out."""
        data, notes = align(stock)
        data, zero_notes = apply_zero_policy(data, self.zeros, self.positive_series(data))
        return data, notes + zero_notes

    def positive_series(self, data: StockData) -> Sequence[Series]:
        """The series that cannot hold a zero, to which `zeros` applies."""
        return data.series

    def check(self, data: StockData) -> list[str]:
        """Raise `InputError` if the options or data cannot be fitted; else return any notes."""
        return []

    def check_method(self, method: str) -> None:
        """Raise `InputError` if the model has no optimum under this treatment of the states."""

    def fit_notes(self, p: Values, data: StockData) -> list[str]:
        """Notes on the estimates `p`, which are NumPy arrays."""
        return []

    def fbar_range(self, data: StockData) -> range:
        """The ages averaged into Fbar: `fbar_ages`, or the middle half of the ages."""
        if self.fbar_ages is None:
            margin = len(data.ages) // 4
            return data.ages[margin : len(data.ages) - margin]
        first, last = self.fbar_ages
        if first not in data.ages or last not in data.ages or last < first:
            raise InputError(
                f"fbar_ages {first}-{last} is not within ages {spans(data.ages)}. "
                "Give a first and a last age from that range."
            )
        return range(first, last + 1)

    def summary(self, p: Values, states: Values, data: StockData) -> Values:
        """Recruitment, SSB, Fbar and the catch in weight, each `[year]`; NaN where unknown."""
        trajectory = self.trajectory(p, states, data)
        fishing = trajectory.fishing_mortality[:, data.columns(self.fbar_range(data))]
        catch: Array = jnp.full(len(data.years), jnp.nan)
        if all(fleet.weight is not None for fleet in data.fleets):
            weights: list[Array] = [fleet.weight for fleet in data.fleets]
            if trajectory.fleet_mortality is None:
                weights = [sum(weights) / len(weights)]
            catch = sum(jnp.sum(trajectory.catch(i) * w, axis=1) for i, w in enumerate(weights))
        return {
            "recruitment": trajectory.numbers[:, 0],
            "ssb": trajectory.ssb(data),
            "fbar": jnp.mean(fishing, axis=1),
            "catch": catch,
        }

    def __hash__(self) -> int:
        """Options may be dictionaries and lists, which have no hash of their own."""
        return hash(type(self))

    @property
    def label(self) -> str:
        """The model's name in tables and messages."""
        return type(self).__name__

    def replace(self, **options: Any) -> Self:
        """A copy with some options changed."""
        known = [field.name for field in dataclasses.fields(self)]
        for name in options:
            if name not in known:
                raise unknown(f"option of {self.label}", name, known)
        return dataclasses.replace(self, **options)
