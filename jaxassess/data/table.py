"""Values by year and age."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    """`values[year, age]` over consecutive years and ages. NaN is missing.

    A series with no ages, such as a biomass index, has empty `ages` and one column.
    """

    years: range
    ages: range
    values: np.ndarray

    def __post_init__(self) -> None:
        values = np.array(self.values, dtype=float)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)
        shape = (len(self.years), max(len(self.ages), 1))
        if values.shape != shape:
            raise InputError(
                f"A table of {shape[0]} years and {len(self.ages)} ages needs values of shape "
                f"{shape}, not {values.shape}."
            )

    def on(self, years: range, ages: range) -> np.ndarray:
        """The values on another grid, by label; NaN where this table has none."""
        rows = np.array(years) - self.years.start
        columns = np.array(ages) - self.ages.start if self.ages else np.array([0])
        padded = np.pad(self.values, (0, 1), constant_values=np.nan)
        rows[(rows < 0) | (rows >= self.values.shape[0])] = -1
        columns[(columns < 0) | (columns >= self.values.shape[1])] = -1
        return padded[np.ix_(rows, columns)]

    def to_frame(self) -> "pd.DataFrame":
        """A row per year and a column per age."""
        import pandas as pd

        columns = pd.Index(self.ages, name="age") if self.ages else ["index"]
        return pd.DataFrame(self.values, pd.Index(self.years, name="year"), columns)
