"""One-step-ahead residuals from the Laplace approximation (Thygesen et al. 2017).

Let L be the negative log marginal likelihood of the observations up to one of them. The rise d
in L as that one joins is its negative log predictive density, and the slope g of L in it is that
density's slope. The normal density with this d and g puts the observation at the residual r:

    d = ½ r² + log σ + ½ log 2π  and  g = r/σ,  so  r² exp(r²) = g² exp(2d) / 2π.

This is TMB's oneStepGaussianOffMode. It is exact for a linear Gaussian model. The observations
are taken away one by one from the last, so that each inner solve starts beside its answer.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.laplace.mode import Mode, cold_start, find_mode
from jaxassess.engine.laplace.objective import value_and_gradient
from jaxassess.engine.sparse.plan import plan_for
from jaxassess.engine.status import Status
from jaxassess.errors import InputError
from jaxassess.inference.problem import Problem
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI
from jaxassess.models.model import Model
from jaxassess.progress import progress

_TOLERANCE = 1e-9  # on the Newton decrement; the step that remains is corrected for
_CHUNK = 32  # evaluations between updates of the progress bar
_LARGEST_LOG = 40.0  # a state beyond this is in units of its own


class Prior(NamedTuple):
    """Independent normal densities for the flat vector of states."""

    mean: Array
    sd: Array


class Step(NamedTuple):
    """The likelihood of observations 0 to `newest`, in a block from `first` to `last`.

    A block is one series in one year, or one cell. The model sees the whole block, as its
    equations may depend on which cells are present, and must not change between two likelihoods.
    """

    first: Array
    newest: Array
    last: Array


class OneStep(NamedTuple):
    """For each observation. The residual is NaN where no prior gave the states a mode."""

    residual: np.ndarray
    sd: np.ndarray  # of the prediction
    anchored: np.ndarray  # whether it needed a prior around the estimates


def one_step_residuals(problem: Problem, ranks: Values) -> OneStep:
    """Predict each observation from those before it, at the parameters `problem.x`.

    `ranks` numbers the observations from 0, in a `[year, age]` array for each series that is
    fitted, consecutively within a series' year. Other cells hold infinity.
    """
    from scipy.special import wrightomega

    problem, blocks = _arrange(problem, ranks)
    count = blocks[-1][-1] + 1
    result = OneStep(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))
    priors = _priors(problem)
    for attempt, prior in enumerate(priors):
        if not (blocks := [block for block in blocks if np.isnan(result.residual[block]).any()]):
            break
        steps = np.array([(b[0], k, b[-1]) for b in blocks for k in range(b[0] - 1, b[-1] + 1)])
        # A failure is slow, and two in a row are seldom the last: leave the rest to the next prior.
        patience = 2 if prior is not priors[-1] else 50
        value, slope = _sweep(problem, prior, ranks, steps, patience)
        observed = steps[:, 1] >= steps[:, 0]
        rise, slope = np.diff(value, prepend=np.nan)[observed] - HALF_LOG_2PI, slope[observed]
        cells = steps[observed, 1]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            squared = wrightomega(2 * (rise + np.log(np.abs(slope))))  # W(exp(·)), without overflow
            result.residual[cells] = np.sign(slope) * np.sqrt(squared)
            result.sd[cells] = np.exp(rise - squared / 2)
        result.anchored[cells] = attempt > 0
    return result


def _priors(problem: Problem) -> list[Prior]:
    """Weak priors, to be tried in turn: a state with a flat one has no mode until it is observed.

    The first is SAM's N(0, 10²) on those states, and all but flat on the others in case they
    hide more. With very few observations it may give no mode; the next centre on the estimates.
    """
    states = problem.blueprint.flatten(problem.states, np)
    try:
        flat = np.asarray(_simulated_states(problem)) == states
    except InputError:
        flat = np.zeros(len(states), bool)
    large = np.abs(states) > _LARGEST_LOG
    unit = np.where(large, np.abs(states), 1.0)
    return [
        Prior(np.where(flat & ~large, 0.0, states), np.where(flat, 10.0, 1000.0) * unit),
        Prior(states, np.where(flat, 10.0, 100.0) * unit),
        Prior(states, 3.0 * unit),
    ]


@compiled
def _simulated_states(problem: Problem) -> Array:
    """A draw of the flat vector, in which the states with a flat prior keep their values."""
    at = (problem.values(problem.x), problem.states, problem.data)
    return problem.blueprint.flatten(problem.model.simulate_states(jax.random.key(0), *at))


def _sweep(
    problem: Problem, prior: Prior, ranks: Values, steps: np.ndarray, patience: int
) -> np.ndarray:
    """L and its slope, `[2, step]`, from the last step until `patience` fail in a row."""
    states = problem.blueprint.flatten(problem.states, np)
    assert problem.blueprint.plan is not None
    shapes = jax.eval_shape(partial(cold_start, plan=problem.blueprint.plan), states)
    blank = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    mode = blank._replace(states=states, remainder=0 * states, status=np.int32(Status.NO_MODE))

    padded = np.pad(steps[::-1], ((0, -len(steps) % _CHUNK), (0, 0)), "edge")
    carry, results = (mode, np.int64(0)), []
    for chunk in progress(np.split(padded, len(padded) // _CHUNK), "One-step residuals"):
        carry, found = _evaluate(problem, prior, ranks, Step(*chunk.T), np.array(patience), carry)
        results.append(np.asarray(found))
    return np.vstack(results)[: len(steps)][::-1].T


@compiled
def _evaluate(
    problem: Problem, prior: Prior, ranks: Values, steps: Step, patience: Array, start: tuple
) -> tuple[tuple, Array]:
    """Scan the steps, carrying the last mode that was found and the failures since."""
    plan = problem.blueprint.plan
    assert plan is not None

    def evaluate(previous: Mode, failures: Array, step: Step) -> tuple[tuple, Array]:
        def joint(shift: Array | float, states: Array) -> Array:
            weak = 0.5 * jnp.sum(((states - prior.mean) / prior.sd) ** 2)
            return weak - _log_joint(problem, ranks, step, shift, states)

        mode = find_mode(partial(joint, 0.0), previous, plan, _TOLERANCE)
        found = jnp.array(value_and_gradient(joint, jnp.zeros(()), mode, plan))
        ok = mode.status == Status.OK
        mode = jax.tree.map(partial(jnp.where, ok), mode, previous)
        return (mode, jnp.where(ok, 0, failures + 1)), jnp.where(ok, found, jnp.nan)

    def skip(previous: Mode, failures: Array, _: Step) -> tuple[tuple, Array]:
        return (previous, failures), jnp.full(2, jnp.nan)

    def advance(carry: tuple, step: Step) -> tuple[tuple, Array]:
        return jax.lax.cond(carry[1] < patience, evaluate, skip, *carry, step)

    return jax.lax.scan(advance, start, steps)


def _arrange(problem: Problem, ranks: Values) -> tuple[Problem, list[np.ndarray]]:
    """The blocks of observations in order, and a problem whose sparsity suits them."""
    # Blocks of one cell cost twice the evaluations, but leave all the past its own density.
    singly = _independent_ages(problem)
    if not all(singly.values()):
        problem = _widened(problem, ranks)
    rows = [row for n, t in ranks.items() for row in (t.reshape(-1, 1) if singly.get(n) else t)]
    blocks = [np.asarray(row[np.isfinite(row)], int) for row in rows]
    blocks = sorted((block for block in blocks if len(block)), key=min)
    return problem, blocks


def _log_joint(
    problem: Problem, ranks: Values, step: Step, shift: Array | float, flat: Array
) -> Array:
    """Of the states and the observations up to `step`, with the newest moved by `shift`."""
    model = cast(Model, problem.model)
    p, states = problem.values(problem.x), problem.blueprint.unflatten(flat)
    values = {series.name: series.values for series in problem.data.series}
    for name, rank in ranks.items():
        values[name] = jnp.where(_arrival(rank) <= step.last, values[name], jnp.nan)
    data = problem.data.with_values(list(values.values()))
    distributions = model.distributions(p, states, data)
    if model.replaces("negative_log_joint"):  # whatever else it holds stays in
        total = -model.negative_log_joint(p, states, data)
        total -= sum(d.log_density(values[name]) for name, d in distributions.items())
    else:
        total = jnp.asarray(model.state_log_density(p, states, data))
        total += sum(
            d.log_density(v) for d, v in model.other_observations(p, states, data).values()
        )
    for name, distribution in distributions.items():
        total += _log_density(distribution, values[name], ranks[name], step, shift)
    return total


def _arrival(rank: Array) -> Array:
    """A cell with no residual, such as a composition's oldest age, arrives with its year's last."""
    ranked = jnp.isfinite(rank)
    latest = jnp.max(jnp.where(ranked, rank, -1), axis=1, keepdims=True)
    return jnp.where(ranked | (latest < 0), rank, latest)


def _log_density(
    distribution: Distribution, values: Array, rank: Array, step: Step, shift: Array | float
) -> Array:
    """Of one series up to the newest observation, on a scale where that one's error is normal."""
    present, shift = rank <= step.newest, jnp.where(rank == step.newest, shift, 0.0)
    if distribution.normal_logs:
        return distribution.log_density(jnp.where(present, values * jnp.exp(shift), jnp.nan))
    # Any other distribution keeps its own density for the past. The block being predicted enters
    # through its standardised residuals, the one scale that every distribution has.
    current = present & (rank >= step.first)
    past = distribution.log_density(jnp.where(_arrival(rank) < step.first, values, jnp.nan))
    if distribution.density_of is None:  # one that declares nothing may not expect gaps here
        values = jnp.where(jnp.isnan(values), distribution.fitted, values)
    errors = jnp.where(current, distribution.standardise(values) + shift, 0.0)
    return past - 0.5 * jnp.sum(errors**2) - HALF_LOG_2PI * jnp.sum(current)


