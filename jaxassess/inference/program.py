"""An ordinary NumPyro program as a joint model, with some of its sites integrated out."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import FREE, Parameter
from jaxassess.errors import InputError, listing, unknown
from jaxassess.inference.joint import JointModel

Site = dict[str, PyTree]
_TRANSFORMS = {(0.0, np.inf): "log", (0.0, 1.0): "logit", (-1.0, 1.0): "correlation"}


class ProgramModel(JointModel):
    """What `JointModel.from_numpyro` gives. Its sites are known only once it has seen the data."""

    program: Callable[[PyTree], object]
    integrated: dict[str, ArrayLike | None]
    flat: dict[str, bool] | None  # whether each parameter's prior is
    leaves: dict[str, int] | str  # where in the data each observed site is, or why it has no place

    def __init__(
        self,
        program: Callable[[PyTree], object],
        states: Sequence[str] | Mapping[str, ArrayLike],
        name: str | None = None,
        **options: PyTree,
    ) -> None:
        if not callable(program):
            raise InputError(f"from_numpyro needs a function of the data, not {program!r:.60}.")
        names = [states] if isinstance(states, str) else states
        self.integrated = dict(states) if isinstance(states, Mapping) else dict.fromkeys(names)
        self.program, self.flat, self.leaves = program, None, {}
        super().__init__(program, name=name or getattr(program, "__name__", "program"), **options)  # type: ignore[arg-type]

    def adapted(self, data: PyTree) -> Self:
        sites = self._run(data, self._start)
        latent = {name: site for name, site in sites.items() if _is_latent(site)}
        for name in self.integrated:
            if name not in latent or latent[name]["type"] == "param":
                raise unknown(
                    "latent site", name, [n for n in latent if sites[n]["type"] == "sample"]
                )
        for name in latent:
            if name.endswith("_unobserved") and name.replace("_unobserved", "_observed") in sites:
                raise InputError(
                    f"obs_mask makes {name}, part of which has no density. Leave the missing "
                    "values out instead, with numpyro.handlers.mask."
                )
        moved = self._run(data, lambda site: self._shifted(site, latent))
        model = copy.copy(self)
        declared, starts, flat = {}, {}, {}
        for name, site in latent.items():
            support = _support(site)
            free = np.asarray(biject_to(support).inv(site["value"]), float)
            ends = _ends(support)
            if name in self.integrated:
                starts[name if ends == (-np.inf, np.inf) else name + FREE] = free
                continue
            constant = _same_arrays(support, _support(moved[name]))
            if constant and ends is not None:
                parameter = _within(np.asarray(site["value"], float), *ends)
            elif constant and name in self.fixed:
                parameter = Parameter(self._held(site, support))
            else:
                name, parameter = name + FREE, Parameter(free)
            declared[name] = parameter
            if site["type"] == "sample":
                flat[name] = _is_flat(site["fn"])
        leaves = self._observed_leaves(moved, data)
        vars(model).update(declared=declared, starts=starts, flat=flat, leaves=leaves)
        return model

    def parameters(self, data: PyTree) -> dict[str, Parameter]:
        return self._known(data).declared

    def states(self, data: PyTree) -> Values:
        return self._known(data).starts

    def priors(self, data: PyTree) -> dict[str, bool]:
        return self._known(data).flat or {}

    def check(self, data: PyTree) -> list[str]:
        proper = [name.removesuffix(FREE) for name, flat in self.priors(data).items() if not flat]
        if not proper:
            return []
        return [
            f"The objective includes the priors of {listing(proper)}, on their natural scale, so "
            "the estimates are a posterior mode. Flat priors would give maximum likelihood."
        ]

    def negative_log_joint(self, p: Values, states: Values, data: PyTree) -> Array:
        program = handlers.substitute(self.program, self._natural(p, states, data))
        return _apart(potential_energy, program, (data,), {}, _bare(states))

    def revealed(self, p: Values, states: Values, data: PyTree) -> Values:
        if not (names := [name.removesuffix(FREE) for name in states if name.endswith(FREE)]):
            return states
        values = self._values(p, states, data)
        return {**states, **{name: values[name] for name in names}}

    def derived(self, p: Values, states: Values, data: PyTree) -> Values:
        sites = self._sites(p, states, data).items()
        own = {n: s["value"] for n, s in sites if s["type"] == "deterministic" or n + FREE in p}
        return own | super().derived(p, states, data)

    def pointwise(self, p: Values, states: Values, data: PyTree) -> Values:
        if "pointwise" in self.functions:
            return super().pointwise(p, states, data)
        sites = self._sites(p, states, data).items()
        return {n: s["fn"].log_prob(s["value"]) for n, s in sites if _is_observed(s)}

    def observed_values(self, p: Values, states: Values, data: PyTree) -> np.ndarray | None:
        sites = self._sites(p, states, data)
        seen = [np.asarray(s["value"])[_seen(s)] for s in sites.values() if _is_observed(s)]
        return None if _factors(sites) else np.concatenate([np.zeros(0), *seen])

    def log_jacobian(self, p: Values, states: Values, data: PyTree) -> Array | float:
        if not (free := _bare({name: v for name, v in p.items() if name.endswith(FREE)})):
            return 0.0
        sites = self._sites(p, states, data)
        return sum(
            jnp.sum(biject_to(_support(sites[name])).log_abs_det_jacobian(z, sites[name]["value"]))
            for name, z in free.items()
        )

    def simulate(self, key: Array, p: Values, states: Values, data: PyTree) -> PyTree:
        if "simulate" in self.functions:
            return super().simulate(key, p, self.revealed(p, states, data), data)
        if isinstance(places := self._known(data).leaves, str):
            raise self._no_simulator("simulate", places)
        sites, (leaves, structure) = self._sites(p, states, data), jax.tree.flatten(data)
        for (name, at), own in zip(places.items(), jax.random.split(key, len(places))):
            law, old = sites[name]["fn"], leaves[at]
            drawn = law.expand(old.shape[: old.ndim - law.event_dim]).sample(own)
            if drawn.dtype.kind != "f":  # whole numbers may also be data for a continuous law
                drawn = drawn.astype(old.dtype)
            leaves[at] = jnp.where(_seen(sites[name]) & ~jnp.isnan(old), drawn, old)
        return jax.tree.unflatten(structure, leaves)

    def simulate_states(self, key: Array, p: Values, states: Values, data: PyTree) -> Values:
        kept = self._values(p, states, data)
        if "simulate_states" in self.functions:
            natural = {name: kept[name] for name in self.integrated}
            kept |= super().simulate_states(key, p, natural, data)
        sites = self._sites(p, states, data)
        if "simulate_states" not in self.functions and (factors := _factors(sites)):
            raise self._no_simulator("simulate_states", f"{factors[0]} is a factor")
        flat = [name for name, site in sites.items() if _is_flat(site.get("fn"))]
        redrawn = set() if "simulate_states" in self.functions else {*self.integrated} - {*flat}
        given = {name: value for name, value in kept.items() if name not in redrawn}
        program = handlers.seed(handlers.substitute(self.program, given), key)
        sites = _apart(handlers.trace(program).get_trace, data)
        drawn = {name: sites[name.removesuffix(FREE)] for name in states}
        return {name: biject_to(_support(site)).inv(site["value"]) for name, site in drawn.items()}

    def _known(self, data: PyTree) -> Self:
        return self.adapted(data) if self.flat is None else self

    def _no_simulator(self, function: str, reason: str) -> InputError:
        return InputError(
            f"{self.label} has no simulator for this, because {reason}. Give it one: "
            f"from_numpyro(..., {function}=f), where f takes (key, p, states, data)."
        )

    def _held(self, site: Site, support: constraints.Constraint) -> np.ndarray:
        """A fixed site needs no unconstrained scale."""
        name, shape = site["name"], np.shape(site["value"])
        value = np.asarray(self.fixed[name], float)
        value = value if value.ndim else np.full(shape, value)
        if value.shape != shape or not np.all(support(value)):
            raise InputError(f"Fix {name} at a value of shape {shape} within {support}.")
        return value

    def _natural(self, p: Values, states: Values, data: PyTree) -> Values:
        """The parameters by the names of their sites, on their natural scale."""
        if not any(name.endswith(FREE) for name in p):
            return p
        values = self._values(p, states, data)
        return {name: values[name] for name in _bare(p)}

    def _values(self, p: Values, states: Values, data: PyTree) -> Values:
        """Every latent site on its natural scale."""
        own = {name: v for name, v in states.items() if name + FREE not in states}
        plain = {name: v for name, v in (p | own).items() if not name.endswith(FREE)}
        free = _bare({name: v for name, v in (p | own).items() if name.endswith(FREE)})
        program = handlers.substitute(self.program, plain)
        return plain | (_apart(constrain_fn, program, (data,), {}, free) if free else {})

    def _sites(self, p: Values, states: Values, data: PyTree) -> dict[str, Site]:
        program = handlers.substitute(self.program, self._values(p, states, data))
        return _apart(handlers.trace(program).get_trace, data)

    def _run(self, data: PyTree, choose: Callable[[Site], Array | None]) -> dict[str, Site]:
        program = handlers.substitute(handlers.seed(self.program, 0), substitute_fn=choose)
        return _apart(handlers.trace(program).get_trace, data)

    def _start(self, site: Site) -> Array | None:
        """Zero on the unconstrained scale if the prior allows that well, and else its median."""
        if not _is_latent(site):
            return None
        if _support(site).is_discrete:
            raise InputError(f"The site {site['name']} is discrete. Sum over it in the program.")
        transform = biject_to(_support(site))
        if site["type"] == "param":
            return None
        if self.integrated.get(site["name"]) is not None:
            return jnp.asarray(self.integrated[site["name"]], float)
        shape = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
        zero = jnp.zeros(transform.inverse_shape(shape))
        try:
            draws = transform.inv(site["fn"].sample(jax.random.key(0), (101,)))
        except NotImplementedError:
            return transform(zero)
        low, median, high = jnp.quantile(draws, np.array([0.05, 0.5, 0.95]), axis=0)
        spans_zero = (low < 0) & (high > 0)
        return transform(zero + jnp.where(spans_zero | ~jnp.isfinite(median), 0.0, median))

    def _shifted(self, site: Site, latent: dict[str, Site]) -> Array | None:
        """Near the start, at a point of no special kind: no coefficient is zero there."""
        if not _is_latent(site):
            return None
        usual = latent[site["name"]]["value"] if site["type"] == "param" else self._start(site)
        transform = biject_to(_support(site))
        free, shifts = transform.inv(usual), np.random.default_rng([*site["name"].encode()])
        return transform(free + shifts.uniform(0.05, 0.15, np.shape(free)))

    def _observed_leaves(self, sites: dict[str, Site], data: PyTree) -> dict[str, int] | str:
        """Each observed site must be one array of the data, which no density also reads."""
        (leaves, structure), places = jax.tree.flatten(data), dict[str, int]()
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray)}
        for name, site in ((n, site) for n, site in sites.items() if _is_observed(site)):
            value, seen = site["value"], np.asarray(_seen(site))
            found = [i for i, leaf in arrays.items() if leaf is value] or [
                i
                for i, leaf in arrays.items()
                if leaf.shape == seen.shape and np.array_equal(leaf[seen], value[seen], True)
            ]
            if len(found) != 1 or found[0] in places.values():
                return f"the site {name} is not simply one array of the data"
            places[name] = found[0]
        values = {name: site["value"] for name, site in sites.items() if _is_latent(site)}

        def reader(changed: Collection[int], among: Collection[str]) -> str | None:
            other = [_disturbed(v) if i in changed else v for i, v in enumerate(leaves)]
            with dist.distribution.validation_enabled(False):
                program = handlers.trace(handlers.substitute(self.program, values))
                moved = _apart(program.get_trace, jax.tree.unflatten(structure, other))
            for name in among:
                if not _same_arrays(*(_layers(s[name]["fn"])[-1] for s in (sites, moved))):
                    return name
            return None

        if reads := reader(places.values(), [n for n, s in sites.items() if s["type"] == "sample"]):
            return f"the distribution of {reads} depends on observed values"
        floats = [i for i, leaf in arrays.items() if leaf.dtype.kind == "f"]
        if _factors(sites) and (reads := reader(floats, _factors(sites))):
            return f"the factor {reads} reads the data"
        return places or "it has no observed site"


def _apart(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Hidden from any NumPyro model within which ours is running."""
    with handlers.block():
        return function(*arguments)


