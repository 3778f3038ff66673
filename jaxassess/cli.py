"""The command line: parse, call the library, print. JAX loads only when a command needs it."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxassess as ja
from jaxassess.errors import InputError

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return options.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, OSError) as error:
        print(f"jaxassess: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxassess: interrupted.", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxassess",
        description="Estimate how many fish are in the sea, from catches at age and surveys.",
        epilog="Exit status: 0 done, 1 not converged (files still written), 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxassess {ja.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(run=run)
        return own.add_argument

    fit = command("fit", _fit, "fit a model, and write its tables and report")
    check = command("check", _check, "say what was read from a stock and what was assumed")
    study = command("study", _study, "fit, simulate from the fit, and refit every replicate")
    compare = command("compare", _compare, "put saved fits side by side")
    for add in (fit, check, study):
        add(
            "stock",
            metavar="STOCK",
            help="a folder, stock.toml, Lowestoft index, ASAP3 file or workbook; or cod-3ps",
        )
    for add in (fit, study):
        add(
            "--model",
            metavar="NAME",
            help="state-space (the default), adapt, quasi-likelihood, vpa, doubleday, "
            "pope-shepherd, or one of Gunnlaugsson's forms such as 'n-Z*'",
        )
        add("--config", metavar="FILE", help="the model's options: TOML, or a SAM .cfg")
        add(
            "--method",
            choices=("integrated", "penalised"),
            default="integrated",
            help="integrate the states out (the default), or maximise over them",
        )
    fit("--diagnostics", action="store_true", help="add residuals and five retrospective peels")
    fit("--catch-options", action="store_true", help="add a table of next year's catch options")
    fit("--out", metavar="DIR", type=Path, default="jaxassess-results", help="default: %(default)s")
    check("--json", action="store_true", help="print it as JSON")
    study("--replicates", metavar="N", type=_whole(1), required=True)
    study("--seed", metavar="S", type=_whole(0), default=0, help="default: %(default)s")
    study("--workers", metavar="K", type=_whole(1), help="processes; by default every core")
    study("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    study("--redraw-states", action="store_true", help="simulate the states as well as the data")
    study("--out", metavar="DIR", type=Path, required=True, help="the same command resumes here")
    compare("fits", metavar="FIT", nargs="+", help="a folder that fit wrote, or a saved fit")
    compare("--report", metavar="FILE", type=Path, help="write a report that overlays them")
    return parser


def _whole(least: int) -> Any:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of {least} or more")
        return int(text)

    return parse


def _fitted(options: argparse.Namespace) -> Any:
    """Read and fit, having first made sure that the results can be written."""
    nearest = next(path for path in (options.out, *options.out.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"Cannot write into {nearest}. Give --out a folder that you can write to.")
    stock = ja.read_stock(options.stock)
    if options.config is None:
        model = ja.default_model(stock, "state-space" if options.model is None else options.model)
    else:
        model = ja.read_config(options.config, stock, options.model)
    return ja.fit(model, stock, method=options.method)


def _fit(options: argparse.Namespace) -> int:
    fit = _fitted(options)
    from jaxassess.report.outputs import Extras, write_outputs

    extras = Extras()
    if options.diagnostics:
        extras.attempt("residuals", ja.residuals, fit)
        extras.attempt("retrospective", ja.retrospective, fit)
    if options.catch_options:
        extras.attempt("catch_options", ja.catch_options, fit)
    write_outputs(fit, options.out, extras)
    print(fit)
    tables = [extras.results.get(name) for name in ("retrospective", "catch_options")]
    for item in filter(None, [*tables, *extras.warnings]):
        print(f"\n{item}")
    print(f"\nThe results are in {options.out}; start with report.html.")
    return DONE if fit.converged else NOT_CONVERGED


def _check(options: argparse.Namespace) -> int:
    from jaxassess.io.describe import describe, describe_text

    stock = ja.read_stock(options.stock)
    print(json.dumps(describe(stock), indent=2) if options.json else describe_text(stock))
    return DONE


def _study(options: argparse.Namespace) -> int:
    fit = _fitted(options)
    if not fit.converged:
        print(f"{fit}\n\nNo study was run: it needs a converged fit to simulate from.")
        return NOT_CONVERGED
    result = ja.study(
        ja.OperatingModel(fit, redraw_states=True) if options.redraw_states else fit,
        replicates=options.replicates,
        seed=options.seed,
        folder=options.out,
        workers=options.workers,
        cluster=options.scheduler,
    )
    print(f"{result}\n\nThe results are in {options.out}.")
    return DONE


def _compare(options: argparse.Namespace) -> int:
    fits = {name: ja.load_fit(name) for name in options.fits}
    print(ja.compare(fits))
    if options.report:
        first, *others = fits
        ja.write_report(fits[first], options.report, others={name: fits[name] for name in others})
    return DONE
