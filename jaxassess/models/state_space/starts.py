"""Starting values, from a rough cohort analysis of the catch. NumPy only."""

from collections.abc import Iterable

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.dynamics.trajectory import Trajectory, mean_survival
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError
from jaxassess.models.ages import Grouping
from jaxassess.models.model import Values
from jaxassess.models.sharing import free_shared
from jaxassess.models.state_space import design
from jaxassess.models.state_space.options import Options, part
from jaxassess.models.state_space.process import SURVIVAL
from jaxassess.models.state_space.recruitment import RECRUITMENT

OLDEST_F = 0.4  # assumed at the oldest fished age; the rest follows from the catches


def starting_states(options: Options, data: StockData) -> Values:
    """Log numbers, and each fleet's log F states."""
    rough = rough_trajectory(options, data)
    states = {"log_n": np.log(rough.numbers)}
    for fleet, fishing in zip(design.fleet_designs(options, data), rough.fleet_mortality):  # type: ignore[arg-type]
        members = fleet.states.incidence
        states[f"log_f.{fleet.name}"] = np.log(fishing @ members.T / members.sum(axis=1))
    return states


def starting_parameters(options: Options, data: StockData) -> dict[str, Parameter]:
    """Every parameter. Those that no observation bears on are fixed."""
    rough = rough_trajectory(options, data)
    found = [_observation_parameters(options, series, rough, data) for series in data.series]
    for fleet in design.fleet_designs(options, data):
        sd = {"f_sd": _grouped(fleet.sd, 0.25)}
        own = fleet.process.parameters(fleet.states.labels)
        found.append(design.qualified(_merged([sd, own]), fleet.name))
    groups = design.process_groups(options, data)
    parents = rough.ssb(data)[parent_years(data)]
    found += [
        {"process_sd": _grouped(groups, np.where(groups.incidence[:, 0], 0.6, 0.25))},
        part(options.recruitment, RECRUITMENT).parameters(rough.numbers[1:, 0], parents),
        part(options.survival, SURVIVAL).parameters(data.ages),
    ]
    families = list(dict.fromkeys(name.partition(".")[0] for own in found for name in own))
    ordered = sorted(_merged(found).items(), key=lambda p: families.index(p[0].partition(".")[0]))
    return free_shared(dict(ordered), options.shared)


def parent_years(data: StockData) -> np.ndarray:
    """For each year but the first, the row of the SSB that spawned its recruits."""
    return np.maximum(np.arange(1, len(data.years)) - data.ages.start, 0)


def rough_trajectory(options: Options, data: StockData) -> Trajectory:
    """Pope's cohort analysis of the catches, their gaps filled, with plausible F at the edges."""
    fleets = design.fleet_designs(options, data)
    catches = np.array(
        [_filled(s.values) * (f.states.index >= 0) for s, f in zip(data.fleets, fleets)]
    )
    idle = False if data.idle is None else data.idle  # type: ignore[attr-defined]
    total, natural = np.where(idle, 0.0, catches).sum(axis=0), np.asarray(data.natural_mortality)
    oldest = np.flatnonzero(total[0])[-1]
    last_f = np.where(total[0] > 0, OLDEST_F, 0.0)
    for _ in range(4):  # the last year's F settles at the mean of the years before
        numbers = _back_calculate(total, natural, last_f, oldest, data.plus_group)
        fishing = -np.log1p(-np.minimum(total * np.exp(natural / 2) / numbers, 0.85))
        last_f = fishing[-6:-1].mean(axis=0)
    by_fleet = fishing * catches / np.where(total > 0, total, 1.0)
    return Trajectory(numbers, fishing, natural, by_fleet)


