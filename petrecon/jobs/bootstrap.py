"""The images of resampled counts that lie in a folder beside a reconstruction."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage, Scan
from petrecon.errors import warn, withheld_warnings
from petrecon.files.names import staged, stem_of
from petrecon.files.text import PathLike
from petrecon.io import load_image, save
from petrecon.progress import shown, track

_NOT_FOR_DRAWS = ("checkpoint", "resume", "finished_checkpoints", "callback", "choices", "motion")


def draw_paths(image: PathLike, n_draws: int) -> list[Path]:
    folder = Path(image).with_name(f"{stem_of(image)}_bootstrap")
    return [folder / f"draw-{k:03}.nii.gz" for k in range(1, n_draws + 1)]


def write_draws(scan: Scan, image: DynamicImage, options: dict[str, Any], paths: list[Path], force: bool) -> None:
    """Each is reconstructed as the image was, with what that run learned held fixed."""
    from petrecon.reconstruction import Choices, reconstruct

    held, own = Choices.of(image), {name: value for name, value in options.items() if name not in _NOT_FOR_DRAWS}
    own["motion"] = "auto" if held.motion or scan.acquisitions else "none"
    with staged(paths[0].parent, force=force) as folder:
        for k, path in enumerate(track(paths, "Bootstrap")):
            with withheld_warnings(), shown(False):
                draw = reconstruct(
                    scan, choices=replace(held, bootstrap_seed=options.get("seed", 0) * 10**4 + k), **own
                )
            save(replace(draw, metadata={}, guide=None), folder / path.name)


def read_draws(path: PathLike, image: DynamicImage) -> Iterator[DynamicImage] | None:
    """Those that the image's sidecar says were made with it, read one at a time."""
    n_draws = image.metadata.get("petrecon", {}).get("bootstrap")
    paths = draw_paths(path, min(n_draws, 1000)) if isinstance(n_draws, int) else []
    if not all(each.is_file() for each in paths):
        warn(f"{paths[0].parent} is missing or incomplete, so there are no error maps; keep it beside the image")
        return None
    return map(load_image, paths) if paths else None
