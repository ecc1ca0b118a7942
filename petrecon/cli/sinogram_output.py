"""What the commands that write sinograms share."""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import option
from petrecon.errors import InputError

Like = Annotated[Path, option("--like", "A sinogram header or scan whose layout to use.", metavar="SINO")]
Output = Annotated[Path, option("-o --output", "An Interfile header (.hs).")]


def check_output(output: Path, force: bool) -> None:
    from petrecon.files.names import check_writable

    if output.suffix.lower() != ".hs":
        raise InputError(f"{output}: is not the name of a sinogram header; end it with .hs")
    check_writable(output, output.with_suffix(".s"), force=force)


def template(like: Path, scanner: str | None, output: Path, force: bool) -> Any:
    """The study that sinograms are to be made for, once it is certain that they can be written."""
    from petrecon.geometry import load_scanner
    from petrecon.io.importing.sources import read_header_facts

    check_output(output, force)
    return read_header_facts(like, load_scanner(scanner) if scanner else None)


def save_sinograms(sinograms: Any, stated: Any, output: Path, force: bool) -> None:
    from petrecon.data import Sinograms
    from petrecon.files.names import staged_file
    from petrecon.io.formats.interfile.sinogram import write_sinograms

    with staged_file(output, force=force) as target:
        write_sinograms(target, Sinograms.of(sinograms), stated)
    options.wrote(output)
