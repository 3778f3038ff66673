"""The command line: parse, call the library, print. JAX loads only when a command needs it."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence

import jaxassess as ja
from jaxassess.cli.commands import (
    BAD_INPUT,
    DONE,
    INTERRUPTED,
    register_advice,
    register_fit,
    register_study,
)
from jaxassess.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(arguments)
    if arguments is None:  # the process is ours: spend less of a short run collecting garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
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
    for register in (register_fit, register_advice, register_study):
        register(commands)
    return parser
