"""Ages and years, written as people say them."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxassess.errors import InputError, spans

# Consecutive ages: (7, 10), range(7, 11), [7, 8, 9, 10], "7-10", "7+" or one age.
AgeRange = int | str | Sequence[int]


class Stepped(tuple[int, ...]):
    """The two members of a range with a step, which are no first and last."""


def ages_in(group: object, ages: Sequence[int], option: str, what: str = "ages") -> list[int]:
    """The ages (or years) that 3, "2-4", "7+", "1,3" or a list stands for, all among `ages`."""
    parts = str(group).split(",")
    if isinstance(group, Iterable) and not isinstance(group, str | Mapping):
        parts = [str(age) for age in group] or [""]
    found: list[int] = []
    for part in parts:
        match = re.fullmatch(
            r"\s*(\d{1,4})(?:\.0)?\s*(?:(\+)|(?:[-–−:]|to|\.\.)\s*(\d{1,4}))?\s*", part.lower()
        )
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


def age_range(given: object, ages: Sequence[int], option: str, what: str = "ages") -> range:
    """The consecutive ages (or years) that an `AgeRange` stands for. A pair is first and last."""
    found = ages_in(given, ages, option, what)
    whole = range(found[0], found[-1] + 1)
    pair = len(found) == 2 and not isinstance(given, str) and not skips(given)
    if not whole or not (found == list(whole) or pair):
        shown = "a range with a step" if skips(given) else repr(given)
        raise InputError(
            f"{option}: {shown} does not name consecutive {what}. Give the first and the last, "
            f"from {spans(ages)}."
        )
    return whole


def skips(given: object) -> bool:
    """Whether `given` is a range with a step, or was one."""
    return isinstance(given, Stepped) or (isinstance(given, range) and given.step != 1)


def shown(given: object) -> str:
    """A wrong argument for a message: itself if it fits in a short line, and else its type."""
    text = repr(given)
    return text if len(text) <= 60 and "\n" not in text else f"this {type(given).__name__}"
