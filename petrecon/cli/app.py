"""The `petrecon` command."""

import atexit
import gc
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from petrecon._version import __version__
from petrecon.cli.messages import failure, line
from petrecon.cli.options import TYPED
from petrecon.errors import InputError, PetreconWarning
from petrecon.files import signals
from petrecon.files.inputs import noted_inputs
from petrecon.progress import shown

_COMMANDS = (
    "demo",
    "simulate",
    "import",
    "reconstruct",
    "denoise",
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


_PANELS = (None, "Scan", "Corrections", "Grid", "Model", "Method", "BIDS", "Resources")


class _Command(TyperCommand):
    """An option that takes one value is refused a second. The parser would keep only the last."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """The panels that most runs need come first."""
        panels = (getattr(each, "rich_help_panel", None) for each in self.params)
        ranks = [_PANELS.index(each) if each in _PANELS else _PANELS.index("Model") for each in panels]
        self.params = [each for _, each in sorted(zip(ranks, self.params), key=lambda pair: pair[0])]
        super().format_help(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for each, n in Counter(given).items():
            if n > 1 and not (each.multiple or getattr(each, "is_flag", False)):
                raise InputError(f"{max(each.opts, key=len)} is given {n} times, and takes one value; keep one")
        ctx.meta[TYPED] = {each.name for each in given if isinstance(values.get(each.name), str)}
        return super().parse_args(ctx, args)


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
    """Run a command. The exit status is 0, 1 for a failure, 2 for bad input, or 128 plus a signal's number."""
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
    with warnings.catch_warnings(), shown(), signals.unwinding(), noted_inputs():
        warnings.simplefilter("always", PetreconWarning)
        warnings.showwarning = show
        try:
            status = app(arguments, prog_name="petrecon", standalone_mode=False) or 0
            signals.raise_if_stopped()
            return status
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except signals.Stopped as stopped:
            return 128 + stopped.number
        except BrokenPipeError:
            return 1
        except Exception as error:
            if signals.received():  # a library has turned it into an error of its own
                return 128 + signals.received()
            if not (found := failure(error)):
                raise
            if found[1]:
                _say("error", found[1])
            return found[0]
