"""What any model supplies, whatever its data. Every analysis is written against this."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar, cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, unknown
from jaxassess.inference.template import Template

if TYPE_CHECKING:
    from jaxassess.inference.result import ModelFit

Data = TypeVar("Data")  # a pytree of arrays


def _copied(option: object) -> object:
    """Detached from the caller's containers, whose later changes would reach earlier fits."""
    if type(option) is dict:
        return {key: _copied(value) for key, value in option.items()}
    if type(option) is list or type(option) is tuple:
        return type(option)(map(_copied, option))
    return option.copy() if isinstance(option, np.ndarray) else option


def detached(name: str, option: object) -> object:
    """An option as a model keeps it. An open end of its `bounds` may be given as None."""
    if name in ("fixed", "start", "bounds") and not isinstance(option, Mapping):
        if hasattr(option, "items"):
            option = dict(option.items())
        elif np.size(np.array(option, object)):
            raise InputError(f"{name} takes a dictionary by parameter name, not {option!r:.60}.")
    if name == "bounds" and isinstance(option, Mapping):
        option = {key: _closed(ends) for key, ends in option.items()}
    return _copied(option)


def _closed(ends: object) -> object:
    if isinstance(ends, tuple | list) and len(ends) == 2 and any(end is None for end in ends):
        return tuple(far if end is None else end for end, far in zip(ends, (-np.inf, np.inf)))
    return ends


class _SortableOptions(type(eqx.Module)):  # type: ignore[misc]
    """JAX sorts dictionaries, so keys that mix 3 and "4+" become text before it sees them."""

    def __call__(cls, *args: object, **options: object) -> object:
        options = {name: detached(name, option) for name, option in options.items()}
        for name, option in options.items():
            if isinstance(option, dict) and len({isinstance(key, str) for key in option}) > 1:
                options[name] = {str(key): value for key, value in option.items()}
        return super().__call__(*args, **options)


