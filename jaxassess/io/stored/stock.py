"""A stock as plain values and named arrays, and back."""

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.arrays import Values
from jaxassess.data.series import CELLS, Fleet, SumFleet, Survey
from jaxassess.data.stock import GROUPS, TEXTS, Stock
from jaxassess.data.table import Table
from jaxassess.data.tags import COLUMNS, Tags
from jaxassess.data.validate import BIOLOGY, BY_FLEET

_PLAIN = (*TEXTS, "plus_group", "notes", "unused")
_TABLES = ("catch", "index", *BY_FLEET, *CELLS)


def pack_stock(stock: Stock, arrays: Values) -> Settings:
    """The stock's labels. Its values are added to `arrays`, under the names that these give.

    What version 1 of the format could not hold is written only if the stock has it.
    """

    def put(name: str, values: np.ndarray) -> str:
        arrays[f"stock/{name}"] = values
        return f"stock/{name}"

    def table(name: str, table: Table | None) -> Settings | None:
        if table is None:
            return None
        return {
            "years": [table.years[0], table.years[-1]],
            "ages": [table.ages[0], table.ages[-1]] if table.ages else None,
            "source": table.origin,
            "values": put(name, table.values),
        }

    def series(place: str, given: Fleet | Survey | SumFleet) -> Settings:
        entry: Settings = {"name": given.name}
        for name in _TABLES:
            if getattr(given, name, None) or (name == "weight" and isinstance(given, Fleet)):
                entry[name] = table(f"{place}/{name}", getattr(given, name))
        if isinstance(given, Survey):
            plus = None if given.plus_group is None else bool(given.plus_group)
            timing = put(f"{place}/timing", given.timing)
            entry |= {"timing": timing, "kind": given.kind, "plus_group": plus}
        if isinstance(given, SumFleet):
            entry["fleets"] = list(given.fleets)
        if matrices := given.correlations:
            values = put(f"{place}/correlations", np.array(list(matrices.values())))
            entry["correlations"] = {"years": list(matrices), "values": values}
        return entry

    packed = {name: getattr(stock, name) for name in _PLAIN}
    for group in GROUPS:
        if (members := getattr(stock, group)) or group != "sum_fleets":
            packed[group] = [series(f"{group}/{i}", given) for i, given in enumerate(members)]
    packed |= {name: table(name, getattr(stock, name)) for name in BIOLOGY}
    if stock.tags:
        packed["tags"] = {name: put(f"tags/{name}", getattr(stock.tags, name)) for name in COLUMNS}
    return packed


def unpack_stock(packed: Settings, arrays: dict[str, np.ndarray]) -> Stock:
    """The stock that `pack_stock` stored, checked like any other."""

    def table(entry: Settings | None) -> Table | None:
        if entry is None:
            return None
        years = range(entry["years"][0], entry["years"][1] + 1)
        ages = range(entry["ages"][0], entry["ages"][1] + 1) if entry["ages"] else range(0)
        return Table(years, ages, arrays[entry["values"]], source=str(entry["source"]))

    def series(entry: Settings) -> Settings:
        fields = entry | {name: table(entry[name]) for name in _TABLES if name in entry}
        if "timing" in entry:
            fields["timing"] = arrays[entry["timing"]]
        if matrices := entry.get("correlations"):
            fields["correlations"] = dict(zip(matrices["years"], arrays[matrices["values"]]))
        return fields

    fields: Settings = {name: packed[name] for name in _PLAIN}
    fields |= {name: table(packed[name]) for name in BIOLOGY}
    for group, kind in GROUPS.items():
        fields[group] = [kind(**series(entry)) for entry in packed.get(group, [])]
    if "tags" in packed:
        columns: Settings = {name: arrays[packed["tags"][name]] for name in COLUMNS}
        fields["tags"] = Tags(**columns)
    return Stock(**fields)
