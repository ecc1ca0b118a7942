"""petrecon realign"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about


def command(
    image: Annotated[Path, argument("IMAGE", "A dynamic image from any scanner.")],
    output: Annotated[Path, option("-o --output", "An image. Its poses go beside it, as NAME_motion.tsv.")],
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Move every frame of a finished image to the pose of the scan's start.

    Example: `petrecon realign image.nii.gz -o aligned.nii.gz`
    """
    from petrecon.corrections import realign
    from petrecon.files.names import check_writable, staged
    from petrecon.io import save
    from petrecon.io.images import check_image_name, load_image
    from petrecon.io.sidecar import sidecar_path
    from petrecon.io.tables.motion import motion_path, write_poses

    table = motion_path(output)
    check_image_name(output)
    check_writable(output, sidecar_path(output), table, sidecar_path(table), force=force)
    with about(image):
        aligned, motion = realign(load_image(image), threads=threads)
    record = aligned.metadata["petrecon"]["realignment"]
    with staged(output.parent, force=force) as folder:
        save(aligned, folder / output.name)
        write_poses(folder / table.name, record["poses"], motion.centre)
    print(f"motion was {'corrected' if record['corrected'] else 'not corrected'}: {record['reason']}")
    options.wrote(output, table)
