"""The images of resampled counts that lie in a folder beside a reconstruction."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage, Scan
from petrecon.errors import warn, withheld_warnings
from petrecon.files.names import PathLike, stem_of
from petrecon.io import load_image
from petrecon.io.images import write_image
from petrecon.io.outputs import is_part
from petrecon.progress import shown, track

_NOT_FOR_DRAWS = (
    "checkpoint",
    "resume",
    "replaces_checkpoint",
    "finished_checkpoints",
    "callback",
    "choices",
    "motion",
)


def draw_paths(image: PathLike, n_draws: int) -> list[Path]:
    folder = Path(image).with_name(f"{stem_of(image)}_bootstrap")
    return [folder / f"draw-{k:03}.nii.gz" for k in range(1, n_draws + 1)]


def write_draws(scan: Scan, image: DynamicImage, options: dict[str, Any], paths: list[Path]) -> None:
    """Each is reconstructed as the image was, with what that run learned held fixed."""
    from petrecon.reconstruction import Choices, reconstruct

    held, own = Choices.of(image), {name: value for name, value in options.items() if name not in _NOT_FOR_DRAWS}
    # A body's fields come from the counts before they are resampled, so every draw gets the same.
    own["motion"] = (
        options.get("motion", "auto") if image.fields else "auto" if held.motion or scan.acquisitions else "none"
    )
    paths[0].parent.mkdir()
    for k, path in enumerate(track(paths, "Bootstrap")):
        with withheld_warnings(), shown(False):
            draw = reconstruct(scan, choices=replace(held, bootstrap_seed=options.get("seed", 0) * 10**4 + k), **own)
        write_image(path, replace(draw, metadata={}, guide=None, fields=None, _debiased=None))


def read_draws(path: PathLike, image: DynamicImage) -> Iterator[DynamicImage] | None:
    """Those that the image's sidecar says were made with it, read one at a time."""
    record = image.metadata.get("petrecon", {})
    n_draws = record.get("bootstrap")
    paths = draw_paths(path, min(n_draws, 1000)) if isinstance(n_draws, int) else []
    if paths and {"realignment", "denoising"} & set(record):
        warn("the image was realigned or denoised and its draws were not, so there are no error maps (--motion none)")
        return None
    if not all(is_part(each, record) for each in paths):
        warn(f"{paths[0].parent} is missing, incomplete or another image's, so there are no error maps; restore it")
        return None
    return map(load_image, paths) if paths else None
