"""Studies of one fit against itself: the parametric bootstrap and the self-test."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.parameters import TRANSFORMS
from jaxassess.errors import InputError
from jaxassess.inference.laplace_check import redraws
from jaxassess.inference.result import ModelFit
from jaxassess.studies.operating import OperatingModel, Simulator
from jaxassess.studies.quantities import Function, Quantities
from jaxassess.studies.result import Shown, Study
from jaxassess.studies.study import study
from jaxassess.studies.summary import mean, sd, tail, working_errors


def bootstrap(
    fit: ModelFit,
    *,
    replicates: int = 500,
    seed: int = 0,
    quantities: str | Function = "final",
    redraw_states: bool | None = None,
    **options: Any,
) -> "Bootstrap":
    """Intervals and bias correction from refits to data simulated from `fit`.

    Unless `redraw_states`, every replicate observes the fitted states again. Those are smoother
    than the model says, so the refits' bias is not the estimator's: nothing is corrected, and the
    parameters of the states' process get no interval. By default a stock's states are kept, and
    any other model's are redrawn if it can draw them. `replicates`, `seed`, `quantities` and
    `options` (`folder`, `workers` and so on) are those of `study`.
    """
    operating = _operating(fit, redraw_states)
    result = study(operating, replicates=replicates, seed=seed, quantities=quantities, **options)
    measured = Quantities(quantities if callable(quantities) else None, operating.template.series)
    return Bootstrap(result, fit, operating, measured)


def self_test(
    fit: ModelFit,
    *,
    replicates: int = 100,
    seed: int = 0,
    redraw_states: bool = False,
    **options: Any,
) -> "SelfTest":
    """Whether the model recovers its own fitted history from data simulated from it.

    With `redraw_states` each replicate has another history, and its relative errors are shown on
    the fitted one. `replicates`, `seed` and `options` (`folder`, `workers` and so on) are those
    of `study`.
    """
    operating = _operating(fit, redraw_states)
    measured = Quantities(None, operating.template.series)
    labels = measured.labels(operating.template, fit.estimates, operating.states)
    if all(labels.values()):
        raise InputError(f"{fit.model.label} has no summary series to recover. Use ja.study(fit).")
    result = study(operating, replicates=replicates, seed=seed, quantities="yearly", **options)
    fitted = _measure(
        measured, operating.simulator.model, fit.estimates, operating.states, fit.data
    )
    return SelfTest(result, dict(zip(labels, np.asarray(fitted))))


class Bootstrap(Shown):
    """A parametric bootstrap. `study` holds its replicates."""

    def __init__(
        self, result: Study, fit: ModelFit, operating: OperatingModel, measured: Quantities
    ) -> None:
        self.study, self._title, self.notes = result, f"Bootstrap: {result._title}", result.notes
        names = list(measured.labels(operating.template, fit.estimates, operating.states))
        self._original = {}
        if names:
            found = fit.derived(
                lambda p, states, data: measured.measure(
                    fit.model, p, {name: states[name] for name in operating.states}, data
                )
            )
            self._original = dict(zip(names, zip(*found)))
        table = fit.parameters()
        self._original |= dict(zip(table.index, zip(table["estimate"], table["se"])))
        self._kept_states = bool(operating.states) and not operating.redraw_states
        self._doubtful = self._kept_states and not operating.template.keeps_states
        self._unjudged: set[str] = set()
        if self._kept_states:
            layout = operating.layout
            arrays, quantities = jax.device_get(_of_process(operating.simulator, measured))
            self._unjudged = {name for name, unseen in zip(names, quantities) if unseen}
            for name, unseen in arrays.items():
                self._unjudged.update(layout.names[layout.slices[name]] if unseen else ())
            self.notes = [
                *self.notes,
                "The states were kept. So nothing is corrected for bias, and the intervals leave "
                "out the states' own chance and can be far too narrow. See redraw_states.",
            ]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By quantity: the fit's estimate, its bias, a corrected estimate, and an interval.

        - `estimate`, `se`: the fit's own.
        - `bootstrap_se`, `bias`, `bias_mcse`: the spread and the mean of the refits' errors.
        - `corrected`: estimate − bias; on the log scale, estimate / (1 + relative bias).
        - `lower`, `upper`, `interval`: the studentised interval at `level`, or the percentile
          interval if any replicate has no standard error, as at a bound.
        """
        [scales] = self.study._scales.values()
        draws = self.study.estimates.query("converged").groupby("quantity")
        if not len(draws):
            raise InputError("No replicate converged. See the messages in study.replicates.")
        rows = {}
        for name, scale in scales.items():
            truth, estimate, se = draws.get_group(name)[["truth", "estimate", "se"]].to_numpy().T
            rows[name] = resampled(*self._original[name], truth, estimate, se, scale, level)
            if self._kept_states:
                rows[name]["corrected"] = np.nan
            if self._doubtful and float(rows[name]["bootstrap_se"]) < 0.6 * self._original[name][1]:
                rows[name]["interval"] = "too narrow without redraw_states"
            if name in self._unjudged:
                blank = ["bootstrap_se", "bias", "bias_mcse", "lower", "upper"]
                rows[name] |= {**dict.fromkeys(blank, np.nan), "interval": "needs redraw_states"}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


