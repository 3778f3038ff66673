"""Harvest rules: what one may ask of an assessment, and how its answer becomes a TAC."""

import copy
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arguments import amount, amounts
from jaxassess.arrays import Array, Values
from jaxassess.data.spelled import shown
from jaxassess.errors import InputError, listing, unknown

RuleFunction = Callable[..., Array | float | Mapping[str, Array | float]]


class Assessment(NamedTuple):
    """What the managers believe of the `year` for which they set a TAC."""

    year: Array
    ssb: Array  # at spawning time, if F stays as it was the year before
    biomass: Array
    numbers: Float[Array, " age"]
    last_fbar: Array
    last_tac: Array
    catch_at: Callable[[Array], Array]  # the catch in weight that an Fbar would take


class ConstantF(eqx.Module):
    """A harvest rule that aims at the same `fbar` in every year, whatever the SSB."""

    fbar: float

    def __check_init__(self) -> None:
        amount(self.fbar, "ConstantF's fbar")

    def __call__(self, ssb: Array | float) -> Array:
        """The Fbar for each SSB."""
        return self.fbar + jnp.zeros_like(ssb, dtype=float)


class Rule(eqx.Module):
    """A user's rule with its numbers as arrays, so that other numbers compile nothing.

    `wanted` names the parts of an `Assessment` that it takes; with none, it takes the whole.
    """

    function: RuleFunction
    options: Values
    wanted: tuple[str, ...] = eqx.field(static=True)

    def catch(self, assessment: Assessment) -> Array:
        """The catch in weight that the rule advises."""
        parts = {name: getattr(assessment, name) for name in self.wanted}
        answer = self.function(*[assessment] * (not parts), **parts, **self.options)
        named = answer if isinstance(answer, Mapping) else {"fbar": answer}
        kind, value = next(iter(named.items()), ("", None))
        number = eqx.is_array_like(value) and jnp.shape(value) == ()  # type: ignore[arg-type]
        if len(named) != 1 or kind not in ("fbar", "catch") or not number:
            raise InputError(
                f"A rule returns one Fbar, or {{'catch': weight}}, not {shown(answer)}."
            )
        value = jnp.maximum(jnp.asarray(value, float), 0.0)
        return value if kind == "catch" else assessment.catch_at(value)


class Candidate(NamedTuple):
    """A rule to evaluate: as the user would call it, as it is traced, and its searched values."""

    given: RuleFunction
    rule: Rule
    values: dict[str, float]


def candidates(
    rules: RuleFunction | Mapping[str, RuleFunction], search: Mapping[str, Sequence[float]] | None
) -> dict[str, Candidate]:
    """Every rule at every combination of the values in `search`, by name."""
    named = dict(rules) if isinstance(rules, Mapping) else {"": rules}
    if not named or not all(callable(own) and not isinstance(own, type) for own in named.values()):
        raise InputError(
            "Give a rule such as ja.HockeyStick(fbar=0.3, trigger=150_000), a function of your "
            f"own, or a dict of them by name; not {shown(rules)}."
        )
    if not isinstance(search, Mapping | None):
        raise InputError("search takes values by name, such as {'fbar': [0.2, 0.3, 0.4]}.")
    grid = {n: amounts(v, f"search of {n}", -np.inf).tolist() for n, v in (search or {}).items()}
    if empty := [name for name, values in grid.items() if not values]:
        raise InputError(f"search has no values of {listing(empty)}. Give some.")
    found = {}
    for name, function in named.items():
        for point in itertools.product(*grid.values()):
            values = dict(zip(grid, point))
            words = [str(name)] * bool(name) + [f"{n}={v:.10g}" for n, v in values.items()]
            label = ", ".join(words) or getattr(function, "__name__", type(function).__name__)
            found[label] = _candidate(function, values)
    return found


def _candidate(function: RuleFunction, values: dict[str, float]) -> Candidate:
    """`values` replace a dataclass's fields, or are given to a function by name."""
    arguments = inspect.signature(function).parameters
    own = dataclasses.is_dataclass(function)
    options: Values = {}
    fields = dataclasses.fields(function) if own else ()  # type: ignore[arg-type]
    known = [field.name for field in fields] or [*arguments][1:]
    for name in values.keys() - known:
        raise unknown("parameter of the rule in search:", name, known)
    if own:
        given = traced = dataclasses.replace(function, **values)  # type: ignore[type-var]
        if isinstance(given, eqx.Module):
            traced = copy.copy(given)
            for field in fields:
                value = getattr(given, field.name)
                real = isinstance(value, float) or field.type in (float, "float")
                if real and not field.metadata.get("static"):
                    object.__setattr__(traced, field.name, np.asarray(value, dtype=float))
    else:
        given, traced = functools.partial(function, **values) if values else function, function
        options = {name: np.asarray(value) for name, value in values.items()}
    free = {name: a for name, a in arguments.items() if name not in options}
    wanted = tuple(name for name in free if name in Assessment._fields)
    needed = [
        name
        for name, a in free.items()
        if a.default is a.empty and a.kind is not a.VAR_KEYWORD and name not in wanted
    ]
    if len(needed) != (not wanted):
        raise InputError(
            f"The rule takes ({listing(arguments)}). Let it take one assessment, or name its "
            f"arguments from: {listing(Assessment._fields)}. Give any others a default."
        )
    return Candidate(given, Rule(traced, options, wanted), values)


class Limits(NamedTuple):
    """How far a TAC may `fall` and `rise`, as shares of the last, while SSB is `above` a level."""

    fall: Array
    rise: Array
    above: Array

    @classmethod
    def of(cls, change: float | tuple[float, float] | None, above: float | None) -> "Limits":
        if change is None and above is not None:
            raise InputError("tac_change_above suspends a limit. Give tac_change too.")
        shares = np.array([1.0, np.inf]) if change is None else amounts(change, "tac_change")
        if len(shares) not in (1, 2) or shares[0] > 1:
            raise InputError(
                f"tac_change is {change!r}. Give a share such as 0.2, or one for a fall and one "
                "for a rise, such as (0.2, 0.25)."
            )
        level = 0.0 if above is None else amount(above, "tac_change_above")
        return cls(*map(np.asarray, (shares[0], shares[-1], level)))

    def applied(self, advice: Array, assessment: Assessment) -> Array:
        """The TAC. No limit holds after a closure, which could otherwise never end."""
        last = assessment.last_tac
        limited = jnp.clip(advice, (1 - self.fall) * last, (1 + self.rise) * last)
        return jnp.where((last > 0) & (assessment.ssb >= self.above), limited, advice)
