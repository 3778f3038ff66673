"""The truth that a study simulates from."""

import copy
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxassess.arguments import whole
from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.constraints import constrain
from jaxassess.engine.parameters import Layout
from jaxassess.errors import InputError, listing, require_choice
from jaxassess.inference.blueprint import bare
from jaxassess.inference.model import BaseModel
from jaxassess.inference.result import ModelFit
from jaxassess.studies.lanes import key_of, stamp_of


class Replicate(NamedTuple):
    """One simulated data set, with the parameters and states behind it.

    `stock` is what `fit` takes. `data` is another name for it.
    """

    stock: object
    parameters: Values
    states: Values

    @property
    def data(self) -> object:
        return self.stock


class Simulator(eqx.Module):
    """What a compiled program needs of an operating model."""

    model: BaseModel
    p: Values
    states: Values
    data: object
    redraw_states: bool

    def __call__(self, seed: Array, index: Array) -> tuple[Values, object]:
        """The states and data of one replicate, a function of `seed` and `index` alone."""
        for_states, for_data = jax.random.split(key_of(seed, index))
        states = self.states
        if self.redraw_states:
            states = self.model.simulate_states(for_states, self.p, states, self.data)
        return states, self._with_gaps(self.model.simulate(for_data, self.p, states, self.data))

    def _with_gaps(self, data: object) -> object:
        """Values that are missing from the template stay missing."""

        def gappy(new: Array, old: Array) -> Array:
            inexact = eqx.is_inexact_array(old)
            return jnp.where(jnp.isnan(old), jnp.nan, new) if inexact else new

        new, old = (jax.tree.map(jnp.shape, eqx.filter(d, eqx.is_array)) for d in (data, self.data))
        if not eqx.tree_equal(new, old):
            raise InputError(
                f"The simulator of {self.model.label} must return all the data, as arrays of the "
                f"same shapes: {old!r:.200}. It returned {new!r:.200}."
            )
        return jax.tree.map(gappy, data, self.data)


