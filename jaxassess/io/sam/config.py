"""A SAM configuration, with any fixed parameters, as the options of `StateSpace`."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from jaxassess.data.stock import Stock
from jaxassess.errors import InputError, Problems, listing, unknown
from jaxassess.io.sam import codes
from jaxassess.io.sam.entries import Entry, read_entries
from jaxassess.io.sam.extras import read_fixed
from jaxassess.io.sam.keys import KeyReader
from jaxassess.io.sam.reader import SUPPORTED, Element, Reader
from jaxassess.io.text import fixed_file, quote
from jaxassess.models.state_space.design import PreparedData
from jaxassess.models.state_space.model import StateSpace

# Entries that nothing reads, or that matter only beside an entry that is refused.
_INERT = ("hockeyStickCurve", "seasonTimes", "seasonFirstYear", "seasonFixedEffect")
_NEUTRAL = {"isFishingSeason": 1, "fecundityScaling": 1}
_LACKING = {
    "keyVarLogP": "larval indices",
    "logNMeanAssumption": "the mean or the mode of N in place of its median",
    "initState": "parameters for the first year's states",
    "recruitmentAutocorrelation": "autocorrelation about a stock-recruit curve",
    "keyLogFseason": "fishing by season",
    "isFishingSeason": "closed seasons",
}
_UNUSED_PARAMETERS = ("logFScaleMSY", "implicitFunctionDelta", "splinePenalty")
_OLD_PARAMETERS = {"rec_loga": 0, "rec_logb": 1}  # where each starts in rec_pars


class Configuration(NamedTuple):
    """A model, and notes on the defaults taken and on the entries that have no effect."""

    model: StateSpace
    notes: list[str]


def read_sam_config(path: str | Path, stock: Stock) -> StateSpace:
    """The model that a SAM configuration describes, with any `fixed.csv` that is beside it.

    Its rows are the stock's fleets, surveys, sums of fleets and tags, in order. An absent entry
    takes SAM's default, and one that asks for something the model lacks is refused. The
    `fixed.csv` of a configuration in conf/ may also lie with the tables.
    """
    return interpret_file(path, stock).model


def interpret_file(path: str | Path, stock: Stock) -> Configuration:
    """As `read_sam_config`, with the notes."""
    path = Path(path)
    entries = read_entries(path)
    file = fixed_file(path)
    return interpret(entries, stock, str(path), read_fixed(file) if file else {}, fixed_source=file)


def interpret(
    given: Mapping[str, ArrayLike | Entry],
    stock: Stock,
    source: str,
    fixed: Mapping[Element, float] | None = None,
    tied: Iterable[Sequence[Element]] = (),
    fixed_source: str | Path | None = None,
) -> Configuration:
    """The model that SAM's entries describe, `given` as vectors and matrices, with NaN for NA.

    `fixed` and `tied` are TMB's map: values, and groups that share one, by SAM's name for the
    parameter and its index from 0. `source` names the file in messages, and `fixed_source`
    that of the map, if it is another.
    """
    entries = {n: e if isinstance(e, Entry) else Entry.of(source, n, e) for n, e in given.items()}
    fixed = {_renamed(element): value for element, value in (fixed or {}).items()}
    fixed_source = str(fixed_source or source)
    with Problems() as problems:
        lacking = [entry for name, entry in entries.items() if name not in SUPPORTED]
        unread = [e.name for e in lacking if problems.attempt(_has_values_unread, e, entries)]
        reader = KeyReader(entries, stock, fixed)
        for step in reader.structure_steps():
            problems.attempt(step)
        problems.check()
        # The keys are read against the series as the model sees them.
        try:
            data, _ = reader.model().prepare(stock)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        for keys in reader.key_steps():
            problems.attempt(keys, data)
    model, notes = reader.model(), reader.notes + [f"{name} has no effect." for name in unread]
    notes = [f"{Path(source).name}: {note}" for note in notes]
    groups = [[_renamed(element) for element in group] for group in tied]
    if not (groups or fixed.keys() - {(name, 0) for name in _UNUSED_PARAMETERS}):
        return Configuration(model, notes)
    mapped, said = _with_map(reader, model.prepare(stock)[0], fixed, groups, fixed_source)
    return Configuration(mapped, notes + [f"{Path(fixed_source).name}: {note}" for note in said])


def _has_values_unread(entry: Entry, entries: Mapping[str, Entry]) -> bool:
    """Whether an entry that has no option holds values with no effect. Others are refused."""
    names = {name.lower(): name for name in SUPPORTED}
    known = entry.name in (*_INERT, *_NEUTRAL, *_LACKING)
    if not known and (near := difflib.get_close_matches(entry.name.lower(), names, 1, 0.92)):
        raise entry.error(f"is not an entry. Did you mean {names[near[0]]}?")
    seasons = len(entries["seasonTimes"].words) - 1 if "seasonTimes" in entries else 1
    if entry.name in _INERT or (entry.name == "keyLogFseason" and seasons == 1):
        return entry.has_keys
    # 0 is the first key, but a lone 0 under a later entry is a code for "none".
    keyed = re.fullmatch("key.*", entry.name) and (known or len(entry.words) > 1)
    neutral = [_NEUTRAL[entry.name]] if entry.name in _NEUTRAL else [-1, "NA", -1 if keyed else 0]
    if asked := entry.other_than(*neutral, "LN"):  # type: ignore[arg-type]
        what = f": {_LACKING[entry.name]}" if entry.name in _LACKING else ""
        raise entry.error(
            f"is {quote(asked[1])}, which asks for something that this model lacks{what}. Remove "
            "the entry to fit without it.",
            asked[0],
        )
    return entry.name in _NEUTRAL


def _renamed(element: Element) -> Element:
    name, index = element
    return ("rec_pars", index + _OLD_PARAMETERS[name]) if name in _OLD_PARAMETERS else element


def _with_map(
    reader: Reader,
    data: PreparedData,
    fixed: Mapping[Element, float],
    tied: Sequence[Sequence[Element]],
    source: str,
) -> tuple[StateSpace, list[str]]:
    """The reader's model with SAM's fixed and tied parameters, and notes."""
    model, notes = reader.model(), []
    ours = codes.elements(model, data)
    keyed = {name for name, _ in reader.owners}
    owners = reader.owners | {
        (sam, index): [name]
        for sam, names in ours.items()
        for index, name in enumerate(name for name in names if name not in model.fixed)
        if sam not in keyed
    }

    def find(element: Element) -> list[str]:
        sam, index = element
        if sam not in ours:
            raise InputError(f"{source}: {unknown('parameter of SAM', sam, ours)}")
        if element not in owners:
            indices = sorted(own for name, own in owners if name == sam)
            has = f"has the indices {listing(indices, 30)}" if indices else "is not in this model"
            raise InputError(f"{source}: there is no {sam}[{index}]; {sam} {has}. Correct it.")
        return owners[element]

    values: dict[str, float] = {}
    with Problems() as problems:
        for (sam, index), value in fixed.items():
            misspelt = difflib.get_close_matches(sam.lower(), [*map(str.lower, ours)], 1, 0.85)
            if sam in _UNUSED_PARAMETERS or (sam not in ours and not misspelt and value == 0):
                continue  # later releases hold their own additions at zero
            names = problems.attempt(find, (sam, index))
            values |= {name: float(codes.scale(model, name).ours(value)) for name in names or ()}
            notes += [f"{sam}[{index}] has no effect."] * (names == [])
        rows = codes.unstructured_rows(model, data)
        values, partial = codes.by_rows(values, rows, codes.partial_correlations)
        groups = [[n for e in group for n in problems.attempt(find, e) or ()] for group in tied]
        if partial or any(sam == codes.UNSTRUCTURED for group in tied for sam, _ in group):
            problems.add(
                f"{source}: some of {codes.UNSTRUCTURED} are tied, or fixed without the others of "
                "their age, which this model cannot do. Fix all of them, or none."
            )
    if values:
        notes.append(f"Fixed: {listing((f'{n} = {v:.6g}' for n, v in values.items()), 20)}.")
    shared = (*model.shared, *(tuple(group) for group in groups if len(group) > 1))
    return model.replace(fixed={**model.fixed, **values}, shared=shared), notes
