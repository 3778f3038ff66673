"""The fit of a model to a stock: results by year and age."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Sequence
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxassess.arguments import normal_quantile, whole
from jaxassess.arrays import Array, Values
from jaxassess.data.align import NOT_USED
from jaxassess.data.arrays import StockData, last_year, require_ssb
from jaxassess.data.spelled import shown
from jaxassess.data.stock import Stock
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError, spans
from jaxassess.inference.blueprint import ModelFunction
from jaxassess.inference.evidence import Evidence
from jaxassess.inference.refit import LOCAL, refit_model, resolve
from jaxassess.inference.result import ModelFit, Named
from jaxassess.inference.tables import frame
from jaxassess.models import scale
from jaxassess.models.evidence import evidence
from jaxassess.models.model import Model

HEADLINES = ("recruitment", "ssb", "fbar")
BY_AGE = ("numbers", "fishing_mortality")


class Fit(ModelFit[Model, StockData]):
    """A model fitted to a stock. `data` is the stock as the model saw it.

    It has all that a `ModelFit` has, and the tables below.
    """

    @property
    def stock(self) -> Stock:
        return cast(Stock, self.source)

    @property
    def posed_model(self) -> Model:
        """The model as `posed` holds it, which is the one to hand to compiled functions."""
        return cast(Model, self.posed.model)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust a fit that has converged. The first look may cost one refit."""
        noted = tuple(note for note in self.notes if note.startswith((NOT_USED, LOCAL)))
        if not self.converged:
            return noted
        return (*noted, *(scale.wide_intervals(self) or scale.high_plateau(self)))

    @property
    def trajectory(self) -> Trajectory:
        """Numbers and mortality at age in every year."""
        return self.reported.details

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Recruitment, SSB, Fbar and catch by year, with lognormal intervals."""
        z, errors = normal_quantile(level), self._log_errors()
        columns: Values = {}
        for name, value in self.reported.summary[0].items():
            with np.errstate(over="ignore"):
                factor = np.exp(z * errors[name])
            columns |= {
                name: value,
                f"{name}_lower": value / factor,
                f"{name}_upper": value * factor,
            }
        return frame(columns, self.data.years, "year")

    def log_errors(self) -> pd.DataFrame:
        """The standard errors of the logs of the summary."""
        return frame(self._log_errors(), self.data.years, "year")

    def numbers(self) -> pd.DataFrame:
        """Numbers on 1 January, by year and age, in the units of the catch."""
        return self._by_age(self.trajectory.numbers)

    def fishing_mortality(self) -> pd.DataFrame:
        """F per year, over all fleets, by year and age."""
        return self._by_age(self.trajectory.fishing_mortality)

    def predictions(self) -> pd.DataFrame:
        """Each observation with its fitted value, and its residual given the states.

        An index with no ages has a missing age.
        """
        data, predicted, rows = self.data, self.predicted, []
        for series in (series for series in data.series if series.name in predicted):
            fitted, residuals = (
                np.broadcast_to(a, series.values.shape) for a in predicted[series.name]
            )
            for cell in zip(*np.nonzero(~np.isnan(series.values))):
                age = series.ages[cell[1]] if series.ages else None
                shown = (series.values[cell], fitted[cell], residuals[cell])
                rows.append((data.years[cell[0]], series.name, age, *shown))
        columns = ["year", "fleet", "age", "observed", "fitted", "residual"]
        return pd.DataFrame(rows, columns=columns).astype({"age": "Int64"})

    @functools.cached_property
    def predicted(self) -> dict[str, tuple[Array, Array]]:
        """The fitted values and standardised residuals of each series."""
        return self.driver.measure(cast(ModelFunction, _predict))

    def refit(self, data: Stock | StockData | None = None, **options: object) -> Self:
        """Fit again from these estimates, to another stock or with other options.

        `data` is a Stock, which the new fit is then of, or other observations like `self.data`.
        `fixed`, `start`, `bounds` and `shared` add to the model's own, and compile nothing.
        """
        if not isinstance(data, Stock):
            return super().refit(data, **options)
        model = refit_model(self.model, options)
        given, notes = self.prepared(model, data)
        model = model.adapted(given)
        notes += model.check(given)
        problem, solution, staged = resolve(model, given, self.posed, options.get("start"))
        return self.solved(model, data, self.method, problem, solution, notes + staged)

    def _log_errors(self) -> Values:
        """A value of zero has none."""
        values, errors = self.reported.summary
        with np.errstate(all="ignore"):
            return {name: np.where(v == 0, 0.0, errors[name] / v) for name, v in values.items()}

    def _by_age(self, values: Array) -> pd.DataFrame:
        table = frame(np.array(values), self.data.years, "year", self.data.ages)
        return table.rename_axis(columns="age")

    # What the general analyses ask of a fit.

    @classmethod
    def prepared(cls, model: Model, source: object) -> tuple[StockData, list[str]]:
        if not isinstance(source, Stock):
            raise InputError(
                f"fit needs a Stock, not {shown(source)}. Get one from read_stock(path)."
            )
        data, notes = model.prepare(source)
        model.fbar_range(data)
        return data, [*source.notes, *notes]

    def accepted(self, data: object) -> StockData:
        if not isinstance(data, StockData):
            raise InputError(f"refit takes a Stock, or data like fit.data, not {shown(data)}.")
        return data

    def prepared_again(self, model: Model, data: StockData) -> tuple[StockData, list[str]]:
        """Carries over the cells that an earlier refit removed or replaced, such as a peel's."""
        fresh, notes = self.prepared(model, self.stock)
        pairs = zip(self.model.prepare(self.stock)[0].series, data.series)
        kept = [
            (a.values == b.values) | (np.isnan(a.values) & np.isnan(b.values)) for a, b in pairs
        ]
        if all(mask.all() for mask in kept):
            return fresh, notes
        if [s.values.shape for s in fresh.series] != [mask.shape for mask in kept]:
            raise InputError(
                "These options change the years or ages of a fit to altered data. Refit the "
                "original fit with them first."
            )
        cells = zip(kept, fresh.series, data.series)
        changed = fresh.with_values([np.where(same, a.values, b.values) for same, a, b in cells])
        others = {name: getattr(data, name) for name in ("tags", "measured") if getattr(data, name)}
        return dataclasses.replace(
            changed, **{k: v for k, v in others.items() if getattr(fresh, k)}
        ), notes

    @staticmethod
    def details(model: Model, p: Values, states: Values, data: StockData) -> PyTree:
        return model.trajectory(p, states, data)

    @staticmethod
    def tracked(model: Model, p: Values, states: Values, data: StockData) -> Values:
        trajectory = model.trajectory(p, states, data)
        return {name: getattr(trajectory, name) for name in BY_AGE}

    @staticmethod
    def observed(model: Model, p: Values, states: Values, data: StockData) -> Values:
        fitted = jax.eval_shape(lambda *at: model.observations(*at), p, states, data)
        return OrderedDict(
            (s.name, s.values if s.ages else s.values[:, 0])
            for s in data.series
            if s.name in fitted
        )

    def axes(self, name: str, shape: tuple[int, ...]) -> dict[str, Sequence]:
        """A first axis as long as the years is taken for them."""
        data, series = self.data, {series.name: series for series in self.data.series}
        if shape[:1] != (len(data.years),):
            return super().axes(name, shape)
        if name in BY_AGE:
            return {"year": data.years, "age": data.ages}
        if name in series and shape[1:] == (len(series[name].ages),):
            return {"year": data.years, f"{name}_age": series[name].ages}
        return {"year": data.years, **super().axes(name.removeprefix("states."), shape[1:])}

    def evidence(self) -> Evidence:
        return evidence(self)

    def sizes(self) -> np.ndarray:
        return np.array([self.trajectory.numbers, self.trajectory.fishing_mortality])

    @property
    def quantity_names(self) -> tuple[str, ...]:
        return (*self.reported.summary[0], *BY_AGE)

    def named(self, what: object, year: int | None, age: int | None) -> Named | None:
        data, names = self.data, self.quantity_names
        if what not in names:
            if year is not None or age is not None:
                raise InputError(f"year and age go with {', '.join(names)}; not with {what!r}.")
            return None
        if what == "ssb":
            require_ssb(data, "A profile of ssb")
        if what == "catch" and any(fleet.weight is None for fleet in data.fleets):
            raise InputError("A profile of catch needs catch weights. Add them to the stock.")
        if (age is None) == (what in BY_AGE):
            raise InputError(f"{what} {'needs an' if age is None else 'takes no'} age.")
        year = last_year(data.fleets, data) if year is None else year
        where, label = [_position(year, data.years, "year")], f"{what} in {year}"
        if age is not None:
            where.append(_position(age, data.ages, "age"))
            label = f"{what} at age {age} in {year}"
        return Named(label, _Cell(self.posed_model, str(what), tuple(where)), True)

    def beside(self, others: Sequence[ModelFit]) -> tuple[str, dict[str, float]]:
        """Recruitment, SSB and Fbar in the last year of catch that all the fits share."""
        year = min(last_year(f.data.fleets, f.data) for f in others if isinstance(f, Fit))
        values = self.summary().reindex([year]).loc[year, list(HEADLINES)]
        return f", with estimates for {year}", dict(values)

    @property
    def title(self) -> str:
        return f"{self.model.label} fitted to {self.stock.name}"

    def _shown(self, wide: bool) -> pd.DataFrame:
        names = "|".join([*HEADLINES, *["catch"] * wide])
        recent = self.summary().filter(regex=f"^({names})(_lower|_upper)?$").dropna(how="all")
        return recent.tail(5).dropna(axis=1, how="all")


class _Cell(eqx.Module):
    """The log of one year of the summary, or of one year and age of the trajectory."""

    model: Model
    name: str
    where: tuple[int, ...]

    def __call__(self, p: Values, states: Values, data: StockData) -> Array:
        source = Fit.tracked if self.name in BY_AGE else type(self.model).summary
        return jnp.log(source(self.model, p, states, data)[self.name][self.where])


def _predict(model: Model, p: Values, states: Values, data: StockData) -> PyTree:
    observed = {series.name: series.values for series in data.series}
    distributions = model.distributions(p, states, data).items()
    return {name: (d.fitted, d.standardise(observed[name])) for name, d in distributions}


def _position(given: int, known: range, what: str) -> int:
    if whole(given, what, least=0) not in known:
        raise InputError(f"The fit has no {what} {given}. Choose from {spans(known)}.")
    return known.index(given)
