"""petrecon import"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.scan_options import corrections_line, read_scan, takes_scan_options


@takes_scan_options
def command(
    data: Annotated[Path, argument("DATA", "Sinograms, list mode or an array.")],
    output: Annotated[Path, option("-o --output", "A scan (.h5), or the counts alone as Interfile (.hs).")],
    scan_options: dict[str, Any],
    scratch: options.Scratch = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Gather other people's files into one scan.

    Example: `petrecon import study.l.hdr --frames 6x10,4x60,5x300 --norm norm.hs --ct ct.nii.gz -o scan.h5`
    """
    from petrecon.files.publishing import publishing
    from petrecon.io.outputs import scan_file
    from petrecon.io.results import write

    with publishing(files := scan_file(output), force=force, scratch=scratch) as out:
        scan = read_scan(data, scan_options, threads)
        with out.writing(files) as path:
            write(scan, path)
    print(scan, *(f"note: {note}" for note in scan.notes), corrections_line(scan.applied_corrections), sep="\n")
    options.wrote(output)
