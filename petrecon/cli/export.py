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
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Write an image or parametric maps as DICOM, marked as derived and for research.

    Example: `petrecon export image.nii.gz --like ct/ -o dicom`
    """
    from petrecon.io import load, load_image, write_dicom

    loaded = load(result) if (result / "parameters.json").is_file() else load_image(result)
    is_dicom = result.is_dir() and not (result / "parameters.json").is_file()
    with about(result):
        write_dicom(loaded, output, like=like or (result if is_dicom else None), force=force)
    options.wrote(output)
