"""`jaxassess fit`, `check` and `compare`."""

import argparse
import json
from pathlib import Path

import jaxassess as ja
from jaxassess.cli.common import (
    DONE,
    NOT_CONVERGED,
    Commands,
    add_config,
    add_model,
    add_stock,
    command,
    fit_inputs,
    inputs,
    warn,
)
from jaxassess.errors import printable


def register(commands: Commands) -> None:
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
