"""The data set on whose pattern replicates are simulated, and what a study may ask of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxassess.arrays import Values
from jaxassess.errors import InputError

if TYPE_CHECKING:
    from jaxassess.inference.model import BaseModel

Data = TypeVar("Data")


@dataclass(frozen=True, eq=False)
class Template(Generic[Data]):
    """`source` is what the user gave, and `data` is how `model` sees it.

    This serves any pytree of arrays. A model with data of a known form names a subclass as its
    `template`, and so studies need know nothing of that form. All of it runs on NumPy arrays.
    """

    model: "BaseModel[Data]"
    source: object
    data: Data

    keeps_states: ClassVar[bool] = False  # whether a bootstrap does so, unless it is told

    @property
    def title(self) -> str:
        """The model and its data, in a few words."""
        return self.model.label

    @property
    def series(self) -> tuple[str, ...] | None:
        """The parts of the model's `summary` that a study reports; None for all."""
        return None

    def simulable(self, p: Values, states: Values) -> Data:
        """The data, less any values that the model leaves out and so cannot draw."""
        return self.data

    def as_source(self, data: Data) -> object:
        """Simulated data in the form that a user gives to `fit`."""
        return data

    def screened(self, estimator: "BaseModel[Data]", data: Data) -> Data:
        """Data that are not `regular`, for an estimator that prepares the source alike."""
        return data

    def regular(self, data: Data) -> np.ndarray:
        """Whether each of a stack of replicates can be fitted as it is, with no preparing."""
        sound = [
            np.where(np.isnan(old), np.isnan(new), np.isfinite(new)).reshape(len(new), -1)
            for new, old in zip(arrays_in(data), arrays_in(self.data), strict=True)
        ]
        return np.hstack(sound).all(axis=1)

    def axes(self, shape: tuple[int, ...], of_series: bool) -> list[Sequence[object]]:
        """The labels along each axis of a quantity, which may be one of `series`."""
        return [[f"#{i}" for i in range(length)] for length in shape]

    def final(self, labels: list[str], estimators: Iterable["BaseModel"]) -> list[str]:
        """The last of each series among `labels` that all the estimators can be asked for."""
        return list({label.partition("[")[0]: label for label in labels}.values())

    def require_simulated(
        self, p: Values, states: Values, other: "Template", own: tuple[Values, Values]
    ) -> None:
        """Refuse an estimator that fits data which this model, at `p`, does not draw anew.

        `other` holds the estimator and a replicate, and `own` its parameters and states.
        """

    def require_comparable(self, other: "Template") -> None:
        """Refuse an estimator whose `series` mean something else than this model's."""

    def require_finite(self, data: Data) -> None:
        """Refuse a simulated NaN, which would otherwise pass for a missing value."""
        for new, old in zip(arrays_in(data), arrays_in(self.data), strict=True):
            if not (np.isfinite(new) | ~np.isfinite(old)).all():
                raise InputError(
                    "The simulated values are not all finite. Check the operating model's "
                    "parameters, or keep its states."
                )


def arrays_in(tree: object) -> list[np.ndarray]:
    """The arrays among the leaves of a pytree."""
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
