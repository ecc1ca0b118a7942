"""The `petrecon` command."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from petrecon._progress import shown
from petrecon._version import __version__
from petrecon.cli.messages import failure, line
from petrecon.errors import PetreconWarning

_COMMANDS = (
    "demo",
    "simulate",
    "import",
    "reconstruct",
    "realign",
    "tacs",
    "fit",
    "compare",
    "report",
    "info",
    "project",
    "scatter",
    "normalise",
    "calibrate",
    "batch",
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMANDS:
    app.command(_name)(import_module(f"petrecon.cli.{_name}{'_' * (_name == 'import')}").command)


def _version(asked: bool) -> None:
    if asked:
        print(f"petrecon {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, metavar="", help="Print the version.")
    ] = False,
) -> None:
    """Dynamic PET reconstruction and kinetic modelling.

    Example: `petrecon demo`
    """


def _say(kind: str, message: object) -> None:
    print(line(kind, message), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for a failure, 2 for bad input, or 130 if interrupted."""
    said: set[str] = set()

    def show(message: Any, category: type, *_: Any, **__: Any) -> None:
        if issubclass(category, PetreconWarning) and str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    if arguments is None:
        # Importing numba and matplotlib makes half a million objects that stay. Searching them for garbage, as they
        # are made and again at exit, would take a fifth of a short command's time.
        gc.set_threshold(20_000, 20, 20)
        atexit.register(gc.freeze)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")
    with warnings.catch_warnings(), shown():
        warnings.simplefilter("always", PetreconWarning)
        warnings.showwarning = show
        try:
            return app(arguments, prog_name="petrecon", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except BrokenPipeError:
            return 1
        except Exception as error:
            if not (found := failure(error)):
                raise
            if found[1]:
                _say("error", found[1])
            return found[0]
