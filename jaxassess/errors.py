"""The one error that bad input raises, and help for wording it."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """A file, option or value that cannot be used. The message names it and the remedy."""


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = [str(item) for item in known]
    near = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    choices = f"Choose from: {listing(names, 20)}." if names else "There are none to choose from."
    return InputError(f"Unknown {what} {name!r}.{hint} {choices}")


def require_choice(what: str, name: object, known: Collection[object]) -> None:
    """Raise unless `name` is one of `known`."""
    if name not in list(known):
        raise unknown(what, name, known)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, cut short after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def spans(numbers: Iterable[int]) -> str:
    """Years or ages as people write them: '1990-1993, 1997'."""
    runs: list[list[int]] = []
    for number in sorted({int(n) for n in numbers}):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs)
