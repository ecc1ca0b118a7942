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
    anatomy: Annotated[
        Path | None, option("--anatomy", "An MR, CT or μ-map to fuse the images on.", metavar="IMAGE")
    ] = None,
    labels: Annotated[
        Path | None, option("--labels", "Regions to outline, and to take curves of.", metavar="LABELS")
    ] = None,
    names: options.Names = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Write one HTML file, with a viewer and quality control, that works offline.

    Example: `petrecon report ppxa.nii.gz osem.nii.gz fit -o report.html`
    """
    from petrecon.data import Volume
    from petrecon.errors import collected_warnings
    from petrecon.files.names import check_writable, stem_of
    from petrecon.files.tables import distinct
    from petrecon.io import load, load_image, load_volume
    from petrecon.io.results import read_labels
    from petrecon.report import write_report
    from petrecon.report.section import Section

    check_writable(output, force=force)
    with collected_warnings() as messages:
        # A DICOM series of one volume is read again, for its unit and times.
        loaded = [load_image(path) if isinstance(each := load(path), Volume) else each for path in results]
        under, regions = load_volume(anatomy) if anatomy else None, read_labels(labels, names) if labels else None
    titles = [stem_of(path.absolute()) for path in results] + ["Reading the files"] * bool(messages)
    contents = dict(zip(distinct(titles), [*loaded, Section(titles[-1], warnings=messages)]))
    write_report(contents, output, title=title, force=force, anatomy=under, labels=regions)
    options.wrote(output)
