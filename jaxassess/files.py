"""Safe output: a reader sees the old file or the new one, and text stays text."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def write_atomically(path: str | Path, content: str | bytes | Iterable[str]) -> None:
    """Replace `path` by `content` (text as UTF-8), creating its folder if need be."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            for piece in [content] if isinstance(content, str | bytes) else content:
                file.write(piece.encode() if isinstance(piece, str) else piece)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def csv_text(frame: Any, index: bool = False, header: bool = True) -> str:
    """A pandas frame as CSV. Text that a spreadsheet would run as a formula gets a leading '."""

    def guard(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if formula else cell

    frame = (frame.reset_index() if index else frame).rename(columns=guard)
    text = frame.select_dtypes(exclude=["number", "bool"]).columns
    frame[text] = frame[text].astype(object).map(guard)
    return frame.to_csv(index=False, header=header, lineterminator="\n")
