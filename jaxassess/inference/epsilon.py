"""The epsilon method of bias correction (Thorson and Kristensen 2016).

Add ε·g to the negative log joint density. The slope of the Laplace objective in ε, at zero, is
then the mean of g over the states given the data, where a plain estimate is g at their mode.
"""

from collections import OrderedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.parameters import Layout, Parameter
from jaxassess.errors import InputError
from jaxassess.inference.driver import Driver
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import Quantity
from jaxassess.inference.result import ModelFit, require_converged
from jaxassess.inference.wrapped import Wrapper, wrapped_problem
from jaxassess.noted import NotedTable


class Summary(eqx.Module):
    """A model's summary; failing that its derived quantities; failing those its states."""

    model: BaseModel

    def __call__(self, p: Values, states: Values, data: PyTree) -> Values:
        at = (p, states, data)
        return OrderedDict(self.model.summary(*at) or self.model.derived(*at) or states)


class Tilted(Wrapper):
    """Adds ε·g over the elements `known` of the flattened `quantity`."""

    quantity: Quantity
    known: tuple[int, ...]

    def term(self, dials: Array, p: Values, states: Values, data: PyTree) -> Array:
        leaves = jax.tree.leaves(self.quantity(p, states, data))
        return dials @ jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])[np.array(self.known)]


def bias_correct(fit: ModelFit, quantity: Quantity | None = None) -> PyTree:
    """The mean of derived quantities over the random effects, at the estimated parameters.

    By default, a table of recruitment, SSB, Fbar and catch, each beside its corrected value;
    for a `JointModel`, of its derived quantities, or its states if it has none.
    With `quantity(p, states, data)`, a pytree like the one it returns.
    """
    require_converged(fit, "a bias correction")
    if not fit.states or fit.method != "integrated":
        raise InputError(
            "The epsilon method averages over random effects that were integrated out, and this "
            f"fit of {fit.model.label} has none. Use a bootstrap to measure its bias."
        )
    if quantity is not None:
        if not callable(quantity):
            raise InputError(f"quantity should be a function of p, states, data, not {quantity!r}.")
        # A fresh closure is traced anew, in case what `quantity` reads has changed.
        return _plain_and_corrected(fit, lambda *at: quantity(*at))[1]
    plain, corrected = _plain_and_corrected(fit, Summary(fit.posed.model))
    if fit.reported.summary[0]:
        ((axis, labels),) = fit.axes("", np.shape(next(iter(plain.values())))).items()
        table = pd.DataFrame(index=pd.Index(labels, name=axis))
        for name in plain:
            table[name], table[f"{name}_corrected"] = plain[name], corrected[name]
    else:
        layout = Layout({name: Parameter(values) for name, values in plain.items()})
        columns = {"estimate": layout.join(plain), "corrected": layout.join(corrected)}
        table = pd.DataFrame(columns, pd.Index(layout.names, name="quantity"))
    note = "Corrected values are means over the states; the others are taken at the states' mode."
    return NotedTable("Epsilon bias correction", table, (note,))


@compiled
def _call(quantity: Quantity, p: Values, states: Values, data: PyTree) -> PyTree:
    found = quantity(dict(p), dict(states), data)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)


def _plain_and_corrected(fit: ModelFit, quantity: Quantity) -> tuple[PyTree, PyTree]:
    # JAX would sort plain dictionaries here, and the quantity would see them in two orders.
    at = OrderedDict(fit.estimates), OrderedDict(fit.states), fit.data
    plain = jax.tree.map(np.asarray, _call(quantity, *at))
    leaves, structure = jax.tree.flatten(plain)
    flat = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in leaves)])
    known = np.flatnonzero(np.isfinite(flat))
    if not len(known):
        raise InputError("The quantity has no finite value at the estimates. Check its function.")
    tilted = Tilted(fit.posed.model, len(known), quantity, tuple(known.tolist()))
    result = Driver(wrapped_problem(fit, tilted)).evaluate()
    flat[known] = np.asarray(result.gradient)[-len(known) :]
    if not (result.ok and np.isfinite(flat[known]).all()):
        raise InputError(
            "The quantity's derivatives are not finite at the estimates, so it cannot be "
            "corrected. Leave out the elements that are zero under a log or root, or unknown."
        )
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return plain, jax.tree.unflatten(
        structure, [v.reshape(leaf.shape)[()] for v, leaf in zip(parts, leaves)]
    )
