"""What a study measures beside the parameters, as one labelled vector."""

import itertools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp

from jaxassess.arrays import Array, Values
from jaxassess.errors import InputError
from jaxassess.inference.model import BaseModel
from jaxassess.inference.template import Template

Function = Callable[..., Mapping[str, Array]]  # of a model, its parameters, states and data


class Quantities(eqx.Module):
    """A model's derived quantities, then those of `function`, or else `series` of its summary."""

    function: Function | None = eqx.field(static=True)
    series: tuple[str, ...] | None = eqx.field(static=True)

    def measure(self, model: BaseModel, p: Values, states: Values, data: object) -> Array:
        """All of them, in the order of `labels`."""
        arrays = self._named(model, p, states, data).values()
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(a, float)) for a in arrays)])

    def unseen_variance(self, model: BaseModel, p: Values, states: Values, data: object) -> Array:
        """The sampling variance that the delta method misses in each."""
        extra = model.derived_variance(p, states, data)
        parts = [
            jnp.broadcast_to(extra.get(name, 0.0), jnp.shape(array)).ravel()
            for name, array in self._named(model, p, states, data).items()
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def labels(self, template: Template, p: Values, states: Values) -> dict[str, str | None]:
        """The scale of each by its label, such as `x[1997]`: None for those of the summary."""
        model, scales = template.model, {}

        def collect(*point: Values) -> None:
            own = self._own(model, *point)
            for name, array in self._named(model, *point).items():
                of_series = self.function is None and name in own
                axes = template.axes(jnp.shape(array), of_series)
                for cell in itertools.product(*axes):
                    label = f"{name}[{','.join(map(str, cell))}]" if axes else name
                    scale = "identity" if name in own else model.derived_transform(label)
                    scales[label] = None if of_series else scale

        eqx.filter_eval_shape(collect, p, states, template.data)
        return scales

    def _named(self, model: BaseModel, p: Values, states: Values, data: object) -> Values:
        # In one order, which a function that loops over them passes on to its results.
        p, states = dict(sorted(p.items())), dict(sorted(states.items()))
        return {**model.derived(p, states, data), **self._own(model, p, states, data)}

    def _own(
        self, model: BaseModel, p: Values, states: Values, data: object
    ) -> Mapping[str, Array]:
        if self.function is None:
            summary = model.summary(p, states, data)
            return {name: summary[name] for name in self.series or summary}
        own = self.function(model, p, model.revealed(p, states, data), data)
        if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
            raise InputError(
                f"quantities returned a {type(own).__name__}. Return a dict of arrays by name."
            )
        return own