def _back_calculate(
    catch: np.ndarray, natural: np.ndarray, last_f: np.ndarray, oldest: int, plus_group: bool
) -> np.ndarray:
    def from_catch(cells: tuple, fishing: np.ndarray | float) -> np.ndarray:
        share = fishing * mean_survival(fishing + natural[cells])
        return catch[cells] / np.where(share > 0, share, np.nan)

    numbers = np.full(catch.shape, np.nan)
    numbers[-1] = from_catch(np.s_[-1, :], last_f)
    # The cohort that enters a plus group cannot be followed into it.
    edge = oldest - (plus_group and oldest == catch.shape[1] - 1 and catch[0, oldest - 1] > 0)
    numbers[:, edge : oldest + 1] = from_catch(np.s_[:, edge : oldest + 1], OLDEST_F)
    for age in range(edge - 1, -1, -1):
        half = np.exp(natural[:-1, age] / 2)
        numbers[:-1, age] = (numbers[1:, age + 1] * half + catch[:-1, age]) * half
        if np.isnan(numbers[-1, age]):
            numbers[-1, age] = numbers[-2, age]
    for age in range(oldest + 1, catch.shape[1]):
        survivors = numbers[:, age - 1] * np.exp(
            -natural[:, age - 1] - OLDEST_F * (age == oldest + 1)
        )
        numbers[:, age] = np.r_[survivors[0], survivors[:-1]]
    return numbers


def _filled(values: np.ndarray) -> np.ndarray:
    """Positive values in every cell, by interpolating logs over years and then over ages."""
    logs = np.log(np.where(values > 0, values, np.nan))
    for line in (*logs.T, *logs):
        if len(known := np.flatnonzero(~np.isnan(line))):
            line[:] = np.interp(np.arange(len(line)), known, line[known])
    return np.exp(np.nan_to_num(logs))


def _observation_parameters(
    options: Options, series: Series, rough: Trajectory, data: StockData
) -> dict[str, Parameter]:
    seen, own = np.asarray(series.values) > 0, {}
    if series.kind == "catch":
        scales = design.scaling_groups(options, series, data)
        if scales.labels:
            idle = ~np.isin(np.arange(len(scales.labels)), scales.index[seen])
            own["catch_scale"] = _grouped(scales, 1.0, idle)
        misfit = np.zeros(seen.shape)
    else:
        groups = design.catchability_groups(options, series, data)
        ratios = np.log(np.where(seen, series.values, 1.0) / rough.surveyed(series, data))
        log_q = _group_means(groups, ratios, seen)
        own["q"] = _grouped(groups, np.exp(log_q), _idle(groups, seen))
        powers = design.power_groups(options, series, data)
        if powers.labels:
            own["q_power"] = _grouped(powers, 1.0, _idle(powers, seen))
        misfit = ratios - log_q[groups.index]
    groups = design.sd_groups(options, series, data)
    sd = np.clip(np.sqrt(_group_means(groups, misfit**2, seen)), 0.35, 1.0)
    own["observation_sd"] = _grouped(groups, sd, _idle(groups, seen))
    errors = design.errors_of(options, series, data).parameters(series)
    return design.qualified(_merged([own, errors]), series.name)


def _group_means(groups: Grouping, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    counts = groups.incidence @ seen.sum(axis=0)
    return groups.incidence @ np.where(seen, values, 0.0).sum(axis=0) / np.maximum(counts, 1)


def _idle(groups: Grouping, seen: np.ndarray) -> np.ndarray:
    return ~(groups.incidence & seen.any(axis=0)).any(axis=1)


def _grouped(
    groups: Grouping, start: np.ndarray | float, idle: np.ndarray | bool = False
) -> Parameter:
    """A positive parameter for each group; a biomass index has one, with no label."""
    starts = np.full(len(groups.labels), start)
    if groups.labels == ("",):
        return Parameter(starts[0], "log", fixed=bool(np.any(idle)))
    return Parameter(starts, "log", fixed=idle, labels=groups.labels)


def _merged(parts: Iterable[dict[str, Parameter]]) -> dict[str, Parameter]:
    merged: dict[str, Parameter] = {}
    for own in parts:
        if taken := merged.keys() & own.keys():
            raise InputError(f"Two parts of the model have a parameter {min(taken)}. Rename one.")
        merged |= own
    return merged
