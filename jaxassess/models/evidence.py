"""What the likelihood of a stock is a density of, for comparisons and tests."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData
from jaxassess.engine.cache import compiled
from jaxassess.inference.evidence import UNDECLARED, Evidence, named_arrays
from jaxassess.likelihoods import Distribution, Restricted
from jaxassess.models.model import Model

if TYPE_CHECKING:
    from jaxassess.models.fit import Fit


def evidence(fit: "Fit") -> Evidence:
    """Each series is given as rows of year, age and value."""
    data = fit.data
    modelled, scales, circular = _probe(fit.posed_model, *fit.point)
    values: Values = {}
    exact, log_sums = [], {}
    for series in data.series:
        cells = np.asarray(modelled.get(series.name, series.values))
        rows, columns = np.nonzero(~np.isnan(cells))
        labels = [rows + data.years.start, columns + series.ages.start]
        found = np.column_stack([*labels, cells[rows, columns]])
        if series.name in modelled and len(found):
            values[series.name] = found
            with np.errstate(all="ignore"):
                log_sums[series.name] = float(np.sum(np.log(found[:, 2])))
        elif series.kind == "catch":
            exact.append(found)
    others = {"tags": data.tags and data.tags.recaptured, "measured": data.measured}
    values |= {name: v[~np.isnan(v)] for name, v in named_arrays(others).items()}
    count = sum(map(len, values.values()))
    return Evidence(values, count, exact, scales, log_sums, fit.model.label if circular else None)


@compiled
def _probe(
    model: Model, p: Values, states: Values, data: StockData
) -> tuple[Values, dict[str, str], Array]:
    """The cells in the likelihood, its scales, and whether the model moves when they do."""
    found = model.distributions(p, states, data)
    values = {series.name: series.values for series in data.series}

    def given(data: StockData) -> Array:
        # A composition is fitted to the total that was seen, which is no circle.
        distributions = model.distributions(p, states, data).values()
        fitted = [
            d.fitted.ravel() for d in distributions if d.density_of in (None, "log", "observations")
        ]
        return jnp.hstack([model.state_log_density(p, states, data), *fitted])

    moved = data.with_values([v * 1.1 if name in found else v for name, v in values.items()])
    return (
        {name: d.modelled(values[name]) for name, d in found.items()},
        {name: _scale(d) for name, d in found.items()},
        ~jnp.allclose(given(data), given(moved), rtol=1e-9, atol=0, equal_nan=True),
    )


def _scale(distribution: Distribution) -> str:
    """One that is not declared is known only by its class."""
    while isinstance(distribution, Restricted):
        distribution = distribution.inner
    return distribution.density_of or f"{UNDECLARED}{type(distribution).__qualname__}"
