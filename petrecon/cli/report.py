"""petrecon report"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option


def command(
    results: Annotated[
        list[Path],
        argument(
            "RESULT...", "Images, maps, scans, tables of curves, and folders of fits. NAME=FILE gives one a title."
        ),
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
    injection_time: options.InjectionTime = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Write one HTML file, with a viewer and quality control, that works offline.

    Example: `petrecon report ppxa.nii.gz osem.nii.gz fit -o report.html`
    """
    from petrecon.errors import collected_warnings
    from petrecon.files.publishing import publishing
    from petrecon.files.tables import distinct
    from petrecon.io import load_volume
    from petrecon.io.results import load_timed, read_labels
    from petrecon.report import write_report
    from petrecon.report.descriptions import title_of
    from petrecon.report.page import report_file
    from petrecon.report.section import Section

    named = [("", "", each) if each.exists() else str(each).partition("=") for each in results]
    paths = [Path(path or name) for name, _, path in named]
    with publishing(files := report_file(output), force=force) as out:
        with collected_warnings() as messages:
            loaded = [load_timed(path, injection_time) for path in paths]
            under, regions = load_volume(anatomy) if anatomy else None, read_labels(labels, names) if labels else None
        titles = distinct(
            [name if equals and name else title_of(each) for (name, equals, _), each in zip(named, loaded)]
        )
        contents = dict(zip(titles, loaded)) | (
            {"Reading the files": Section("Reading the files", warnings=messages)} if messages else {}
        )
        with out.writing(files) as path:
            write_report(contents, path, title=title, anatomy=under, labels=regions)
    print(*(f"{path} is shown as {name}" for path, name in zip(paths, titles)), sep="\n")
    options.wrote(output)
