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
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Gather other people's files into one scan.

    Example: `petrecon import study.l.hdr --frames 6x10,4x60,5x300 --norm norm.hs --ct ct.nii.gz -o scan.h5`
    """
    from petrecon.files.names import check_writable
    from petrecon.io import save
    from petrecon.io.results import check_scan_name

    check_scan_name(output)
    check_writable(output, force=force)
    scan = read_scan(data, scan_options, threads)
    save(scan, output, force=force)
    print(scan, *(f"note: {note}" for note in scan.notes), corrections_line(scan.applied_corrections), sep="\n")
    options.wrote(output)
