"""NUTS, started from a fit and scaled by its curvature."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import ParamInfo, potential_energy

from jaxassess.arguments import amount, whole
from jaxassess.arrays import Array, Values
from jaxassess.bayes.model import numpyro_model, run
from jaxassess.bayes.posterior import Posterior, build_posterior
from jaxassess.bayes.priors import Prior, describe_defaults, resolve
from jaxassess.engine.cache import compiled
from jaxassess.engine.solution import Solution
from jaxassess.errors import InputError
from jaxassess.inference.conditional import conditional_states
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import ModelFit
from jaxassess.progress import progress

_CHUNK = 25  # transitions between updates of the progress bar
_TREE_DEPTH = 10
_WIDEST = 2.0  # the sd given to a log or a logit about which the fit says little or nothing


class Target(eqx.Module):
    """The posterior in coordinates w, where the fit's curvature makes it close to N(0, I).

    NumPyro's unconstrained vector is `centre + root @ w`: the `names`, then sampled states.
    """

    problem: Problem
    sites: dict[str, Prior]
    names: tuple[str, ...] = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)
    centre: Array = eqx.field(default_factory=lambda: np.zeros(0))
    root: Array = eqx.field(default_factory=lambda: np.zeros((0, 0)))

    def prior(self, name: str) -> dist.Distribution:
        """Of one of the `names`. The other sites are values."""
        return cast(dist.Distribution, self.sites[name])

    def unconstrained(self, w: Array) -> dict[str, Array]:
        z, count = self.centre + self.root @ w, len(self.names)
        states = self.problem.blueprint.unflatten(z[count:]) if self.sampled else {}
        found = {name: z[i] for i, name in enumerate(self.names)}
        return found | {f"states.{name}": values for name, values in states.items()}

    def potential(self, w: Array, failures: jax.Ref) -> Array:
        """The negative log posterior density, up to a constant. It flags its own `failures`."""

        def tell(failed: Array) -> None:
            failures[...] = failures[...] | failed

        model = partial(run, self.problem, self.sites, self.sampled, tell=tell)
        return potential_energy(model, (), {}, self.unconstrained(w))

    def values(self, w: Array) -> dict[str, Array]:
        """Every site on its natural scale."""
        found = self.unconstrained(w)
        drawn = {name: biject_to(self.prior(name).support)(found[name]) for name in self.names}
        return cast(dict[str, Array], self.sites) | found | drawn


def sample(
    fit: ModelFit,
    priors: Mapping[str, Prior] | None = None,
    *,
    states: str = "integrated",
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int = 0,
) -> Posterior:
    """Sample the posterior of `numpyro_model(fit, priors, states=states)`.

    Check `converged` on the result: a poor run does not raise. NUTS runs in coordinates in which
    the fit's covariance, narrowed by the priors, is the identity.

    Args:
        priors: NumPyro distributions on the natural scale, by the name of a parameter, an array or
            a family. A batch gives each element its own, and a number holds the parameter.
        states: "integrated" by the Laplace approximation, or "sampled".
        draws: how many each chain keeps.
        warmup: the transitions over which each chain first adapts.
        chains: they run one after another, each from its own draw around the estimates.
        target_accept: raise it if transitions diverge.
    """
    model = numpyro_model(fit, priors, states=states)
    draws, warmup = whole(draws, "draws", 4), whole(warmup, "warmup", 20)
    chains, seed = whole(chains, "chains"), whole(seed, "seed", 0)
    if not 0 < amount(target_accept, "target_accept") < 1:
        raise InputError(f"target_accept is {target_accept}. Give a share such as 0.9.")
    sites, defaults = resolve(fit, model.priors)
    names = tuple(name for name, prior in sites.items() if isinstance(prior, dist.Distribution))
    if not names and not model.sampled:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    if not np.isfinite(fit.objective) or not np.isfinite(fit.solution.covariance).all():
        raise InputError(f"The fit gives no point to start from. {fit.message}")
    notes = describe_defaults(defaults)
    if notes:
        warnings.warn(" ".join(notes), stacklevel=2)

    target = _whitened(Target(fit.problem, sites, names, model.sampled), fit.solution)
    runs = [
        _chain(target, np.random.default_rng([seed, chain]), warmup, draws, target_accept, chain)
        for chain in range(chains)
    ]
    values, statistics = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    if deep := int(np.sum(statistics["n_steps"] >= 2**_TREE_DEPTH - 1)):
        notes.append(f"{deep} transitions hit the limit on their length, so the chains are slow.")
    return build_posterior(fit, values, statistics, defaults, notes, seed)


def _whitened(target: Target, solution: Solution) -> Target:
    """`target`, centred and scaled by the normal approximation to likelihood times prior."""
    layout, limits = target.problem.layout, target.problem.constraints
    at = np.array([layout.names.index(name) for name in target.names], dtype=int)
    start = layout.to_natural(np.where(solution.at_boundary, limits.home, solution.x))
    z, slope, pull, stiffness, bounded = map(np.array, _priors_at(target, start[at]))
    slope *= layout.slopes(start)[at]  # now of z in the optimiser's x

    # The fit's covariance omits directions that the data leave open, and boundaries.
    level = slope[:, None] * solution.flat[at]
    level *= _WIDEST / np.maximum(np.abs(level).max(axis=0, initial=0.0), 1e-300)
    covariance = solution.covariance[np.ix_(at, at)] * np.outer(slope, slope) + level @ level.T
    sd = np.sqrt(np.diagonal(covariance))
    shrink = np.where(bounded.astype(bool), _WIDEST / np.maximum(sd, _WIDEST), 1.0)
    covariance = covariance * np.outer(shrink, shrink) + np.diag((sd == 0) * _WIDEST**2)
    covariance = np.linalg.solve(np.eye(len(at)) + covariance * stiffness, covariance)
    sd = np.sqrt(np.diagonal(covariance))
    values, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    root = sd[:, None] * axes * np.sqrt(np.maximum(values, 1e-12)) @ axes.T
    step = -covariance @ pull
    centre = z + step
    if target.sampled:
        states, spread = map(np.array, _states_at(target.problem))
        drift = solution.sensitivity[:, at] * np.where(
            solution.at_boundary[at] | (slope == 0), 0.0, 1 / np.where(slope == 0, 1.0, slope)
        )
        centre = np.concatenate([centre, states + drift @ step])
        root = np.block([[root, np.zeros((len(at), len(states)))], [drift @ root, spread]])
    return Target(target.problem, target.sites, target.names, target.sampled, centre, root)


@compiled
def _priors_at(target: Target, start: Array) -> Array:
    """Five rows over the sites, about their unconstrained values z at the natural values `start`.

    They are z, its slope in the natural value, the slope and curvature of the negative log prior
    in z, and whether z is a log or a logit. A start outside its prior moves to z = 0.
    """
    rows = []
    for name, value in zip(target.names, start):
        prior = target.prior(name)
        transform = biject_to(prior.support)

        def potential(
            z: Array, prior: dist.Distribution = prior, transform: Transform = transform
        ) -> Array:
            natural = transform(z)
            return -prior.log_prob(natural) - transform.log_abs_det_jacobian(z, natural)

        z, slope = jax.value_and_grad(transform.inv)(value)
        bounded = any(hasattr(prior.support, end) for end in ("lower_bound", "upper_bound"))
        inside = prior.support(value) & jnp.isfinite(z + slope)
        if hasattr(prior.support, "upper_bound") and hasattr(prior.support, "lower_bound"):
            inside &= jnp.abs(z) < 30  # NumPyro's logit stops short of infinity
        z, slope = jnp.where(inside, z, 0.0), jnp.where(inside, slope, 0.0)
        pull, stiffness = jax.value_and_grad(jax.grad(potential))(z)
        rows.append([z, slope, pull, jnp.maximum(stiffness, 0.0), bounded])
    return jnp.array(rows, float).reshape(-1, 5).T


@compiled
def _states_at(problem: Problem) -> tuple[Array, Array]:
    """The states' mode, and a square root of their covariance given the estimates."""
    natural = problem.layout.natural(problem.x, problem.constraints)
    mode, deviations = conditional_states(problem, natural)
    return mode, jax.vmap(deviations, out_axes=1)(jnp.eye(len(mode)))


