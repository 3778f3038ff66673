"""Resolve a user's fixed values, bounds, starts and shared groups, by name."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxassess.engine.parameters import Constraints, Layout, Parameter
from jaxassess.errors import InputError, listing


def constrain(
    layout: Layout,
    parameters: Mapping[str, Parameter],
    fixed: Mapping[str, ArrayLike],
    start: Mapping[str, ArrayLike],
    bounds: Mapping[str, ArrayLike],
    shared: Sequence[Sequence[str]],
) -> tuple[np.ndarray, Constraints]:
    """The optimiser's starting vector and its constraints. Conflicts are refused by name."""

    def declared(field: str) -> np.ndarray:
        return layout.join({name: getattr(p, field) for name, p in parameters.items()})

    default, lower, upper = declared("start"), declared("lower"), declared("upper")
    for name, pair in bounds.items():
        lower[layout.find(name)], upper[layout.find(name)] = _numbers(pair, 2, f"bounds of {name}")
    lower, upper = np.maximum(lower, layout.edges[0]), np.minimum(upper, layout.edges[1])
    chosen = _by_name(layout, start, "start")
    held = _by_name(layout, fixed, "fixed value")
    built_in = np.isnan(held) & (declared("fixed") > 0)
    held[built_in] = default[built_in]

    source = _sources(layout, shared)
    for leader in np.unique(source[source != np.arange(layout.size)]):
        group = source == leader
        lower[group], upper[group] = lower[group].max(), upper[group].min()
        for values, what in ((held, "fixed"), (chosen, "started")):
            given = np.unique(values[group & ~np.isnan(values)])
            if len(given) > 1:
                names = listing(np.array(layout.names)[group])
                raise InputError(f"{names} are shared but {what} at different values. Give one.")
            values[group] = given[0] if len(given) else np.nan

    for i, name in enumerate(layout.names):
        if not lower[i] <= upper[i]:
            raise InputError(f"The bounds of {name} leave it no values. Widen them.")
        for value, what in ((held[i], "fixed value"), (chosen[i], "start")):
            if value < lower[i] or value > upper[i]:
                raise InputError(
                    f"The {what} of {name}, {value:g}, is outside its bounds, {lower[i]:g} to "
                    f"{upper[i]:g}. Change the value or the bounds."
                )
    held = np.where(lower == upper, lower, held)
    default = np.clip(default, lower, upper)
    x = layout.to_working(np.where(np.isnan(chosen), default, chosen))
    still = ~np.isnan(held) | (source != np.arange(layout.size))
    if (bad := ~np.isfinite(x) & ~still).any():
        raise InputError(
            f"The start of {listing(np.array(layout.names)[bad])} is not a number inside its "
            "range. Give another with the start option."
        )
    x = np.where(still, 0.0, x)
    home = np.where(still, 0.0, layout.to_working(default))
    limits = [np.where(still, 0.0, layout.to_working(limit)) for limit in (lower, upper)]
    return x, Constraints(limits[0], limits[1], np.where(np.isfinite(home), home, x), source, held)


def _numbers(given: ArrayLike, size: int, what: str) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if len(values) != size or np.isnan(values).any():
        raise InputError(f"The {what} should be {size} number{'s' * (size > 1)}, not {given!r}.")
    return values


def _by_name(layout: Layout, given: Mapping[str, ArrayLike], what: str) -> np.ndarray:
    """A vector with the given values in place and NaN elsewhere. An element beats its array."""
    vector = np.full(layout.size, np.nan)
    for name in sorted(given, key=len):
        where = layout.places(name, given[name])
        size = len(where) if np.ndim(given[name]) else 1
        vector[where] = _numbers(given[name], size, f"{what} of {name}")
    return vector


def _sources(layout: Layout, shared: Sequence[Sequence[str]]) -> np.ndarray:
    source = np.arange(layout.size)
    for group in shared:
        names = [group] if isinstance(group, str) else group
        members = np.concatenate([np.zeros(0, int), *map(layout.find, names)])
        if len(set(members)) < 2:
            raise InputError(f"The shared group {group!r} needs two or more parameters.")
        if len({layout.transforms[i] for i in members}) > 1:
            raise InputError(f"{listing(names)} have different ranges and cannot be shared.")
        source[np.isin(source, source[members])] = source[members].min()
    return source
