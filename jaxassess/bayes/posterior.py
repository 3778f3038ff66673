"""Draws from a posterior, with the stock or other results that each implies."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxassess.arguments import whole
from jaxassess.arrays import Array, Values
from jaxassess.bayes.export import to_arviz
from jaxassess.bayes.mixing import mixing
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing
from jaxassess.inference.conditional import conditional_states
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import ModelFit
from jaxassess.noted import NotedTable, spread

if TYPE_CHECKING:
    from xarray import DataTree

_R_HAT = 1.01
_FEWEST_EFFECTIVE = 100  # draws per chain, below which R-hat itself is unreliable


class Draws(NamedTuple):
    """Every array starts with the axes `[chain, draw]`."""

    parameters: Values
    states: Values
    summary: Values
    tracked: Values  # for a stock, numbers and F at age
    derived: Values
    predictive: Values  # new observations of each series, given the states
    pointwise: Values  # log-likelihoods
    kept: Array  # whether the states' mode was found

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kept.shape


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(NotedTable):
    """`table` has a row for each parameter that was sampled, with its `r_hat` and `ess`.

    `converged` means that no transition diverged, and that every R-hat, those of the stock's
    summary included, is below 1.01 on at least 100 effective draws a chain.
    """

    fit: ModelFit
    converged: bool
    divergences: int
    max_r_hat: float
    _draws: Draws
    _statistics: Values

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """`table`, with central intervals at `level`."""
        draws = _by_element(self.fit, self._draws)[self.table.index]
        _, lower, upper = spread("", draws, level).values()
        return self.table.assign(lower=lower, upper=upper)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The medians of recruitment, SSB, Fbar and catch by year, with central intervals.

        For a model that is not of a stock, this is `parameters`.
        """
        if not self._draws.summary:
            return self.parameters(level)
        columns: Values = {}
        for name, values in self._draws.summary.items():
            columns |= spread(name, np.concatenate(values), level)  # all the chains together
        return pd.DataFrame(columns, self.fit.summary().index)

    def draw(self, key: Array, count: int) -> tuple[Values, Values]:
        """`count` joint draws of the parameters and states. None repeats until all are used."""
        total = self._draws.kept.size
        order = np.asarray(jax.random.permutation(key, total))
        chosen = np.resize(order, whole(count, "count"))
        return jax.tree.map(
            lambda values: values.reshape(total, *values.shape[2:])[chosen],
            (self._draws.parameters, self._draws.states),
        )

    def to_arviz(self) -> "DataTree":
        """The draws, predictions and data for ArviZ, labelled by year and age.

        `posterior` holds the parameters, derived quantities and `states.NAME`, and for a stock its
        summary, numbers and F. There are also `posterior_predictive`, `observed_data` and
        `sample_stats`.

        Its `log_likelihood`, which `arviz.loo` needs, is that of each observation given the states.
        Ages with correlated errors count as one observation a year.
        """
        return to_arviz(self.fit, self._draws, self._statistics)


