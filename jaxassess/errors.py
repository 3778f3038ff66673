"""The one error that bad input raises, and help for wording it."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, Self, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
MOST_PROBLEMS = 20


class InputError(ValueError):
    """A file, option or value that cannot be used. The message names it and the remedy."""

    _several: tuple[str, ...] = ()

    @property
    def problems(self) -> tuple[str, ...]:
        """Each problem's own message, when the error lists several."""
        return self._several or (str(self),)


class Problems:
    """Gathers refusals, so that one error lists all that can be seen.

        with Problems() as problems:
            tables = [problems.attempt(read, path) for path in paths]
            problems.add("...")

    Leaving the block raises one InputError, if there is any problem. An InputError that is raised
    within the block ends it, and joins the list. A lone problem keeps its own wording.
    """

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str | InputError) -> None:
        """Record a problem, and go on."""
        self.found += [problem] if isinstance(problem, str) else problem.problems

    def attempt(self, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """The result of `step(*args, **kwargs)`, or None if it refuses."""
        try:
            return step(*args, **kwargs)
        except InputError as error:
            self.add(error)
            return None

    def check(self) -> None:
        """Raise now if there is any problem, before a step that needs the earlier ones."""
        found = tuple(dict.fromkeys(self.found))
        if len(found) == 1:
            raise InputError(found[0]) from None
        if found:
            lines = [f"There are {len(found)} problems.", *found[:MOST_PROBLEMS]]
            if len(found) > MOST_PROBLEMS:
                lines.append(f"And {len(found) - MOST_PROBLEMS} more.")
            error = InputError("\n- ".join(lines))
            error._several = found
            raise error from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, InputError) and self.found:
            self.add(error)
        elif error is not None:
            return
        self.check()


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


def choose(what: str, name: object, known: Collection[T]) -> T:
    """The one of `known` that `name` means, whatever its letter case, blanks and hyphens."""

    def plain(item: object) -> str:
        return re.sub(r"[\s_-]+", "", str(item).casefold())

    same = [item for item in known if item == name]
    alike = same or [item for item in known if isinstance(name, str) and plain(item) == plain(name)]
    if not same and len(alike) != 1:
        raise unknown(what, name, known)
    return alike[0]


def printable(text: str) -> str:
    """`text` without control codes, which a name from a file must not send to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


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
