"""ADAPT, with the random year effect of Myers and Cadigan (1994)."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import require_choice
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import LogNormal, YearEffectLogNormal
from jaxassess.likelihoods.restricted import Restricted
from jaxassess.models.ages import for_series, require_series
from jaxassess.models.cohort.catch import usable_cells, used_cells
from jaxassess.models.cohort.indices import start_catchability
from jaxassess.models.cohort.starts import mean_present, tuned_sketch
from jaxassess.models.cohort.tuned import TunedCohortModel
from jaxassess.models.model import Values
from jaxassess.models.sharing import free_shared


class Adapt(TunedCohortModel):
    """A VPA tuned to lognormal surveys: log index = log q + log N − tZ + ξ_year + ε.

    For each survey, ε has variance `sigma2` and the year effect ξ has variance `phi`, so that
    errors within a year have the correlation `rho` = φ/(σ² + φ).

    Options, beyond those of `TunedCohortModel` and `CohortModel`:
        errors: "correlated", or "independent" (φ = 0); for all surveys, or by name.

    To use another likelihood, subclass this and override `distribution`.
    """

    errors: str | Mapping[str, str] = eqx.field(default="correlated", kw_only=True)

    def _correlated(self, survey: Series) -> bool:
        # With one value a year, a year effect is just more independent error.
        chosen = for_series(self.errors, survey.name, "correlated")
        return chosen == "correlated" and len(survey.ages) > 1

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        rough = tuned_sketch(data)
        parameters = self.population_parameters(data, rough)
        for survey in data.surveys:
            q, residuals = start_catchability(
                survey, self.catchabilities(survey, data), rough, data
            )
            cells = used_cells(survey, data).sum(axis=1)
            correlated = self._correlated(survey) and cells.max() > 1
            effects = mean_present(residuals, 1) * correlated
            within = max(float(mean_present((residuals - effects[:, None]) ** 2)), 0.01)
            between = max(np.sum(effects**2) / max(np.sum(cells > 0), 1), 0.01)
            parameters[f"q.{survey.name}"] = q
            parameters[f"sigma2.{survey.name}"] = Parameter(within, "log", fixed=not cells.any())
            if len(survey.ages) > 1:
                parameters[f"phi.{survey.name}"] = Parameter(between, "log", fixed=not correlated)
        phis = {f"phi.{s.name}": s for s in data.surveys if len(s.ages) > 1}
        independent = [name for name, survey in phis.items() if not self._correlated(survey)]
        parameters = free_shared(parameters, self.shared, independent)
        absent = Parameter(0.0, "log", fixed=True)
        return parameters | {name: absent for name in phis if parameters[name].fixed}

    def distribution(self, survey: Series, log_index: Array, p: Values) -> Distribution:
        """The distribution of a survey's values, given log(catchability × abundance)."""
        sd = jnp.sqrt(p[f"sigma2.{survey.name}"])
        if len(survey.ages) > 1:
            return YearEffectLogNormal(log_index, sd, p[f"phi.{survey.name}"])
        return LogNormal(log_index, sd)

    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        abundances, observations = self.abundances(p, data), {}
        for survey in data.surveys:
            log_q = jnp.log(p[f"q.{survey.name}"])[self.catchabilities(survey, data).index]
            inner = self.distribution(survey, log_q + jnp.log(abundances[survey.name]), p)
            observations[survey.name] = Restricted(inner, usable_cells(survey, data))
        return dict(observations)

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        derived = super().derived(p, states, data)
        for survey in filter(self._correlated, data.surveys):
            phi = p[f"phi.{survey.name}"]
            derived[f"rho.{survey.name}"] = phi / (phi + p[f"sigma2.{survey.name}"])
        return derived

    def check(self, data: StockData) -> list[str]:
        require_series(self.errors, [survey.name for survey in data.surveys], "errors")
        for errors in self.errors.values() if isinstance(self.errors, Mapping) else [self.errors]:
            require_choice("errors", errors, ("correlated", "independent"))
        return super().check(data)