def _bare(values: Values) -> Values:
    """By the names of the sites. A revealed state gives way to its unconstrained value."""
    return {n.removesuffix(FREE): v for n, v in values.items() if n + FREE not in values}


def _is_latent(site: Site) -> bool:
    return site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])


def _is_observed(site: Site) -> bool:
    """A factor is not an observation."""
    observed = site["type"] == "sample" and site["is_observed"]
    return observed and not isinstance(_layers(site["fn"])[-1], dist.Unit)


def _factors(sites: dict[str, Site]) -> list[str]:
    return [n for n, site in sites.items() if site.get("is_observed") and not _is_observed(site)]


def _layers(law: dist.Distribution | None) -> list[dist.Distribution | None]:
    """From the plates and masks around a distribution to the distribution itself."""
    wrappers = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    return [law, *_layers(law.base_dist)] if isinstance(law, wrappers) else [law]


def _masks(law: dist.Distribution | None) -> list[dist.MaskedDistribution]:
    return [layer for layer in _layers(law) if isinstance(layer, dist.MaskedDistribution)]


def _seen(site: Site) -> Array:
    """Which of an observed site's values no mask hides."""
    seen = jnp.ones(np.shape(site["value"]), bool)
    for law in _masks(site["fn"]):
        seen &= jnp.reshape(law._mask, np.shape(law._mask) + (1,) * law.event_dim)
    return seen