class OperatingModel:
    """A model with true values, from which replicate data sets are drawn.

    - `source`: a fit, or a model.
    - `stock`: for a model, the stock or other data whose shape, covariates and gaps are kept.
    - `parameters`: true values by name, on the natural scale. A model needs every parameter that
      it does not fix; for a fit they replace estimates.
    - `states`: arrays by name, in place of the fitted states or the model's starting ones.
    - `redraw_states`: whether each replicate draws new states, or only new observations of the
      same ones. By default a model redraws and a fit does not, since a random walk redrawn over
      decades soon stops resembling what was fitted.
    """

    def __init__(
        self,
        source: ModelFit | BaseModel,
        stock: object = None,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        states: Mapping[str, ArrayLike] | None = None,
        redraw_states: bool | None = None,
    ) -> None:
        fit = source if isinstance(source, ModelFit) else None
        if fit is not None and stock is None:
            if not fit.converged:
                raise InputError(
                    f"The fit did not converge, so it is no truth to simulate. {fit.message}"
                )
            model, stock, data, modes = fit.model, fit.source, fit.data, fit.solution.states
        elif isinstance(source, BaseModel) and stock is not None:
            data = source.fit_type.prepared(source, stock)[0]
            model = source.adapted(data)
            model.check(data)
            modes = model.states(data)
        else:
            raise InputError("An operating model is made from a fit, or from a model and its data.")
        self.model, self.stock, self.data = model, stock, data
        self.method = fit.method if fit else "integrated"
        self.layout = Layout(model.parameters(data))
        self.parameters = self._true_parameters(fit.estimates if fit else None, parameters or {})
        self.states = _true_states(modes, states or {})
        self.data = model.template(model, stock, data).simulable(self.parameters, self.states)
        self.template = model.template(model, stock, self.data)
        self.redraw_states = bool(
            self.states and (not fit if redraw_states is None else redraw_states)
        )
        # A true value at the edge of its range is a poor place to start a fit.
        self.at_boundary, self.frozen = (fit.at_boundary, fit.frozen) if fit else ((), ())
        self._slack, self._stamp = self._precision(fit, bool(states)), stamp_of(model)

    @property
    def simulator(self) -> Simulator:
        truth = self.parameters, self.states, self.data, self.redraw_states
        return Simulator(bare(self.model), *truth)

    def simulate(self, *, seed: int = 0, replicate: int = 0) -> Replicate:
        """The data set that a study with this `seed` fits as its `replicate`, counted from 0."""
        number, index = map(np.asarray, (whole(seed, "seed", 0), whole(replicate, "replicate", 0)))
        states, data = jax.device_get(_simulate(self.simulator, number, index, self._stamp))
        shown = jax.device_get(self.model.revealed(self.parameters, states, data))
        return Replicate(self.template.as_source(data), self.parameters, shown)

    def as_saved(
        self, parameters: Mapping[str, ArrayLike], states: Mapping[str, ArrayLike]
    ) -> Self:
        """With a saved study's true values, if they are this same fit as it was found before.

        Where a search stops differs a little between machines and between releases.
        """
        try:
            values, modes = self.layout.join(parameters), _true_states(self.states, states)
        except (KeyError, TypeError, ValueError):
            return self
        gaps = np.abs(values - self.layout.join(self.parameters))
        shifts = [np.max(np.abs(modes[name] - own), initial=0) for name, own in self.states.items()]
        if not ((gaps <= self._slack[0]).all() and max(shifts, default=0) <= self._slack[1]):
            return self
        same = copy.copy(self)
        same.parameters, same.states = self.layout.split(values), modes
        return same

    def __repr__(self) -> str:
        states = f", states {'redrawn' if self.redraw_states else 'kept'}" if self.states else ""
        return self.template.title + states

    def _precision(self, fit: ModelFit | None, given_states: bool) -> tuple[np.ndarray, float]:
        """How far each parameter, and any state, may lie from its value in the same fit."""
        values = self.layout.join(self.parameters)
        if fit is None:
            return np.zeros(len(values)), 0.0
        variances = np.diagonal(fit.solution.covariance)[fit.posed.constraints.source]
        slack = 0.03 * self.layout.slopes(values) * np.sqrt(variances) + 1e-5 * np.abs(values)
        slack[np.isin(self.layout.names, fit.at_boundary)] += 0.01  # it stops anywhere near
        return slack * (values == self.layout.join(fit.estimates)), 0.01 * (not given_states)

    def _true_parameters(self, known: Values | None, given: Mapping[str, ArrayLike]) -> Values:
        model, layout = self.model, self.layout
        declared = model.parameters(self.data)
        _, constraints = constrain(layout, declared, model.fixed, {}, model.bounds, model.shared)
        values = np.array(constraints.held if known is None else layout.join(known), dtype=float)
        for name in sorted(given, key=len):  # an element beats its array
            where = layout.places(name, given[name])
            try:
                chosen = np.broadcast_to(np.ravel(given[name]).astype(float), where.shape)
            except (TypeError, ValueError):
                chosen = np.array(np.nan)
            lower, upper = layout.edges[:, where]
            if not np.all(np.isfinite(chosen) & (lower <= chosen) & (chosen <= upper)):
                count = f"one number or {len(where)}" if len(where) > 1 else "a number"
                raise InputError(
                    f"The true value of {name} is {given[name]!r}. Give {count}, "
                    f"from {lower.max():g} to {upper.min():g}."
                )
            for i, value in zip(where, chosen):
                values[constraints.source == constraints.source[i]] = value
            values[where] = chosen
        if np.isnan(values).any():
            missing = listing(np.array(layout.names)[np.isnan(values)])
            raise InputError(
                f"The operating model has no true value for {missing}. Give them in parameters."
            )
        return layout.split(values)


def _true_states(defaults: Values, given: Mapping[str, ArrayLike]) -> Values:
    for name, value in given.items():
        require_choice("state", name, defaults)
        if np.shape(value) != np.shape(defaults[name]) or not np.isfinite(value).all():
            raise InputError(f"The state {name} needs numbers of shape {np.shape(defaults[name])}.")
    return {name: np.asarray(given.get(name, own), dtype=float) for name, own in defaults.items()}


@compiled
def _simulate(
    simulator: Simulator, seed: Array, index: Array, stamp: object
) -> tuple[Values, object]:
    return simulator(seed, index)
