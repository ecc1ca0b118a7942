"""petrecon export"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about


def command(
    result: Annotated[Path, argument("RESULT", "An image with its sidecar, or the folder of a fit's maps.")],
    output: Annotated[Path, option("-o --output", "A folder.", metavar="DIR")],
    like: Annotated[
        Path | None, option("--like", "The study to join; by default any that the result came from.", metavar="DICOM")
    ] = None,
    injection_time: options.InjectionTime = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Write an image or parametric maps as DICOM, marked as derived and for research.

    Example: `petrecon export image.nii.gz --like ct/ -o dicom`
    """
    from petrecon.files.publishing import publishing
    from petrecon.io import load, load_image
    from petrecon.io.detect import format_of
    from petrecon.io.exporting import series_files, write_all_series
    from petrecon.io.formats.dicom.format import DICOM

    with publishing(files := series_files(output), force=force) as out:
        is_fit = (result / "parameters.json").is_file()
        loaded = load(result) if is_fit else load_image(result, injection_time=injection_time)
        with about(result):
            own = None if is_fit or format_of(result) is not DICOM else result
        with out.writing(files) as folder, about(result):
            write_all_series(loaded, folder, like or own)
    options.wrote(output)
