"""A stock: catches, surveys and biology, each with its own years and ages."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxassess.data.table import Table


@dataclass(frozen=True, eq=False)
class Fleet:
    """A fishery: catch in numbers at age, and the mean weight of a fish caught."""

    name: str
    catch: Table
    weight: Table | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """An index of abundance.

    `timing` is the share of the year gone at the survey's midpoint, for each of its years.
    `kind` says what it follows: numbers at age, spawning biomass, or total biomass.
    `plus_group` says whether its oldest age includes all older fish; None means only when it
    reaches the stock's own plus group.
    """

    name: str
    index: Table
    timing: np.ndarray
    kind: Literal["numbers", "ssb", "biomass"] = "numbers"
    plus_group: bool | None = None


@dataclass(frozen=True, eq=False)
class Stock:
    """Everything known about one stock. `notes` says what was assumed while reading it."""

    name: str
    fleets: tuple[Fleet, ...]
    natural_mortality: Table
    surveys: tuple[Survey, ...] = ()
    stock_weight: Table | None = None
    maturity: Table | None = None
    f_before_spawning: Table | None = None
    m_before_spawning: Table | None = None
    plus_group: bool = True
    notes: tuple[str, ...] = ()

    @property
    def ages(self) -> range:
        """The ages of the catch."""
        tables = [fleet.catch for fleet in self.fleets]
        return range(min(t.ages.start for t in tables), max(t.ages.stop for t in tables))

    @property
    def years(self) -> range:
        """From the first year of any catch or survey to the last."""
        tables = [f.catch for f in self.fleets] + [s.index for s in self.surveys]
        return range(min(t.years.start for t in tables), max(t.years.stop for t in tables))
