"""An ordinary NumPyro program as a joint model, with some of its sites integrated out."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
from jaxassess.inference.sites import (
    Drawing,
    Site,
    Sites,
    drawing,
    factors,
    is_flat,
    is_latent,
    observed,
    redrawn,
    same_arrays,
    unmasked,
    weighting,
)

_TRANSFORMS = {(0.0, np.inf): "log", (0.0, 1.0): "logit", (-1.0, 1.0): "correlation"}


class ProgramModel(JointModel):
    """What `JointModel.from_numpyro` gives. Its sites are known only once it has seen the data."""

    program: Callable[[PyTree], object]
    integrated: dict[str, ArrayLike | None]
    flat: dict[str, bool] | None  # whether each parameter's prior is
    drawn: Drawing

    def __init__(
        self,
        program: Callable[[PyTree], object],
        states: Sequence[str] | Mapping[str, ArrayLike],
        name: str | None = None,
        **options: PyTree,
    ) -> None:
        if not callable(program):
            raise InputError(f"from_numpyro needs a function of the data, not {program!r:.60}.")
        _require_own_sites(options)
        self.program, self.integrated = program, _by_name(states)
        self.flat, self.drawn = None, Drawing({}, "", "")
        super().__init__(program, name=name or getattr(program, "__name__", "program"), **options)  # type: ignore[arg-type]

    def replace(self, **options: PyTree) -> Self:
        _require_own_sites(options)
        model = super().replace(**{k: v for k, v in options.items() if k != "states"})
        if "states" in options:
            vars(model).update(integrated=_by_name(options["states"]), flat=None)
        return model

    def adapted(self, data: PyTree) -> Self:
        data = _in_jax(data)
        sites = self._run(data, self._start)
        latent = {name: site for name, site in sites.items() if is_latent(site)}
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
            start = self._state_start(site) if name in self.integrated else site["value"]
            free = np.asarray(biject_to(support).inv(start), float)
            ends = _ends(support)
            if name in self.integrated:
                starts[name if ends == (-np.inf, np.inf) else name + FREE] = free
                continue
            constant = same_arrays(support, _support(moved[name]))
            if constant and ends is not None:
                parameter = _within(np.asarray(site["value"], float), *ends)
            elif constant and name in self.fixed:
                parameter = Parameter(self._held(site, support))
            else:
                name, parameter = name + FREE, Parameter(free)
            declared[name] = parameter
            if site["type"] == "sample":
                flat[name] = is_flat(site)
        generic = handlers.substitute(self.program, {name: moved[name]["value"] for name in latent})
        drawn = drawing(partial(_traced, generic), data)
        vars(model).update(declared=declared, starts=starts, flat=flat, drawn=drawn)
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
        p, states, data = _in_jax((p, states, data))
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
        if factors(sites := self._sites(p, states, data)):
            return {}
        return {
            name: site["fn"].log_prob(site["value"])
            * (1 if site["scale"] is None else site["scale"])
            for name, site in observed(sites).items()
        }

    def observed_values(self, p: Values, states: Values, data: PyTree) -> np.ndarray | None:
        if weighting(sites := self._sites(p, states, data)):
            return None
        masks = [(site["value"], np.asarray(unmasked(site))) for site in observed(sites).values()]
        parts = [np.broadcast_to(value, seen.shape)[seen].astype(float) for value, seen in masks]
        return np.concatenate([np.zeros(0), *sorted(parts, key=lambda v: (len(v), v.sum()))])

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
        places, reason, _ = self._known(data).drawn
        self._refuse_to("simulate", reason)
        sites, (leaves, structure) = self._sites(p, states, data), jax.tree.flatten(data)
        for (name, (at, most)), own in zip(places.items(), jax.random.split(key, len(places))):
            leaves[at] = redrawn(own, sites[name], leaves[at], most)
        return jax.tree.unflatten(structure, leaves)

    def simulate_states(self, key: Array, p: Values, states: Values, data: PyTree) -> Values:
        kept = self._values(p, states, data)
        if "simulate_states" in self.functions:
            natural = {name: kept[name] for name in self.integrated}
            kept |= super().simulate_states(key, p, natural, data)
        else:
            self._refuse_to("simulate_states", self._known(data).drawn.no_states)
            sites = self._sites(p, states, data)
            kept = {n: v for n, v in kept.items() if n not in self.integrated or is_flat(sites[n])}
        sites = _traced(handlers.seed(handlers.substitute(self.program, kept), key), data)
        drawn = {name: sites[name.removesuffix(FREE)] for name in states}
        return {name: biject_to(_support(site)).inv(site["value"]) for name, site in drawn.items()}

    def _known(self, data: PyTree) -> Self:
        return self.adapted(data) if self.flat is None else self

    def _refuse_to(self, function: str, reason: str) -> None:
        if reason:
            raise InputError(
                f"{self.label} has no simulator for this, because {reason}. Give it one: "
                f"from_numpyro(..., {function}=f), where f takes (key, p, states, data)."
            )

    def _state_start(self, site: Site) -> Array:
        given, shape = self.integrated[site["name"]], np.shape(site["value"])
        try:
            return (
                site["value"] if given is None else np.broadcast_to(np.array(given, float), shape)
            )
        except ValueError:
            raise InputError(
                f"Start the states {site['name']} at numbers of shape {shape}."
            ) from None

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
        p, states, data = _in_jax((p, states, data))
        own = {name: v for name, v in states.items() if name + FREE not in states}
        plain = {name: v for name, v in (p | own).items() if not name.endswith(FREE)}
        free = _bare({name: v for name, v in (p | own).items() if name.endswith(FREE)})
        program = handlers.substitute(self.program, plain)
        return plain | (_apart(constrain_fn, program, (data,), {}, free) if free else {})

    def _sites(self, p: Values, states: Values, data: PyTree) -> Sites:
        return _traced(handlers.substitute(self.program, self._values(p, states, data)), data)

    def _run(self, data: PyTree, choose: Callable[[Site], Array | None]) -> Sites:
        return _traced(handlers.substitute(handlers.seed(self.program, 0), None, choose), data)

    def _start(self, site: Site) -> Array | None:
        """Zero on the unconstrained scale if the prior allows that well, and else its median."""
        if not is_latent(site):
            return None
        if _support(site).is_discrete:
            raise InputError(f"The site {site['name']} is discrete. Sum over it in the program.")
        transform = biject_to(_support(site))
        if site["type"] == "param":
            return None
        shape = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
        zero = jnp.zeros(transform.inverse_shape(shape))
        try:
            draws = transform.inv(site["fn"].sample(jax.random.key(0), (101,)))
        except NotImplementedError:
            return transform(zero)
        low, median, high = jnp.quantile(draws, np.array([0.05, 0.5, 0.95]), axis=0)
        spans_zero = (low < 0) & (high > 0)
        return transform(zero + jnp.where(spans_zero | ~jnp.isfinite(median), 0.0, median))

    def _shifted(self, site: Site, latent: Sites) -> Array | None:
        """Near the start, at a point of no special kind: no coefficient is zero there."""
        if not is_latent(site):
            return None
        usual = latent[site["name"]]["value"] if site["type"] == "param" else self._start(site)
        transform = biject_to(_support(site))
        free, shifts = transform.inv(usual), np.random.default_rng([*site["name"].encode()])
        return transform(free + shifts.uniform(0.05, 0.15, np.shape(free)))


def _by_name(states: Sequence[str] | Mapping[str, ArrayLike]) -> dict[str, ArrayLike | None]:
    names = [states] if isinstance(states, str) else states
    return dict(states) if isinstance(states, Mapping) else dict.fromkeys(names)


def _require_own_sites(options: Mapping[str, object]) -> None:
    for name in options.keys() & {"parameters", "negative_log_joint"}:
        raise InputError(f"A program has its own {name}. Edit it, or give fixed, start or bounds.")


def _in_jax(tree: PyTree) -> PyTree:
    """A program is written for JAX's arrays, which it may update with `at` or index in a scan."""
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tree)


def _traced(program: Callable[[PyTree], object], data: PyTree) -> Sites:
    return _apart(handlers.trace(program).get_trace, _in_jax(data))


def _apart(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Hidden from any NumPyro model within which ours is running."""
    with handlers.block():
        return function(*arguments)


def _bare(values: Values) -> Values:
    """By the names of the sites. A revealed state gives way to its unconstrained value."""
    return {n.removesuffix(FREE): v for n, v in values.items() if n + FREE not in values}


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
