"""A stock as the pattern of simulated ones: what a study needs to know about fish."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

import jax
import numpy as np

from jaxassess.arguments import Settings
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Recaptures, Series, StockData, last_year
from jaxassess.data.series import CELLS, Fleet, Kind, SumFleet, Survey
from jaxassess.data.stock import Stock
from jaxassess.data.table import Table
from jaxassess.data.tags import Tags
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing, spans
from jaxassess.inference.blueprint import bare
from jaxassess.inference.model import BaseModel
from jaxassess.inference.template import Template
from jaxassess.models.zeros import apply_zero_policy

if TYPE_CHECKING:
    from jaxassess.models.model import Model


@dataclass(frozen=True, eq=False)
class StockTemplate(Template[StockData]):
    """Replicates keep the stock's years, ages, biology and missing cells."""

    model: "Model"
    source: Stock

    keeps_states: ClassVar[bool] = True  # redrawn over decades, it would be quite another stock

    @property
    def title(self) -> str:
        return f"{self.model.label} on {self.source.name}"

    @property
    def series(self) -> tuple[str, ...]:
        return ("recruitment", "ssb", "fbar")

    def simulable(self, p: Values, states: Values) -> StockData:
        """After the last catch, a cohort model has no numbers for a survey's new recruits."""
        data = self.data
        later = np.array(data.years)[:, None] > last_year(data.fleets, data)
        if not later.any():
            return data
        fitted = jax.device_get(_fitted(bare(self.model), p, states, data))
        lost = [later & np.isnan(fitted.get(series.name, 0.0)) for series in data.series]
        return data.with_values([np.where(m, np.nan, s.values) for m, s in zip(lost, data.series)])

    def as_source(self, data: StockData) -> Stock:
        return as_stock(data, self.source)

    def screened(self, estimator: BaseModel[StockData], data: StockData) -> StockData:
        model = cast("Model", estimator)
        return apply_zero_policy(data, model.zeros, model.positive_series(data))[0]

    def regular(self, data: StockData) -> np.ndarray:
        """Whether each has just the template's zeros and gaps."""
        regular = super().regular(data)
        for new, old in zip(data.series, self.data.series):
            regular &= ((new.values > 0) == (old.values > 0)).all(axis=(1, 2))
        return regular

    def axes(self, shape: tuple[int, ...], of_series: bool) -> list[Sequence[object]]:
        """Years or ages where the length leaves no doubt, else positions."""
        grid = [self.data.years, self.data.ages]
        if of_series or shape == tuple(map(len, grid)):
            return [*grid[: len(shape)]]
        matches = [[axis for axis in grid if len(axis) == length] for length in shape]
        positions = super().axes(shape, of_series)
        return [own[0] if len(own) == 1 else other for own, other in zip(matches, positions)]

    def final(self, labels: list[str], estimators: Iterable[BaseModel]) -> list[str]:
        if any(type(model) is not type(self.model) for model in estimators):
            # Another family may give nothing for a year that has a survey and no catch.
            last = last_year(self.data.fleets, self.data)
            later = tuple(f"[{year}]" for year in range(last + 1, self.data.years.stop))
            labels = [label for label in labels if not label.endswith(later)]
        return super().final(labels, estimators)

    def require_simulated(
        self, p: Values, states: Values, other: Template, own: tuple[Values, Values]
    ) -> None:
        """Real survey values left in a replicate would describe some other population."""
        stale = fitted_series(cast("Model", other.model), *own, other.data)
        stale -= fitted_series(self.model, p, states, self.data)
        if names := [
            s.name for s in other.data.surveys if s.name in stale and not np.isnan(s.values).all()
        ]:
            raise InputError(
                f"{other.model.label} fits the survey {listing(names)}, which "
                f"{self.model.label} does not simulate. Use an operating model that does."
            )

    def require_comparable(self, other: Template) -> None:
        model = cast("Model", other.model)
        if other.data.ages != self.data.ages:
            raise InputError(
                f"{model.label} covers ages {spans(other.data.ages)} but the operating model "
                f"covers {spans(self.data.ages)}, so their recruitment and SSB are not "
                "comparable. Use the same ages, or give a study your own function as quantities."
            )
        own, true = model.fbar_range(other.data), self.model.fbar_range(self.data)
        if own != true:
            raise InputError(
                f"{model.label} averages Fbar over ages {spans(own)} but the operating model over "
                f"{spans(true)}. Give both the same fbar_ages."
            )


