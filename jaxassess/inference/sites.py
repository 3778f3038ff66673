"""What the trace of a NumPyro program says: what it observes, and whether it can draw that anew."""

import copy
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree

from jaxassess.arrays import Array

Site = dict[str, PyTree]
Sites = dict[str, Site]


class Drawing(NamedTuple):
    """Any reasons not to draw. `places` has each observed site's among the leaves of the data,
    and its `_largest_total`."""

    places: dict[str, tuple[int, int]]
    no_data: str
    no_states: str


def is_latent(site: Site) -> bool:
    return site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])


def is_flat(site: Site) -> bool:
    """Whether a site has no density of its own."""
    *outer, law = _layers(site.get("fn"))
    masked = any(getattr(layer, "_mask", None) is False for layer in outer)
    return masked or isinstance(law, dist.ImproperUniform)


def factors(sites: Sites) -> list[str]:
    """A factor may be a prior, a likelihood or a normalising constant: there is no telling."""
    return [n for n, site in sites.items() if isinstance(_layers(site.get("fn"))[-1], dist.Unit)]


def observed(sites: Sites) -> Sites:
    others = factors(sites)
    return {n: site for n, site in sites.items() if site.get("is_observed") and n not in others}


def unmasked(site: Site) -> Array:
    """Which values count, in the shape that the site's value and distribution have together."""
    seen = jnp.ones(np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape()), bool)
    for law in _layers(site["fn"]):
        if isinstance(law, dist.MaskedDistribution):
            seen &= jnp.reshape(law._mask, np.shape(law._mask) + (1,) * law.event_dim)
    return seen


def redrawn(key: Array, site: Site, old: Array, most: int) -> Array:
    """An observed site's array, with a new draw in each cell that is neither masked nor missing."""
    law = copy.copy(_layers(site["fn"])[-1])
    if most:
        law.total_count_max = most
    drawn = law.expand(old.shape[: old.ndim - law.event_dim]).sample(key)
    if drawn.dtype.kind != "f":  # whole numbers may also be data for a continuous law
        drawn = drawn.astype(old.dtype)
    return jnp.where(unmasked(site) & ~jnp.isnan(old), drawn, old)


def weighting(sites: Sites) -> str:
    """Why the density is more than that of its sites' distributions; empty if it is not."""
    scaled = [name for name, site in sites.items() if site.get("scale") is not None]
    scaled = [name for name in scaled if sites[name]["type"] == "sample"]
    reasons = [f"{n} is a factor" for n in factors(sites)] + [f"{n} is scaled" for n in scaled]
    return "".join(reasons[:1])


def drawing(run: Callable[[PyTree], Sites], data: PyTree) -> Drawing:
    """Each observed site must be one array of the data, which no distribution also reads.

    `run` traces the program at a point of no special kind, where no coefficient is zero.
    """
    (leaves, structure), sites = jax.tree.flatten(data), run(data)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    if reason := weighting(sites):
        return Drawing({}, reason, reason)

    def disturbed(places: Collection[int]) -> Sites:
        other = [_disturbed(leaf) if i in places else leaf for i, leaf in enumerate(leaves)]
        with dist.distribution.validation_enabled(False):
            return run(jax.tree.unflatten(structure, other))

    places: dict[str, int] = {}
    for name, site in observed(sites).items():
        if (place := _place(site, arrays)) is None or place in places.values():
            moved = disturbed(arrays)
            held = [n for n in observed(sites) if same_arrays(sites[n]["value"], moved[n]["value"])]
            constant = f"{held[0]} observes a constant" if held else ""
            return Drawing({}, f"{name} is not simply one array of the data", constant)
        places[name] = place

    readers = []
    for own, place in places.items():
        moved = disturbed([place])
        for name in (name for name, site in sites.items() if site["type"] == "sample"):
            if not same_arrays(*(_inputs(one[name], name == own) for one in (sites, moved))):
                readers.append((name, f"the distribution of {name} depends on observed values"))
    reasons = [reason for _, reason in readers]
    for name in places:
        if "Censored" in type(_layers(sites[name]["fn"])[-1]).__name__:  # it draws no flags
            reasons.append(f"{name} is censored")
    no_states = [reason for name, reason in readers if name not in places]
    reasons += ["it has no observed site"] * (not places)
    found = {name: (at, _largest_total(sites[name])) for name, at in places.items()}
    return Drawing(found, "".join(reasons[:1]), "".join(no_states[:1]))


def same_arrays(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second))
    return all(np.array_equal(a, b, True) for a, b in pairs)


def _place(site: Site, arrays: dict[int, jax.Array]) -> int | None:
    """The one array that holds the site's values, wherever those are not masked."""
    value, seen = np.asarray(site["value"]), np.asarray(unmasked(site))
    alike = {i: array for i, array in arrays.items() if array.shape == value.shape == seen.shape}
    found = [i for i, array in alike.items() if array is site["value"]]
    found = found or [i for i, a in alike.items() if same_arrays(np.asarray(a)[seen], value[seen])]
    return found[0] if len(found) == 1 else None


def _largest_total(site: Site) -> int:
    """What a multinomial must be told if its totals are data; 0 for any other distribution."""
    untold = getattr(_layers(site["fn"])[-1], "total_count_max", 0) is None
    return int(np.nansum(site["value"], axis=-1).max(initial=0)) if untold else 0


def _inputs(site: Site, own: bool) -> PyTree:
    """What must not depend on an observed array. A site's `own` may mark its gaps and its total."""
    law = _layers(site["fn"])[-1]
    return law if own else (site["fn"], getattr(law, "total_count", 0))


def _layers(law: dist.Distribution) -> list[dist.Distribution]:
    """From the plates and masks around a distribution to the distribution itself."""
    wrappers = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    return [law, *_layers(law.base_dist)] if isinstance(law, wrappers) else [law]


def _disturbed(array: jax.Array) -> jax.Array:
    """Unevenly, so that no contrast among the values hides it."""
    steps = np.random.default_rng(0).integers(1, 4, array.shape).astype(array.dtype)
    return ~array if array.dtype == bool else array + steps
