"""A simulation check of the Laplace approximation: the score of a true likelihood averages zero."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxassess.arguments import whole
from jaxassess.arrays import Array
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing
from jaxassess.inference.conditional import conditional_states
from jaxassess.inference.driver import Driver
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import ModelFit, require_converged
from jaxassess.noted import NotedTable
from jaxassess.progress import progress

_ALARM = 0.01  # a p-value below which the notes speak up
_PAIRS = 32  # of antithetic draws, where the exact score is found by importance sampling
_SPARE = 10  # replicates needed beyond one for each parameter


@dataclass(frozen=True, eq=False, repr=False)
class LaplaceCheck(NotedTable):
    """A row per estimated parameter, with its `mean_score` and that mean's `z` statistic.

    `bias` is the shift in the estimate that the mean score implies, on the natural scale, and
    `bias_in_se` is that shift in standard errors. `p_value` tests that every mean is zero.
    `joint_p_value` tests the same for the joint density, which involves no approximation: if it
    is small, the model's simulator and its density disagree.
    """

    p_value: float
    joint_p_value: float


def laplace_check(fit: ModelFit, replicates: int = 200, *, seed: int = 0) -> LaplaceCheck:
    """Simulate states and data at the estimates, and average the Laplace score over them.

    A model that cannot simulate its states keeps them. The score on each new set of data is then
    measured against the exact score, which importance sampling estimates.
    """
    require_converged(fit, "a check of the Laplace approximation")
    if not fit.states or fit.method != "integrated":
        raise InputError(
            f"This fit of {fit.model.label} integrates no states, so it has no Laplace "
            "approximation to check."
        )
    problem, solution, layout = fit.problem, fit.solution, fit.problem.layout
    free = (np.diagonal(solution.covariance) > 0) & ~solution.not_identified
    if not free.any():
        raise InputError("No parameter is estimated inside its range, so there is no score.")
    least, seed = int(free.sum()) + _SPARE, whole(seed, "seed", 0)

    marginal, joint, redrawn = [], [], redraws(problem)
    for index in progress(range(whole(replicates, "replicates", least)), "Simulating scores"):
        replicate, gradient = jax.device_get(_simulate(problem, np.array([seed, index]), redrawn))
        evaluation = Driver(replicate).evaluate()
        joint.append(-gradient[free])
        score = (0.0 if redrawn else gradient) - np.asarray(evaluation.gradient)
        marginal.append(score[free] * (1 if evaluation.ok else np.nan))
    scores, joint_scores = (np.array(s)[np.isfinite(s).all(axis=1)] for s in (marginal, joint))
    if len(scores) < least:
        raise InputError(
            f"Only {len(scores)} of {replicates} simulations have a finite score, and the "
            f"test needs {least}. Check that the model's simulated states stay plausible."
        )

    mean, covariance = scores.mean(axis=0), solution.covariance[np.ix_(free, free)]
    shift, estimates = covariance @ mean, layout.to_natural(solution.x)
    with np.errstate(invalid="ignore"):
        z = mean / scores.std(axis=0, ddof=1) * np.sqrt(len(scores))
    columns = {
        "estimate": estimates[free],
        "mean_score": mean,
        "z": z,
        "bias": shift * layout.slopes(estimates)[free],
        "bias_in_se": shift / np.sqrt(np.diagonal(covariance)),
    }
    table = pd.DataFrame(columns, pd.Index(np.array(layout.names)[free], name="parameter"))
    p_value, joint_p_value = _hotelling(scores), _hotelling(joint_scores) if redrawn else np.nan

    notes = []
    if not redrawn:
        notes.append(
            f"{fit.model.label} does not simulate its states, so they were kept, and each score is "
            "measured against one from importance sampling. With many states that can miss a bias."
        )
    if failures := replicates - len(scores):
        notes.append(
            f"{failures} replicates had no mode and are left out, which can bias the test."
        )
    if fit.at_boundary:
        notes.append(f"Not tested, being at a boundary: {listing(fit.at_boundary)}.")
    if joint_p_value < _ALARM:
        notes.append(
            f"The score of the joint density does not average zero (p = {joint_p_value:.2g}), so "
            "the model does not simulate from its own density. That is not the approximation's "
            "fault, and it hides any fault that the approximation has."
        )
    elif p_value < _ALARM:
        worst = table["z"].abs().idxmax()
        notes.append(
            f"The approximation is measurably biased, most clearly for {worst}. The largest bias "
            f"is {table['bias_in_se'].abs().max():.2g} standard errors. To do without it, use "
            "sample(fit, states='sampled')."
        )
    title = f"Laplace score over {len(scores)} simulations: p = {p_value:.2g} for a mean of 0"
    return LaplaceCheck(title, table, tuple(notes), p_value, joint_p_value)


def redraws(problem: Problem) -> bool:
    """Whether the model can simulate its states."""
    at = (jax.random.key(0), problem.values(problem.x), problem.states)
    try:
        jax.eval_shape(
            lambda key, p, u: problem.model.simulate_states(key, p, u, problem.data), *at
        )
    except InputError:
        return False
    return True


@compiled
def _simulate(problem: Problem, seed: Array, redrawn: bool) -> tuple[Problem, Array]:
    """The problem with new data, and the gradient of its negative log joint density: at the
    states that were `redrawn`, or else averaged over the states given those data."""
    for_states, for_data = jax.random.split(jax.random.fold_in(jax.random.key(seed[0]), seed[1]))
    model, p, states = problem.model, problem.values(problem.x), problem.states
    if redrawn:
        states = model.simulate_states(for_states, p, states, problem.data)
    replicate = problem.replace(
        states=states, data=model.simulate(for_data, p, states, problem.data)
    )
    slopes = functools.partial(jax.value_and_grad(replicate.joint), problem.x)
    if redrawn:
        return replicate, slopes(problem.blueprint.flatten(states))[1]
    natural = problem.layout.natural(problem.x, problem.constraints)
    mode, deviations = conditional_states(replicate, natural)
    noise = jax.random.normal(for_states, (_PAIRS, len(mode)))
    noise = jnp.concatenate([noise, -noise])
    values, gradients = jax.lax.map(lambda z: slopes(mode + deviations(z)), noise)
    return replicate, jax.nn.softmax(jnp.sum(noise**2, axis=1) / 2 - values) @ gradients


def _hotelling(scores: np.ndarray) -> float:
    """The p-value of Hotelling's T² test that the rows of `scores` have mean zero."""
    from scipy.stats import f

    count, spread = len(scores), scores.std(axis=0, ddof=1)
    if not (varies := spread > 1e-9).any():  # the approximation is exact
        return 1.0
    scaled = scores[:, varies] / spread[varies]
    mean, correlation = scaled.mean(axis=0), np.atleast_2d(np.cov(scaled.T))
    rank = np.linalg.matrix_rank(correlation, 1e-10)
    statistic = count * mean @ np.linalg.pinv(correlation, 1e-10) @ mean
    return float(f.sf(statistic * (count - rank) / (rank * (count - 1)), rank, count - rank))
