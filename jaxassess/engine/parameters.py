"""Named parameters, and their place in the optimiser's vector.

The optimiser works on transformed values `x`. Which elements are fixed, bounded or shared is
held in arrays (`Constraints`), so changing it compiles nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxassess.arrays import Array
from jaxassess.engine.tracing import pick
from jaxassess.errors import InputError, listing, require_choice, unknown

__all__ = ["TRANSFORMS", "Constraints", "Layout", "Parameter", "Transform", "pick"]
FREE = ".unconstrained"  # ends the name of a value that stands on NumPyro's unconstrained scale


class Transform(NamedTuple):
    """A map from the real line onto (`lower`, `upper`); each function takes NumPy or jnp first."""

    lower: float
    upper: float
    natural: Callable[[ModuleType, Array], Array]
    inverse: Callable[[ModuleType, Array], Array]
    slope: Callable[[Array], Array]  # of `natural`, in terms of the natural value
    bend: Callable[[Array], Array]  # the slope of that slope in the natural value


TRANSFORMS = {
    "identity": Transform(
        -np.inf, np.inf, lambda _, x: x, lambda _, v: v, lambda v: 1.0 + 0 * v, lambda v: 0 * v
    ),
    "log": Transform(
        0.0,
        np.inf,
        lambda xp, x: xp.exp(x),
        lambda xp, v: xp.log(v),
        lambda v: v,
        lambda v: 1.0 + 0 * v,
    ),
    "logit": Transform(
        0.0,
        1.0,
        lambda xp, x: 1 / (1 + xp.exp(-x)),
        lambda xp, v: xp.log(v) - xp.log1p(-v),
        lambda v: v * (1 - v),
        lambda v: 1 - 2 * v,
    ),
    "correlation": Transform(
        -1.0,
        1.0,
        lambda xp, x: xp.tanh(x),
        lambda xp, v: xp.arctanh(v),
        lambda v: 1 - v**2,
        lambda v: -2 * v,
    ),
}


@dataclass(frozen=True, eq=False)
class Parameter:
    """A fixed effect: a number or an array, with everything on its natural scale.

    `transform` is "identity", "log" (positive), "logit" (0 to 1) or "correlation" (−1 to 1).
    `lower`, `upper` and `fixed` broadcast against `start`. `labels` names an array's elements,
    so that `q` with labels 3 and 4 has the elements `q[3]` and `q[4]`.
    """

    start: ArrayLike
    transform: str = "identity"
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    fixed: ArrayLike = False
    labels: Sequence[object] | None = None


class Constraints(NamedTuple):
    """Arrays over the optimiser's vector. An element with `lower == upper` does not move."""

    lower: Array
    upper: Array
    home: Array  # the default start, to tell a drift towards a boundary from a flat likelihood
    source: Array  # the element whose value each one takes: itself, unless shared
    held: Array  # the natural value of a fixed element, else NaN

    @property
    def moving(self) -> Array:
        return self.lower < self.upper


class Layout:
    """The names, shapes and transforms of a set of parameters."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        if plain := [name for name, p in parameters.items() if not isinstance(p, Parameter)]:
            raise InputError(f"Declare the parameter {plain[0]} as ja.Parameter(start).")
        self.shapes = {name: np.shape(p.start) for name, p in parameters.items()}
        self.slices: dict[str, slice] = {}
        self.names: list[str] = []
        self.transforms: list[str] = []
        for name, parameter in parameters.items():
            require_choice(f"transform of {name}:", parameter.transform, TRANSFORMS)
            elements = _element_names(name, parameter)
            self.slices[name] = slice(len(self.names), len(self.names) + len(elements))
            self.names += elements
            self.transforms += [parameter.transform] * len(elements)
        self.size = len(self.names)
        kinds = np.array(self.transforms, dtype=str)
        self._kinds = {kind: kinds == kind for kind in sorted(set(self.transforms) - {"identity"})}
        self.edges = np.array([TRANSFORMS[t][:2] for t in self.transforms]).reshape(-1, 2).T

    def find(self, name: str) -> np.ndarray:
        """The positions of an element (`q.spring[3]`), an array (`q.spring`) or a family (`q`)."""
        prefixes = (f"{name}[", f"{name}.")
        found = [i for i, own in enumerate(self.names) if own == name or own.startswith(prefixes)]
        if (free := str(name).partition("[")[0] + FREE) in self.shapes:
            raise InputError(
                f"{name} has a range that is not one fixed interval, and is estimated as {free}. "
                "Name that, and give values on its scale."
            )
        if not found:
            raise unknown("parameter", name, dict.fromkeys([*self.shapes, *self.names]))
        return np.array(found)

    def places(self, name: str, given: object) -> np.ndarray:
        """Where the values `given` for `name` go. A Series must have its labels in their order."""
        where = self.find(name)
        own = [self.names[i] for i in where]
        labels = [str(key) for key, _ in given.items()] if hasattr(given, "items") else []
        named = [label if label in own else f"{name}[{label}]" for label in labels]
        if named != own and sorted(named) == sorted(own):
            raise InputError(f"Give the values of {name} in the order {listing(own)}.")
        return where

    def _map(self, function: str, values: Array, xp: ModuleType) -> Array:
        result = values
        for kind, mask in self._kinds.items():
            mapped = getattr(TRANSFORMS[kind], function)(xp, xp.where(mask, values, 0.5))
            result = xp.where(mask, mapped, result)
        return result

    def to_natural(self, x: Array, xp: ModuleType = np) -> Array:
        """Undo the transforms, with NumPy or `jax.numpy`."""
        with np.errstate(over="ignore"):
            return self._map("natural", x, xp)

    def to_working(self, natural: Array, xp: ModuleType = np) -> Array:
        """Apply the transforms. The edge of a range maps to infinity."""
        with np.errstate(divide="ignore"):
            return self._map("inverse", natural, xp)

    def slopes(self, natural: Array) -> np.ndarray:
        """The derivative of each natural value with respect to its transformed value."""
        slopes = np.ones(np.shape(natural))
        for kind, mask in self._kinds.items():
            slopes[..., mask] = TRANSFORMS[kind].slope(natural[..., mask])
        return slopes

    def bends(self, natural: np.ndarray) -> np.ndarray:
        """The second derivative of each natural value, over its first."""
        return np.array([TRANSFORMS[t].bend(v) for t, v in zip(self.transforms, natural)])

    def natural(self, x: Array, constraints: Constraints, xp: ModuleType = jnp) -> Array:
        """The vector of natural values, with fixed and shared elements in place."""
        moving = self.to_natural(x[constraints.source], xp)
        return xp.where(xp.isnan(constraints.held), moving, constraints.held)

    def split(self, vector: Array) -> dict[str, Array]:
        """A vector as a dictionary of parameters."""
        return {name: vector[part].reshape(self.shapes[name]) for name, part in self.slices.items()}

    def join(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """A dictionary of parameters, each broadcast to its shape, as a vector."""
        parts = [
            np.broadcast_to(values[name], shape).ravel() for name, shape in self.shapes.items()
        ]
        return np.concatenate([np.zeros(0), *parts])


def _element_names(name: str, parameter: Parameter) -> list[str]:
    shape = np.shape(parameter.start)
    if not shape:
        return [name]
    labels = parameter.labels
    if labels is None:
        labels = [",".join(map(str, index)) for index in np.ndindex(shape)]
    if len(labels) != np.size(parameter.start):
        raise InputError(f"{name} has {np.size(parameter.start)} values but {len(labels)} labels.")
    return [f"{name}[{label}]" for label in labels]
