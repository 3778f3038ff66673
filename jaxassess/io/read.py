"""Read a stock from any supported source."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from jaxassess.arguments import Settings
from jaxassess.data.embedded import EMBEDDED, embedded_folder
from jaxassess.data.stock import Stock
from jaxassess.data.table import NOT_USED, Table
from jaxassess.errors import InputError, Problems, listing
from jaxassess.io.asap.read import is_asap, read_asap
from jaxassess.io.lowestoft.folder import (
    File,
    assign,
    candidates,
    choice,
    choose_index,
    inspect_folder,
    is_sum,
    landings,
    numbered_catches,
    own_file,
)
from jaxassess.io.lowestoft.table import content_lines, kind_of, read_lowestoft_table
from jaxassess.io.lowestoft.tuning import read_tuning
from jaxassess.io.sam.records import BESIDE, FILES, has_columns
from jaxassess.io.sam.rfile import is_r_file
from jaxassess.io.settings import read_toml
from jaxassess.io.tables.book import read_book
from jaxassess.io.tables.entries import Loader
from jaxassess.io.tables.spec import build, checked, overlay
from jaxassess.io.tables.workbook import is_workbook
from jaxassess.io.text import fixed_file, locate

SOURCES = "a folder, a stock.toml, a Lowestoft index, an ASAP3 file, a workbook or a saved SAM fit"


def read_stock(source: str | Path) -> Stock:
    """The stock in a folder, a stock.toml, a Lowestoft index, an ASAP3 file or a workbook.

    A saved SAM fit (.RData or .rds) gives the data that it was fitted to, and the name "cod-3ps"
    gives the embedded stock. The result's `notes` say what was assumed, and `unused` what was left
    aside. Anything unreadable or ambiguous raises `InputError`.

    Among Lowestoft files, these rules decide, and a note reports each choice.

    - Of several index files, the one named `index` is used, or else the one that lists the total
      catch. The total catch (codes 25 and 26) also replaces landings in the catch slot.
    - A file's name or type code beats its position in the index. For a role that the index omits,
      or whose file is absent, the folder is searched by name.
    - Of two files for one role, the one in the index is used, or else the one with the bare name
      (`weca`, not `weca_raw`).
    - More or fewer rows than years are refused, unless they are biology and all alike.
    - Values beyond the declared ages are left out if every row has as many. A lone row cannot be
      compared: it gets a warning, or is refused if its one extra value breaks its trend.
    - A file of landings that cannot be read is left out with a warning, as a fit does not need it.
    """
    if not isinstance(source, str | Path) or not str(source).strip():
        raise InputError(f"read_stock needs the path of {SOURCES}.")
    try:
        return _read(embedded_folder(source) or Path(source).expanduser())
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or source}: {error.strerror}.") from error


def stock_folder(source: str | Path) -> Path | None:
    """The folder whose loose files belong to `source`; None if it is a file that stands alone."""
    path = Path(source).expanduser()
    if embedded_folder(source) or not path.exists() or path.is_dir():
        return path if path.is_dir() and not embedded_folder(source) else None
    if path.suffix.lower() == ".toml":
        return path.parent
    alone = is_r_file(path) or is_workbook(path) or kind_of(content_lines(path)) != "index"
    return None if alone else path.parent


def loose_files(folder: Path, name: str) -> list[Path]:
    """Every file of this name where a stock's folder may keep it, the nearest first."""
    # stockassessment.org keeps model.cfg in conf/, beside data/.
    places = ["", "conf/", "data/"] + ["../conf/"] * (folder.resolve().name.lower() == "data")
    return [path for place in places if (path := locate(folder, place + name)).is_file()]


def _read(path: Path) -> Stock:
    if not path.exists():
        raise InputError(
            f"{path} does not exist. Name {SOURCES}, or the embedded stock, {listing(EMBEDDED)}."
        )
    if is_r_file(path):
        from jaxassess.io.sam.saved import read_sam_stock

        return read_sam_stock(path)
    if path.is_dir() and locate(path, "stock.toml").exists():
        path = locate(path, "stock.toml")
    folder = path if path.is_dir() else path.parent
    loader = Loader(folder, str(path))
    unused: list[str] = []
    own, source = {}, path
    if path.suffix.lower() == ".toml" and not path.is_dir():
        own = checked(read_toml(path), str(path))
        source = locate(folder, own["source"]) if "source" in own else None  # type: ignore[assignment]
    base = _source(source, own, loader.notes, unused) if source else {}
    if "scale_catch" in own and not base.pop("scale_catch", False):
        raise InputError(f"{path}: scale_catch applies only to an ASAP3 source. Remove it.")
    spec = overlay({"name": _name(folder)} | base, own)
    if home := stock_folder(path):
        spec = _beside(home, spec, own, loader.notes, unused) | spec
    return build(spec, loader, unused)


