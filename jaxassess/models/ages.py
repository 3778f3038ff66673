"""Options that tie ages together, written as people say them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxassess.errors import InputError, spans, unknown

# "each", "all", or a list of groups such as [1, "2-4", "5+"] or ["1,3"].
AgeGroups = int | str | Sequence[int | str]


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


def ages_in(group: int | str, ages: Sequence[int], option: str, what: str = "ages") -> list[int]:
    """The ages (or years) that 3, "2-4", "7+" or "1,3" stands for, all of them among `ages`."""
    found: list[int] = []
    for part in str(group).split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:(\+)|[-–]\s*(\d{1,4}))?\s*", part)
        if not match:
            examples = "3, '2-4' or '7+'" if what == "ages" else "1993 or '1993-1995'"
            raise InputError(f"{option}: cannot read {group!r}. Write {what} like {examples}.")
        first = int(match[1])
        last = max(ages, default=first) if match[2] else int(match[3] or first)
        if first not in ages or last not in ages or last < first:
            raise InputError(
                f"{option}: {group!r} is not within {what} {spans(ages)}. Name only those {what}."
            )
        found += [age for age in ages if first <= age <= last]
    return found


def named_groups(
    groups: AgeGroups, ages: Sequence[int], option: str, what: str = "ages"
) -> list[list[int]]:
    """The ages (or years) of each group that `groups` names, in the order written."""
    listed: Any = groups
    if isinstance(groups, str | Mapping) or not isinstance(groups, Iterable):
        listed = {"each": list(ages), "all": [f"{min(ages)}+"]}.get(str(groups), [groups])
    members = [ages_in(group, ages, option, what) for group in listed]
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


def for_series(option: Any, name: str, default: Any) -> Any:
    """One series' setting, from an option given once for all or by name."""
    chosen = option.get(name) if isinstance(option, Mapping) else option
    return default if chosen is None else chosen


def require_series(option: object, names: Sequence[str], label: str) -> None:
    """Refuse an option that names a fleet or survey outside `names`."""
    for name in option if isinstance(option, Mapping) else ():
        if name not in names:
            raise unknown(f"name in {label}:", name, names)