@compiled
def _fitted(model: "Model", p: Values, states: Values, data: StockData) -> Values:
    return {name: law.fitted for name, law in model.distributions(p, states, data).items()}


def fitted_series(model: "Model", p: Values, states: Values, data: StockData) -> set[str]:
    """The names of the fleets and surveys that a model gives a distribution."""
    names: set[str] = set()
    jax.eval_shape(lambda *point: names.update(model.distributions(*point)), p, states, data)
    return names


def as_stock(data: StockData, original: Stock) -> Stock:
    """The stock that these arrays, simulated on the pattern of `original`, describe."""
    catches = {f.name: f.catch.on(data.years, data.ages) for f in original.fleets}

    def table(values: Array | None, name: str = "", ages: range = data.ages) -> Table | None:
        if (measured := (data.measured or {}).get(name)) is not None:
            return Table(data.years, ages, np.asarray(measured.values)).over(measured.years, ages)
        return None if values is None else Table(data.years, ages, np.asarray(values))

    def observed(series: Series) -> Table:
        return Table(data.years, series.ages, np.asarray(series.values))

    def errors(series: Series) -> Settings:
        known: Settings = {name: table(getattr(series, name), ages=series.ages) for name in CELLS}
        if series.correlations is not None:
            by_year = zip(data.years, series.correlations)
            known["correlations"] = {year: m for year, m in by_year if not np.isnan(m).any()}
        return known

    def fleet(series: Series) -> Fleet:
        # A catch of zero that the operating model left out is still no gap to a VPA.
        zero = np.isnan(series.values) & (catches.get(series.name, np.nan) == 0)
        catch = Table(data.years, data.ages, np.where(zero, 0.0, series.values))
        tables: Settings = {
            n: table(getattr(series, n), f"catch_{n}.{series.name}") for n in BY_FLEET
        }
        return Fleet(series.name, catch, **tables, **errors(series))

    def survey(series: Series) -> Survey:
        index, kind = observed(series), cast(Kind, series.kind)
        whole = Survey(
            series.name, index, np.asarray(series.timing), kind, series.plus_group, **errors(series)
        )
        # Padding years would read as gaps, so each survey is cut back to its own span.
        seen = index.observed_years or data.years
        return whole.over(range(seen[0], seen[-1] + 1), series.ages)

    def total(series: Series) -> SumFleet:
        return SumFleet(series.name, observed(series), series.members, **errors(series))

    return original.replace(
        fleets=tuple(map(fleet, data.fleets)),
        surveys=tuple(map(survey, data.surveys)),
        sum_fleets=tuple(map(total, data.sum_fleets)),
        tags=data.tags and _as_tags(data.tags, data),
        plus_group=data.plus_group,
        notes=(),
        unused=(),
        **{name: table(getattr(data, name), name) for name in BIOLOGY},
    )


def _as_tags(tags: Recaptures, data: StockData) -> Tags | None:
    year, age = data.years.start + tags.row, data.ages.start + tags.column
    columns = [year, tags.recapture_year, year - age, tags.released, tags.scanned, tags.recaptured]
    known = ~np.isnan(tags.recaptured)
    rows = [np.asarray(column)[known] for column in (*columns, np.array(tags.types)[tags.group])]
    return Tags(*rows) if known.any() else None  # type: ignore[arg-type]
