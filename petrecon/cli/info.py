"""petrecon info"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option


def command(
    file: Annotated[Path, argument("FILE", "Any file that petrecon reads, or a shipped scanner's or phantom's name.")],
    plot: Annotated[Path | None, option("--plot", "Draw it; for list mode, the count rate.", metavar="PNG")] = None,
    scanner: options.Scanner = None,
    force: options.Force = False,
    threads: options.Threads = None,
) -> None:
    """Say what a file holds, and what is wrong with it.

    Example: `petrecon info study.l.hdr --plot count-rate.png`
    """
    from petrecon._files import check_writable, staged_file
    from petrecon._tables import aligned
    from petrecon.errors import InputError
    from petrecon.geometry import load_scanner
    from petrecon.report.descriptions import describe

    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: is not the name of a picture; end it with .png, .pdf or .svg")
    check_writable(*filter(None, [plot]), force=force)
    facts, content = describe(file, load_scanner(scanner) if scanner else None)
    print(aligned({"file": [name for name, _ in facts], str(file): [value for _, value in facts]}))
    if plot:
        from petrecon.report.overviews import plot as draw

        with staged_file(plot, force=force) as target:
            draw(content).savefig(target, dpi=110)
        options.wrote(plot)
