"""petrecon tacs"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about

Names = Annotated[Path | None, option("--names", "A dseg.tsv; by default the one beside the labels.", metavar="TSV")]


def command(
    image: Annotated[Path, argument("IMAGE", "A dynamic image with its JSON sidecar, or a DICOM folder.")],
    labels: Annotated[Path, option("--labels", "A label image on any grid, or a simulated scan.", metavar="LABELS")],
    output: Annotated[Path, option("-o --output", "A .tsv table.")],
    names: Names = None,
    series: options.Series = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Average an image over labelled regions, frame by frame.

    Example: `petrecon tacs image.nii.gz --labels dseg.nii.gz -o tacs.tsv`
    """
    from petrecon._files import check_writable
    from petrecon.io import save
    from petrecon.io.files import read_labels
    from petrecon.io.images import load_image
    from petrecon.io.sidecar import sidecar_path
    from petrecon.kinetics import tacs

    check_writable(output, sidecar_path(output), force=force)
    with about(image):
        curves = tacs(load_image(image, series), read_labels(labels, names))
    save(curves, output, force=force)
    print(curves)
    options.wrote(output)