def _named(entry: object) -> Iterator[str]:
    """The name of every file that a stock's description may refer to, in lower case."""
    if isinstance(entry, Mapping | list | tuple):
        for item in entry.values() if isinstance(entry, Mapping) else entry:
            yield from _named(item)
    elif isinstance(entry, str | Path) or hasattr(entry, "origin"):
        yield str(getattr(entry, "origin", entry)).replace("\\", "/").split("/")[-1].lower()


def _beside(
    folder: Path, spec: Settings, own: Settings, notes: list[str], unused: list[str]
) -> Settings:
    """The keys that a folder's weights.csv and its like fill, and notes on its other files."""
    named, found = set(_named(spec)), {}
    for key, form in BESIDE.items():
        if form.file in named or not (paths := loose_files(folder, form.file)):
            continue
        path, *others = paths
        notes += [f"{NOT_USED}: {other}, as {path} comes first. Keep one." for other in others]
        if key in own:
            unused.append(f"{path.name}, as stock.toml sets {key}.")
        elif key == "observation_weights" and not has_columns(path, form):
            notes.append(
                f"{NOT_USED}: {path.name}. Observation weights need the columns fleet, year, age "
                "and weight; weights of fish are named in a stock.toml, as catch_weight or "
                "stock_weight."
            )
        else:
            found[key] = path.absolute()
    if own and "source" not in own:
        named |= FILES
        tables = [p.name for p in folder.iterdir() if p.suffix.lower() in (".csv", ".dat")]
        if spare := sorted(name for name in tables if name.lower() not in named):
            unused.append(f"The files {listing(spare, 40)}, which stock.toml does not name.")
    if configs := loose_files(folder, "model.cfg")[:1]:
        name = configs[0].name
        unused.append(f"{name} is a model, not data: read_config reads it, as do commands.")
    configs = configs or list(folder.glob("*.[cC][fF][gG]"))
    taken = {path.resolve() for path in map(fixed_file, configs) if path}
    notes += [
        f"{NOT_USED}: {os.path.relpath(path, folder)}, whose names mean something only beside a "
        "SAM configuration. Put it beside the model.cfg, or use the model's option fixed."
        for path in loose_files(folder, "fixed.csv")
        if path.resolve() not in taken
    ]
    named |= {form.file for form in BESIDE.values()}
    for path in sorted(folder.glob("*.[cC][sS][vV]")):
        like = path.name.lower() not in named and _looks_like(path)
        if like and like not in {*found, *spec}:
            notes.append(
                f"{NOT_USED}: {path.name}, which looks like {like.replace('_', ' ')}. To use it, "
                f'name it {BESIDE[like].file}, or write {like} = "{path.name}" in a stock.toml.'
            )
    return found


def _looks_like(path: Path) -> str | None:
    """The key of `BESIDE` that a file of another name could fill, going by its header."""
    for key, form in BESIDE.items():
        with suppress(InputError, OSError):
            if has_columns(path, form):
                return key
    return None


def _source(path: Path, own: Settings, notes: list[str], unused: list[str]) -> Settings:
    """What a folder, index, ASAP3 file or workbook holds, but for what `own` replaces."""
    if path.is_dir():
        files = inspect_folder(path)
        index = choose_index(files, notes)
        others = [
            f.path for f in files if f.kind is None and (is_workbook(f.path) or is_asap(f.path))
        ]
        if index or any(file.kind for file in files) or (not others and _has_catch(files)):
            return _lowestoft(path, files, index, own, notes, unused)
        if len(others) > 1:
            raise InputError(
                f"{path} could be read from {listing(p.name for p in others)}. Name one instead "
                f"of the folder, or put a stock.toml in it:\n{choice(('source', others[0].name))}"
            )
        if others or (path / "data").is_dir():
            return _source(others[0] if others else path / "data", own, notes, unused)
        if saved := [file.path.name for file in files if is_r_file(file.path)]:
            raise InputError(f"{path} holds no tables. For a saved SAM fit, name {listing(saved)}.")
        raise InputError(
            f"{path} holds no stock.toml, Lowestoft files, ASAP3 file or workbook. To read tables, "
            "list them in a stock.toml:\n"
            f"{choice(('catch', 'catch.csv'), ('natural_mortality', 0.2))}"
        )
    if is_workbook(path):
        return read_book(path, unused)
    kind = kind_of(content_lines(path))
    if kind == "index":
        return _lowestoft(path.parent, inspect_folder(path.parent), path, own, notes, unused)
    if is_asap(path):
        return read_asap(path, notes, unused, own.get("scale_catch")) | {"scale_catch": True}
    if kind:
        raise InputError(f"{path} is one Lowestoft {kind} file. Name its folder, or an index.")
    raise InputError(
        f"{path} is not {SOURCES}. If it is a table, list it in a stock.toml:\n"
        f"{choice(('catch', path.name), ('natural_mortality', 0.2))}"
    )


