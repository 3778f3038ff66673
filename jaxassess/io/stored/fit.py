"""Save a fit with its data, configuration and versions, and load it without refitting."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import cast, overload

import jax
import numpy as np
from jaxtyping import PyTree

from jaxassess.arguments import Settings
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData
from jaxassess.data.series import CELLS, Fleet, SumFleet, Survey
from jaxassess.data.stock import GROUPS, TEXTS, Stock
from jaxassess.data.table import Table
from jaxassess.data.tags import COLUMNS, Tags
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.engine.solution import Solution
from jaxassess.engine.status import Status
from jaxassess.errors import InputError, listing, require_choice
from jaxassess.inference.blueprint import CONSTRAINT_OPTIONS, density
from jaxassess.inference.driver import Driver
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import METHODS, Problem
from jaxassess.inference.result import ModelFit
from jaxassess.io.settings import parse_toml
from jaxassess.io.stored import config
from jaxassess.io.stored.archive import (
    Document,
    damaged,
    pack_tree,
    read_archive,
    unpack_tree,
    write_archive,
)
from jaxassess.models.fit import Fit
from jaxassess.models.model import Model

FORMAT = 2  # 1 holds only fits of stocks, without weights, tags, landings or summed catches
FILE_NAME = "fit.npz"  # within the folder of `jaxassess fit --out`
_ARRAYS = [name for name in Solution._fields if name not in ("states", "status")]
Arrays = dict[str, Array]
_PLAIN = (*TEXTS, "plus_group", "notes", "unused")
_TABLES = ("catch", "index", *BY_FLEET, *CELLS)


def save_fit(fit: ModelFit, path: str | Path) -> None:
    """Write `fit` to one file, atomically. A folder gets the file fit.npz."""
    solution = fit.solution
    arrays = {f"solution/{name}": getattr(solution, name) for name in _ARRAYS}
    arrays["solution/estimates"] = fit.posed.layout.join(fit.estimates)
    arrays |= {f"states/{name}": values for name, values in sorted(solution.states.items())}
    document = {
        "versions": dict(fit.versions),
        "method": fit.method,
        "status": Status(int(solution.status)).name,
        "notes": fit.notes,
        "warnings": fit.warnings,
        "frozen": fit.frozen,
        **_unknowns(fit.posed),
        **(_pack_stock_fit(fit, arrays) if isinstance(fit, Fit) else _pack_other_fit(fit, arrays)),
    }
    write_archive(_file(path), FORMAT, document, arrays)


@overload
def load_fit(path: str | Path, model: Model | type[Model] | None = None) -> Fit: ...
@overload
def load_fit(path: str | Path, model: BaseModel, data: object = None) -> ModelFit: ...
def load_fit(
    path: str | Path, model: BaseModel | type[Model] | None = None, data: object = None
) -> ModelFit:
    """The fit that `save_fit`, or `jaxassess fit --out`, wrote to this file or folder.

    Args:
        model: a file never supplies code. For a stock's model of your own, pass its class. For
            a `JointModel`, or if an option was an object of your own, pass the model itself.
        data: those of a `JointModel`, if they held objects of your own classes.
    """
    path = _file(path)
    document, arrays = read_archive(path, FORMAT)
    try:
        require_choice("method", document["method"], METHODS)
        if "stock" not in document:
            return _other_fit(document, arrays, model, data)
        if data is not None:
            raise InputError("it holds its own stock. Leave out data.")
        return _stock_fit(document, arrays, _model(document, model))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, OverflowError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path) from error


def _pack_stock_fit(fit: Fit, arrays: Arrays) -> Document:
    arrays |= _named_leaves(fit.data)
    unstored: list[str] = []
    return {
        "configuration": config.config_text(fit.model, skipped=unstored),
        "built_in": config.family(fit.model) is not None,
        "unstored_options": unstored,
        **_grid(fit.data),
        "stock": pack_stock(fit.stock, arrays),
    }


def _pack_other_fit(fit: ModelFit, arrays: Arrays) -> Document:
    """The joint density at the estimates is kept, to tell whether a model is the one fitted."""
    arrays["solution/joint"] = fit.driver.measure(density)
    options = {name: getattr(fit.model, name) for name in CONSTRAINT_OPTIONS}
    try:
        data = [pack_tree(fit.data, arrays, "data")]
    except TypeError:
        data = []
    return {
        "model": fit.model.label,
        "options": pack_tree(options, arrays, "options"),
        "data": data,
    }


def _file(path: str | Path) -> Path:
    return Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)


def _named_leaves(data: StockData) -> Arrays:
    """The arrays that the model saw, which differ from the stock's in a peel or a replicate."""
    return {
        "data/" + jax.tree_util.keystr(keys, simple=True, separator="/"): leaf
        for keys, leaf in jax.tree_util.tree_leaves_with_path(data)
    }


def _unknowns(problem: Problem) -> Document:
    """What the axes of the solution's arrays mean."""
    return {
        "parameters": list(problem.layout.names),
        "transforms": list(problem.layout.transforms),
        "states": [[name, list(shape)] for name, shape in problem.blueprint.state_shapes.items()],
    }


