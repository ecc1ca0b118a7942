"""The `petrecon` command."""

import atexit
import gc
import logging
import signal
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from petrecon._version import __version__
from petrecon.cli.messages import failure, line
from petrecon.errors import InputError, PetreconWarning
from petrecon.progress import shown

_COMMANDS = (
    "demo",
    "simulate",
    "import",
    "reconstruct",
    "realign",
    "tacs",
    "fit",
    "study",
    "compare",
    "report",
    "export",
    "info",
    "project",
    "scatter",
    "normalise",
    "calibrate",
    "batch",
)


class _Command(TyperCommand):
    """An option that takes one value is refused a second. The parser would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(args=list(args))[2]
        for each, n in Counter(given).items():
            if n > 1 and not (each.multiple or getattr(each, "is_flag", False)):
                raise InputError(f"{max(each.opts, key=len)} is given {n} times, and takes one value; keep one")
        return super().parse_args(ctx, args)


class _Terminated(BaseException):
    """SIGTERM, as a batch system sends before it kills a job."""


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """So that half-written files and scratch folders are removed, as after Ctrl-C."""

    def terminate(*_: Any) -> None:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, terminate) if is_main else None
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMANDS:
    app.command(_name, cls=_Command)(import_module(f"petrecon.cli.{_name}{'_' * (_name == 'import')}").command)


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
    """Run a command. The exit status is 0, 1 for a failure, 2 for bad input, 130 for Ctrl-C or 143 for SIGTERM."""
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
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings(), shown(), _unwinding_on_sigterm():
        warnings.simplefilter("always", PetreconWarning)
        warnings.showwarning = show
        try:
            return app(arguments, prog_name="petrecon", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except _Terminated:
            return 143
        except BrokenPipeError:
            return 1
        except Exception as error:
            if not (found := failure(error)):
                raise
            if found[1]:
                _say("error", found[1])
            return found[0]