def _name(folder: Path) -> str:
    """A stock's name when its files give none. Working groups keep them in STOCK/data."""
    folder = folder.resolve()
    return (folder.parent if folder.name.lower() == "data" else folder).name


def _has_catch(files: list[File]) -> bool:
    return any(file.role == "catch" and file.path.suffix.lower() == ".dat" for file in files)


def _lowestoft(
    folder: Path,
    files: list[File],
    index: Path | None,
    own: Settings,
    notes: list[str],
    unused: list[str],
) -> Settings:
    decimal, entries = own.get("decimal"), own.get("fleets") or {}
    own_catch = "catch" in own or any("catch" in entry for entry in entries.values())
    numbered = {} if own_catch or index else numbered_catches(files)
    given = set(own) | ({"catch", "catch_weight"} if entries or numbered else set())
    paths = assign([file for file in files if not is_sum(file)], index, given, notes)
    spec: Settings = {}
    with Problems() as problems:

        def read(path: Path, catch: bool = False) -> Table | None:
            return problems.attempt(read_lowestoft_table, path, catch=catch, decimal=decimal)

        for role, example in (("catch", "FILE"), ("natural_mortality", 0.2)):
            if role not in paths and role not in given:
                problems.add(
                    f"{index or folder}: no file of {role.replace('_', ' ')} was found among "
                    f"{listing((file.path.name for file in files), 20)}. Give it in a stock.toml:\n"
                    f"{choice(('source', index.name if index else '.'), (role, example))}"
                )
        spec = {role: read(p, role == "catch") for role, p in paths.items() if role != "tuning"}
        for number, file in numbered.items():
            entry: Settings = {"catch": read(file.path, True)}
            weight = problems.attempt(own_file, files, "catch_weight", number)
            entry |= {"weight": read(weight)} if weight and "catch_weight" not in own else {}
            spec.setdefault("fleets", {})[f"fleet {number}"] = entry
        sums = list(filter(is_sum, candidates(files, "catch"))) if numbered else []
        for number, file in enumerate(sums, start=1):
            name = f"sum {number}" if len(sums) > 1 else "sum"
            spec.setdefault("sum_fleets", {})[name] = {"catch": read(file.path, True)}
        if "tuning" in paths:
            spec["tuning"] = paths["tuning"].absolute()
            if problems.found:  # it is read later, but its problems belong in this list
                problems.attempt(read_tuning, paths["tuning"], [], decimal)
    catches: dict[int | None, Settings]
    catches = dict(zip(numbered, spec["fleets"].values())) if numbered else {None: spec}
    for fleet, entry in catches.items():
        if "catch" in entry and "landed_fraction" not in own:
            entry |= landings(files, fleet, entry["catch"], decimal, notes)
    named = {*_named(own), *_named(spec), index.name.lower() if index else "", *FILES}
    spare = [
        file
        for file in files
        if (file.kind or file.path.suffix.lower() in (".dat", ".csv"))
        and file.path.name.lower() not in named
    ]
    unused += [f"The files {listing((file.path.name for file in spare), 40)}."] * bool(spare)
    if lost := [f.path.name for f in spare if is_sum(f) and not own_catch]:
        notes.append(f"{NOT_USED}: {listing(lost)}, since there is no catch file for each fleet.")
    landed = any("landed_fraction" in entry for entry in [own, *catches.values()])
    if not landed and (lost := [f.path.name for f in spare if f.role == "discards" and f.kind]):
        notes.append(f"{NOT_USED}: the discards in {listing(lost)}. The catch should include them.")
    return spec | {"name": _name(folder)}
