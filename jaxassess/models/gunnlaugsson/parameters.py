"""The fixed effects that each choice of options has, with their starts and default bounds."""

import dataclasses
import math

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.engine.parameters import Parameter
from jaxassess.models.ages import Grouping, for_series, group_ages
from jaxassess.models.gunnlaugsson.options import Options
from jaxassess.models.gunnlaugsson.population import recruitment_lag, spawning_weight
from jaxassess.models.gunnlaugsson.starts import Sketch, log_catchabilities, sketch
from jaxassess.models.sharing import free_shared

# The paper's lower bounds on ln σ, two below its reference case. Every other σ stops at e^−4.
LOG_FLOORS = {"sigma_r": -2.5, "sigma_f": -3.0, "sigma_s": -3.5}
RHO_BOUNDS = (0.03, 0.97)


def catch_groups(model: Options, data: StockData) -> Grouping:
    """The ages that share a catch variance."""
    groups = "all" if model.walking_catch_sd else model.catch_variance
    return group_ages(groups, data.ages, "catch_variance")


def catchability_groups(model: Options, survey: Series) -> Grouping:
    """The ages that share a catchability. A biomass index has one."""
    if not survey.ages:
        return Grouping(np.zeros(1, int), ("all",))
    groups = for_series(model.catchability, survey.name, "each")
    return group_ages(groups, survey.ages, f"catchability of {survey.name}")


def declare(model: Options, data: StockData) -> dict[str, Parameter]:
    """Every parameter by name. A value that the user fixes need not be within default bounds."""
    rough = sketch(data)
    found = _fishing(model, rough, data) | _recruitment(model, rough, data)
    catch_sd = float(np.clip(rough.misfit, 0.15, 1.0))
    groups = catch_groups(model, data)
    if len(groups.labels) == 1:
        found |= _sd("sigma_c", catch_sd)
    else:
        unseen = np.bincount(groups.index, np.sum(data.catch > 0, axis=0)) == 0
        found |= _sd("sigma_c", np.full(len(unseen), catch_sd), unseen, groups.labels)
    optional = {
        "sigma_n": model.noisy_stock,
        "sigma_d": model.has_deviations,
        "sigma_w": model.walking_catch_sd,
    }
    for name in (name for name, used in optional.items() if used):
        found |= _sd(name, 0.15)
    if model.estimate_m:
        found["M"] = Parameter(float(np.mean(data.natural_mortality)), lower=0.0)
    for survey in data.surveys:
        found |= _survey(model, survey, rough, data)
    for name in found:
        if any(name == key or name.startswith(f"{key}.") for key in model.fixed):
            lowest = 0.0 if name == "M" else -np.inf
            found[name] = dataclasses.replace(found[name], lower=lowest, upper=np.inf)
    return free_shared(found, model.shared)


def _sd(
    name: str, start: object, fixed: object = False, labels: tuple[str, ...] | None = None
) -> dict[str, Parameter]:
    floor = math.exp(LOG_FLOORS.get(name, -4.0))
    return {name: Parameter(start, "log", lower=floor, fixed=fixed, labels=labels)}


def _fishing(model: Options, rough: Sketch, data: StockData) -> dict[str, Parameter]:
    slope = {"b": Parameter(rough.slope, "log", lower=0.05, upper=20.0)}
    if model.unconstrained:
        return slope
    lowest = data.ages[0] - 3.0
    if model.selectivity == "multiplicative":
        lowest = max(lowest, 0.05)
    found = {
        "f": Parameter(rough.log_effort.mean()),
        "S50": Parameter(rough.s50, lower=lowest, upper=data.ages[-1] + 3.0),
        **slope,
        "rho_f": Parameter(0.5, "correlation", *RHO_BOUNDS),
        "rho_s": Parameter(0.5, "correlation", *RHO_BOUNDS),
        **_sd("sigma_f", max(rough.log_effort.std(), 0.15)),
    }
    if model.variance_ratio is None:
        relative = model.selectivity == "multiplicative"
        found |= _sd("sigma_s", 0.1 if relative else 0.25)
    return found


def _recruitment(model: Options, rough: Sketch, data: StockData) -> dict[str, Parameter]:
    lag = recruitment_lag(data)
    spawners = np.sum(spawning_weight(model, data) * rough.numbers, axis=1)[:-lag]
    # Log recruits per spawner fall along a line, whose slope is −1/Bmax.
    scaled, recruits = spawners / spawners.mean(), rough.numbers[lag:, 0]
    slope = np.mean((1 - scaled) * np.log(recruits / scaled)) / (scaled.var() + 1e-6)
    slope = np.clip(slope, 0.3, 5.0)
    peaks = np.log(recruits / (slope * scaled)) - 1 + slope * scaled
    # Without density dependence the peak moves out for ever; far out, the curve is a line anyway.
    return {
        "ln_Bmax": Parameter(np.log(spawners.mean() / slope), upper=np.log(spawners.max()) + 5),
        "ln_Rmax": Parameter(peaks.mean()),
        **_sd("sigma_r", max(peaks.std(), 0.2)),
    }


def _survey(model: Options, survey: Series, rough: Sketch, data: StockData) -> dict[str, Parameter]:
    groups = catchability_groups(model, survey)
    logs = log_catchabilities(survey, rough, data)
    count = np.bincount(groups.index, np.sum(~np.isnan(logs), axis=0))
    log_q = np.bincount(groups.index, np.nansum(logs, axis=0)) / np.maximum(count, 1)
    spread = np.sqrt(np.nansum((logs - log_q[groups.index]) ** 2) / max(count.sum(), 1))
    return {
        f"q.{survey.name}": Parameter(np.exp(log_q), "log", fixed=count == 0, labels=groups.labels),
        **_sd(f"sigma_survey.{survey.name}", max(spread, 0.2), not count.any()),
    }
