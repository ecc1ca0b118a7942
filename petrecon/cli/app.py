"""The `petrecon` command, and the one place where errors and warnings become lines of text."""

import logging
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from petrecon._progress import shown
from petrecon._version import __version__
from petrecon.errors import InputError, PetreconWarning

_COMMANDS = (
    "demo",
    "simulate",
    "import",
    "reconstruct",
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
    print(f"{kind}: {re.sub(r'[^ -~¡-￿]+', ' ', str(message)).strip()}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for a failure, 2 for bad input, or 130 if interrupted."""
    said: set[str] = set()

    def show(message: Any, category: type, *_: Any, **__: Any) -> None:
        if issubclass(category, PetreconWarning) and str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")
    with warnings.catch_warnings(), shown():
        warnings.simplefilter("always", PetreconWarning)
        warnings.showwarning = show
        try:
            return app(arguments, prog_name="petrecon", standalone_mode=False) or 0
        except InputError as error:
            _say("error", error)
            return 2
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except BrokenPipeError:
            return 1
        except OSError as error:
            _say("error", f"{error.filename or 'a file'}: {error.strerror or error}; check the path and the free space")
        except MemoryError:
            _say("error", "out of memory; use a coarser grid or fewer frames, or give reconstruct a --memory limit")
        except FloatingPointError as error:
            _say("error", f"{error}, or check the factors and the background for extreme values")
        except Exception as error:
            if not hasattr(error, "format_message"):  # how the parser's own errors are told apart
                raise
            if error.format_message():
                _say("error", f"{error.format_message().rstrip('.')}; see --help")
            return 2
    return 1
