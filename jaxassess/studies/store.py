"""A job's folder: its specification, and each chunk of records as it finishes."""

import dataclasses
import hashlib
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxassess.errors import InputError, listing
from jaxassess.files import write_atomically
from jaxassess.inference.template import arrays_in
from jaxassess.studies.job import Job
from jaxassess.version import __version__

# Version 1 differs only in its digest, which it names "stock".
FORMAT, VERSION = "jaxassess-study", 2
REMEDY = "Repeat the original study to resume it, or choose another folder."


class Store:
    """Opens `folder` for this job, and refuses one that holds another."""

    def __init__(self, folder: str | Path, job: Job) -> None:
        self.folder, self.job = Path(folder), job
        self.chunks, path = self.folder / "chunks", self.folder / "study.json"
        header = {"format": FORMAT, "version": VERSION, "jaxassess": __version__}
        wanted = {name: _plain(value) for name, value in job.specification().items()}
        if saved := saved_specification(folder):
            if any(saved.get(name) != value for name, value in header.items()):
                # Another release may lay the same data out otherwise. A rerun replicate decides.
                saved["data"] = wanted["data"]
            if changed := [name for name in wanted if not _agree(saved.get(name), wanted[name])]:
                raise InputError(
                    f"{self.folder} holds a study that differs in: "
                    f"{listing(name.replace('_', ' ') for name in changed)}. {REMEDY}"
                )
        elif any(self.chunks.glob("*.npy")):
            raise InputError(
                f"{self.chunks} has results but {path} is missing. Use another folder."
            )
        else:
            try:
                write_atomically(path, json.dumps(header | wanted, indent=1) + "\n")
            except OSError as error:
                raise InputError(
                    f"Cannot write in {self.folder} ({error.strerror}). Choose another folder."
                ) from error

    def save(self, records: np.ndarray) -> None:
        buffer = io.BytesIO()
        np.save(buffer, records, allow_pickle=False)
        first, last = records["replicate"][[0, -1], 0]
        write_atomically(self.chunks / f"{first:07d}-{last:07d}.npy", buffer.getvalue())

    def load(self) -> Iterator[np.ndarray]:
        """The chunks saved so far."""
        layout = self.job.dtype, (len(self.job.arms),)
        for path in sorted(self.chunks.glob("[0-9]*.npy")):
            try:
                records = np.load(path, allow_pickle=False)
                sound = (records.dtype, records.shape[1:]) == layout
            except (OSError, ValueError, EOFError):
                sound = False
            if not sound:
                raise InputError(
                    f"{path} is damaged or from another study. Delete it, and its replicates "
                    "will be run again."
                )
            yield records

    def changed(self, replicate: int) -> InputError:
        """The refusal for what a specification cannot see, and a rerun replicate does."""
        return InputError(
            f"Replicate {replicate} no longer gives the result saved in {self.folder}, so the "
            f"data, or the code of a model or a function, have changed. {REMEDY}"
        )


def saved_specification(folder: str | Path) -> dict:
    """What the folder's study was; nothing if it holds none."""
    path = Path(folder) / "study.json"
    if not path.is_file():
        return {}
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError):
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError(f"{path} is not a study's specification. Choose another folder.")
    if saved.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} is in format version {saved.get('version')!r}, and this jaxassess reads "
            f"versions up to {VERSION}. Upgrade jaxassess, or choose another folder."
        )
    return saved


def digest(data: object) -> str:
    """Stands for the arrays of a pytree in a specification."""
    whole = hashlib.sha256()
    for leaf in arrays_in(data):
        # Single precision forgives the last bits of values that were themselves computed.
        whole.update(np.where(np.isnan(leaf), -1.0, leaf).astype("<f4").tobytes())
    return whole.hexdigest()


def _plain(value: object) -> object:
    """Options as JSON. Defaults are left out, so that a new option does not orphan a study."""
    if dataclasses.is_dataclass(value):
        options: dict[str, object] = {"class": type(value).__name__}
        for field in dataclasses.fields(value):
            factory, own = field.default_factory, _plain(getattr(value, field.name))
            default = field.default if factory is dataclasses.MISSING else factory()
            if default is dataclasses.MISSING or own != _plain(default):
                options[field.name] = own
        return options
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__qualname__", type(value).__name__)


def _agree(saved: object, wanted: object) -> bool:
    """Equality, up to rounding."""
    if isinstance(wanted, dict) and isinstance(saved, dict):
        return saved.keys() == wanted.keys() and all(_agree(saved[k], wanted[k]) for k in wanted)
    if isinstance(wanted, list) and isinstance(saved, list):
        return len(saved) == len(wanted) and all(map(_agree, saved, wanted))
    if isinstance(wanted, float) and isinstance(saved, float):
        return abs(saved - wanted) <= 1e-7 * abs(wanted) + 1e-9
    return saved == wanted
