"""An image and its labels as the commands use them: still, and in register."""

from pathlib import Path

from petrecon.data import DynamicImage, Volume
from petrecon.errors import about
from petrecon.files.names import PathLike
from petrecon.io import load_volume
from petrecon.io.anatomy import mr_of


def still_image(image: DynamicImage, motion: PathLike | None) -> tuple[DynamicImage, list[str]]:
    """Realigned if it is of a head that moved; and a note of that."""
    from petrecon.corrections.motion.realigning import realigned_if_moved

    return realigned_if_moved(image, str(motion or "auto"))


def labels_in_register(
    labels: Volume, path: PathLike, image: DynamicImage, mr: PathLike | None, *, unasked: bool
) -> tuple[Volume, list[str]]:
    """With the `mr` that was named they are always moved. Else, if `unasked`, with any that lies by their file."""
    from petrecon.corrections.aligning import register_labels
    from petrecon.corrections.labels_fit import covers_head

    if not (mr or (unasked and covers_head(labels))):
        return labels, []
    own = mr or mr_of(Path(path))
    with about(own or path):
        return register_labels(labels, image, load_volume(own) if own else None, always=bool(mr))
