"""The switches of Gunnlaugsson's model, and the combinations that make no sense."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx

from jaxassess.errors import InputError, listing, require_choice
from jaxassess.models.ages import AgeGroups
from jaxassess.models.model import Model
from jaxassess.models.registry import FORMS


class Options(Model):
    """The fields of `Gunnlaugsson`, which documents them, and what they imply."""

    form: str = "n-Z*"
    tau: str = eqx.field(default="exact", kw_only=True)
    process: str = eqx.field(default="effort", kw_only=True)
    selectivity: str = eqx.field(default="additive", kw_only=True)
    variance_ratio: float | None = eqx.field(default=None, kw_only=True)
    estimate_m: bool = eqx.field(default=False, kw_only=True)
    mature_age: int | None = eqx.field(default=None, kw_only=True)
    catch_variance: AgeGroups = eqx.field(default="all", kw_only=True)
    surveys: Sequence[str] | None = eqx.field(default=None, kw_only=True)
    catchability: AgeGroups | Mapping[str, AgeGroups] = eqx.field(default="each", kw_only=True)

    def __check_init__(self) -> None:
        require_choice("form", self.form, FORMS)
        require_choice("tau", self.tau, ("exact", "pope"))
        require_choice("process", self.process, ("effort", "log-z", "unconstrained"))
        require_choice("selectivity", self.selectivity, ("additive", "multiplicative"))
        if not isinstance(self.estimate_m, bool):
            raise InputError(f"estimate_m is {self.estimate_m!r}. Give true or false.")
        if self.surveys is not None and not isinstance(self.surveys, list | tuple):
            raise InputError(f"surveys is {self.surveys!r}. Give a list of names, or [] for none.")
        if self.tau == "pope" and not self.updates_by_catch:
            raise InputError(
                f"{self.form} never subtracts the catch, so tau has no effect on it. "
                "Leave tau out, or choose an N-C or N+C form."
            )
        ratio = self.variance_ratio
        if ratio is not None and not (isinstance(ratio, int | float) and 0 < ratio < math.inf):
            raise InputError(f"variance_ratio is {ratio!r}. Give a positive number.")
        if self.unconstrained and (self.noisy_stock or ratio is not None):
            raise InputError(
                "An unconstrained fit needs a base form (n-Z, N-C or N+C) and has no variances "
                "of effort and selectivity. Choose such a form, with no variance_ratio."
            )

    @property
    def label(self) -> str:
        return self.form

    @property
    def updates_by_catch(self) -> bool:
        """Whether a cohort loses the observed catch (N±C) rather than its mortality (n±Z)."""
        return self.form[2] == "C"

    @property
    def catch_from_survivors(self) -> bool:
        """Whether the catch is predicted from the stock at the end of the year (+)."""
        return self.form[1] == "+"

    @property
    def noisy_stock(self) -> bool:
        """Whether survival has noise, so that every number at age is a state (* and **)."""
        return self.form.endswith("*")

    @property
    def has_deviations(self) -> bool:
        """Whether there is a deviation d for each year and age (**)."""
        return self.form.endswith("**")

    @property
    def unconstrained(self) -> bool:
        """Whether each year's effort and selectivity are free of any process."""
        return self.process == "unconstrained"

    @property
    def walking_catch_sd(self) -> bool:
        """Whether the log of the catch's standard deviation is a random walk over ages."""
        return self.catch_variance == "random-walk"

    def check_method(self, method: str) -> None:
        """Refuse a penalised fit whose criterion is best where some variance is zero."""
        if method != "penalised":
            if self.unconstrained:
                raise InputError(
                    "Unconstrained effort has no distribution to integrate over. "
                    'Fit it with method="penalised".'
                )
            return
        collapsing = {
            "sigma_n": self.noisy_stock,
            "sigma_d": self.has_deviations,
            "sigma_w": self.walking_catch_sd,
            "sigma_c": not self.walking_catch_sd and self.catch_variance != "all",
        }
        if free := [name for name, used in collapsing.items() if used and name not in self.fixed]:
            raise InputError(
                f"A penalised fit of {self.form} drives {listing(free)} to zero. "
                f'Use method="integrated", or fix {listing(free)}.'
            )
        both_fixed = "sigma_f" in self.fixed and "sigma_s" in self.fixed
        if not (self.unconstrained or both_fixed or self.variance_ratio is not None):
            raise InputError(
                f"A penalised fit of {self.form} drives sigma_s or sigma_f to zero. Set "
                "variance_ratio (sigma_s squared over sigma_f squared; 0.368 in Gunnlaugsson's "
                'reference case), fix both, or use method="integrated".'
            )