def _grid(data: StockData) -> Document:
    series = [[series.name, list(series.ages)] for series in data.series]
    return {"years": list(data.years), "ages": list(data.ages), "series": series}


def _model(document: Document, given: BaseModel | type[Model] | None) -> Model:
    settings = parse_toml(document["configuration"], "its configuration")
    header, options = config.split_header(settings, "its configuration")
    name, unstored = header["model"], document["unstored_options"]
    if unstored and not isinstance(given, Model):
        raise InputError(
            f"its option {listing(unstored)} was an object that a file cannot hold. Pass the "
            "model itself: load_fit(path, model=model)."
        )
    if given is None:
        if not document["built_in"]:
            raise InputError(
                f"its model, {name}, is not built in. Pass the class: load_fit(path, model={name})."
            )
        return config.from_settings(settings, "its configuration")
    if isinstance(given, type) and issubclass(given, Model):
        given = given(**config.from_plain(given, options))
    if not isinstance(given, Model):
        raise InputError(f"model must be a Model or its class, not {given!r:.60}.")
    if (own := config.family(given) or type(given).__name__) != name:
        raise InputError(f"it was fitted with {name}, not {own}. Pass that model.")
    present = config.to_plain(given, skipped=[])
    names = [field.name for field in dataclasses.fields(given) if field.name not in unstored]
    if changed := [key for key in names if present.get(key) != options.get(key)]:
        saved = listing(f"{key}={options.get(key)!r}" for key in changed)
        raise InputError(f"it was fitted with {saved}. Pass the model with those options.")
    return given


def _stock_fit(document: Document, arrays: Mapping[str, np.ndarray], model: Model) -> ModelFit:
    stock = unpack_stock(document["stock"], dict(arrays))
    prepared, _ = model.prepare(stock)
    labels, fresh = _grid(prepared), _named_leaves(prepared)
    if document["format"] == 1:
        # It lacks what models have since come to prepare, such as a series of effort.
        arrays = {**cast(dict[str, np.ndarray], fresh), **arrays}
        labels["series"] = labels["series"][: len(document["series"])]
    _require_same(document, labels)
    leaves = [_shaped(arrays[name], np.shape(array)) for name, array in fresh.items()]
    data = jax.tree.unflatten(jax.tree.structure(prepared), leaves)
    return _restore(document, arrays, model, stock, data)


def _other_fit(
    document: Document, arrays: Mapping[str, np.ndarray], model: object, source: object
) -> ModelFit:
    if not isinstance(model, BaseModel) or isinstance(model, Model):
        raise InputError(
            f"its model, {document['model']}, is code of your own. Pass the model itself: "
            "load_fit(path, model=model)."
        )
    if source is None and not document["data"]:
        raise InputError(
            "its data held objects that a file cannot. Pass them: load_fit(path, model, data=data)."
        )
    source = unpack_tree(document["data"][0], arrays) if source is None else source
    data = model.prepare(source)[0]
    model = model.replace(**unpack_tree(document["options"], arrays)).adapted(data)
    fit = _restore(document, arrays, model, source, data)
    now, then = Driver(fit.posed).measure(density), arrays["solution/joint"]
    if not np.isclose(now, then, rtol=1e-9, atol=1e-9, equal_nan=True):
        raise InputError(
            f"at its estimates this model and these data have the joint density {now:.10g}, where "
            f"those that were fitted had {then:.10g}. Pass those, or fit again."
        )
    return fit


def _require_same(document: Document, labels: Document) -> None:
    if changed := [key for key, own in labels.items() if document[key] != own]:
        raise InputError(
            f"the model's {listing(changed)} are not those that were saved, by jaxassess "
            f"{document['versions']['jaxassess']}. Load it with that version and the same model."
        )


def _restore(
    document: Document,
    arrays: Mapping[str, np.ndarray],
    model: BaseModel,
    source: object,
    data: PyTree,
) -> ModelFit:
    problem = Problem.pose(model, data, document["method"])
    _require_same(document, _unknowns(problem))
    sizes = problem.blueprint.state_shapes
    states = {name: _shaped(arrays[f"states/{name}"], shape) for name, shape in sizes.items()}
    size, count = problem.layout.size, sum(values.size for values in states.values())
    shapes = {"covariance": (size, size), "flat": (size, size), "sensitivity": (count, size)}
    shapes |= dict.fromkeys(("value", "converged", "evaluations"), ())  # type: ignore[arg-type]
    solution = Solution(
        states=states,
        status=np.array(Status[document["status"]], np.int32),
        **{
            name: _shaped(arrays[f"solution/{name}"], shapes.get(name, (size,))) for name in _ARRAYS
        },
    )
    notes, frozen = (tuple(map(str, document[key])) for key in ("notes", "frozen"))
    versions = dict(document["versions"])
    fit = model.fit_type(model, source, data, document["method"], solution, notes, versions, frozen)
    vars(fit)["posed"] = problem.replace(x=solution.x, states=states)
    if "warnings" in document:  # finding them again would take a refit
        vars(fit)["warnings"] = tuple(map(str, document["warnings"]))
    return fit


def _shaped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        raise ValueError(f"expected the shape {shape}, not {array.shape}")
    return array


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
