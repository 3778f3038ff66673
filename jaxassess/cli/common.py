"""What the commands start from: a stock, its model, and their fit."""

import argparse
import sys
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import jaxassess as ja
from jaxassess.errors import InputError, listing, printable

if TYPE_CHECKING:
    from jaxassess.data.stock import Stock
    from jaxassess.io.sam.saved import SamFit
    from jaxassess.models.fit import Fit
    from jaxassess.models.model import Model


@dataclass
class Inputs:
    """What a command starts from. With no `model`, the default one is meant.

    `notes` says where the model came from, and which files about it are not used.
    """

    stock: "Stock"
    model: "Model | None" = None
    notes: list[str] = field(default_factory=list)
    saved: "SamFit | None" = None


def inputs(options: argparse.Namespace) -> Inputs:
    """The stock, and the model that the options name or else that comes with the stock."""
    from jaxassess.data.table import NOT_USED
    from jaxassess.io.read import loose_files, stock_folder
    from jaxassess.io.sam.rfile import is_r_file
    from jaxassess.io.text import fixed_file

    path, name, config = Path(options.stock).expanduser(), options.model, options.config
    chosen = name is not None or config is not None
    if is_r_file(path):
        from jaxassess.io.sam.saved import read_sam_fit, read_sam_stock

        if not chosen:
            saved = read_sam_fit(path, options.object)
            source = f"The model is that of the SAM fit {saved.name!r} in {path.name}."
            return Inputs(saved.stock, saved.model, [source, *saved.notes], saved)
        found = Inputs(read_sam_stock(path, options.object).replace(unused=()))
        found.notes.append(f"The data of {path.name} are used, but not its configuration.")
    elif options.object is not None:
        raise InputError("--object applies only to an .RData or .rds file. Leave it out.")
    else:
        found = Inputs(ja.read_stock(options.stock))
    folder = stock_folder(options.stock)
    configs = loose_files(folder, "model.cfg") if folder else []
    own = configs[0] if configs else None
    if config is not None:
        _configure(found, Path(config), name)
    elif name is not None:
        found.model = ja.default_model(found.stock, name)
    elif own:
        try:
            _configure(found, own)
        except InputError as error:
            found.notes.append(
                f"{NOT_USED}: {own}, so THE DEFAULT MODEL IS FITTED, and not the one that this "
                f"folder describes. {error}"
            )
    elif folder and (others := sorted(path.name for path in folder.glob("*.[cC][fF][gG]"))):
        found.notes.append(f"{NOT_USED}: {listing(others)}. To use one, give it to --config.")
    if folder and not chosen:  # what write_config makes is never taken unasked
        spare = configs[1:] + loose_files(folder, "model.toml")
        found.notes += [f"{NOT_USED}: {file}. To use it, give it to --config." for file in spare]
    if own:  # the notes say what became of it
        rest = tuple(text for text in found.stock.unused if not text.startswith(own.name))
        found.stock = found.stock.replace(unused=rest)
    if own and chosen and not (config and own.samefile(config)):
        found.notes.append(f"{own} is not used, as --{'config' if config else 'model'} is given.")
        taken = config and config.lower().endswith(".cfg") and fixed_file(Path(config))
        if (fixed := fixed_file(own)) and not (taken and taken.samefile(fixed)):
            found.notes.append(f"{NOT_USED}: {fixed}, which goes with {own.name}.")
    return found


def _configure(found: Inputs, path: Path, name: str | None = None) -> None:
    if path.suffix.lower() != ".cfg" or name not in (None, "state-space"):
        found.model = ja.read_config(path, found.stock, name)
        return
    from jaxassess.io.sam.config import interpret_file

    model, notes = interpret_file(path, found.stock)
    model.check(model.prepare(found.stock)[0])  # now, while the default can still take its place
    found.model = model
    found.notes += [f"The model is the one in {path}.", *notes]


def require_writable(folder: Path) -> None:
    """Refuse a folder for results that cannot be made or written, found by trying.

    On Windows, `os.access` says that every folder can be written.
    """
    nearest = next((path for path in (folder, *folder.absolute().parents) if path.exists()), folder)
    probe = nearest / f".probe-{uuid.uuid4().hex[:8]}"
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write into {nearest}. Give --out a folder that you can write to."
        ) from error


def fit_inputs(options: argparse.Namespace) -> tuple["Fit", Inputs]:
    """Read and fit, having first made sure that the results can be written."""
    require_writable(options.out)
    found = inputs(options)
    unused = [f"Left aside: {text}" for text in found.stock.unused]
    stock = found.stock.replace(notes=(*found.notes, *found.stock.notes, *unused))
    model = ja.default_model(stock) if found.model is None else found.model
    return ja.fit(model, stock, method=options.method), found


def fitted(options: argparse.Namespace) -> "Fit":
    """The fit that a longer job starts from, with a word on its model and on any unused input."""
    fit, found = fit_inputs(options)
    for note in found.notes[:1]:
        print(note)
    warn(fit.notes)
    return fit


def warn(notes: Iterable[str]) -> None:
    """Repeat, where they cannot be missed, the notes on input that would have changed a result."""
    from jaxassess.data.table import NOT_USED

    sys.stdout.flush()
    for note in notes:
        if NOT_USED in note:
            print(f"\n{'*' * 79}\nWARNING: {printable(note)}\n{'*' * 79}", file=sys.stderr)
