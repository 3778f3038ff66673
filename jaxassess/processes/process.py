"""What every random effect provides."""

import abc
from collections.abc import Mapping, Sequence, Sized
from numbers import Integral
from typing import TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError
from jaxassess.likelihoods.shapes import require_shape

T = TypeVar("T")


class Process(eqx.Module):
    """A random effect: an array of states `x` whose first axis is time, and its distribution.

    A model declares its processes by name, in its `processes` method. The process named
    `recruits` has the states `states["recruits"]`, and its parameter `sd` is `recruits.sd` in the
    fit. Here `p` holds the process's own parameters under their short names.

    A subclass supplies `start`, `log_density` and `simulate`. It adds `innovations` to have
    process residuals, and `future` to be carried into forecasts.
    """

    def parameters(self) -> dict[str, Parameter]:
        """The fixed effects, by their short names."""
        return {}

    def axes(self) -> tuple[range | None, Sequence[object] | None]:
        """The years of the rows and the ages of the columns. None stands for the model's own."""
        return None, None

    @abc.abstractmethod
    def start(self) -> Float[np.ndarray, "year ..."]:
        """The states' starting values, which also give their shape."""

    @abc.abstractmethod
    def log_density(self, p: Values, x: Float[Array, "year ..."]) -> Float[Array, ""]:
        """The log density of the states, constants included."""

    @abc.abstractmethod
    def simulate(
        self, key: Array, p: Values, x: Float[Array, "year ..."]
    ) -> Float[Array, "year ..."]:
        """A draw of the states. Those with a flat prior keep their value in `x`."""

    def innovations(self, p: Values, x: Float[Array, "year ..."]) -> Float[Array, "year ..."]:
        """The states as independent N(0, 1) values; NaN for those with a flat prior."""
        raise InputError(
            f"{type(self).__name__} has no process residuals. Give it an innovations method."
        )

    def future(
        self, key: Array | None, p: Values, x: Float[Array, "year ..."], last: int, steps: int
    ) -> Float[Array, "steps ..."]:
        """A draw of the `steps` rows that follow row `last` of `x`; with no `key`, their means."""
        raise InputError(
            f"{type(self).__name__} cannot be continued into the future. Give it a future method."
        )

    def future_notes(self, last: int, steps: int) -> list[str]:
        """Anything that `future` has to assume, in sentences."""
        return []


def prefixed(values: Mapping[str, T], name: str) -> dict[str, T]:
    """A part's parameters as its owner names them: `sd` becomes `name.sd`."""
    return {f"{name}.{short}": value for short, value in values.items()}


def within(values: Mapping[str, T], name: str) -> dict[str, T]:
    """The inverse of `prefixed`: the parameters of the part `name`, by their short names."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def estimated(option: "Parameter | Array | float", transform: str = "identity") -> Parameter:
    """An option that is either a starting value or a whole `Parameter`."""
    return option if isinstance(option, Parameter) else Parameter(option, transform)


def single(part: object, name: str, option: Parameter | float, transform: str) -> Parameter:
    """`estimated`, for an option of `part` that cannot vary by year, age or site."""
    require_shape(part, (), **{name: estimated(option).start})
    return estimated(option, transform)


def as_range(years: Sequence[int] | np.ndarray) -> range:
    """A field's converter: consecutive years as a range. Anything else is left to be refused."""
    given = np.asarray(years)
    if given.ndim == 1 and given.size and given.dtype.kind in "iu" and (np.diff(given) == 1).all():
        return range(given[0], given[-1] + 1)
    return cast(range, years)


def require_labels(part: object, name: str, labels: Sequence[object]) -> None:
    """Refuse what options read as a span of ages, since here each item labels one column."""
    spelled = isinstance(labels, str) or not isinstance(labels, Sized)
    if not spelled and not isinstance(labels, range) and len(labels) == 2:
        first, last = labels
        if isinstance(first, Integral) and isinstance(last, Integral):
            spelled = int(last) - int(first) > 1
    if spelled:
        raise InputError(
            f"{type(part).__name__} takes a label for each of its {name}, not {labels!r}. Give a "
            "range, such as data.ages; or for just two columns, text such as ['3', '9']."
        )
