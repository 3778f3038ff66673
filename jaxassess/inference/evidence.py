"""What a likelihood is a density of. Two likelihoods compare only on the same evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine.fingerprint import ARRAYS
from jaxassess.errors import listing

UNDECLARED = "undeclared "  # before the name of a distribution's class, in place of its scale
_SIGNS = {("log", "observations"): -1, ("observations", "log"): 1}


class Incomparable(Exception):
    """Why one likelihood cannot be set against another, as a clause."""


@dataclass(frozen=True)
class Evidence:
    values: Values  # the observations that are fitted, by name
    observations: int
    exact: Sequence[Array] = ()  # those that are taken as known
    scales: Mapping[str, str] = field(default_factory=dict)
    log_sums: Mapping[str, float] = field(default_factory=dict)  # what converts between scales
    circular: str | None = None  # the model's label, if its predictions use what they predict
    pooled: Array | None = None  # where `values` has covariates too: the observations alone


def named_arrays(tree: PyTree) -> Values:
    """The arrays in `tree`, each under its path."""
    return {
        jax.tree_util.keystr(keys, simple=True, separator=".") or "data": leaf  # type: ignore[misc]
        for keys, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, ARRAYS)
    }


def differences(first: Evidence, second: Evidence) -> list[str]:
    """The names of the data on which the two disagree."""

    def same(a: Array | None, b: Array | None) -> bool:
        alike = a is not None and b is not None and a.shape == b.shape
        return alike and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)  # type: ignore[arg-type]

    if first.pooled is not None and second.pooled is not None:
        return [] if same(first.pooled, second.pooled) else ["the observed sites"]
    ours, theirs = first.values, second.values
    names = [name for name in ours | theirs if not same(ours.get(name), theirs.get(name))]
    exact = len(first.exact) == len(second.exact) and all(map(same, first.exact, second.exact))
    return names or ([] if exact else ["the catch"])


def conversion(own: Evidence, other: Evidence, name: str) -> float:
    """What to add to a log-likelihood to put it on the scale of `other`, the evidence of `name`."""
    if differing := differences(own, other):
        reason = f"it is fitted to different data from {name} ({listing(differing)})"
        unsure = not own.scales and (own.pooled is None or other.pooled is None)
        raise Incomparable(reason + ". Give both the same data, covariates included" * unsure)
    shift = 0.0
    for series in own.values:
        scales = own.scales.get(series, ""), other.scales.get(series, "")
        if scales[0] == scales[1]:
            continue
        if silent := [s.removeprefix(UNDECLARED) for s in scales if s.startswith(UNDECLARED)]:
            raise Incomparable(
                f"{silent[0]}, the distribution of {series}, does not declare its scale. Set "
                "`density_of` in its class to 'log' or 'observations'"
            )
        if scales not in _SIGNS or not np.isfinite(own.log_sums[series]):
            raise Incomparable(
                f"its density of {series} is on the scale {scales[0]!r}, and that of {name} on "
                f"{scales[1]!r}"
            )
        shift += _SIGNS[scales] * own.log_sums[series]
    if own.circular != other.circular:
        raise Incomparable(
            f"{own.circular or other.circular} uses observations in its stock equation as well, "
            f"so the likelihood is not on the same footing as that of {name}"
        )
    return shift
