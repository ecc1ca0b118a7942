"""petrecon tacs"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.scan_options import takes_scan_options


@takes_scan_options
def command(
    image: Annotated[Path, argument("DATA", "A scan or raw data; a dynamic image; or a table of curves to merge.")],
    scan_options: dict[str, Any],
    output: Annotated[Path, option("-o --output", "A .tsv table.")],
    labels: Annotated[
        Path | None, option("--labels", "A label image on any grid, or a simulated scan.", metavar="LABELS")
    ] = None,
    names: options.Names = None,
    merge: options.Merge = None,
    align: options.Align = None,
    no_register: options.NoRegister = False,
    pvc: Annotated[str | None, option("--pvc", "gtm: correct an image's partial volume. Needs --psf.")] = None,
    motion: Annotated[
        str | None,
        option("--motion", "auto (default) or none; for a scan also a table of poses.", "Scan", "auto|none|TSV"),
    ] = None,
    no_scatter: options.NoScatter = False,
    insist: options.Insist = False,
    series: options.Series = None,
    scratch: options.Scratch = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Take the curves of labelled regions. From a scan they have no partial volume, and come with their covariance.

    Example: `petrecon tacs scan.h5 --labels dseg.nii.gz -o tacs.tsv`
    """
    from petrecon.jobs import CurvesJob

    done = CurvesJob(
        data=image,
        labels=labels,
        output=output,
        names=names,
        merge=options.groups(merge),
        align=align,
        register=not no_register,
        pvc=pvc,
        scan_options=scan_options,
        motion=motion,
        scatter=not no_scatter,
        insist=insist,
        series=series,
        threads=threads,
        force=force,
        scratch=scratch,
    ).run()
    print(
        done.result,
        *(f"note: {note}" for note in done.result.notes if not note.endswith(tuple(done.warnings))),
        sep="\n",
    )
    options.wrote(output)