class BaseModel(eqx.Module, Generic[Data], metaclass=_SortableOptions):
    """A joint density of data and random effects. Its fields are options, never data.

    `prepare`, `check`, `parameters` and `states` run before tracing, on NumPy arrays. The methods
    that take parameter values `p`, on their natural scale, are pure JAX.

    Options common to all models:

    - `fixed`, `start`: values by parameter name.
    - `bounds`: `(lower, upper)` by parameter name.
    - `shared`: groups of parameter names that take one value.
    """

    fixed: Mapping[str, ArrayLike] = eqx.field(default_factory=dict, kw_only=True)
    start: Mapping[str, ArrayLike] = eqx.field(default_factory=dict, kw_only=True)
    bounds: Mapping[str, tuple[float, float]] = eqx.field(default_factory=dict, kw_only=True)
    shared: Sequence[Sequence[str]] = eqx.field(default=(), kw_only=True)

    # What `negative_log_joint` is. Only a "likelihood" has a log-likelihood and an AIC. Anything
    # else must be scaled so that twice a difference in it is chi-squared.
    criterion: ClassVar[str] = "likelihood"
    template: ClassVar[type[Template]] = Template  # how studies treat these data

    @abc.abstractmethod
    def parameters(self, data: Data) -> dict[str, Parameter]:
        """The fixed effects by name, with starting values taken from the data."""

    def states(self, data: Data) -> Values:
        """Starting values of the random effects, by name."""
        return {}

    @abc.abstractmethod
    def negative_log_joint(self, p: Values, states: Values, data: Data) -> Array:
        """What is minimised, or integrated over the states."""

    def simulate(self, key: Array, p: Values, states: Values, data: Data) -> Data:
        """New data given the states."""
        raise InputError(f"{self.label} cannot simulate its data. Give it a simulate method.")

    def simulate_states(self, key: Array, p: Values, states: Values, data: Data) -> Values:
        """A draw of the random effects. Those with a flat prior keep their value in `states`."""
        if states:
            raise InputError(
                f"{self.label} cannot simulate its states. Give it a simulate_states method."
            )
        return states

    def derived(self, p: Values, states: Values, data: Data) -> Values:
        """Further quantities to report with standard errors, such as concentrated parameters."""
        return {}

    def derived_transform(self, name: str) -> str:
        """The scale on which a `derived` quantity's interval is symmetric, as in `Parameter`."""
        return "identity"

    def derived_variance(self, p: Values, states: Values, data: Data) -> Values:
        """Sampling variance of any `derived` quantity that the delta method cannot see."""
        return {}

    def summary(self, p: Values, states: Values, data: Data) -> Values:
        """The positive series by which a fit is judged, by name."""
        return {}

    def conditioning(self, data: Data) -> Data:
        """What `simulate` takes as given. A study evaluates the truth on it."""
        return data

    def search(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        unpack: Callable[[Array], Values],
        data: Data,
    ) -> Array:
        """A model's own algorithm, run before the general optimiser finishes and checks the fit.

        `x` is the optimiser's vector, to be kept within its bounds; `unpack(x)` gives `p`.
        """
        return x

    def prepare(self, source: object) -> tuple[Data, list[str]]:
        """The user's data as this model sees them, with a note on everything assumed."""
        return cast(Data, source), []

    def padded(self, states: Values, data: Data) -> tuple[Values, Data]:
        """The same problem in a rounder size, so that slightly longer data compile nothing.

        Arrays grow only at the end of their first axis, and the Laplace likelihood is unchanged.
        """
        return states, data

    def easier(self, data: Data) -> Sequence[Mapping[str, object]]:
        """Sets of options to fit first, and then release, if the default start fails."""
        return ()

    def adapted(self, data: Data) -> Self:
        """This model, having learnt from `data` whatever it cannot know without them."""
        return self

    def revealed(self, p: Values, states: Values, data: Data) -> Values:
        """`states` as users see them: with the natural values of any that are transformed."""
        return states

    def pointwise(self, p: Values, states: Values, data: Data) -> Values:
        """The log-likelihood of each independent observation given the states, where defined."""
        return {}

    def observed_values(self, p: Values, states: Values, data: Data) -> np.ndarray | None:
        """The numbers that the likelihood is a density of; None if covariates may be among them."""
        return None

    def priors(self, data: Data) -> dict[str, bool]:
        """The parameters whose prior is part of the density, and whether each is flat."""
        return {}

    def log_jacobian(self, p: Values, states: Values, data: Data) -> Array | float:
        """What turns those priors into a density of `p`, if they are densities of other values."""
        return 0.0

    def concentrated_count(self, data: Data) -> int:
        """How many estimates are concentrated out of the objective, and so count in a test."""
        return 0

    def nested_options(self, reduced: "BaseModel", p: Values, data: Data) -> Mapping[str, object]:
        """The options with which to refit `reduced` before testing it against this model at `p`.

        Raises `InputError` if the two objectives cannot be subtracted.
        """
        return {}

    @property
    def fit_type(self) -> "type[ModelFit]":
        """The class of this model's fits."""
        from jaxassess.inference.result import ModelFit

        return ModelFit

    def check(self, data: Data) -> list[str]:
        """Raise `InputError` if the options or data cannot be fitted; else return any notes."""
        return []

    def check_method(self, method: str) -> None:
        """Raise `InputError` if the model has no optimum under this treatment of the states."""

    def fit_notes(self, p: Values, data: Data) -> list[str]:
        """Notes on the estimates `p`, which are NumPy arrays."""
        return []

    def __hash__(self) -> int:
        """Options may be dictionaries and lists, which have no hash of their own."""
        return hash(type(self))

    @property
    def label(self) -> str:
        """The model's name in tables and messages."""
        return type(self).__name__

    def replace(self, **options: object) -> Self:
        """A copy with some options changed."""
        known = [field.name for field in dataclasses.fields(self)]
        for name in options:
            if name not in known:
                raise unknown(f"option of {self.label}", name, known)
        return dataclasses.replace(self, **options)
