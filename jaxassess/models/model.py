"""The protocol that every stock model follows, and that every analysis is written against."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values
from jaxassess.data.align import align
from jaxassess.data.arrays import Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.survival import survivors
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing, require_choice
from jaxassess.inference.model import BaseModel
from jaxassess.inference.template import Template
from jaxassess.likelihoods.distribution import Distribution, as_distribution
from jaxassess.likelihoods.quasi import QUASI
from jaxassess.models import declared
from jaxassess.models.ages import AgeRange, age_range, plain_ages, spelling
from jaxassess.models.template import StockTemplate
from jaxassess.models.zeros import apply_zero_policy
from jaxassess.processes.process import Process, prefixed

if TYPE_CHECKING:
    from jaxassess.models.fit import Fit

__all__ = ["Model", "Values"]

# What a series may say of its errors, in the order that `Distribution.weighted` takes it.
KNOWN_ERRORS = ("observation_weights", "variances", "correlations")


class Model(BaseModel[StockData]):
    """A population model and its likelihood. Its fields are options, never data.

    A subclass supplies `parameters`, `trajectory` and `observations`. One with random effects
    declares them in `processes`, and so has their parameters, states, density, simulator,
    residuals and future. A method that adds to any of those includes what `super()` gives.

    `prepare`, `check`, `parameters` and `states` run before tracing, on NumPy arrays. The other
    methods are pure JAX: they take parameter values `p` on their natural scale, `states` and
    `data`, and may branch on labels (`data.ages`) but not on values.

    Options common to all models:

    - `fbar_ages`: the ages averaged into Fbar, as `(7, 10)`, `"7-10"`, a range or a list. The
      default is the middle half of the ages.
    - `zeros`: where a likelihood cannot hold a zero, it is left out (`"omit"`), refused
      (`"refuse"`) or replaced (a number).
    - `fixed`, `start`: values by parameter name.
    - `bounds`: `(lower, upper)` by parameter name.
    - `shared`: groups of parameter names that take one value.
    """

    fbar_ages: AgeRange | None = eqx.field(default=None, kw_only=True, converter=plain_ages)
    zeros: str | float = eqx.field(
        default="omit", kw_only=True, converter=spelling(("omit", "refuse"))
    )

    # The parts of `align.OPTIONAL` that the model takes into account.
    uses: ClassVar[tuple[str, ...]] = KNOWN_ERRORS
    template: ClassVar[type[Template]] = StockTemplate

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        simulator = cls._owner("simulate_states")
        later = cls.__mro__[: cls.__mro__.index(simulator)]
        added = all(cls._owner(name) in later for name in ("states", "state_log_density"))
        if added or simulator is cls:
            cls.simulate_states = _refusing_held(vars(simulator)["simulate_states"], added)  # type: ignore[method-assign]

    @classmethod
    def _owner(cls, method: str) -> type:
        return next(c for c in cls.__mro__ if method in vars(c))

    @classmethod
    def replaces(cls, method: str) -> bool:
        """Whether the model has a `method` of its own, in place of the protocol's default."""
        return cls._owner(method) not in Model.__mro__

    def processes(self, data: StockData) -> dict[str, Process]:
        """The random effects by name. This is traced too, so use labels such as `data.years`."""
        return {}

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        """The fixed effects by name, with starting values. This gives those of `processes`."""
        found: dict[str, Parameter] = {}
        for name, process in self.processes(data).items():
            if not isinstance(process, Process):
                raise InputError(
                    f"{self.label}.processes gives {name!r} as {type(process).__name__}. Give a "
                    "Process, such as ja.processes.AR1(data.years)."
                )
            found |= prefixed(process.parameters(), name)
        return found

    def states(self, data: StockData) -> Values:
        """Starting values of the random effects, by name. This gives those of `processes`."""
        return {name: process.start() for name, process in self.processes(data).items()}

    @abc.abstractmethod
    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        """Numbers and mortality at age in every year."""

    @abc.abstractmethod
    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        """The distribution of each fleet and survey that is fitted, by name."""

    def distributions(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        """`observations`, with the stock's observation weights, variances and correlations."""
        series, found = {one.name: one for one in data.series}, {}
        for name, own in self.observations(p, states, data).items():
            require_choice(f"series in {self.label}.observations:", name, series)
            found[name] = self.weigh(as_distribution(own), series[name])
        return found

    def weigh(self, distribution: Distribution, series: Series) -> Distribution:
        """One series' distribution, given what the stock says of its errors."""
        with _about(series):
            return distribution.weighted(*(getattr(series, name) for name in KNOWN_ERRORS))

    def other_observations(
        self, p: Values, states: Values, data: StockData
    ) -> dict[str, tuple[Distribution, Array]]:
        """Data that are no fleet or survey, by name: each one's distribution and its values.

        The values are `[year, age]` on the stock's grid, or `[tag, 1]` under the name "tags". A
        model that has any also draws them, in `simulate`.
        """
        return {}

    def state_log_density(self, p: Values, states: Values, data: StockData) -> Array | float:
        """The log density of the random effects, constants included."""
        parts = declared.each(self, p, states, data)
        return sum((process.log_density(own, x) for _, process, own, x in parts), 0.0)

    def process_residuals(self, p: Values, states: Values, data: StockData) -> Values:
        """The states' innovations, scaled to be independent N(0, 1), by name.

        Each is `[year, age]` or `[year]` on the stock's grid, and NaN where there is none.
        """
        found: Values = {}
        for name, process, own, x in declared.each(self, p, states, data):
            found |= declared.on_grid(name, process, process.innovations(own, x), data)
        return found

    def negative_log_joint(self, p: Values, states: Values, data: StockData) -> Array:
        """What is minimised, or integrated over the states."""
        total = self.state_log_density(p, states, data)
        for _, (distribution, observed) in self._observed(p, states, data):
            total += distribution.log_density(observed)
        return -total  # type: ignore[return-value]

    def pointwise(self, p: Values, states: Values, data: StockData) -> Values:
        pairs = self._observed(p, states, data) if self.criterion == "likelihood" else ()
        return {name: distribution.pointwise(observed) for name, (distribution, observed) in pairs}

    def _observed(
        self, p: Values, states: Values, data: StockData
    ) -> Iterator[tuple[str, tuple[Distribution, Array]]]:
        values = {series.name: series.values for series in data.series}
        for name, distribution in self.distributions(p, states, data).items():
            yield name, (distribution, values[name])
        yield from self.other_observations(p, states, data).items()

    def simulate(self, key: Array, p: Values, states: Values, data: StockData) -> StockData:
        """New observations given the states. Cells that are missing in `data` stay missing."""
        if not self.replaces("simulate") and (others := self.other_observations(p, states, data)):
            raise InputError(
                f"{self.label} cannot simulate its {listing(others)}. Give it a simulate method."
            )
        distributions = self.distributions(p, states, self.conditioning(data))
        values = {series.name: series.values for series in data.series}
        for name, own in zip(values, jax.random.split(key, len(values))):
            if name in distributions:
                values[name] = distributions[name].sample_like(own, values[name])
        return data.with_values(list(values.values()))

    def simulate_states(self, key: Array, p: Values, states: Values, data: StockData) -> Values:
        """A draw of the random effects. Those with a flat prior keep their value in `states`.

        This draws those of `processes`. A subclass that has others draws them itself.
        """
        drawn = {
            name: process.simulate(declared.key_of(key, name), own, x)
            for name, process, own, x in declared.each(self, p, states, data)
        }
        if not self.replaces("simulate_states") and states.keys() - drawn.keys():
            raise _not_drawn(self, sorted(states.keys() - drawn.keys()))
        return states | drawn

    def stock_recruit(self, p: Values, ssb: Array) -> Array:
        """The median recruits that an SSB gives; NaN unless the model has such a curve."""
        return jnp.full_like(ssb, jnp.nan, dtype=float)

    def advance(
        self,
        key: Array | None,
        p: Values,
        numbers: Float[Array, " age"],
        total_mortality: Float[Array, " age"],
        parents: Array | Callable[[Array], Array],
        data: StockData,
    ) -> Float[Array, " age"]:
        """A draw of next year's numbers from this year's; with no `key`, their medians.

        `parents` is the SSB that spawns next year's recruits. Where they recruit at age 0, it is a
        function from next year's numbers to its SSB. Unless replaced, this gives the survivors and
        the recruits of `stock_recruit`, and leaves the noise to `future`.
        """
        older = survivors(jnp.asarray(numbers), total_mortality, data.plus_group)
        ssb = parents(jnp.append(0.0, older)) if callable(parents) else parents
        return jnp.append(self.stock_recruit(p, ssb), older)

    def future_states(
        self, key: Array | None, p: Values, states: Values, data: StockData, row: int, years: int
    ) -> Values:
        """The states of `processes` in the `years` after `row`: a draw, or else their means."""
        return {
            name: process.future(
                None if key is None else declared.key_of(key, name), own, x, last, years
            )
            for name, process, own, x, last in declared.running(self, p, states, data, row)
        }

    def future(
        self, key: Array | None, p: Values, states: Values, data: StockData, row: int, years: int
    ) -> Values:
        """What the states set in the `years` after `row`, whatever the fishing is then.

        It has any of these, from the draw that `future_states` makes with the same `key`:

        - `natural_mortality`, `stock_weight`, `maturity`: `[years, age]`.
        - `catch_weight`: `[fleet, years, age]`.
        - `fishing_mortality`: `[years, age]`, F if it were left alone; NaN if that is unknown.
        - `recruitment`: `[years]`, where recruits do not depend on SSB; else NaN.
        - `deviations`: `[years, age]`, factors on the numbers that `advance` gives for each year.
        """
        following = self.future_states(key, p, states, data, row, years)
        return declared.future(self, following, p, states, data, row)

    def future_notes(
        self, p: Values, states: Values, data: StockData, row: int, years: int
    ) -> list[str]:
        """What `future` assumes and which states it leaves behind, or a refusal. Not traced."""
        return declared.future_notes(self, p, states, data, row, years)

    def unusual_years(self) -> Sequence[int]:
        """The years whose natural mortality must not be averaged into the future."""
        return ()

    def assumes_last_year(self, data: StockData) -> bool:
        """Whether the last year's F is an assumption, so that peels compare only assumptions."""
        return self.criterion == "none"

    def prepare(self, stock: Stock) -> tuple[StockData, list[str]]:  # type: ignore[override]
        """The stock as this model sees it, with a note on everything assumed or left out."""
        data, notes = self.align(stock)
        data, zero_notes = apply_zero_policy(data, self.zeros, self.positive_series(data))
        for series, distribution in self._outlines(data):
            with _about(series):
                distribution.check(np.asarray(series.values))
            if self.criterion == "likelihood" and QUASI in str(distribution.density_of):
                notes.append(f"Quasi gives NO TRUE AIC. Set the model's criterion to {QUASI!r}.")
        if self.replaces("negative_log_joint"):
            self._require_weighed(data)
        if self.replaces("state_log_density"):
            declared.require_densities(self, data)
        return data, notes + zero_notes

    def align(self, stock: Stock, measured: Collection[str] = ()) -> tuple[StockData, list[str]]:
        """The stock as arrays, with notes. A likelihood refuses weights that it would ignore."""
        ignored = [
            f"the {name.replace('_', ' ')} of {series.name}"
            for series in stock.series
            for name in KNOWN_ERRORS
            if name not in self.uses and getattr(series, name)
        ]
        if ignored and self.criterion == "likelihood":
            raise InputError(
                f"{self.label} cannot use {listing(ignored)}. Remove them from the stock, or fit "
                "StateSpace."
            )
        return align(stock, self.uses, measured)

    def _require_weighed(self, data: StockData) -> None:
        """Refuse weights that a `negative_log_joint` of the user's own never reads."""
        for name in KNOWN_ERRORS:
            given = {s.name: getattr(s, name) for s in data.series if getattr(s, name) is not None}

            def joint(given: dict, name: str = name) -> Values:
                series = [dataclasses.replace(s, **{name: given.get(s.name)}) for s in data.series]  # type: ignore[arg-type]
                p, states = declared.starts(self, data)
                return {"": self.negative_log_joint(p, states, data._with_series(series))}

            if given and not declared.dependent(joint, given):
                raise InputError(
                    f"{self.label}.negative_log_joint ignores the {name.replace('_', ' ')} of "
                    f"{listing(given)}. Build it on self.distributions, or remove them."
                )

    def positive_series(self, data: StockData) -> Sequence[Series]:
        """The series that cannot hold a zero, to which `zeros` applies.

        Each series' distribution says whether it can. A model with its own `prepare` says so here.
        """
        allowed = [series.name for series, own in self._outlines(data) if own.allows_zero]
        return [series for series in data.series if series.name not in allowed]

    def _outlines(self, data: StockData) -> list[tuple[Series, Distribution]]:
        """Each series that is fitted, and its distribution with shapes in place of arrays."""
        found: dict[str, Distribution] = {}
        if not self.replaces("prepare"):
            # A model that cannot be evaluated is refused later, by its own `check` if it has one.
            with contextlib.suppress(Exception):
                found = eqx.filter_eval_shape(
                    lambda: self.distributions(*declared.starts(self, data), data)
                )
        return [(series, found[series.name]) for series in data.series if series.name in found]

    def fbar_range(self, data: StockData) -> range:
        """The ages averaged into Fbar: `fbar_ages`, or the middle half of the ages."""
        if self.fbar_ages is None:
            margin = len(data.ages) // 4
            return data.ages[margin : len(data.ages) - margin]
        return age_range(self.fbar_ages, data.ages, "fbar_ages")

    def summary(self, p: Values, states: Values, data: StockData) -> Values:
        """Recruitment, SSB, Fbar and the catch in weight, each `[year]`; NaN where unknown.

        A stock with a landed fraction also has landings and discards, and the Fbar of each.
        """
        trajectory, ages = self.trajectory(p, states, data), self.fbar_range(data)
        found = {
            "recruitment": trajectory.numbers[:, 0],
            "ssb": trajectory.ssb(data),
            "fbar": trajectory.fbar(data, ages),
            "catch": trajectory.catch_in_weight(data),
        }
        if any(fleet.landed_fraction is not None for fleet in data.fleets):
            parts = ("landings", "discards")
            found |= {part: trajectory.catch_in_weight(data, part) for part in parts}
            found |= {f"fbar_{part}": trajectory.fbar(data, ages, part) for part in parts}
        return found

    @property
    def fit_type(self) -> "type[Fit]":
        from jaxassess.models.fit import Fit

        return Fit


@contextlib.contextmanager
def _about(series: Series) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{series.name}: {error}") from None


def _not_drawn(model: Model, names: Sequence[str]) -> InputError:
    return InputError(
        f"{model.label} cannot simulate its states {listing(names)}. Declare them in its processes "
        "method, or give it a simulate_states method."
    )


def _refusing_held(simulator: Callable[..., Values], added: bool) -> Callable[..., Values]:
    """A simulator that refuses to hand back a declared process's states as they came.

    If the class has `added` states and their density since the simulator was written, it refuses
    to hand back any.
    """

    @functools.wraps(simulator)
    def checked(self: Model, key: Array, p: Values, states: Values, data: StockData) -> Values:
        drawn = simulator(self, key, p, states, data)
        if vars(self._owner("simulate_states"))["simulate_states"] is checked:  # not via super()
            held = [name for name, x in states.items() if drawn.get(name, x) is x]
            if held and added:
                raise _not_drawn(self, held)
            if forgotten := [name for name in held if name in self.processes(data)]:
                raise declared.left_out(self, "simulate_states", forgotten[0])
        return drawn

    return checked
