"""petrecon realign"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about


def command(
    image: Annotated[Path, argument("IMAGE", "A dynamic image from any scanner.")],
    output: Annotated[Path, option("-o --output", "An image. Its poses go beside it, as NAME_motion.tsv.")],
    injection_time: options.InjectionTime = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Move every frame of a finished image to the pose of the scan's start.

    Example: `petrecon realign image.nii.gz -o aligned.nii.gz`
    """
    from petrecon.corrections import realign
    from petrecon.files.publishing import publishing
    from petrecon.io import outputs
    from petrecon.io.images import check_image_name, load_image
    from petrecon.io.results import write
    from petrecon.io.tables.motion import motion_path, write_poses

    check_image_name(output)
    with publishing(files := outputs.with_sidecar(output, *outputs.MOTION, outputs.DEBIASED), force=force) as out:
        with about(image):
            aligned, motion = realign(load_image(image, injection_time=injection_time), threads=threads)
        record = aligned.metadata["petrecon"]["realignment"]
        with out.writing(files) as path:
            write(aligned, path)
            write_poses(motion_path(path), record["poses"], motion.centre)
    print(f"motion was {'corrected' if record['corrected'] else 'not corrected'}: {record['reason']}")
    options.wrote(output, motion_path(output))
