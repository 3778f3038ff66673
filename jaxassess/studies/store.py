"""A study's folder: its specification, and each chunk of records as it finishes."""

import dataclasses
import hashlib
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxassess.errors import InputError, listing
from jaxassess.files import write_atomically
from jaxassess.studies.design import Design
from jaxassess.version import __version__

FORMAT, VERSION = "jaxassess-study", 1
REMEDY = "Repeat the original study to resume it, or choose another folder."


class Store:
    """Opens `folder` for this design, and refuses one that holds a different study."""

    def __init__(self, folder: str | Path, design: Design) -> None:
        self.folder, self.columns = Path(folder), design.columns
        self.chunks = self.folder / "chunks"
        path, wanted = self.folder / "study.json", specification(design)
        if path.is_file():
            saved = _read_specification(path)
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
            header = {"format": FORMAT, "version": VERSION, "jaxassess": __version__}
            try:
                write_atomically(path, json.dumps({**header, **wanted}, indent=1) + "\n")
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
        shape = (len(self.columns.scales),)
        for path in sorted(self.chunks.glob("[0-9]*.npy")):
            try:
                records = np.load(path, allow_pickle=False)
                sound = records.dtype == self.columns.dtype and records.shape[1:] == shape
            except (OSError, ValueError, EOFError):
                sound = False
            if not sound:
                raise InputError(
                    f"{path} is damaged or from another study. Delete it, and its replicates "
                    "will be run again."
                )
            yield records

    def require_reproduced(self, saved: np.ndarray, again: np.ndarray) -> None:
        """Refuse to go on if one replicate, run again, differs from its saved records.

        The specification cannot see an edit to the code of a model or a quantity. This does.
        """
        both = saved["converged"] & again["converged"]
        old, new = saved[both], again[both]
        slack = 0.01 * old["se"] + 1e-6 * np.abs(old["estimate"])  # NaN, so ignored, at a bound
        if (
            not np.allclose(saved["truth"], again["truth"], 1e-6, 1e-9, equal_nan=True)
            or (saved["converged"] & ~again["converged"]).any()
            or not np.allclose(old["objective"], new["objective"], 1e-7, 1e-3)
            or (np.abs(old["estimate"] - new["estimate"]) > slack).any()
        ):
            raise InputError(
                f"Replicate {saved['replicate'][0]} no longer gives the result saved in "
                f"{self.folder}, so the code of a model or a quantity has changed. {REMEDY}"
            )


def specification(design: Design) -> dict[str, Any]:
    """What must match for a study to be resumed, as JSON."""
    operating = design.operating
    estimators = [
        {"name": name, "model": _plain(arm.estimator.model), "method": arm.estimator.method}
        for name, arm in zip(design.columns.scales, design.arms)
    ]
    return {
        "seed": design.seed,
        "start": design.start,
        "stock": _digest(operating.data),
        "operating_model": _plain(operating.model),
        "redraw_states": operating.redraw_states,
        "estimators": estimators,
        "quantities": design.columns.names,
        "true_parameters": _plain(operating.parameters),
        "true_states": _plain(operating.states),
    }


def _read_specification(path: Path) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError):
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError(f"{path} is not a study's specification. Choose another folder.")
    if saved.get("version") != VERSION:
        raise InputError(
            f"{path} is in format version {saved.get('version')!r}, and this jaxassess reads "
            f"version {VERSION}. Upgrade jaxassess, or choose another folder."
        )
    return saved


def _plain(value: Any) -> Any:
    """Options as JSON. Defaults are left out, so that a new option does not orphan a study."""
    if dataclasses.is_dataclass(value):
        options = {"class": type(value).__name__}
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


def _digest(data: Any) -> str:
    labels = [data.years, data.ages, data.plus_group]
    labels += [(s.name, s.kind, s.ages, bool(s.plus_group)) for s in data.series]
    digest = hashlib.sha256(json.dumps(_plain(labels)).encode())
    for leaf in jax.tree.leaves(data):
        # Single precision forgives the last bits of values that were themselves computed.
        digest.update(np.where(np.isnan(leaf), -1.0, leaf).astype("<f4").tobytes())
    return digest.hexdigest()


def _agree(saved: Any, wanted: Any) -> bool:
    """Equality, up to the rounding by which a fit differs between machines."""
    if isinstance(wanted, dict) and isinstance(saved, dict):
        return saved.keys() == wanted.keys() and all(_agree(saved[k], wanted[k]) for k in wanted)
    if isinstance(wanted, list) and isinstance(saved, list):
        return len(saved) == len(wanted) and all(map(_agree, saved, wanted))
    if isinstance(wanted, float) and isinstance(saved, float):
        return abs(saved - wanted) <= 1e-7 * abs(wanted) + 1e-9
    return saved == wanted
