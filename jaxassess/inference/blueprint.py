"""The static half of a problem: everything that compiled code depends on, and no data."""

import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine import store
from jaxassess.engine.cache import recall
from jaxassess.engine.compiler import device_for, require_float64
from jaxassess.engine.fingerprint import (
    Fingerprint,
    code_stamp,
    engine_key,
    fingerprint,
    hollow,
    signature,
)
from jaxassess.engine.parameters import Layout
from jaxassess.engine.sparse import Plan, kind_of, plan_for
from jaxassess.engine.tracing import Traced, trace
from jaxassess.errors import InputError
from jaxassess.inference.model import BaseModel

CONSTRAINT_OPTIONS: dict[str, object] = {"fixed": {}, "start": {}, "bounds": {}, "shared": ()}
Shapes = dict[str, tuple[int, ...]]
ModelFunction = Callable[[BaseModel, Values, Values, PyTree], PyTree]
Traces = dict[Hashable, tuple[Traced, PyTree]]  # each with the shell of its data, kept alive
M = TypeVar("M", bound=BaseModel)

_traces: OrderedDict[Hashable, Traces] = OrderedDict()
_plans: OrderedDict[Hashable, tuple[Plan, Traced]] = OrderedDict()


def bare(model: M) -> M:
    """`model` with no fixed values, starts, bounds or shared groups: those travel as arrays."""
    model = copy.copy(model)
    for name, nothing in CONSTRAINT_OPTIONS.items():
        object.__setattr__(model, name, nothing)
    return model


def shapes_of(states: Values) -> Shapes:
    return {name: np.shape(values) for name, values in states.items()}


def flatten(states: Mapping[str, Array], shapes: Shapes, xp: ModuleType = jnp) -> Array:
    return xp.concatenate([np.zeros(0), *(xp.ravel(states[name]) for name in shapes)])


def unflatten(vector: Array, shapes: Shapes) -> Values:
    states, start = {}, 0
    for name, shape in shapes.items():
        end = start + int(np.prod(shape))
        states[name], start = vector[start:end].reshape(shape), end
    return states


def density(model: BaseModel, p: Values, states: Values, data: PyTree) -> Array:
    """The model's negative log joint density, as one float."""
    value = jnp.asarray(model.negative_log_joint(p, states, data), float)
    if value.shape:
        raise InputError(f"The joint density has shape {value.shape}. Sum it to one number.")
    return value


@dataclass(frozen=True, eq=False)
class Blueprint:
    """`traced_as` says what the model's density did when it was last traced.

    A user's function may read something that has changed since. So each new fit traces it again,
    and nothing compiled for the old density is used for the new.
    """

    model: BaseModel
    layout: Layout
    state_shapes: Shapes
    integrated: bool = True
    plan: Plan | None = None
    traced_as: Fingerprint | None = None
    traces: Traces = field(default_factory=dict)
    stamp: int | None = None  # of the library's code, if the model runs no other

    @classmethod
    def of(cls, model: BaseModel, layout: Layout, states: Values, integrated: bool) -> Self:
        blueprint = cls(bare(model), layout, shapes_of(states), integrated)
        if not blueprint.outline.portable:
            return blueprint
        key = blueprint.outline, code_stamp()
        known = replace(blueprint, traces=recall(_traces, key, dict), stamp=key[1])
        vars(known)["outline"] = key[0]
        return known

    @functools.cached_property
    def outline(self) -> Fingerprint:
        """The model's options and the names of its unknowns. It is portable if built in."""
        layout = self.layout
        labels = (repr((layout.names, layout.transforms, layout.shapes)), self.state_shapes)
        return fingerprint((self.model, labels, self.integrated))

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint((self.outline, self.traced_as, self.plan and self.plan.digest))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blueprint) and self.fingerprint == other.fingerprint

    def __getstate__(self) -> dict[str, object]:
        """Fingerprints and traces hold identities, which mean nothing in another process."""
        kept = {k: v for k, v in vars(self).items() if k not in ("outline", "fingerprint")}
        return kept | {"traces": {}, "stamp": None}

    def flatten(self, states: Values, xp: ModuleType = jnp) -> Array:
        """The states as one vector."""
        return flatten(states, self.state_shapes, xp)

    def unflatten(self, vector: Array) -> Values:
        return unflatten(vector, self.state_shapes)

    def joint(self, natural: Array, states: Array, data: PyTree) -> Array:
        """The negative log joint density of flat parameters, on their natural scale, and states."""
        return density(self.model, self.layout.split(natural), self.unflatten(states), data)

    def trace(self, function: ModelFunction, shapes: Shapes, data: PyTree) -> Traced:
        """`function(model, p, states, data)` for states of these `shapes`."""
        require_float64()
        size = sum(int(np.prod(shape)) for shape in shapes.values())
        positions = self.layout.split(np.arange(self.layout.size))

        def flat(p: Values, states: Array, data: PyTree) -> PyTree:
            return function(self.model, p, unflatten(states, shapes), data)

        try:
            return trace(flat, cast(dict[str, np.ndarray], positions), size, data)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{self.model.label} uses NumPy, a Python `if` or a boolean index on a parameter, "
                "a state or the data. Use jax.numpy and jnp.where, and put any size in the data as "
                "a plain number. The error above gives the line."
            ) from error

    def traced(self, function: ModelFunction, shapes: Shapes, data: PyTree) -> Traced:
        """The same, remembered."""
        key = fingerprint((function, shapes)), signature(data) or fingerprint(hollow(data)[1])
        if key not in self.traces:
            self.traces[key] = self.trace(function, shapes, data), hollow(data)[1]
        return self.traces[key][0]

    def planned(self, states: Values, data: PyTree, batch: bool = False) -> Self:
        """Ready to be traced on such data, with a plan that covers the Hessian of the states."""
        traced = self.traced(density, self.state_shapes, data)
        plan = plan_of(traced, self.flatten(states, np), data, device_for(batch))
        return replace(self, plan=plan, traced_as=traced.identity)


def plan_of(
    traced: Traced, states: Array, data: PyTree, device: jax.Device, covering: Plan | None = None
) -> Plan | None:
    """The plan for a traced density, whatever its observations.

    Given a plan that has proved too small, one that also covers these very data.
    """
    if not len(states):
        return None
    given = [np.asarray(array) for array in traced.given(data)]
    free = {
        i: given[i] for i, at in enumerate(traced.sources) if isinstance(at, int) and not covering
    }
    # The pattern may rest on indices, and on the zeros of a design matrix.
    known = [a == 0 if i in free and a.dtype.kind == "f" else a for i, a in enumerate(given)]
    kind = kind_of(device)

    def joint(theta: tuple[Array, dict[int, Array]], states: Array) -> Array:
        cells, arrays = theta
        return traced.program(cells, states, [arrays.get(i, a) for i, a in enumerate(given)])[0]

    def make() -> tuple[Plan, Traced]:
        at = (joint, (np.ones(len(traced.positions)), free), np.asarray(states))
        if (plan := store.load(name := engine_key(key))) is None:
            plan = plan_for(*at, data=free or None, device=kind, covering=covering)
            store.save(name, plan)
        return plan, traced

    key = fingerprint((traced.program, known, kind, covering and covering.digest))
    return recall(_plans, key, make)[0]
