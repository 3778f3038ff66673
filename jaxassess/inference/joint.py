"""Any model at all, from its joint density."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing, unknown
from jaxassess.inference.model import BaseModel, detached

# A dictionary, which a user may annotate with either kind of array.
ByName: TypeAlias = PyTree[Array]
_FIELDS = {"parameters": "declared", "states": "starts"}
_FUNCTIONS = ("negative_log_joint", "simulate", "simulate_states", "derived", "pointwise")


class JointModel(BaseModel[PyTree]):
    """A model of any data, given by its negative log joint density, as in TMB.

    ```python
    def negative_log_joint(p, states, data):
        steps = norm.logpdf(jnp.diff(states["walk"]), scale=p["step"])
        return -jnp.sum(steps) - jnp.sum(norm.logpdf(data["y"], states["walk"], p["sd"]))

    parameters = {"step": ja.Parameter(1.0, "log"), "sd": ja.Parameter(1.0, "log")}
    fit = ja.fit(ja.JointModel(negative_log_joint, parameters, {"walk": np.zeros(50)}), {"y": y})
    ```

    The data may be any pytree: arrays, in dictionaries, lists and tuples. A list of numbers becomes
    an array, and a pandas frame a dictionary of its columns. Each function is written in
    `jax.numpy`, and is given the parameters `p` on their natural scale.

    Args:
        negative_log_joint: of `(p, states, data)`, giving one number. Include the constants if
            the log-likelihood is to be compared with another's.
        parameters: a `Parameter` for each name. A number or an array stands for its start.
        states: the starting values of the random effects, by name.
        simulate: of `(key, p, states, data)`, giving new data in the same form. Studies, the
            bootstrap and the Laplace check need it.
        simulate_states: of `(key, p, states, data)`, giving new states.
        derived: of `(p, states, data)`, giving a dictionary of quantities to report with the
            parameters, like TMB's `ADREPORT`.
        pointwise: of `(p, states, data)`, giving a dictionary of the log-likelihood of each
            observation, for `arviz.loo`.
        name: the model's name in tables and messages.
        options: `fixed`, `start`, `bounds` and `shared`, as for any model.
    """

    functions: dict[str, Callable]
    declared: dict[str, Parameter]
    starts: Values = eqx.field(repr=False)
    name: str

    def __init__(
        self,
        negative_log_joint: Callable[[ByName, ByName, PyTree], Array],
        parameters: Mapping[str, Parameter | ArrayLike] | None = None,
        states: Mapping[str, ArrayLike] | None = None,
        simulate: Callable[[Array, ByName, ByName, PyTree], PyTree] | None = None,
        *,
        simulate_states: Callable[[Array, ByName, ByName, PyTree], ByName] | None = None,
        derived: Callable[[ByName, ByName, PyTree], ByName] | None = None,
        pointwise: Callable[[ByName, ByName, PyTree], ByName] | None = None,
        name: str = "JointModel",
        **options: PyTree,
    ) -> None:
        self.functions, self.declared, self.starts, self.name = {}, {}, {}, name
        self.fixed, self.start, self.bounds, self.shared = {}, {}, {}, ()
        given = dict(
            zip(_FUNCTIONS, (negative_log_joint, simulate, simulate_states, derived, pointwise))
        )
        for field, value in self._changes(
            given | {"parameters": parameters, "states": states} | options
        ).items():
            setattr(self, field, value)

    @staticmethod
    def from_numpyro(
        program: Callable[[PyTree], object],
        states: Sequence[str] | Mapping[str, ArrayLike] = (),
        **options: PyTree,
    ) -> "JointModel":
        """The model of an ordinary NumPyro `program(data)`.

        The latent sites named in `states` are integrated out, and the others are parameters. Their
        priors count in the objective, on their natural scale, so the estimates are a posterior
        mode. With flat priors (`ImproperUniform`) they are those of maximum likelihood.

        A constrained state is integrated over its unconstrained value, which `fit.states` holds
        as `NAME.unconstrained`. A parameter such as a simplex is estimated under such a name too.
        It is then reported as a derived quantity, as `numpyro.deterministic` sites are.
        The model simulates by itself if each observed site is an array of the data, which no
        density also reads, and it has no factor, scale or censoring. Masked values count for
        nothing, and stay as they are. Sites that are `shared` keep all their priors.

        Args:
            states: names of sites, or a dictionary of their starting values.
            options: the others of `JointModel`, such as `name`, `simulate` and `fixed`. A function
                takes and gives the states on their natural scale.
        """
        from jaxassess.inference.program import ProgramModel

        return ProgramModel(program, states, **options)

    def _changes(self, options: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """The fields that these arguments set."""
        fields: dict[str, PyTree] = {"functions": dict(self.functions)}
        for option, value in options.items():
            if option in _FUNCTIONS:
                if not (callable(value) or (value is None and option != _FUNCTIONS[0])):
                    raise InputError(f"{option} should be a function, not {value!r:.60}.")
                fields["functions"] |= {option: value}
            elif option in _FIELDS:
                if not isinstance(value, Mapping | None):
                    raise InputError(f"{option} should be a dictionary by name, not {value!r:.60}.")
                convert = _parameter if option == "parameters" else _floats
                fields[_FIELDS[option]] = {name: convert(v) for name, v in (value or {}).items()}
            elif option in (others := ("name", "fixed", "start", "bounds", "shared")):
                fields[option] = detached(option, value)
            else:
                raise unknown(f"option of {self.label}", option, [*_FUNCTIONS, *_FIELDS, *others])
        fields["functions"] = {k: f for k, f in fields["functions"].items() if f is not None}
        return fields

    def replace(self, **options: PyTree) -> Self:
        model = copy.copy(self)
        vars(model).update(self._changes(options))
        return model

    @property
    def label(self) -> str:
        return self.name

    def prepare(self, source: object) -> tuple[PyTree, list[str]]:
        return jax.tree.map(_plain, source, is_leaf=_is_table), []

    def parameters(self, data: PyTree) -> dict[str, Parameter]:
        return self.declared

    def states(self, data: PyTree) -> Values:
        return self.starts

    def negative_log_joint(self, p: Values, states: Values, data: PyTree) -> Array:
        return self.functions["negative_log_joint"](p, states, data)

    def simulate(self, key: Array, p: Values, states: Values, data: PyTree) -> PyTree:
        return _like(data, self._required("simulate")(key, p, states, data), "simulate", "data")

    def simulate_states(self, key: Array, p: Values, states: Values, data: PyTree) -> Values:
        if not states:
            return states
        drawn = self._required("simulate_states")(key, p, states, data)
        if isinstance(drawn, Mapping) and (left := states.keys() - drawn.keys()):
            raise InputError(
                f"simulate_states leaves out {listing(sorted(left))}. Draw every state, and give "
                "back as it came only one that has a flat prior."
            )
        return _like(states, drawn, "simulate_states", "states")

    def derived(self, p: Values, states: Values, data: PyTree) -> Values:
        return self._optional("derived", p, states, data)

    def pointwise(self, p: Values, states: Values, data: PyTree) -> Values:
        return self._optional("pointwise", p, states, data)

    def _required(self, name: str) -> Callable:
        if name not in self.functions:
            raise InputError(
                f"{self.label} has no simulator for this. Give it one: "
                f"JointModel(..., {name}=f), where f takes (key, p, states, data)."
            )
        return self.functions[name]

    def _optional(self, name: str, p: Values, states: Values, data: PyTree) -> Values:
        if name not in self.functions:
            return {}
        found = self.functions[name](p, self.revealed(p, states, data), data)
        return dict(found) if isinstance(found, Mapping) else {name: found}


def _floats(values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"A starting value should be numbers, not {values!r:.60}.") from None


def _parameter(given: Parameter | ArrayLike) -> Parameter:
    return given if isinstance(given, Parameter) else Parameter(_floats(given))


def _is_table(node: object) -> bool:
    """Whether it is a list of numbers, or of such lists of one length, as JSON gives an array."""
    if not (isinstance(node, list) and node):
        return False
    rows = all(map(_is_table, node)) and len({*map(np.shape, node)}) == 1
    return rows or all(isinstance(item, int | float | np.number) for item in node)


def _plain(leaf: object) -> object:
    """Numbers as NumPy arrays of full precision, detached from the caller's. NaN if masked."""
    if isinstance(leaf, pd.DataFrame):
        return {name: _plain(column) for name, column in leaf.items()}
    if isinstance(leaf, np.integer | np.bool_):  # a size or a switch, as Python's own would be
        return leaf.item()
    if not isinstance(leaf, list | pd.Series | np.ndarray | jax.Array):
        return leaf
    if isinstance(leaf, np.ma.MaskedArray) and leaf.mask.any() and leaf.dtype.kind in "biuf":
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    array = np.array(leaf)
    if array.dtype.kind not in "biuf":
        return tuple(map(str, array.ravel()))
    return array.astype(float) if array.dtype.kind == "f" else array


def _like(old: PyTree, new: PyTree, function: str, what: str) -> PyTree:
    """A simulator's result in the form of what it replaces. It may leave out what it kept."""
    if isinstance(old, dict) and isinstance(new, Mapping):
        new = {**old, **new}
    shapes = [jax.tree.map(np.shape, tree) for tree in (old, new)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{function} gives {shapes[1]}, but the {what} have the shapes {shapes[0]}. Return "
            "them in the same form."
        )

    def alike(before: PyTree, after: PyTree) -> PyTree:
        if not (eqx.is_array(before) and eqx.is_array(after)):
            return after
        if before.dtype.kind == "f":  # what was missing stays missing
            return jax.numpy.where(jax.numpy.isnan(before), np.nan, after).astype(float)
        return after if after.dtype.kind == "f" else after.astype(before.dtype)

    return jax.tree.map(alike, old, new)
