"""Progress bars for long work."""

import os
import sys
from collections.abc import Iterable
from typing import Any


def progress(items: Iterable[Any] | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar over `items`, on standard error.

    It shows in a terminal or a notebook. `JAXASSESS_PROGRESS` set to 1 or 0 overrides that.
    """
    from tqdm import tqdm

    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    shown = os.environ.get("JAXASSESS_PROGRESS", str(int(interactive))) != "0"
    return tqdm(items, desc=label, total=total, disable=not shown, leave=False, delay=0.5)
