"""What the plots share: where a chart goes, and checks of their arguments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

from jaxassess.errors import InputError, require_choice
from jaxassess.inference.result import ModelFit
from jaxassess.management.years import Sampled
from jaxassess.models.fit import Fit
from jaxassess.report.chart import Axis, Chart

if TYPE_CHECKING:
    import numpy as np
    from matplotlib import axes
    from matplotlib.typing import ColorType

T = TypeVar("T")
Axes: TypeAlias = "axes.Axes | np.ndarray"  # an array, for several panels
Canvas: TypeAlias = "Axes | Sequence[axes.Axes] | None"
Plot: TypeAlias = "Callable[..., Axes]"
Colour: TypeAlias = "ColorType | None"
Label = str | None
Fits = Fit | Sequence[Fit] | Mapping[str, Fit]
Names = str | Sequence[str] | None

_UNDRAWN = object()  # given as `ax`, it makes a plot return its list of charts


class NothingToPlot(InputError):
    """The model or the stock has no such quantity. The report leaves the picture out."""


def draw(
    charts: Chart | Sequence[Chart], ax: Canvas, color: Colour = None, label: Label = None
) -> Axes:
    """The last step of every plot, which follows the user's `ax`, `color` and `label`."""
    charts = [charts] if isinstance(charts, Chart) else charts
    if ax is _UNDRAWN:
        return cast(Axes, charts)
    from jaxassess.report.axes import draw_on_axes

    return draw_on_axes(charts, ax, color, label)


def undrawn(plot: Plot, thing: object, **options: object) -> list[Chart]:
    """The panels that `plot` would draw."""
    return list(cast(Sequence[Chart], plot(thing, _UNDRAWN, **options)))


def require(thing: object, maker: str, *attributes: str, columns: Iterable[str] = ()) -> None:
    """Raise unless `thing` looks like a result of `maker`: it, or its table, has the `columns`."""
    found = getattr(getattr(thing, "table", thing), "columns", ())
    if not all(hasattr(thing, name) for name in attributes) or not set(columns) <= set(found):
        raise InputError(f"Give the result of jaxassess.{maker}, not this {type(thing).__name__}.")


def require_fit(fit: object) -> None:
    """Raise unless `fit` is the fit of a stock."""
    require(fit, "fit", "solution")
    if not isinstance(fit, Fit):
        raise InputError(
            "This needs the fit of a fish stock. For any other model, use fit.parameters(), "
            "ja.plot.correlations or ja.plot.profile."
        )


def choose(what: str, wanted: T | Iterable[T] | None, known: Iterable[T]) -> list[T]:
    """The one or several `wanted` among those `known`; all of them for None."""
    known = list(dict.fromkeys(known))
    if wanted is None:
        return known
    chosen = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else [*wanted]
    for name in chosen or [wanted]:
        require_choice(what, name, known)
    return chosen


def base_fit(source: object) -> Fit:
    """A fit itself, or the fit that a posterior was sampled from."""
    return cast(Fit, source.fit if isinstance(source, Sampled) else source)


def name_fits(fits: Fits) -> dict[str, Fit]:
    """Fits or posteriors by their given names, or else by their models, numbered if need be."""
    given = fits.values() if isinstance(fits, Mapping) else fits
    members = list(given) if isinstance(given, Iterable) else [given]
    checked: Sequence[object] = members or [fits]
    for fit in checked:
        require_fit(base_fit(fit))
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    labels = [base_fit(m).model.label + " posterior" * (base_fit(m) is not m) for m in members]
    return {
        label + f" ({number})" * (labels.count(label) > 1): fit
        for number, (label, fit) in enumerate(zip(labels, members), 1)
    }


def flagged(text: str, fit: ModelFit) -> str:
    """A title or a label that cannot be taken for a converged fit's when it is not."""
    return text if fit.converged else f"{text} (not converged)"


def year_axis() -> Axis:
    return Axis("Year", whole=True)


def age_axis(ages: Sequence[int]) -> Axis:
    return Axis("Age", whole=True, limits=(min(ages) - 0.6, max(ages) + 0.6))
