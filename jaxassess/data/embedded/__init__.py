"""The stocks that ship with the package, each a folder with its own model configurations."""

import tomllib
from pathlib import Path

from jaxassess.data.stock import Stock

EMBEDDED = {"cod-3ps": Path(__file__).parent / "cod-3ps"}


def embedded_folder(stock: Stock | str | Path) -> Path | None:
    """The folder of an embedded stock, given its name or a Stock read from it; else None."""
    if not isinstance(stock, Stock):
        return EMBEDDED.get(stock) if isinstance(stock, str) else None
    for folder in EMBEDDED.values():
        settings = tomllib.loads((folder / "stock.toml").read_text(encoding="utf-8"))
        if (stock.name, stock.citation) == (settings["name"], settings["citation"]):
            return folder
    return None