class SelfTest(Shown):
    """A simulation self-test. `study` holds its replicates and the parameters' summary."""

    def __init__(self, result: Study, fitted: dict[str, float]) -> None:
        self.study, self._fitted = result, fitted
        self._title, self.notes = f"Self-test: {result._title}", result.notes

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By series and year: the truth, the median and range of the refits, bias and coverage."""
        table = self.study.summary(level).droplevel("estimator").loc[self.study._series]
        refits = self.study.estimates.query("converged")
        ratios = (refits["estimate"] / refits["truth"]).groupby(refits["quantity"])
        table["truth"] = [self._fitted[name] for name in table.index]
        shares = {"median": 0.5, "lower": tail(level), "upper": 1 - tail(level)}
        for name, share in shares.items():
            table[name] = table["truth"] * ratios.quantile(share)
        parts = [name.rstrip("]").partition("[") for name in table.index]
        table.index = pd.MultiIndex.from_tuples(
            [(series, int(at) if at.isdecimal() else at) for series, _, at in parts],
            names=["series", "year"],
        )
        figures = ["relative_bias", "relative_bias_mcse", "coverage", "coverage_mcse"]
        return table[["truth", *shares, *figures]]

    def _shown(self) -> pd.DataFrame:
        return self.summary().groupby("series", sort=False).tail(5)


def resampled(
    value: float,
    value_se: float,
    truth: np.ndarray,
    estimate: np.ndarray,
    se: np.ndarray,
    scale: str,
    level: float,
) -> dict[str, float | str]:
    """One row of a bootstrap's summary: the fit's `value`, judged by the replicates' errors.

    Errors are taken from each replicate's own truth, which varies when states are redrawn.
    The interval is the studentised one on the quantity's `scale`. That needs a standard error
    in every replicate; without, as at a bound, it is the percentile interval.
    """
    transform, shares = TRANSFORMS[scale], [tail(level), 1 - tail(level)]
    errors, spread = working_errors(truth, estimate, se, scale)
    with np.errstate(all="ignore"):
        at = np.asarray(value)
        centre, own_spread = transform.inverse(np, at), value_se / transform.slope(at)
        # What each replicate would have estimated, had its truth been the fit's value.
        moved = np.where(truth == value, estimate, transform.natural(np, centre + errors))
        studentised = np.isfinite([*(errors / spread), *np.log(spread), np.log(own_spread)]).all()
        if studentised:
            ends = centre - own_spread * np.quantile(errors / spread, shares[::-1])
            lower, upper = transform.natural(np, ends)
        else:
            lower, upper = np.quantile(moved, shares)
        bias = mean(moved - value)
        # Dividing keeps a positive quantity positive, however large its bias.
        corrected = value**2 / (value + bias.value) if scale == "log" else value - bias.value
        return {
            "estimate": value,
            "se": value_se,
            "bootstrap_se": sd(moved).value,
            "bias": bias.value,
            "bias_mcse": bias.mcse,
            "corrected": float(np.clip(corrected, transform.lower, transform.upper)),
            "lower": float(lower),
            "upper": float(upper),
            "interval": "studentised" if studentised else "percentile",
            "n": len(estimate),
        }


_measure = compiled(Quantities.measure)


@compiled
def _of_process(simulator: Simulator, measured: Quantities) -> tuple[Values, Array]:
    """Which parameters, and which quantities, new observations of the same states say nothing of.

    They are the parameters on which the simulated data do not depend, and the quantities that
    depend on those alone. Dependence shows where a NaN spreads.
    """
    model, p, states, data = simulator.model, simulator.p, simulator.states, simulator.data
    key, order = jax.random.key(0), jnp.arange(len(p))

    def spoilt(chosen: Array) -> Values:
        return {name: jnp.where(own, jnp.nan, p[name]) for name, own in zip(p, chosen)}

    def draws(chosen: Array) -> list[Array]:
        leaves = jax.tree.leaves(model.simulate(key, spoilt(chosen), states, data))
        return [jnp.nan_to_num(leaf, nan=-1.0) for leaf in leaves if isinstance(leaf, jax.Array)]

    trials = jax.vmap(draws)(jnp.arange(-1, len(p))[:, None] == order)
    changed = [(own[1:] != own[:1]).reshape(len(p), -1) for own in trials]
    unseen = ~jnp.hstack(changed).any(axis=1)
    no_states = jax.tree.map(lambda own: jnp.nan * own, states)
    others = jnp.isnan(measured.measure(model, spoilt(~unseen), no_states, data))
    spreads = jnp.isnan(measured.measure(model, spoilt(unseen), states, data))
    return dict(zip(p, unseen)), spreads & ~others


def _operating(fit: ModelFit, redraw_states: bool | None) -> OperatingModel:
    if not isinstance(fit, ModelFit):
        raise InputError(f"Give the result of jaxassess.fit, not a {type(fit).__name__}.")
    if redraw_states is None:
        redraw_states = not fit.model.template.keeps_states and redraws(fit.posed)
    return OperatingModel(fit, redraw_states=redraw_states)
