"""`jaxassess advice`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import jaxassess as ja
from jaxassess.cli.common import (
    DONE,
    NOT_CONVERGED,
    Commands,
    add_model,
    command,
    fitted,
    unquoted,
    warn,
    whole,
)
from jaxassess.errors import InputError

if TYPE_CHECKING:
    from jaxassess.management.sheet import Advice

SETTINGS = "advice.toml"
_NUMBERS = {
    "fmsy": "the Fbar of the advice rule",
    "btrigger": "MSY Btrigger, the SSB below which the rule lowers F",
    "blim": "the limit for SSB",
    "bpa": "the precautionary SSB",
    "fmsy_lower": "the lower end of the range of Fmsy",
    "fmsy_upper": "its upper end",
    "fpa": "the precautionary Fbar",
    "flim": "the limit for Fbar",
    "last_tac": "the TAC of the year before",
    "last_advice": "the advice for the year before",
    "interim_fbar": "Fbar in the interim year; by default the status quo",
    "interim_catch": "or the catch in that year",
    "interim_landings": "or its landings",
}
_COUNTS = {"year": "the year advised on", "draws": "default: 10000", "seed": "default: 0"}


def register(commands: Commands) -> None:
    add = command(commands, "advice", _advice, "write ICES's catch scenarios, and a report")
    add(
        "stock",
        metavar="STOCK|FIT",
        type=unquoted,
        help="a stock to fit; or a saved fit, or its folder",
    )
    add(
        "--settings",
        metavar="FILE",
        type=Path,
        help=f"TOML, with any option of jaxassess.advice; by default the folder's {SETTINGS}",
    )
    for name, meaning in _NUMBERS.items():
        add(f"--{name.replace('_', '-')}", metavar="X", type=float, help=meaning)
    add("--tac-changes", metavar="PERCENT", type=float, nargs="+", help="such as -15 0 15")
    add("--tac-covers", metavar="WHAT", help="catch (the default) or landings")
    for name, meaning in _COUNTS.items():
        add(f"--{name}", metavar="N", type=whole(0), help=meaning)
    add_model(add)
    add("--out", metavar="DIR", type=Path, default="jaxassess-advice", help="default: %(default)s")


def _advice(options: argparse.Namespace) -> int:
    from jaxassess.io.stored.fit import FILE_NAME
    from jaxassess.management.sheet import settle
    from jaxassess.report.outputs import Extras, require_outputs_closed, write_outputs

    source, settings = Path(options.stock), options.settings
    if settings is None and (source / SETTINGS).is_file():
        settings = source / SETTINGS
        print(f"Using the settings in {settings}.")
    names = (*_NUMBERS, *_COUNTS, "tac_changes", "tac_covers")
    given = {name: getattr(options, name) for name in names}
    settle(given, settings)  # before the long work
    require_outputs_closed(options.out)

    saved = source if source.suffix.lower() == ".npz" else source / FILE_NAME
    if is_fit := saved == source or saved.is_file():
        if options.model or options.config or options.method != "integrated":
            raise InputError(
                f"{saved} is already fitted, so --model, --config and --method do not apply. "
                "Drop them, or give the stock."
            )
        print(f"Using the fit in {saved}.")
    fit = ja.load_fit(saved) if is_fit else fitted(options)
    warn(fit.notes if is_fit else ())
    in_place = is_fit and (options.out / FILE_NAME).resolve() == saved.resolve()
    if not fit.converged:
        if not in_place:
            write_outputs(fit, options.out, Extras(skipped={"advice": "the fit did not converge."}))
        print(f"jaxassess: there is no advice from this fit. {fit.message}", file=sys.stderr)
        return NOT_CONVERGED
    advice = ja.advice(fit, settings, **given)
    if in_place:
        _add_to_folder(advice, options.out)
    else:
        write_outputs(fit, options.out, Extras({"advice": advice}))
    print(advice)
    page = "advice.html" if in_place else "report.html"
    print(f"\nThe results are in {options.out}; start with {page}.")
    return DONE


def _add_to_folder(advice: "Advice", folder: Path) -> None:
    """Beside the fit's own files, whose report and diagnostics stay as they are."""
    from jaxassess.files import replacing

    with replacing(folder) as draft:
        advice.to_csv(draft / "advice.csv")
        advice.interim.to_csv(draft / "advice_assumptions.csv")
        ja.write_report(advice.fit, draft / "advice.html", advice=advice)