def _chain(
    target: Target, rng: np.random.Generator, warmup: int, draws: int, accept: float, number: int
) -> tuple[Values, Values]:
    """The sites and NUTS's statistics at each transition after the warm-up."""
    key, start = rng.integers(2**32, size=2, dtype=np.uint32), rng.normal(size=len(target.centre))
    for share in (1.0, 0.3, 0.1, 0.0):
        state = _begin(target, key, share * start, warmup)
        if np.isfinite(state.potential_energy) and np.isfinite(state.z_grad).all():
            break
    else:
        raise InputError(
            "The posterior density is zero or undefined around the estimates. Check that the "
            "priors are on each parameter's natural scale, and not far from fit.parameters()."
        )
    records = []
    for _ in progress(range(0, warmup + draws, _CHUNK), f"Chain {number + 1}"):
        state, record = _advance(target, state, warmup, np.array(accept, float))
        records.append(jax.device_get(record))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup : warmup + draws], *records)


def _kernel(target: Target, failures: jax.Ref, accept: Array | float = 0.8) -> NUTS:
    potential = partial(target.potential, failures=failures)
    return NUTS(potential_fn=potential, target_accept_prob=accept, max_tree_depth=_TREE_DEPTH)


@compiled
def _begin(target: Target, key: Array, start: Array, warmup: int) -> HMCState:
    return _kernel(target, jax.new_ref(False)).init(key, warmup, start)


@partial(compiled, optimised=True)
def _advance(target: Target, state: HMCState, warmup: int, accept: Array) -> PyTree:
    failures = jax.new_ref(False)  # NUTS would report a failed evaluation as a mere divergence
    kernel = _kernel(target, failures, accept)
    kernel.init(state.rng_key, warmup, ParamInfo(state.z, state.potential_energy, state.z_grad))

    def transition(state: HMCState, _: None) -> PyTree:
        failures[...] = False
        state = kernel.sample(state, (), {})
        statistics = {
            "failed": failures[...],
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (target.values(state.z), statistics)

    return jax.lax.scan(transition, state, length=_CHUNK)
