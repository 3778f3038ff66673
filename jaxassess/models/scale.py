"""Whether the data say how large the stock is. A fit can converge without that."""

from typing import TYPE_CHECKING

import numpy as np

from jaxassess.arguments import normal_quantile
from jaxassess.data.arrays import last_year
from jaxassess.errors import InputError, spans
from jaxassess.inference.refit import LOCAL, least_objective, refit_model

if TYPE_CHECKING:
    from jaxassess.models.fit import Fit

_FACTOR = 10  # an estimate that could be out by this much means little
_REMEDY = "Consider tying F or catchability across the older ages, or adding a survey."


def wide_intervals(fit: "Fit") -> list[str]:
    """A warning if the size of the stock is barely determined, in most years or in the last."""
    errors = fit.log_errors().loc[: last_year(fit.data.series, fit.data)]  # a peel ends early
    name = _size(fit)
    known = errors[name].dropna()
    vague = known > np.log(_FACTOR) / (2 * normal_quantile(0.95))
    if known.empty or not (vague.mean() > 0.5 or (name == "ssb" and vague.iloc[-1])):
        return []
    return [
        f"{'SSB' if name == 'ssb' else 'Recruitment'} is barely determined: in "
        f"{spans(known.index[vague])} its 95% interval spans more than a factor of {_FACTOR}. "
        + _REMEDY
    ]


def high_plateau(fit: "Fit") -> list[str]:
    """A warning if a likelihood-ratio test at 5% cannot reject a far larger stock.

    As F falls towards zero the catches stop saying how large the stock is, so the likelihood
    levels out, which the curvature at the optimum cannot show. This costs one refit, with the
    best-known catchability at a tenth of its estimate, and compiles nothing.
    """
    table = fit.parameters()
    free = table[table.index.str.startswith("q.") & (table["status"] == "estimated")]
    if fit.log_likelihood is None or free["se"].isna().all():
        return []
    name, start = (free["se"] / free["estimate"]).idxmin(), dict(free["estimate"] / _FACTOR)
    options, critical = (
        {"fixed": {name: start.pop(name)}, "start": start},
        normal_quantile(0.95) ** 2,
    )
    try:
        # Most stocks reject it by so much that no verdict on that refit is needed.
        reached = least_objective(refit_model(fit.model, options), fit.posed, start)
        if 2 * (reached - fit.objective) > 2 * critical:
            return []
        larger = fit.refit(None, **options)
    except InputError:  # the user's bounds already rule it out
        return []
    fall = larger.objective - fit.objective
    if not (larger.converged and 2 * fall < critical):
        return []
    size = _size(fit)
    ratio = np.nanmedian(larger.summary()[size] / fit.summary()[size])
    if not ratio > 2:  # that catchability does not set the scale
        return []
    verdict = LOCAL if fall < -0.01 else "The intervals are too narrow"
    return [
        f"{verdict}: with {name} fixed at a tenth of its estimate, "
        f"{'SSB' if size == 'ssb' else size} is about {ratio:.2g} times as large, and the "
        f"log-likelihood changes by {-fall:+.2f}. {_REMEDY}"
    ]


def _size(fit: "Fit") -> str:
    return "ssb" if fit.log_errors()["ssb"].notna().any() else "recruitment"
