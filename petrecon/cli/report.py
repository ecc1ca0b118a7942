"""petrecon report"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option


def command(
    results: Annotated[
        list[Path], argument("RESULT...", "Images, maps, scans, tables of curves, and folders of fits.")
    ],
    output: Annotated[Path, option("-o --output", "An .html file.")],
    title: Annotated[str, option("--title", "The page's heading.")] = "petrecon report",
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Write one HTML file, with a viewer and quality control, that works offline.

    Example: `petrecon report ppxa.nii.gz osem.nii.gz fit -o report.html`
    """
    from petrecon._files import check_writable, stem_of
    from petrecon.io import load
    from petrecon.kinetics.regions import distinct
    from petrecon.report import write_report

    check_writable(output, force=force)
    names = distinct([stem_of(path.absolute()) for path in results])
    write_report(dict(zip(names, map(load, results))), output, title=title, force=force)
    options.wrote(output)