@compiled
def _independent_ages(problem: Problem) -> Values:
    """For each series that is not lognormal, whether its residuals ignore the other ages."""
    at = (problem.values(problem.x), problem.states, problem.data)
    found = cast(Model, problem.model).distributions(*at)
    independent: Values = {}
    for series in problem.data.series:
        if series.name in found and not (own := found[series.name]).normal_logs:
            kept = np.arange(series.values.shape[1]) % 2 == np.arange(2)[:, None, None]
            thinned = jax.vmap(own.standardise)(jnp.where(kept, series.values, jnp.nan))
            whole = own.standardise(series.values)
            same = jnp.abs(thinned - whole) <= 1e-9
            independent[series.name] = jnp.all(same | ~kept | jnp.isnan(whole))
    return independent


def _widened(problem: Problem, ranks: Values) -> Problem:
    """With room in the Hessian for standardised residuals, which may join more ages."""
    step = Step(*(np.zeros((), int) for _ in Step._fields))
    states = np.asarray(problem.blueprint.flatten(problem.states, np))

    def joint(theta: tuple[Problem, Values, Step], flat: Array) -> Array:
        return _log_joint(*theta, np.zeros(()), flat)

    wider = plan_for(
        joint, (problem, ranks, step), states, data=(ranks, step), covering=problem.blueprint.plan
    )
    return problem.replace(blueprint=dataclasses.replace(problem.blueprint, plan=wider))
