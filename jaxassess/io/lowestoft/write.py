"""Write a stock as Lowestoft files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from jaxassess.arguments import Settings
from jaxassess.data.align import on_grid
from jaxassess.data.series import Survey
from jaxassess.data.stock import TEXTS, Stock
from jaxassess.data.table import Table
from jaxassess.data.validate import BY_FLEET
from jaxassess.errors import InputError, listing
from jaxassess.files import replacing, write_atomically
from jaxassess.io.lowestoft.folder import SLOTS
from jaxassess.io.numerals import is_number
from jaxassess.io.sam.records import BESIDE, matrix_records, tag_records, weight_records

FILES = dict(zip(SLOTS[1:], ("cn", "cw", "sw", "nm", "mo", "pf", "pm")))
FILES |= {"landed_fraction": "lf", "landings_weight": "lw", "discards_weight": "dw"}


def write_lowestoft(stock: Stock, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write `stock` into `folder` under SAM's file names, with an index and a stock.toml.

    The format has one catch, one timing per survey, and no marks for plus groups or the kind of
    a biomass index. The stock.toml and some CSV files hold the rest, so that the folder reads back
    as this stock. Existing files are replaced only with `overwrite`.
    """
    name = " ".join(stock.name.split())
    files: dict[str, str] = {}

    def put(role: str, table: Table, suffix: str = "") -> str:
        file = f"{FILES[role]}{suffix}.dat"
        files[file] = table_text(table, name, role)
        return file

    spec: Settings = {"format": 1, "plus_group": stock.plus_group}
    spec |= {key: getattr(stock, key) for key in TEXTS if getattr(stock, key)}
    for role, table in zip(("catch", "catch_weight"), _total(stock)):
        if table is not None:
            put(role, table)
    spec["fleets"] = {}
    for number, fleet in enumerate(stock.fleets, start=1):
        suffix = f"_fleet{number}" * (len(stock.fleets) > 1)
        entry = spec["fleets"][fleet.name] = {"catch": put("catch", fleet.catch, suffix)}
        for field in BY_FLEET:
            if table := getattr(fleet, field):
                entry[field] = put("catch_weight" if field == "weight" else field, table, suffix)
    for number, total in enumerate(stock.sum_fleets, start=1):
        summed = {"catch": put("catch", total.catch, f"_sum{number}"), "fleets": total.fleets}
        spec.setdefault("sum_fleets", {})[total.name] = summed
    for role in SLOTS[3:]:
        if getattr(stock, role) is not None:
            spec[role] = put(role, getattr(stock, role))
    slots = [file if (file := f"{FILES[role]}.dat") in files else "****" for role in SLOTS[1:]]
    if stock.surveys:
        files["survey.dat"] = tuning_text(stock.surveys, name)
        slots += ["****", "****", "survey.dat"]
        spec["surveys"] = {s.name: _survey_entry(s, i, files) for i, s in enumerate(stock.surveys)}
    files["index.txt"] = "\n".join([name, "1", "****", *slots, ""])
    for key, text in _records(stock).items():
        file = BESIDE[key].file
        if text:
            spec[key], files[file] = file, text
        elif (Path(folder) / file).exists():
            spec[key] = False  # it belongs to something else, and must not be read
    files["stock.toml"] = tomli_w.dumps(spec)
    put_files(Path(folder), files, overwrite)


def put_files(
    folder: Path, files: Mapping[str, str], overwrite: bool, stale: Sequence[str] = ()
) -> None:
    """Write all the `files` or none, and remove the `stale` ones."""
    present = [file for file in dict.fromkeys([*files, *stale]) if (folder / file).exists()]
    if present and not overwrite:
        raise InputError(
            f"{folder} already has {listing(present)}. Use another folder, or overwrite=True."
        )
    with replacing(folder, stale) as draft:
        for file, text in files.items():
            write_atomically(draft / file, text)


def _records(stock: Stock) -> dict[str, str]:
    """The text for each key of stock.toml that takes records."""
    numbered = list(enumerate(stock.series, start=1))
    weights = [(n, "weight", s.observation_weights) for n, s in numbered if s.observation_weights]
    weights += [(n, "variance", s.variances) for n, s in numbered if s.variances]
    matrices = [(n, s.observations.ages, s.correlations or {}) for n, s in numbered]
    return {
        "observation_weights": weight_records(weights),
        "correlations": matrix_records(matrices),
        "tags": tag_records(stock.tags) if stock.tags else "",
    }


def _total(stock: Stock) -> tuple[Table, Table | None]:
    """The catch of all fleets together, and its mean weight."""
    if len(stock.fleets) == 1:
        return stock.fleets[0].catch, stock.fleets[0].weight
    fleets = on_grid(stock)[0].fleets
    catches = np.array([fleet.catch.values for fleet in fleets])
    total = Table(stock.years, stock.ages, catches.sum(axis=0))
    weights = [fleet.weight.values for fleet in fleets if fleet.weight is not None]
    if len(weights) < len(fleets):
        return total, None
    shares = np.where(total.values > 0, catches, 1.0)
    return total, total.replace(values=np.average(weights, axis=0, weights=shares))


def _rows(values: np.ndarray, missing: str, lead: str = "") -> str:
    def text(value: float) -> str:
        return missing if np.isnan(value) else repr(float(value))

    return "".join(lead + "\t".join(map(text, row)) + "\n" for row in values)


def _ends(labels: range) -> str:
    return f"{labels[0]}\t{labels[-1]}\n" if labels else "-1\t-1\n"


def table_text(table: Table, title: str, role: str, missing: str = "-1") -> str:
    """A Lowestoft table with a row for each year."""
    code = SLOTS.index(role) + 1 if role in SLOTS else 1
    head = f"{title}: {role.replace('_', ' ')}\n1\t{code}\n{_ends(table.years)}{_ends(table.ages)}"
    return f"{head}1\n{_rows(table.values, missing)}"


def tuning_text(surveys: Sequence[Survey], title: str, missing: str = "-1") -> str:
    """A tuning file. A timing that varies is written as its mean."""
    parts = [f"{title}\n{100 + len(surveys)}\n"]
    for survey in surveys:
        index, timing = survey.index, survey.timing
        middle = float(timing[0] if np.ptp(timing) == 0 else timing.mean())
        head = f"{_ends(index.years)}1\t1\t{middle!r}\t{middle!r}\n{_ends(index.ages)}"
        parts.append(f"{_title(survey)}\n{head}" + _rows(index.values, missing, "1\t"))
    return "".join(parts)


def _title(survey: Survey) -> str:
    """A survey's name on one line that cannot be taken for numbers or a comment."""
    name = " ".join(survey.name.split()).strip("\"',;# ")
    plain = name[:1].isalpha() and name[:1].isascii() and not is_number(name.split()[0])
    return name if plain else f"Survey {name}".strip()


def _survey_entry(survey: Survey, position: int, files: dict[str, str]) -> Settings:
    entry: Settings = {"index": "survey.dat", "kind": survey.kind}
    if _title(survey) != survey.name:
        entry["index"] = {"file": "survey.dat", "where": {"fleet": _title(survey)}}
    if survey.plus_group is not None:
        entry["plus_group"] = bool(survey.plus_group)
    if np.ptp(survey.timing) > 0:
        entry["timing"] = f"timing_survey{position + 1}.csv"
        rows = zip(survey.index.years, survey.timing.tolist())
        files[entry["timing"]] = "year,timing\n" + "".join(f"{y},{t!r}\n" for y, t in rows)
    return entry