def _is_flat(law: dist.Distribution | None) -> bool:
    masked = any(layer._mask is False for layer in _masks(law))
    return masked or isinstance(_layers(law)[-1], dist.ImproperUniform)


def _same_arrays(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second))
    return all(np.array_equal(a, b, True) for a, b in pairs)


def _disturbed(array: np.ndarray) -> np.ndarray:
    """Unevenly, so that no contrast among the values hides it."""
    steps = np.random.default_rng(0).integers(1, 4, array.shape).astype(array.dtype)
    return ~array if array.dtype == bool else array + steps


def _support(site: Site) -> constraints.Constraint:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support


def _ends(support: constraints.Constraint) -> tuple[float, float] | None:
    """The range of every element, if the support is no more than one range."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support.event_dim:
        return None
    ends = [
        np.unique(getattr(support, n, e))
        for n, e in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    ]
    return (float(ends[0][0]), float(ends[1][0])) if len(ends[0]) == len(ends[1]) == 1 else None


def _within(start: np.ndarray, lower: float, upper: float) -> Parameter:
    if (lower, upper) in _TRANSFORMS:
        return Parameter(start, _TRANSFORMS[lower, upper])
    # A prior's density may be undefined at the very end of its range.
    low, high = [
        end + side * 1e-9 * abs(end or 1) if np.isfinite(end) else end
        for end, side in ((lower, 1), (upper, -1))
    ]
    return Parameter(start, "log" if lower >= 0 else "identity", low, high)
