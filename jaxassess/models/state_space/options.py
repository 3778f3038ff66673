"""The options of the state-space model, and the checks on them that need no stock."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from jaxassess.errors import InputError, require_choice
from jaxassess.models.ages import AgeGroups
from jaxassess.models.model import Model
from jaxassess.models.state_space.errors import ERRORS, Errors
from jaxassess.models.state_space.fishing import FISHING, Fishing
from jaxassess.models.state_space.process import SURVIVAL, Survival
from jaxassess.models.state_space.recruitment import RECRUITMENT, Recruitment

T = TypeVar("T")
BySeries: TypeAlias = T | Mapping[str, T]
BIOMASS: dict[str, Any] = {"ssb": "ssb", "total": "biomass"}  # the kind of survey for each value


def _option(default: Any = None) -> Any:
    return eqx.field(default=default, kw_only=True)


class Options(Model):
    """The fields of `StateSpace`, which describes them."""

    ages: tuple[int, int] | None = _option()
    plus_group: bool | None = _option()
    f_states: BySeries[AgeGroups] | None = _option()
    f_sd: BySeries[AgeGroups] = _option("all")
    f_correlation: BySeries[str | Fishing] = _option("power")
    unfished: BySeries[AgeGroups] | None = _option()
    fleet_zeros: str = _option("unfished")
    recruitment: str | Recruitment = _option("random-walk")
    survival: str | Survival = _option("lognormal")
    process_sd: AgeGroups | None = _option()
    catchability: BySeries[AgeGroups] | None = _option()
    catchability_power: BySeries[AgeGroups] | None = _option()
    observation_sd: BySeries[AgeGroups] = _option("all")
    errors: BySeries[str | Errors] = _option("independent")
    error_gaps: BySeries[AgeGroups] | None = _option()
    survey_plus_group: BySeries[bool] | None = _option()
    biomass: BySeries[str] | None = _option()
    catch_scaling: BySeries[Sequence[int | str]] | None = _option()

    def __check_init__(self) -> None:
        for option, values, base, choices in (
            ("recruitment", [self.recruitment], Recruitment, RECRUITMENT),
            ("survival", [self.survival], Survival, SURVIVAL),
            ("f_correlation", settings(self.f_correlation), Fishing, FISHING),
            ("errors", settings(self.errors), Errors, ERRORS),
        ):
            for value in values:
                if not isinstance(value, base):
                    require_choice(option, value, choices)
        require_choice("fleet_zeros", self.fleet_zeros, ("unfished", "unknown"))
        for value in settings(self.biomass):
            require_choice("biomass", value, BIOMASS)
        for option, values in (
            ("plus_group", [] if self.plus_group is None else [self.plus_group]),
            ("survey_plus_group", settings(self.survey_plus_group)),
        ):
            for value in values:
                if not isinstance(value, bool | np.bool_):
                    raise InputError(f"{option} is {value!r}. Give true or false.")
        if self.ages is not None and not _is_age_range(self.ages):
            raise InputError(
                f"ages is {self.ages!r}. Give the youngest and the oldest, such as (1, 8)."
            )


def settings(option: Any) -> list[Any]:
    """Every value of an option that is given once or by name."""
    values = option.values() if isinstance(option, Mapping) else [option]
    return [value for value in values if value is not None]


def part(choice: Any, built_in: Mapping[str, Any]) -> Any:
    """The module that an option names, or the user's own."""
    return built_in[choice]() if isinstance(choice, str) else choice


def _is_age_range(ages: Any) -> bool:
    pair = isinstance(ages, tuple | list) and len(ages) == 2
    return pair and all(isinstance(a, int | np.integer) for a in ages) and 0 <= ages[0] < ages[1]
