"""What the commands that write sinograms share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import option

Like = Annotated[Path, option("--like", "A sinogram header or scan whose layout to use.", metavar="SINO")]
Output = Annotated[Path, option("-o --output", "An Interfile header (.hs).")]


def template(like: Path, scanner: str | None) -> Any:
    """The study that sinograms are to be made for."""
    from petrecon.io.importing.scanners import read_scanner
    from petrecon.io.importing.sources import read_header_facts

    return read_header_facts(like, read_scanner(scanner))


@contextmanager
def sinogram_writer(output: Path, force: bool, scratch: Path | None = None) -> Iterator[Callable[[Any, Any], None]]:
    """A function that takes the sinograms and their header's facts. They are published when the block ends."""
    from petrecon.data import Sinograms
    from petrecon.files.publishing import publishing
    from petrecon.io import outputs
    from petrecon.io.formats.interfile.sinogram import write_sinograms

    def write(sinograms: Any, stated: Any) -> None:
        with out.writing(files) as path:
            write_sinograms(path, Sinograms.of(sinograms), stated)

    with publishing(files := outputs.sinograms(output), force=force, scratch=scratch) as out:
        yield write
    options.wrote(output)
