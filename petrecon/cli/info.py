"""petrecon info"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.scan_options import read_scan, scan_arguments, takes_scan_options


@takes_scan_options
def command(
    file: Annotated[Path, argument("FILE", "Any file that petrecon reads, or a shipped scanner's or phantom's name.")],
    scan_options: dict[str, Any],
    plot: Annotated[Path | None, option("--plot", "Draw it; for list mode, the count rate.", metavar="PNG")] = None,
    scratch: options.Scratch = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Say what a file holds, and what is wrong with it. With a scan's options, check its model against its counts.

    Example: `petrecon info study.l.hdr --plot count-rate.png`
    """
    from petrecon.data import Scan
    from petrecon.errors import InputError, collected_warnings, warn
    from petrecon.files.publishing import publishing
    from petrecon.files.tables import aligned
    from petrecon.io.importing.scanners import read_scanner
    from petrecon.io.outputs import single_file
    from petrecon.io.results import load_timed
    from petrecon.report.descriptions import describe, describe_content, holds_values

    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: is not the name of a picture; end it with .png, .pdf or .svg")
    files = [single_file(plot)] if plot else []
    with publishing(*files, force=force, scratch=scratch) as out:
        scanner, usual = scan_options["scanner"], scan_arguments(scanner=scan_options["scanner"])
        if scan_options == usual:
            facts, content = describe(file, read_scanner(scanner))
        elif scan_options | {"injection_time": None} == usual and holds_values(file):
            facts, content = describe_content(load_timed(file, scan_options["injection_time"]))
        else:
            facts, content = describe_content(read_scan(file, scan_options, threads))
        print(aligned({"file": [name for name, _ in facts], str(file): [value for _, value in facts]}))
        if isinstance(content, Scan):
            from petrecon.checks.model import checked

            with collected_warnings() as found:
                how = {"insist": True, "gets_scatter": content.mu_map is not None}
                if checked(content, content.grid, content.psf_fwhm_mm, **how).is_cropped:
                    warn("there is activity outside the default image; it is modelled coarsely, unless you widen --fov")
            print(f"checks of the model against the counts: {len(found) or 'no'} warning{'s' * (len(found) != 1)}")
        if plot:
            from petrecon.report.overviews import plot as draw

            with out.writing(files[0]) as target:
                draw(content).savefig(target, dpi=110)
    if plot:
        options.wrote(plot)
