"""Replicates one after another, which is what suits a CPU core."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, StockData
from jaxassess.engine.cache import compiled
from jaxassess.engine.optimiser import Solution
from jaxassess.engine.status import Status
from jaxassess.fitting.problem import Problem, solve_checked
from jaxassess.models.model import Values
from jaxassess.studies.design import Arm, Design
from jaxassess.studies.quantities import Quantities, measure, unseen_variance


class Outcome(NamedTuple):
    """What is kept of a fit: parameters, then quantities."""

    converged: Array
    status: Array
    objective: Array
    natural: Array
    variance: Array  # on the working scale
    at_boundary: Array
    frozen: Array
    estimate: Array
    se: Array


def run_loop(design: Design, indices: Sequence[int]) -> np.ndarray:
    """The records of these replicates."""
    records = design.columns.blank(indices)
    for index, row in zip(indices, records):
        states, data, truth = design.draw(index)
        for arm, record in zip(design.arms, row):
            enter_truth(record, design, arm, truth)
            fit_one(record, design, arm, states, data)
    return records


def fit_one(record: np.void, design: Design, arm: Arm, states: Values, data: StockData) -> None:
    """Fit one replicate with one estimator, into its record."""
    if (problem := pose(record, arm, states, data)) is not None:
        outcome = _assess(*solve_checked(problem), design.function, arm.picks)
        enter_outcome(record, arm, jax.device_get(outcome))


def pose(record: np.void, arm: Arm, states: Values, data: StockData) -> Problem | None:
    """A replicate's problem; or None, with the reason in its record."""
    try:
        return arm.estimator.pose(states, data)
    except MemoryError:
        raise
    except Exception as error:  # a user's model may object to odd data in any way
        record["message"] = f"{type(error).__name__}: {error}".encode()
        return None


def assess(problem: Problem, solution: Solution, function: Quantities, picks: Array) -> Outcome:
    """The estimates and standard errors of a solved problem. Traceable."""

    def picked(p: Values, states: Values, data: StockData) -> Array:
        return measure(function, problem.model, p, states, data)[picks]

    estimate, se = problem.delta(solution, picked) if len(picks) else (jnp.zeros(0),) * 2
    point = problem.model, problem.values(solution.x), solution.states, problem.data
    source = problem.constraints.source
    return Outcome(
        solution.converged,
        solution.status,
        solution.value,
        problem.layout.natural(solution.x, problem.constraints),
        jnp.diagonal(solution.covariance)[source],
        solution.at_boundary[source],
        solution.frozen[source],
        estimate,
        jnp.sqrt(se**2 + unseen_variance(function, *point)[picks]),
    )


_assess = compiled(assess)


def enter_truth(record: np.void, design: Design, arm: Arm, quantities: np.ndarray) -> None:
    operating = design.operating
    truth = np.concatenate([operating.layout.join(operating.parameters), quantities, [np.nan]])
    record["truth"][arm.columns] = truth[arm.truths]


def enter_outcome(record: np.void, arm: Arm, outcome: Outcome) -> None:
    layout, free = arm.estimator.problem.layout, arm.estimator.free
    with np.errstate(invalid="ignore", over="ignore"):
        se = layout.slopes(outcome.natural) * np.sqrt(outcome.variance)
    estimates = np.where(outcome.frozen, np.nan, outcome.natural)
    se = np.where(outcome.frozen | outcome.at_boundary, np.nan, se)
    adrift = outcome.converged and (outcome.frozen & ~arm.estimator.may_freeze).any()
    record["converged"], record["objective"] = outcome.converged and not adrift, outcome.objective
    record["estimate"][arm.columns] = np.concatenate([estimates[free], outcome.estimate])
    record["at_bound"][arm.columns[: len(free)]] = outcome.at_boundary[free]
    if record["converged"]:
        record["se"][arm.columns] = np.concatenate([se[free], outcome.se])
    else:
        status = Status.NOT_IDENTIFIED if adrift else Status(int(outcome.status))
        record["message"] = status.message.encode()