def build_posterior(
    fit: ModelFit,
    sites: Values,
    statistics: Values,
    defaults: Mapping[str, str],
    notes: Sequence[str],
    seed: int,
) -> Posterior:
    """From the `[chain, draw]` values of every parameter that moves, and of any sampled states."""
    problem, notes = fit.problem, list(notes)
    layout, limits = problem.layout, problem.constraints
    shape = next(iter(sites.values())).shape[:2]
    natural = np.zeros((*shape, layout.size)) + limits.held
    for i in np.flatnonzero(np.isnan(limits.held)):
        natural[..., i] = sites[layout.names[limits.source[i]]]
    states = {name: sites[f"states.{name}"] for name in problem.states if f"states.{name}" in sites}
    flat = jax.tree.map(lambda v: v.reshape(shape[0] * shape[1], *v.shape[2:]), (natural, states))
    draws = _complete(problem, flat[0], flat[1], np.array(whole(seed, "seed", 0)))
    draws = jax.tree.map(lambda v: np.asarray(v).reshape(*shape, *v.shape[1:]), draws)

    elements = _by_element(fit, draws)
    elements = elements[[n for n in layout.names if n in sites and np.ptp(sites[n]) > 0]]
    table = pd.DataFrame({"mean": elements.mean(), "sd": elements.std()}).rename_axis("parameter")
    table["lower"], table["upper"] = elements.quantile(0.025), elements.quantile(0.975)
    mixed = {name: mixing(sites[name]) for name in table.index}
    table[["r_hat", "ess"]] = np.reshape(list(mixed.values()), (-1, 2))
    table["default_prior"] = [defaults.get(name, "") for name in table.index]
    for name, values in draws.summary.items():
        mixed |= {f"{name}[{y}]": mixing(values[..., i]) for i, y in enumerate(fit.summary().index)}
    health = pd.DataFrame.from_dict(mixed, orient="index", columns=["r_hat", "ess"]).dropna()

    divergences = int(np.sum(statistics.get("diverging", 0)))
    faults = _faults(health, divergences, shape[0])
    if failed := int(np.sum(statistics.get("failed", 0) | ~draws.kept)):
        faults.insert(
            0,
            f"In {failed} transitions the likelihood could not be computed, which the sampler "
            "takes for zero probability, so part of the posterior may be missed. Sample the states "
            "(states='sampled'), or keep the priors from extreme values.",
        )
    if fit.model.criterion != "likelihood":
        notes.append(
            f"The {fit.model.criterion} stands in for a likelihood, so this is a quasi-posterior: "
            "its intervals hold only as far as the criterion's chi-squared approximation does."
        )
    if fit.states and not states:
        notes.append("The states are drawn from their Laplace approximation given each draw.")
    verdict = "NOT CONVERGED" if faults else "Converged"
    chains = f"{shape[0]} chain" + "s" * (shape[0] > 1)
    title = f"Posterior of {fit.model.label}, {chains} of {shape[1]} draws. {verdict}."
    worst = float(health["r_hat"].max())
    return Posterior(
        title, table, (*faults, *notes), fit, not faults, divergences, worst, draws, statistics
    )


def _faults(health: pd.DataFrame, divergences: int, chains: int) -> list[str]:
    faults = [] if len(health) else ["The chains never moved. Check the priors against the fit."]
    if divergences:
        faults.append(
            f"{divergences} transitions diverged, so part of the posterior may be missed. Raise "
            "target_accept, integrate the states out, or keep the priors from extreme values."
        )
    if len(high := health[health["r_hat"] >= _R_HAT].sort_values("r_hat", ascending=False)):
        faults.append(
            f"R-hat is up to {high['r_hat'].iloc[0]:.3f}, for {listing(high.index, 4)}: the chains "
            "disagree. Take more draws."
        )
    if len(few := health[health["ess"] < _FEWEST_EFFECTIVE * chains].sort_values("ess")):
        faults.append(
            f"There are as few as {few['ess'].iloc[0]:.0f} effective draws, of "
            f"{listing(few.index, 4)}. Take more."
        )
    return faults


@compiled
def _complete(problem: Problem, natural: Array, sampled: Values, seed: Array) -> Draws:
    """For each draw: the states if they were integrated out, the stock, and new observations."""
    model, data, blueprint = problem.model, problem.data, problem.blueprint

    def one(given: tuple[Array, Values, Array]) -> Draws:
        natural, states, (for_states, for_data) = given
        kept = jnp.array(True)
        if problem.states and not states:
            mode, deviations = conditional_states(problem, natural)
            noise, kept = jax.random.normal(for_states, mode.shape), ~jnp.isnan(mode[0])
            states = blueprint.unflatten(mode + deviations(noise))
        p = problem.layout.split(natural)
        at, kind = (p, states, data), model.fit_type
        try:
            predictive = kind.observed(model, p, states, model.simulate(for_data, *at))
        except InputError:  # the model has no simulator
            predictive = {}
        found = (model.summary(*at), kind.tracked(model, *at), model.derived(*at), predictive)
        ordered = map(OrderedDict, (*found, model.pointwise(*at)))
        return Draws(p, model.revealed(*at), *ordered, kept)  # type: ignore[arg-type, call-arg]

    keys = jax.random.split(jax.random.key(seed), (len(natural), 2))
    return jax.lax.map(one, (natural, sampled, keys))


def _by_element(fit: ModelFit, draws: Draws) -> pd.DataFrame:
    """A row per draw and a column per element of the parameters."""
    layout, total = fit.problem.layout, draws.kept.size
    parts = [draws.parameters[name].reshape(total, -1) for name in layout.shapes]
    return pd.DataFrame(np.hstack([np.zeros((total, 0)), *parts]), columns=layout.names)
