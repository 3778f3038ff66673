"""The commands: the arguments of each, and what it runs and prints."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jaxassess as ja
from jaxassess.cli.common import fit_inputs, fitted, inputs, warn
from jaxassess.errors import InputError, printable

if TYPE_CHECKING:
    from jaxassess.management.sheet import Advice

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Add = Callable[..., argparse.Action]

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
_IGNORED = (
    "If this is the original command: jaxassess 0.1.0 ignored weights.csv, correlations.csv, "
    "tags.csv, fixed.csv and #'@ blocks, so the study resumes only from a copy of the stock "
    "without them."
)


def register_fit(commands: Commands) -> None:
    fit = command(commands, "fit", _fit, "fit a model, and write its tables and report")
    check = command(commands, "check", _check, "say what was read and what was assumed")
    compare = command(commands, "compare", _compare, "put saved fits side by side")
    add_stock(fit)
    add_stock(check)
    add_model(fit)
    add_config(check)
    fit("--diagnostics", action="store_true", help="add residuals and five retrospective peels")
    fit("--catch-options", action="store_true", help="add a table of next year's catch options")
    fit("--out", metavar="DIR", type=Path, default="jaxassess-results", help="default: %(default)s")
    check("--json", action="store_true", help="print it as JSON")
    compare("fits", metavar="FIT", nargs="+", help="a folder that fit wrote, or a saved fit")
    compare("--report", metavar="FILE", type=Path, help="write a report that overlays them")


def _fit(options: argparse.Namespace) -> int:
    from jaxassess.report.outputs import Extras, require_outputs_closed, write_outputs

    if options.out.is_dir():
        require_outputs_closed(options.out)
    fit, found = fit_inputs(options)
    extras = Extras()
    if options.diagnostics:
        extras.attempt("residuals", ja.residuals, fit)
        extras.attempt("retrospective", ja.retrospective, fit)
    if options.catch_options:
        extras.attempt("catch_options", ja.catch_options, fit)
    write_outputs(fit, options.out, extras)
    print(printable(str(fit)))
    tables = [extras.results.get(name) for name in ("retrospective", "catch_options")]
    tables.append(found.saved and found.saved.beside(fit))
    for item in filter(None, [*tables, *extras.warnings]):
        print(f"\n{item}")
    print(f"\nThe results are in {options.out}; start with report.html.")
    warn(fit.notes)
    return DONE if fit.converged else NOT_CONVERGED


def _check(options: argparse.Namespace) -> int:
    from jaxassess.io.describe import describe, describe_text

    options.model = None
    found = inputs(options)
    stock, model = found.stock, found.notes
    if options.json:
        print(json.dumps(describe(stock, model), indent=2))
    else:
        print(describe_text(stock, model))
        warn([*model, *stock.notes])
    return DONE


def _compare(options: argparse.Namespace) -> int:
    fits = {name: ja.load_fit(name) for name in options.fits}
    print(ja.compare(fits))
    if options.report:
        first, *others = fits
        ja.write_report(fits[first], options.report, others={name: fits[name] for name in others})
    return DONE


def register_advice(commands: Commands) -> None:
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


def register_study(commands: Commands) -> None:
    study = command(commands, "study", _study, "fit, simulate from the fit, refit each replicate")
    add_stock(study)
    add_model(study)
    study("--replicates", metavar="N", type=whole(1), required=True)
    study("--seed", metavar="S", type=whole(0), default=0, help="default: %(default)s")
    study("--workers", metavar="K", type=whole(1), help="processes; by default every core")
    study("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    study("--redraw-states", action="store_true", help="simulate the states as well as the data")
    study(
        "--start",
        choices=("truth", "data"),
        type=str.lower,
        default="truth",
        help="start each fit from the truth (the default), or from its own data as fit does",
    )
    study("--out", metavar="DIR", type=Path, required=True, help="the same command resumes here")


def _study(options: argparse.Namespace) -> int:
    from jaxassess.studies.store import REMEDY, saved_specification

    # Release 0.1.0 took no model.cfg unasked, and its studies go on with the model they began with.
    old = saved_specification(options.out).get("version") == 1
    if old and options.model is None and options.config is None:
        options.model = "state-space"
        print(f"{options.out} was begun by jaxassess 0.1.0, so --model state-space is assumed.")
    fit = fitted(options)
    if not fit.converged:
        print(f"{fit}\n\nNo study was run: it needs a converged fit to simulate from.")
        return NOT_CONVERGED
    try:
        result = ja.study(
            ja.OperatingModel(fit, redraw_states=True) if options.redraw_states else fit,
            replicates=options.replicates,
            seed=options.seed,
            start=options.start,
            folder=options.out,
            workers=options.workers,
            cluster=options.scheduler,
        )
    except InputError as error:
        if old and REMEDY in str(error):
            raise InputError(f"{error} {_IGNORED}") from None
        raise
    print(f"{result}\n\nThe results are in {options.out}.")
    return DONE


def command(commands: Commands, name: str, run: Callable[..., int], summary: str) -> Add:
    """Make a command, and return the function that adds its arguments."""
    own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    own.set_defaults(run=run)
    return own.add_argument


def unquoted(path: str) -> str:
    """On Windows, a quoted folder that ends in a backslash arrives with its last quote."""
    return path.rstrip('"')


def add_stock(add: Add) -> None:
    add(
        "stock",
        metavar="STOCK",
        type=unquoted,
        help="a folder, stock.toml, Lowestoft index, ASAP3 file, workbook or saved SAM fit "
        "(.RData, .rds); or cod-3ps",
    )


def add_model(add: Add) -> None:
    add(
        "--model",
        metavar="NAME",
        help="state-space (the default), adapt, quasi-likelihood, vpa, doubleday, "
        "pope-shepherd, or one of Gunnlaugsson's forms such as 'n-Z*'",
    )
    add_config(add)
    add(
        "--method",
        choices=("integrated", "penalised"),
        default="integrated",
        help="integrate the states out (the default), or maximise over them",
    )


def add_config(add: Add) -> None:
    add(
        "--config",
        metavar="FILE",
        help="the model's options: TOML, or a SAM .cfg (default: the folder's model.cfg)",
    )
    add("--object", metavar="NAME", help="which fit to take, from an R file that holds several")


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of {least} or more")
        return int(text)

    return parse
