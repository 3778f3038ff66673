"""Write a stock as Lowestoft files."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxassess.data.align import on_grid
from jaxassess.data.stock import TEXTS, Stock, Survey
from jaxassess.data.table import Table
from jaxassess.errors import InputError, listing
from jaxassess.files import write_atomically
from jaxassess.io.lowestoft.folder import SLOTS
from jaxassess.io.numerals import is_number

FILES = dict(zip(SLOTS[1:], ("cn", "cw", "sw", "nm", "mo", "pf", "pm")))


def write_lowestoft(stock: Stock, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write `stock` into `folder` under SAM's file names, with an index and a stock.toml.

    The format has one catch, one timing per survey, and no marks for plus groups or the kind of
    a biomass index. The stock.toml holds the rest, so that the folder reads back as this stock.
    Existing files are replaced only with `overwrite`.
    """
    name = " ".join(stock.name.split())
    files: dict[str, str] = {}

    def put(role: str, table: Table, suffix: str = "") -> str:
        file = f"{FILES[role]}{suffix}.dat"
        files[file] = _table_text(table, f"{name}: {role.replace('_', ' ')}", SLOTS.index(role) + 1)
        return file

    spec: dict[str, Any] = {"format": 1, "plus_group": stock.plus_group}
    spec |= {key: getattr(stock, key) for key in TEXTS if getattr(stock, key)}
    for role, table in zip(("catch", "catch_weight"), _total(stock)):
        if table is not None:
            put(role, table)
    spec["fleets"] = {}
    for number, fleet in enumerate(stock.fleets, start=1):
        suffix = f"_fleet{number}" * (len(stock.fleets) > 1)
        entry = spec["fleets"][fleet.name] = {"catch": put("catch", fleet.catch, suffix)}
        if fleet.weight is not None:
            entry["weight"] = put("catch_weight", fleet.weight, suffix)
    for role in SLOTS[3:]:
        if getattr(stock, role) is not None:
            spec[role] = put(role, getattr(stock, role))
    slots = [f"{file}.dat" if f"{file}.dat" in files else "****" for file in FILES.values()]
    if stock.surveys:
        blocks = [_survey_text(survey) for survey in stock.surveys]
        files["survey.dat"] = "".join([f"{name}\n{100 + len(blocks)}\n", *blocks])
        slots += ["****", "****", "survey.dat"]
        spec["surveys"] = {s.name: _survey_entry(s, i, files) for i, s in enumerate(stock.surveys)}
    files["index.txt"] = "\n".join([name, "1", "****", *slots, ""])
    files["stock.toml"] = tomli_w.dumps(spec)
    folder = Path(folder)
    if not overwrite and (present := [file for file in files if (folder / file).exists()]):
        raise InputError(
            f"{folder} already has {listing(present)}. Use another folder, or overwrite=True."
        )
    for file, text in files.items():
        write_atomically(folder / file, text)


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


def _rows(values: np.ndarray, lead: str = "") -> str:
    def text(value: float) -> str:
        return "-1" if np.isnan(value) else repr(float(value))

    return "".join(lead + "\t".join(map(text, row)) + "\n" for row in values)


def _ends(labels: range) -> str:
    return f"{labels[0]}\t{labels[-1]}\n" if labels else "-1\t-1\n"


def _table_text(table: Table, title: str, code: int) -> str:
    return f"{title}\n1\t{code}\n{_ends(table.years)}{_ends(table.ages)}1\n{_rows(table.values)}"


def _survey_text(survey: Survey) -> str:
    index, timing = survey.index, survey.timing
    middle = float(timing[0] if np.ptp(timing) == 0 else timing.mean())
    head = f"{_ends(index.years)}1\t1\t{middle!r}\t{middle!r}\n{_ends(index.ages)}"
    return f"{_title(survey)}\n{head}" + _rows(index.values, "1\t")


def _title(survey: Survey) -> str:
    """A survey's name on one line that cannot be taken for numbers or a comment."""
    name = " ".join(survey.name.split()).strip("\"',;# ")
    return (
        name if name[:1].isalpha() and not is_number(name.split()[0]) else f"Survey {name}".strip()
    )


def _survey_entry(survey: Survey, position: int, files: dict[str, str]) -> dict[str, Any]:
    entry: dict[str, Any] = {"index": "survey.dat", "kind": survey.kind}
    if _title(survey) != survey.name:
        entry["index"] = {"file": "survey.dat", "where": {"fleet": _title(survey)}}
    if survey.plus_group is not None:
        entry["plus_group"] = bool(survey.plus_group)
    if np.ptp(survey.timing) > 0:
        entry["timing"] = f"timing_survey{position + 1}.csv"
        rows = zip(survey.index.years, survey.timing.tolist())
        files[entry["timing"]] = "year,timing\n" + "".join(f"{y},{t!r}\n" for y, t in rows)
    return entry
