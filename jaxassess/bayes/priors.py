"""Priors by parameter name, resolved to one NumPyro site for each element that is estimated."""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxassess.arrays import Array
from jaxassess.engine.laplace.marginal import traced
from jaxassess.engine.parameters import FREE
from jaxassess.errors import InputError, listing
from jaxassess.inference.result import ModelFit

End: TypeAlias = Array | float
Prior: TypeAlias = dist.Distribution | Array | float  # a value may come from a larger model
DEFAULT_LOG_SD = 3.0  # 95% of the default prior lies within a factor of 360 of its median


class Element(dist.Distribution):
    """Member `index` of a batch of distributions, cut to the range `lower` to `upper`."""

    pytree_data_fields = ("whole", "lower", "upper")
    pytree_aux_fields = ("index", "closed")

    def __init__(self, whole: dist.Distribution, index: int, lower: End, upper: End) -> None:
        self.whole, self.index, self.lower, self.upper = whole, index, lower, upper
        self.closed = tuple(traced(end) or bool(np.isfinite(end)) for end in (lower, upper))
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if all(self.closed):
            return constraints.interval(self.lower, self.upper)
        if self.closed[1]:
            return constraints.less_than(self.upper)
        return constraints.greater_than(self.lower) if self.closed[0] else constraints.real

    def _own(self, method: str, value: Array | float) -> Array:
        # The other members get a value inside their own ranges, so that no gradient is NaN.
        feasible = self.whole.support.feasible_like(jnp.zeros(self.whole.batch_shape))
        chosen = np.arange(feasible.size).reshape(feasible.shape) == self.index
        values = jnp.where(chosen, value, 0.5 if method == "icdf" else feasible)
        return jnp.ravel(getattr(self.whole, method)(values))[self.index]

    def _quantiles(self) -> list[Array | float]:
        """The shares of the whole distribution that lie below each end."""
        ends = zip((self.lower, self.upper), self.closed, _limits(self.whole, self.index), (0, 1))
        return [
            self._own("cdf", end) if closed and (traced((end, own)) or end != own) else share
            for end, closed, own, share in ends
        ]

    def log_prob(self, value: Array) -> Array:
        density = jnp.vectorize(lambda v: self._own("log_prob", v))(value)
        try:
            below, above = self._quantiles()
        except NotImplementedError:  # refused beforehand unless the lost mass is a constant
            return density
        return density - jnp.log(above - below)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        below, above = self._quantiles()
        if not traced((below, above)) and (below, above) == (0, 1):
            return self.whole.sample(key, sample_shape).reshape(*sample_shape, -1)[..., self.index]
        shares = below + (above - below) * jax.random.uniform(key, sample_shape)
        return jnp.vectorize(lambda share: self._own("icdf", share))(shares)


def resolve(fit: ModelFit, priors: Mapping[str, Prior]) -> tuple[dict[str, Prior], dict[str, str]]:
    """A distribution or a value for each element that moves, and words for each default used.

    The most specific name wins. A prior on any member of a shared group is the group's.
    """
    layout, limits = fit.posed.layout, fit.posed.constraints
    owners: dict[int, tuple[str, int]] = {}
    for name in sorted(priors, key=lambda name: (len(layout.find(name)), -len(name))):
        elements = layout.find(name)
        _check(name, priors[name], len(elements))
        free = [(n, int(s)) for n, s in enumerate(limits.source[elements]) if limits.moving[s]]
        if not free:
            raise InputError(f"{name} is fixed, so it can have no prior. Free it, or drop that.")
        for number, source in free:
            other = owners.setdefault(source, (name, number))[0]
            nested = np.isin(layout.find(other), elements).all()
            if not nested and priors[other] is not priors[name]:
                raise InputError(f"{other} and {name} are shared but have two priors. Give one.")

    lower, upper = layout.to_natural(limits.lower), layout.to_natural(limits.upper)
    sites, defaults, built_in = {}, {}, fit.model.priors(fit.data)
    for i in np.flatnonzero(limits.moving).tolist():
        name = layout.names[i]
        own = built_in.get(name.partition("[")[0])
        if i in owners and own is False:
            raise InputError(f"{name} has a prior in its model already. Drop one of the two.")
        if i in owners and name.partition("[")[0].endswith(FREE):
            raise InputError(f"{name} is on NumPyro's own scale. Give its prior in the program.")
        if own is not None and i not in owners:
            sites[name] = _flat(lower[i], upper[i])
        elif i in owners:
            key, number = owners[i]
            sites[name] = _bounded(name, priors[key], number, lower[i], upper[i])
        else:
            sites[name], defaults[name] = _default(fit, i, lower[i], upper[i])
    return sites, defaults


