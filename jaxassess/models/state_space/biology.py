"""Weights, maturity and natural mortality as random fields that are measured with error."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import StockData
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.likelihoods import Distribution, LogNormal
from jaxassess.likelihoods.beta import Beta
from jaxassess.models.ages import AgeGroups, Grouping, group_ages
from jaxassess.models.rough import mean_present
from jaxassess.models.state_space.design import by_group
from jaxassess.models.state_space.options import Options
from jaxassess.processes.process import prefixed
from jaxassess.processes.tables import CohortField

T = TypeVar("T")
YEARS_BEYOND = 10  # that a field runs on after its table, as in SAM
MOST_PRECISION = 1000.0  # of measured maturity: tables that repeat exactly would have no limit


class Field(NamedTuple):
    """One estimated `table`, such as "maturity" or "catch_weight.FLEET", and its `states`."""

    table: str
    states: str
    process: CohortField
    means: Grouping
    sd: Grouping
    values: Array  # as measured, with gaps

    def distribution(self, p: Values, states: Values) -> Distribution:
        """That of the measurements."""
        if self.table == "maturity":
            return Beta(states[self.states], p["maturity_precision"])
        return LogNormal(states[self.states], by_group(p, f"measurement_sd.{self.table}", self.sd))

    def start(self) -> Array:
        """The measurements on the field's scale, with each gap at its age's mean."""
        xp, values = namespace(self.values), self.values
        if self.table == "maturity":
            inside = xp.clip(xp.where(values >= 0, values, np.nan), 0.002, 0.998)
            scaled = xp.log(inside / (1 - inside))
        else:
            scaled = xp.log(xp.where(values > 0, values, np.nan))
        by_age = xp.where(
            xp.isnan(scaled).all(axis=0), mean_present(scaled), mean_present(scaled, 0)
        )
        return xp.where(xp.isnan(scaled), by_age, scaled)

    def parameters(self) -> dict[str, Parameter]:
        """Those of the field and of its measurements, started from the table."""
        start, own = self.start(), self.process.parameters()
        means = start.mean(axis=0) @ (self.means.incidence.T / self.means.incidence.sum(axis=1))
        spread = namespace(start).maximum((start - means[self.means.index]).std(), 0.1)
        own["mean"] = dataclasses.replace(own["mean"], start=means)
        own["sd"] = dataclasses.replace(own["sd"], start=3 * spread)
        found = prefixed(own, self.states)
        if self.table == "maturity":
            return found | {"maturity_precision": Parameter(50.0, "log", upper=MOST_PRECISION)}
        idle = ~((self.values > 0).any(axis=0) & self.sd.incidence).any(axis=1)
        sd = Parameter(spread * np.full(len(idle), 0.5), "log", fixed=idle, labels=self.sd.labels)
        return found | {f"measurement_sd.{self.table}": sd}


def fields(options: Options, data: StockData) -> Iterator[Field]:
    """The tables that the option `biology` names."""
    for table, measured in sorted((data.measured or {}).items()):
        means, sd = (
            group_ages(cast(AgeGroups, groups), data.ages, f"{option} of {table}")
            for option, groups in (
                ("biology_mean", _setting(options.biology_mean, table, "each")),
                ("biology_sd", _setting(options.biology_sd, table, "all")),
            )
        )
        process = CohortField(
            data.years,
            data.ages,
            bool(_setting(options.biology_plus_group, table, False)),
            max(measured.years.stop + YEARS_BEYOND - data.years.stop, 0),
            tuple(means.index.tolist()),
            means.labels,
        )
        states = f"{'logit' if table == 'maturity' else 'log'}_{table}"
        yield Field(table, states, process, means, sd, measured.values)


def with_fields(
    trajectory: Trajectory, options: Options, states: Values, data: StockData
) -> Trajectory:
    """`trajectory` with the estimated tables in place of the stock's."""
    tables = {}
    for field in fields(options, data):
        natural = jax.nn.sigmoid if field.table == "maturity" else jnp.exp
        tables[field.table] = natural(states[field.states])
    if "catch_weight" in (options.biology or ()):
        tables["catch_weight"] = jnp.stack(
            [tables.pop(f"catch_weight.{f.name}") for f in data.fleets]
        )
    return dataclasses.replace(trajectory, **tables)


def _setting(option: T | Mapping[str, T] | None, table: str, default: T) -> T:
    """One table's, from an option given once, by table, or for one fleet's catch weights."""
    if isinstance(option, Mapping):
        option = option.get(table, option.get(table.partition(".")[0]))
    return default if option is None else option
