"""Starting values for lognormal indices."""

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.engine.parameters import Parameter
from jaxassess.models.cohort.catch import used_cells
from jaxassess.models.cohort.options import Catchabilities
from jaxassess.models.cohort.starts import Sketch, mean_present


def start_catchability(
    survey: Series, groups: Catchabilities, rough: Sketch, data: StockData
) -> tuple[Parameter, np.ndarray]:
    """A survey's catchabilities, and its log residuals about the `rough` population."""
    ratios = rough.log_ratios(survey, data)
    counts = groups.totals(~np.isnan(ratios))
    means = groups.totals(np.nan_to_num(ratios)) / np.maximum(counts, 1)
    log_q = np.where(counts > 0, means, mean_present(ratios))
    idle = groups.totals(used_cells(survey, data)) == 0
    parameter = Parameter(np.exp(log_q), "log", fixed=idle, labels=groups.labels)
    return parameter, ratios - log_q[groups.index]
