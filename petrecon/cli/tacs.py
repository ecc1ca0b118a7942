"""petrecon tacs"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import InputError, about

Names = Annotated[Path | None, option("--names", "A dseg.tsv; by default the one beside the labels.", metavar="TSV")]


def read_labels(path: Path, names: Path | None) -> Any:
    """A label image, or the labels of a simulated scan."""
    from petrecon.io import load, load_labels
    from petrecon.io.detect import Kind, kind_of

    with about(path):
        if kind_of(path) is not Kind.SCAN:
            return load_labels(path, names)
        if (truth := load(path).truth) is None:
            raise InputError("is a scan without labels; give a label image")
        return truth.labels


def command(
    image: Annotated[Path, argument("IMAGE", "A dynamic image with its JSON sidecar.")],
    labels: Annotated[Path, option("--labels", "A label image on any grid, or a simulated scan.", metavar="LABELS")],
    output: Annotated[Path, option("-o --output", "A .tsv table.")],
    names: Names = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Average an image over labelled regions, frame by frame.

    Example: `petrecon tacs image.nii.gz --labels dseg.nii.gz -o tacs.tsv`
    """
    from petrecon._files import check_writable
    from petrecon.io import save
    from petrecon.io.images import load_image
    from petrecon.io.sidecar import sidecar_path
    from petrecon.kinetics import tacs

    check_writable(output, sidecar_path(output), force=force)
    with about(image):
        curves = tacs(load_image(image), read_labels(labels, names))
    save(curves, output, force=force)
    print(curves)
    options.wrote(output)
