"""The log medians of catches and indices, given the states."""

import jax.numpy as jnp

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.dynamics.trajectory import Trajectory, mean_survival
from jaxassess.models.model import Values
from jaxassess.models.state_space import design
from jaxassess.models.state_space.options import Options

LOG_NO_FISHING = -700.0  # stands for log 0, and stays finite when multiplied by a mask


def log_catches(
    options: Options, p: Values, states: Values, trajectory: Trajectory, data: StockData
) -> list[Array]:
    """Each fleet's reported catch, `[year, age]`: Baranov's, divided by any scale."""
    log_mean_numbers = states["log_n"] + jnp.log(mean_survival(trajectory.total_mortality))
    medians = []
    for fleet, series in zip(design.fleet_designs(options, data), data.fleets):
        log_f = design.spread(states[f"log_f.{fleet.name}"], fleet.states.index, LOG_NO_FISHING)
        median = log_mean_numbers + log_f
        scales = design.scaling_groups(options, series, data)
        if scales.labels:
            log_scales = jnp.append(0.0, jnp.log(p[f"catch_scale.{fleet.name}"]))
            by_year = (scales.index == scales.index[:, :1]).all()
            median -= log_scales[1 + (scales.index[:, :1] if by_year else scales.index)]
        medians.append(median)
    if (idle := data.idle) is not None:  # type: ignore[attr-defined]
        return [jnp.where(cells, LOG_NO_FISHING, median) for cells, median in zip(idle, medians)]
    return medians


def log_indices(
    options: Options, p: Values, states: Values, trajectory: Trajectory, data: StockData
) -> list[Array]:
    """Each survey's index, in the shape of its values."""
    medians = []
    for survey in data.surveys:
        followed = _log_surveyed(survey, states["log_n"], trajectory, data)
        powers = design.power_groups(options, survey, data)
        if powers.labels:
            followed *= design.spread(p[f"q_power.{survey.name}"], powers.index, 1.0)
        groups = design.catchability_groups(options, survey, data)
        medians.append(followed + design.spread(jnp.log(p[f"q.{survey.name}"]), groups.index))
    return medians


def _log_surveyed(survey: Series, log_n: Array, trajectory: Trajectory, data: StockData) -> Array:
    """The log of `Trajectory.surveyed`, kept linear in the log numbers wherever it is."""
    if not survey.ages:
        return jnp.log(trajectory.surveyed(survey, data))
    own = data.columns(survey.ages)
    pooled = survey.plus_group and own.stop < len(data.ages)
    columns = slice(own.start, None) if pooled else own
    timing: Array = survey.timing
    alive = log_n[:, columns] - timing[:, None] * trajectory.total_mortality[:, columns]
    if not pooled:
        return alive
    last = len(survey.ages) - 1
    oldest = jnp.log(jnp.sum(jnp.exp(alive[:, last:]), axis=1, keepdims=True))
    return jnp.concatenate([alive[:, :last], oldest], axis=1)
