"""A posterior as ArviZ data, labelled by years, ages and parameter names."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.inference.result import ModelFit

if TYPE_CHECKING:
    from xarray import DataArray, DataTree

    from jaxassess.bayes.posterior import Draws


def to_arviz(fit: ModelFit, draws: "Draws", statistics: Values) -> "DataTree":
    """A `DataTree`, or before ArviZ 1.0 the `InferenceData` that it replaces."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    layout, (chains, count) = fit.posed.layout, draws.shape
    runs = {"chain": range(chains), "draw": range(count)}

    def labelled(values: Array, axes: dict[str, Sequence]) -> "DataArray":
        return xarray.DataArray(values, {name: list(v) for name, v in axes.items()}, list(axes))

    def group(arrays: Values, prefix: str = "") -> dict[str, "DataArray"]:
        named = {prefix + name: values for name, values in arrays.items()}
        return {name: labelled(v, runs | fit.axes(name, v.shape[2:])) for name, v in named.items()}

    posterior = {}
    for name, values in draws.parameters.items():
        if np.isnan(fit.posed.constraints.held[layout.slices[name]]).any():
            labels = [element[len(name) + 1 : -1] for element in layout.names[layout.slices[name]]]
            axis: dict = {f"{name}_element": labels} if layout.shapes[name] else {}
            posterior[name] = labelled(
                values.reshape(chains, count, *[-1][: len(axis)]), runs | axis
            )
    known = {name: values for name, values in draws.summary.items() if not np.isnan(values).all()}
    posterior |= (
        group(draws.derived) | group(draws.states, "states.") | group(known | draws.tracked)
    )

    observed = fit.observed(fit.model, *fit.point)
    # `arviz.loo` takes one array, in which a term with no observation must not count.
    terms = [v.reshape(chains, count, -1) for v in draws.pointwise.values()]
    terms = [v[..., (v != 0).any(axis=(0, 1))] for v in terms]
    pointwise = {}
    if terms:
        name = next(iter(draws.pointwise)) if len(terms) == 1 else "observations"
        joined = np.concatenate(terms, axis=2)
        pointwise[name] = labelled(joined, runs | {f"{name}_term": range(joined.shape[2])})
    groups = {
        "posterior": posterior,
        "posterior_predictive": group(draws.predictive),
        "log_likelihood": pointwise,
        "observed_data": {
            name: labelled(v, fit.axes(name, v.shape)) for name, v in observed.items()
        },
        "sample_stats": {name: labelled(values, {**runs}) for name, values in statistics.items()},
    }
    datasets = {name: xarray.Dataset(members) for name, members in groups.items() if members}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
