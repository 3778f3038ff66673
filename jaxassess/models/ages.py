"""Options that tie ages together, written as people say them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxassess.errors import InputError, spans, unknown

# "each", "all", or a list of groups such as [1, "2-4", "5+"] or ["1,3"].
AgeGroups = str | Sequence[int | str]
T = TypeVar("T")


class Grouping(NamedTuple):
    """`index[age position]` is the age's group, or −1 for none. `labels` names the groups."""

    index: np.ndarray
    labels: tuple[str, ...]


def ages_in(group: int | str, ages: Sequence[int], option: str) -> list[int]:
    """The ages that 3, "2-4", "7+" or "1,3" stands for, which must all be among `ages`."""
    found: list[int] = []
    for part in str(group).split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:(\+)|-\s*(\d{1,4}))?\s*", part)
        if not match:
            raise InputError(f"{option}: cannot read {group!r}. Write ages like 3, '2-4' or '7+'.")
        first = int(match[1])
        last = max(ages, default=first) if match[2] else int(match[3] or first)
        if first not in ages or last not in ages or last < first:
            raise InputError(
                f"{option}: {group!r} is not within ages {spans(ages)}. Name only those ages."
            )
        found += [age for age in ages if first <= age <= last]
    return found


def group_ages(
    groups: AgeGroups, ages: Sequence[int], option: str, *, others: bool = True
) -> Grouping:
    """Resolve `groups` over `ages`. Ages not named stand alone, or with `others=False` get −1."""
    if isinstance(groups, str | int):
        groups = {"each": list(ages), "all": [f"{min(ages)}+"]}.get(str(groups), [groups])
    members = [ages_in(group, ages, option) for group in groups]
    named = [age for group in members for age in group]
    if repeated := {age for age in named if named.count(age) > 1}:
        raise InputError(f"{option}: age {spans(repeated)} is named twice. Put it in one group.")
    if others:
        members += [[age] for age in ages if age not in named]
    members.sort(key=min)
    position = {age: number for number, group in enumerate(members) for age in group}
    index = np.array([position.get(age, -1) for age in ages])
    return Grouping(index, tuple(spans(group).replace(" ", "") for group in members))


def for_series(option: T | Mapping[str, T], name: str, default: T) -> T:
    """One series' setting, from an option given once for all or by name."""
    chosen = option.get(name) if isinstance(option, Mapping) else option
    return default if chosen is None else chosen


def require_series(option: object, names: Sequence[str], label: str) -> None:
    """Refuse an option that names a fleet or survey outside `names`."""
    for name in option if isinstance(option, Mapping) else ():
        if name not in names:
            raise unknown(f"name in {label}:", name, names)
