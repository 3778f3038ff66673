"""Write a stock and a model as SAM reads them, so that a result can be checked in R."""

import re
import warnings
from importlib.resources import files as resources
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.data.align import tags_on_grid
from jaxassess.data.series import Survey
from jaxassess.data.stock import Stock
from jaxassess.data.table import Table
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.errors import InputError, listing
from jaxassess.io.lowestoft.write import FILES, put_files, table_text, tuning_text
from jaxassess.io.sam.records import matrix_records, tag_records, weight_records

if TYPE_CHECKING:
    from jaxassess.data.arrays import Series, StockData
    from jaxassess.models.state_space.model import StateSpace

# The files of an earlier call, which would be read along with the new ones.
_OURS = re.compile(
    rf"({'|'.join(FILES.values())}|survey)(_sum)?(_\d{{5}})?\.dat"
    r"|(weights|correlations|tags|fixed)\.csv"
)


def write_sam(
    stock: Stock, folder: str | Path, model: "StateSpace | None" = None, *, overwrite: bool = False
) -> None:
    """Write `stock` and `model` into `folder` in SAM's formats, with a script that fits them in R.

    `model` is a `StateSpace`, by default with its default options. The tables hold the data as
    that model sees them: on its ages, with the gaps in the biology filled. What SAM's
    configuration cannot say is refused. SAM has one timing for a survey, so one that varies is
    written as its mean, with a warning. Existing files are replaced only with `overwrite`.
    """
    from jaxassess.io.sam.write_config import sam_config_files
    from jaxassess.models.state_space.model import StateSpace

    model = StateSpace() if model is None else model
    if type(model) is not StateSpace:
        raise InputError(
            f"SAM has no {type(model).__name__} model. For the data alone, use write_lowestoft."
        )
    folder = Path(folder)
    present = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    if rivals := [name for name in present if name.lower() in ("stock.toml", "index.txt")]:
        raise InputError(f"{folder} has {listing(rivals)}, which would be read first. Use another.")
    data, _ = model.prepare(stock)
    kept = [series.name for series in data.series]
    stock = stock.without(*(series.name for series in stock.series if series.name not in kept))
    if not set(stock.ages) <= set(data.ages):
        ages = max(stock.ages[0], data.ages[0]), data.ages[-1]
        stock = stock.replace(plus_group=data.plus_group).truncate(ages=ages)
    files = sam_config_files(model, stock) | _data_files(data, " ".join(stock.name.split()))
    if stock.tags and (tags := tags_on_grid(stock.tags, data.years, data.ages, [])):
        files["tags.csv"] = tag_records(tags)
    files["fit.R"] = (resources(__package__) / "fit.R").read_text(encoding="utf-8")
    put_files(folder, files, overwrite, [name for name in present if _OURS.fullmatch(name)])
    if varying := [s.name for s in data.surveys if np.ptp(s.timing[_span(s)]) > 0]:  # type: ignore[index]
        warnings.warn(
            f"SAM has one timing for each survey, so that of {listing(varying)} is written as its "
            "mean. For the same result as SAM's, fit the folder that was written.",
            stacklevel=2,
        )


def _span(series: "Series") -> slice:
    """The rows from a series' first observation to its last."""
    rows = np.flatnonzero(~np.isnan(series.values).all(axis=1))
    return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0, 1)


def _data_files(data: "StockData", title: str) -> dict[str, str]:
    files: dict[str, str] = {}
    measured = data.measured or {}

    def put(role: str, suffix: str, rows: slice, values: object, end: str = "") -> None:
        if values is not None:
            table = Table(data.years[rows], data.ages, np.asarray(values)[rows])
            files[f"{FILES[role]}{suffix}.dat"] = table_text(table, title, role, "NA") + end

    # SAM reads the other tables by position, from the first year of all.
    caught = slice(0, max(_span(series).stop for series in data.fleets + data.sum_fleets))
    spans = dict.fromkeys((s.name for s in data.series), caught)
    spans |= {s.name: _span(s) for s in data.surveys + data.sum_fleets}
    for number, fleet in enumerate(data.fleets, start=1):
        suffix = f"_{number:05d}" * (len(data.fleets) > 1 or bool(data.sum_fleets))
        if data.sum_fleets:
            spans[fleet.name] = _span(fleet)
        put("catch", suffix, spans[fleet.name], fleet.values)
        for field in BY_FLEET:
            role = "catch_weight" if field == "weight" else field
            given = measured.get(f"{role}.{fleet.name}")
            put(role, suffix, caught, given.values if given else getattr(fleet, field))
    names = [fleet.name for fleet in data.fleets]
    for number, total in enumerate(data.sum_fleets, start=1):
        members = ", ".join(str(names.index(name) + 1) for name in total.members)
        suffix = "_sum" + f"_{number:05d}" * (len(data.sum_fleets) > 1)
        put("catch", suffix, spans[total.name], total.values, f"#'@sumof\n##' c({members})\n")
    for role in BIOLOGY:
        given = measured.get(role)
        rows = slice(0, given.years.stop - data.years.start if given else None)
        put(role, "", rows, given.values if given else getattr(data, role))

    def table(series: "Series", values: object) -> Table:
        rows = spans[series.name]
        return Table(data.years[rows], series.ages, np.asarray(values)[rows])

    surveys = [
        Survey(s.name, table(s, s.values), np.asarray(s.timing)[spans[s.name]], s.kind)  # type: ignore[arg-type]
        for s in data.surveys
    ]
    if surveys:
        files["survey.dat"] = tuning_text(surveys, title, "NA")
    weights, matrices = [], []
    for number, series in enumerate(data.series, start=1):
        # The configuration says whether a fleet's weights are variances.
        for cells in (series.observation_weights, series.variances):
            weights += [(number, "weight", table(series, cells))] if cells is not None else []
        if series.correlations is not None:
            pairs = list(zip(data.years, np.asarray(series.correlations)))[spans[series.name]]
            matrices.append((number, series.ages, {y: m for y, m in pairs if m[0, 0] > 0}))
    records = {"weights.csv": weight_records(weights), "correlations.csv": matrix_records(matrices)}
    return files | {name: text for name, text in records.items() if text}