def _check(name: str, prior: Prior, size: int) -> None:
    if isinstance(prior, dist.Distribution):
        if prior.event_shape or prior.support.is_discrete:
            raise InputError(
                f"The prior of {name} should be continuous and for one number at a time. For a "
                "joint prior, sample it in your own NumPyro model and pass in the values."
            )
        shape = prior.batch_shape
    elif isinstance(prior, int | float | np.number | np.ndarray | jax.Array):
        shape = np.shape(prior)
    else:
        raise InputError(
            f"The prior of {name} is {prior!r:.60}. Give a NumPyro distribution, such as "
            "numpyro.distributions.LogNormal(0, 1), or a value."
        )
    if (count := int(np.prod(shape))) not in (1, size):
        raise InputError(f"The prior of {name} has {count} members. Give one, or {size}.")


def _bounded(name: str, prior: Prior, number: int, lower: End, upper: End) -> Prior:
    """One element's share of `prior`, within that element's range and bounds."""
    outside = f"The prior of {name} lies outside its bounds, {lower:g} to {upper:g}. Change one."
    if not isinstance(prior, dist.Distribution):
        value = jnp.ravel(prior)[number % np.size(prior)]
        if not traced(prior) and not lower <= np.ravel(prior)[number % np.size(prior)] <= upper:
            raise InputError(outside)
        return jnp.asarray(value, float)
    index = number % int(np.prod(prior.batch_shape))
    low, high = _limits(prior, index)
    cut = traced((low, high)) or low < lower or high > upper
    if not cut and not prior.batch_shape:
        return prior
    low = jnp.maximum(low, lower) if traced(low) else max(low, lower)
    high = jnp.minimum(high, upper) if traced(high) else min(high, upper)
    if not traced((low, high)) and not low < high:
        raise InputError(outside)
    if cut and traced(prior) and type(prior).cdf is dist.Distribution.cdf:
        raise InputError(
            f"The bounds of {name} cut its prior, which has no cdf to say by how much. Give a "
            f"prior that lies within {lower:g} to {upper:g}."
        )
    return Element(prior, index, low, high)


def _default(fit: ModelFit, i: int, lower: End, upper: End) -> tuple[dist.Distribution, str]:
    """Proper where the parameter's range suggests a scale; flat where only its units could."""
    layout, solution = fit.posed.layout, fit.solution
    name, unknown = layout.names[i], solution.not_identified[i] or solution.frozen[i]
    within = f" between {lower:g} and {upper:g}"
    if layout.transforms[i] == "log":
        lost = unknown or solution.at_boundary[i]
        centre = float(fit.posed.constraints.home[i] if lost else solution.x[i])
        prior = _bounded(name, dist.LogNormal(centre, DEFAULT_LOG_SD), 0, lower, upper)
        words = f"lognormal around its {'default start' if lost else 'estimate'}"
        return prior, f"{words}, with log sd {DEFAULT_LOG_SD:g}" + within * (type(prior) is Element)
    if np.isfinite(lower) and np.isfinite(upper):
        return dist.Uniform(lower, upper), "uniform" + within
    if unknown or (solution.at_boundary[i] and lower < solution.x[i] < upper):
        raise InputError(
            f"The data do not limit {name}, so a flat prior would leave no posterior. Give it a "
            "prior, or fix it."
        )
    return _flat(lower, upper), "flat" + within * bool(np.isfinite(lower) or np.isfinite(upper))


def _flat(lower: End, upper: End) -> dist.Distribution:
    return dist.ImproperUniform(Element(dist.Normal(), 0, lower, upper).support, (), ())


def describe_defaults(defaults: Mapping[str, str]) -> list[str]:
    """A sentence for each kind of default prior in use."""
    return [
        f"No prior was given for {listing(n for n in defaults if defaults[n] == words)}: "
        f"each is {words}."
        for words in dict.fromkeys(defaults.values())
    ]


def _limits(prior: dist.Distribution, index: int) -> tuple[End, End]:
    """The ends of one member's support."""

    def end(name: str, otherwise: float) -> Array:
        value = getattr(prior.support, name, otherwise)
        xp = jnp if traced(value) else np
        return xp.ravel(xp.broadcast_to(xp.asarray(value, float), prior.batch_shape))[index]

    return end("lower_bound", -np.inf), end("upper_bound", np.inf)
