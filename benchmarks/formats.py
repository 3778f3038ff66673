"""Read every stock under a folder of real input files, and fit the default model to each.

    python benchmarks/formats.py [FOLDER] [--only NAME ...]

FOLDER, by default ../shared/formats, has a subfolder per format and in it a folder per stock.
The exit status is 1 if a known total is missed.
"""

import argparse
import math
import sys
from pathlib import Path

import jaxassess as ja
from jaxassess.io.describe import describe

# The sum of each catch file, as published with the files.
TOTALS = {
    "bluewhiting": 443516553.342,
    "cod-northsea-2002": 5029486,
    "herring-celticsea": 6967297,
    "herring-northsea": 453310896,
    "herring-wos-commas": 20218607.317,
    "plaice-3LNO": 2362146.507,
    "plaice-7e": 214267.26,
    "turbot-northsea": 94306.36,
}


def assess(folder: Path) -> bool:
    """Print what reading and fitting give. False if the total catch is not the known one."""
    expected, matches = TOTALS.get(folder.name), folder.name not in TOTALS
    print(folder.name, flush=True)
    try:
        stock = ja.read_stock(folder)
        found = describe(stock)
        total = found["total_catch_numbers"]
        matches = expected is None or math.isclose(total, expected, rel_tol=1e-12)
        verdict = "" if expected is None else " (as published)" if matches else f" (NOT {expected})"
        print(f"  years {found['years']}, ages {found['ages']}, catch {total:.12g}{verdict}")
        fit = ja.fit(ja.StateSpace(), stock)
        print(f"  log-likelihood {fit.log_likelihood:.3f}. {fit.message}", flush=True)
    except ja.InputError as error:
        print(f"  refused: {str(error).splitlines()[0]}", flush=True)
    return matches


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[2] / "shared" / "formats"
    parser.add_argument("folder", nargs="?", type=Path, default=default)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the stocks to run")
    arguments = parser.parse_args()
    folders = [path for path in sorted(arguments.folder.glob("*/*")) if path.is_dir()]
    chosen = [path for path in folders if path.name in (arguments.only or [path.name])]
    if not chosen:
        parser.error(f"there are no such stocks under {arguments.folder}")
    results = [assess(path) for path in chosen]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
