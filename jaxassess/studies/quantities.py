"""What a study measures beside the parameters, as one labelled vector."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxassess.data.arrays import Array, StockData
from jaxassess.errors import InputError
from jaxassess.models.model import Model, Values

Quantities = Callable[[Model, Values, Values, StockData], Mapping[str, Array]]
STANDARD = ("recruitment", "ssb", "fbar")


def standard(model: Model, p: Values, states: Values, data: StockData) -> Values:
    """Recruitment, SSB and Fbar in every year."""
    summary = model.summary(p, states, data)
    return {name: summary[name] for name in STANDARD}


def measure(
    function: Quantities, model: Model, p: Values, states: Values, data: StockData
) -> Array:
    """The model's derived quantities and those of `function`, in the order of `labels`."""
    arrays = _named(function, model, p, states, data).values()
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(a, float)) for a in arrays)])


def unseen_variance(
    function: Quantities, model: Model, p: Values, states: Values, data: StockData
) -> Array:
    """The sampling variance that the delta method misses in each element of `measure`."""
    extra = model.derived_variance(p, states, data)
    parts = [
        jnp.broadcast_to(extra.get(name, 0.0), jnp.shape(array)).ravel()
        for name, array in _named(function, model, p, states, data).items()
    ]
    return jnp.concatenate([jnp.zeros(0), *parts])


def labels(
    function: Quantities, model: Model, p: Values, states: Values, data: StockData
) -> list[str]:
    """A name for each element of `measure`, such as `ssb[1997]`. Nothing is compiled."""
    names: list[str] = []

    def collect(*arguments: Any) -> None:
        for name, array in _named(function, model, *arguments).items():
            yearly = function is standard and name in STANDARD
            axes = [data.years] if yearly else _axes(jnp.shape(array), data)
            cells = (",".join(map(str, cell)) for cell in itertools.product(*axes))
            names.extend(f"{name}[{cell}]" if axes else name for cell in cells)

    jax.eval_shape(collect, p, states, data)
    return names


def is_standard(label: str) -> bool:
    """Whether a label is a year of one of the standard series."""
    return label.partition("[")[0] in STANDARD


def final_years(names: list[str]) -> list[str]:
    """The last label of each series among `names`."""
    return list({name.partition("[")[0]: name for name in names}.values())


def _named(
    function: Quantities, model: Model, p: Values, states: Values, data: StockData
) -> Values:
    own = function(model, p, states, data)
    if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
        raise InputError(
            f"quantities returned a {type(own).__name__}. Return a dict of arrays by name."
        )
    return {**model.derived(p, states, data), **own}


def _axes(shape: tuple[int, ...], data: StockData) -> list[Any]:
    """Years or ages where the length leaves no doubt, else positions marked with #."""
    if shape == (len(data.years), len(data.ages)):
        return [data.years, data.ages]
    matches = [[axis for axis in (data.years, data.ages) if len(axis) == n] for n in shape]
    return [m[0] if len(m) == 1 else [f"#{i}" for i in range(n)] for m, n in zip(matches, shape)]
