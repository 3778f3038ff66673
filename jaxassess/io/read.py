"""Read a stock from any supported source."""

import tomllib
from pathlib import Path

import numpy as np

from jaxassess.data.stock import Fleet, Stock, Survey
from jaxassess.data.table import Table

EMBEDDED = Path(__file__).parents[1] / "data" / "embedded"


def read_stock(source: str | Path) -> Stock:
    """The stock in a folder, or the embedded stock "cod-3ps"."""
    path = EMBEDDED / "cod-3ps" if source == "cod-3ps" else Path(source)
    path = path.parent if path.is_file() else path
    return _toml(path) if (path / "stock.toml").exists() else _lowestoft(path)


def _toml(folder: Path) -> Stock:
    spec = tomllib.loads((folder / "stock.toml").read_text())

    def table(entry, like=None):
        if entry is None:
            return None
        if not isinstance(entry, str):
            return Table(like.years, like.ages, np.full(like.values.shape, entry))
        head, *rows = [line.split(",") for line in (folder / entry).read_text().split()]
        values = np.array([[float(c.replace("NA", "") or "nan") for c in row] for row in rows])
        if head[0].isdigit():
            return Table(like.years, like.ages, np.broadcast_to(values, like.values.shape))
        ages = range(int(head[1]), int(head[-1]) + 1) if head[1].isdigit() else range(0)
        years = range(int(values[0, 0]), int(values[-1, 0]) + 1)
        full = np.full((len(years), values.shape[1] - 1), np.nan)
        full[values[:, 0].astype(int) - years.start] = values[:, 1:]
        return Table(years, ages, full)

    catch = table(spec["catch"])
    surveys = []
    for name, entry in spec.get("surveys", {}).items():
        index = table(entry["index"])
        surveys.append(Survey(name, index, table(entry["timing"], index).values[:, 0]))
    return Stock(
        spec["name"],
        (Fleet("catch", catch, table(spec.get("catch_weight"))),),
        table(spec["natural_mortality"], catch),
        tuple(surveys),
        table(spec.get("stock_weight"), catch),
        table(spec.get("maturity"), catch),
        plus_group=spec.get("plus_group", True),
        citation=spec.get("citation", ""),
    )


def _lowestoft(folder: Path) -> Stock:
    def lines(role):
        text = next(folder.glob(f"*{role}.dat")).read_text()
        return [line.strip() for line in text.splitlines()[2:] if line.strip()]

    def span(line):
        return range(int(line.split()[0]), int(line.split()[1]) + 1)

    def grid(rows, width):
        values = np.array([row.replace("NA", "-1").split()[:width] for row in rows], float)
        return np.where(values < 0, np.nan, values)

    def table(role):
        rows = lines(role)
        years, ages = span(rows[0]), span(rows[1])
        return Table(years, ages, grid(rows[3 : 3 + len(years)], len(ages)))

    rows, surveys = lines("survey"), []
    while rows:
        years, ages = span(rows[1]), span(rows[3])
        values = grid(rows[4 : 4 + len(years)], len(ages) + 1)
        timing = np.full(len(years), np.array(rows[2].split()[-2:], float).mean())
        ages = range(0) if ages.start < 0 else ages
        index = Table(years, ages, values[:, 1:] / values[:, :1])
        surveys.append(Survey(rows[0], index, timing, "numbers" if ages else "ssb"))
        rows = rows[4 + len(years) :]
    fleets = (Fleet("catch", table("cn"), table("cw")),)
    biology = [table(role) for role in ("sw", "mo", "pf", "pm")]
    return Stock(folder.resolve().name, fleets, table("nm"), tuple(surveys), *biology)
