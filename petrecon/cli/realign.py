"""petrecon realign"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about


def command(
    image: Annotated[Path, argument("IMAGE", "A dynamic image from any scanner.")],
    output: Annotated[
        Path, option("-o --output", "An image. Beside it goes NAME_motion.tsv, or a body's NAME_fields.nii.gz.")
    ],
    injection_time: options.InjectionTime = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Move every frame of a finished image to the pose and shape of the scan's start.

    Example: `petrecon realign image.nii.gz -o aligned.nii.gz`
    """
    from petrecon.corrections import realign
    from petrecon.data.motion import motion_sentence
    from petrecon.files.publishing import publishing
    from petrecon.io import outputs
    from petrecon.io.images import check_image_name, load_image
    from petrecon.io.results import write
    from petrecon.io.tables.motion import motion_path, write_poses

    check_image_name(output)
    with publishing(
        files := outputs.with_sidecar(output, *outputs.MOTION, outputs.DEBIASED, outputs.FIELDS), force=force
    ) as out:
        with about(image):
            aligned, motion = realign(load_image(image, injection_time=injection_time), threads=threads)
        record = aligned.metadata["petrecon"]["realignment"]
        with out.writing(files) as path:
            write(aligned, path)
            if "poses" in record:
                write_poses(motion_path(path), record["poses"], motion.centre)
    print(motion_sentence(record))
    options.wrote(output, *[motion_path(output)] * ("poses" in record))
