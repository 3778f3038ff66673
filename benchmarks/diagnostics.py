"""Time one-step residuals and five peels on North Sea cod, and compare them with SAM's.

    python benchmarks/diagnostics.py [FOLDER]

FOLDER holds stocks/cod-north-sea, whose data belong to others; by default it is ../shared. SAM's
times are those stored with its results, so they may come from another machine.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxassess as ja

SHARED = Path(__file__).resolve().parents[2] / "shared"


def timed(label: str, analysis: Callable[[], Any], sam_seconds: float) -> Any:
    seconds = []
    for _ in range(6):
        start = time.perf_counter()
        result = analysis()
        seconds.append(time.perf_counter() - start)
    warm = statistics.median(seconds[1:])
    print(
        f"{label}: first call {seconds[0]:.1f} s, then {warm:.2f} s (median of 5); "
        f"SAM {sam_seconds:.1f} s, {sam_seconds / warm:.1f} times as long"
    )
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED)
    folder = parser.parse_args().folder / "stocks/cod-north-sea"
    if not folder.is_dir():
        parser.error(f"{folder} is absent. Give the folder that holds stocks/cod-north-sea.")
    stock, sam = ja.read_stock(folder), json.loads((folder / "model.json").read_text())
    fit = ja.fit(ja.read_config(folder / "model.cfg", stock), stock)

    theirs = sam["mohn_rho_5_peels"]
    peels = timed("Five peels", lambda: ja.retrospective(fit, 5), theirs["seconds"])
    for name, rho in peels.mohn_rho.items():
        print(f"  Mohn's rho, {name}: {rho:.6f}; SAM {theirs[name]:.6f}")

    theirs = sam["one_step_residuals"]
    table = timed("One-step residuals", lambda: ja.residuals(fit), theirs["seconds"])
    table["sam"] = theirs["residual"]
    table["difference"] = (table["residual"] - table["sam"]).abs()
    later = table[table["year"] >= fit.data.years[2]]
    print(
        f"  {(later['difference'] <= 0.05).sum()} of {len(later)} after the first two years are "
        "within 0.05 of SAM's. The largest differences:"
    )
    print(later.nlargest(4, "difference").to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
