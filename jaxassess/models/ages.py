"""Options that name ages, years and choices, written as people say them."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jaxassess.data.spelled import AgeRange as AgeRange
from jaxassess.data.spelled import Stepped, skips
from jaxassess.data.spelled import age_range as age_range
from jaxassess.data.spelled import ages_in as ages_in
from jaxassess.errors import InputError, choose, spans, unknown

T = TypeVar("T")
# "each", "all", or a list of groups such as [1, "2-4", "5+"] or ["1,3"].
AgeGroups = int | str | Sequence[int | str | Sequence[int]]


class Grouping(NamedTuple):
    """`index[age position]` is the age's group, or −1 for none. `labels` names the groups."""

    index: np.ndarray  # type: ignore[assignment]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, members: Sequence[Sequence[int]], ages: Sequence[int]) -> "Grouping":
        """From each group's ages, in the order given."""
        position = {age: number for number, group in enumerate(members) for age in group}
        index = np.array([position.get(age, -1) for age in ages], dtype=int)
        return cls(index, tuple(map(age_label, members)))

    def members(self, ages: Sequence[int]) -> list[list[int]]:
        """Each group's ages."""
        return [
            [age for age, own in zip(ages, self.index) if own == number]
            for number in range(len(self.labels))
        ]

    @property
    def incidence(self) -> np.ndarray:
        """`[group, age]`: whether the age is in the group."""
        return self.index == np.arange(len(self.labels))[:, None]


def age_label(ages: Iterable[int]) -> str:
    """Ages as `ages_in` reads them: '1,3-5'."""
    return spans(ages).replace(" ", "")


def named_groups(
    groups: AgeGroups, ages: Sequence[int], option: str, what: str = "ages"
) -> list[list[int]]:
    """The ages (or years) of each group that `groups` names, in the order written."""
    if isinstance(groups, str | Mapping) or not isinstance(groups, Iterable):
        words: dict[str, Sequence[int | str]] = {"each": ages, "all": [f"{min(ages)}+"]}
        groups = words.get(str(groups).strip().lower(), [groups])
    members = [ages_in(group, ages, option, what) for group in groups]
    for group, found in zip(groups, members):
        if not isinstance(group, str) and len(found) == 2 and found[1] > found[0] + 1:
            raise InputError(
                f"{option}: {group!r} could mean two {what} or all between them. Write "
                f"'{found[0]},{found[1]}' or '{found[0]}-{found[1]}'."
            )
    named = [age for group in members for age in group]
    if repeated := {age for age in named if named.count(age) > 1}:
        raise InputError(
            f"{option}: {what[:-1]} {spans(repeated)} is named twice. Put it in one group."
        )
    return members


def group_ages(
    groups: AgeGroups, ages: Sequence[int], option: str, *, others: bool = True, what: str = "ages"
) -> Grouping:
    """Resolve `groups` over `ages`. Ages not named stand alone, or with `others=False` get −1."""
    members = named_groups(groups, ages, option, what)
    if others:
        members += [[age] for age in ages if not any(age in group for group in members)]
    return Grouping.of(sorted(members, key=min), ages)


def for_series(option: T | Mapping[str, T] | None, name: str, default: T) -> T:
    """One series' setting, from an option given once for all or by name."""
    chosen = option.get(name) if isinstance(option, Mapping) else option
    return default if chosen is None else chosen


def groups_for(
    option: AgeGroups | Mapping[str, AgeGroups] | None, name: str, default: AgeGroups
) -> AgeGroups:
    """`for_series` of age groups, a union that a type checker cannot infer."""
    return cast(AgeGroups, for_series(option, name, default))


def require_series(option: object, names: Sequence[str], label: str) -> None:
    """Refuse an option that names a fleet or survey outside `names`."""
    for name in option if isinstance(option, Mapping) else ():
        if name not in names:
            raise unknown(f"name in {label}:", name, names)


def spread(
    given: object, labels: range, option: str, default: float | None = None, what: str = "ages"
) -> np.ndarray:
    """A positive value for each age (or year), from one number or a mapping like {"3-5": 0.4}."""
    if not isinstance(given, Mapping):
        return np.full(len(labels), positive(given, option))
    values = np.full(len(labels), np.nan if default is None else default)
    for (key, value), members in zip(given.items(), named_groups([*given], labels, option, what)):
        values[np.array(members) - labels.start] = positive(value, f"{option} at {key}")
    if (missing := np.isnan(values)).any():
        raise InputError(f"{option} has no value for {spans(np.array(labels)[missing])}. Add one.")
    return values


def is_number(value: object) -> bool:
    """Whether an option is a finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(value: object, option: str) -> float:
    """`value`, which must be a positive number."""
    if not (isinstance(value, Real) and is_number(value) and float(value) > 0):
        raise InputError(f"{option} is {value!r}. Give a positive number.")
    return float(value)


def _plain(option: object) -> object:
    """One of NumPy's numbers as Python's."""
    return option.item() if isinstance(option, np.generic) else option


def plain_ages(option: object) -> object:
    """A field's converter: a range or an array as a tuple, which a configuration can hold."""
    if not isinstance(option, range | np.ndarray):
        return _plain(option)
    members = np.ravel(option).tolist()
    return Stepped(members) if skips(option) and len(members) == 2 else tuple(members)


def text_keys(option: object) -> object:
    """A field's converter: a mapping gets its keys as text, as a configuration would give them."""
    if not isinstance(option, Mapping):
        return option
    return {age_label(k) if isinstance(k, range) else str(k): v for k, v in option.items()}


def spelling(known: Collection[str | None]) -> Callable[[object], object]:
    """A field's converter: a choice, or each in a mapping, as `known` spells it.

    Anything else is left as it is, for the model's `check` to accept or refuse.
    """

    def convert(option: object) -> object:
        if isinstance(option, Mapping):
            return text_keys({key: convert(value) for key, value in option.items()})
        if not isinstance(option, str):
            return _plain(option)
        try:
            return choose("", re.sub("[–−]", "-", option), known)
        except InputError:
            return option

    return convert
