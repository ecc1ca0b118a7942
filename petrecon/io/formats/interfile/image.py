"""Images in Interfile, as STIR reads and writes them."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.data.timeline import SCAN_TIME
from petrecon.errors import InputError, about
from petrecon.geometry import ImageGrid
from petrecon.geometry.frames import MAX_FRAMES
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import Header, joined_frames, multi_members, study_lines, write_header

SIEMENS_KIND = "SiemensImageOf"  # in the metadata of an image whose planes may run the other way


def _grid(header: Header) -> ImageGrid:
    """STIR counts z from a first plane that is placed so that the image's middle is the scanner's."""
    nx, ny, nz = (header.integer(f"matrix size[{i}]") for i in (1, 2, 3))
    dx, dy, dz = (
        header.number(header.first_of(f"scaling factor (mm/pixel)[{i}]", f"scale factor (mm/pixel)[{i}]"))
        for i in (1, 2, 3)
    )
    centred = ImageGrid((nz, ny, nx), (dz, dy, dx))
    if header.keys_like("$umap origin"):
        # A hardware μ-map's voxel `origin` lies at its `offset` from the scanner's centre, with the bed at 0.
        x, y, z = (
            header.number(f"$origin offset (mm)[{i}]", 0.0) - header.number(f"$umap origin (pixels)[{i}]") * size
            for i, size in enumerate((dx, dy, dz), 1)
        )
        return ImageGrid.from_first_voxel(centred.shape, centred.voxel_size_mm, (z, y, x))
    x, y = (header.number(f"first pixel offset (mm)[{i}]", float(centred.axis_mm(3 - i)[0])) for i in (1, 2))
    z = float(centred.axis_mm(0)[0]) + header.number("first pixel offset (mm)[3]", 0.0)
    return ImageGrid.from_first_voxel(centred.shape, centred.voxel_size_mm, (z, y, x))


def _read_one(header: Header) -> DynamicImage:
    grid = _grid(header)
    # A parametric image has several volumes, one per parameter, and no frames.
    n_types = header.integer("number of image data types", 1)
    if not 1 <= n_types <= MAX_FRAMES or (n_types > 1 and header.n_frames > 1):
        raise InputError(f"has {n_types} image data types in {header.n_frames} frames; give one type, or one frame")
    data = header.data(math.prod(grid.shape), max(n_types, header.n_frames))
    slope, intercept = (
        np.float32(header.number(f"image {key}", usual)) for key, usual in (("slope", 1), ("intercept", 0))
    )
    if any(len(scales) not in (1, grid.shape[0]) for scales in data.scales):
        raise InputError("'image scaling factor' has neither one value nor one per plane; correct it")
    with np.errstate(all="ignore"):
        frames = [
            next(data.blocks(t, [grid.shape])) * np.array(data.scales[t], np.float32)[:, None, None] * slope + intercept
            for t in range(len(data.offsets))
        ]
    position = header.patient_position()
    metadata: dict[str, Any] = {"PatientPosition": position or "unknown"}
    metadata |= {"BedPosition": list(bed_mm)} if (bed_mm := header.bed_mm()) else {}
    if header.is_siemens or header.keys_like("$umap origin"):
        metadata[SIEMENS_KIND] = "hardware" if header.keys_like("$umap origin") else "patient"
    if started := header.instant("study"):
        metadata |= {"TimeZero": started.clock, SCAN_TIME: str(started)}
    unit = header.text("quantification units", "1")
    return DynamicImage(
        np.stack(frames),
        grid.affine(scanner_to_ras(position)),
        header.frames() if n_types == 1 else None,
        unit if "/" in unit else None,
        None,
        header.nuclide(),
        grid,
        metadata,
    )


def read_image(header: Header) -> DynamicImage:
    """A static or dynamic image, or those that a Multi header lists. Interfile states no decay state."""
    images = []
    for member in multi_members(header):
        with about(member.path):
            images.append(_read_one(member))
            if images[-1].grid != images[0].grid:
                raise InputError("has another grid than the first frame; list images of one scan")
    if len(images) == 1:
        return images[0]
    return replace(
        images[0],
        values=np.concatenate([each.values for each in images]),
        frames=joined_frames([each.frames for each in images]),
    )


def write_image(path: Path, image: DynamicImage) -> None:
    """A header at `path` and its data beside it. Times count from the start of the scan, as STIR's do."""
    position = image.metadata.get("PatientPosition")
    position = None if position == "unknown" else position
    to_ras = scanner_to_ras(position)
    grid = image.volume(0).scanner_grid(to_ras)
    lines = ["!PET data type := Image", "process status := Reconstructed", "number of dimensions := 3"]
    for i, label in enumerate("xyz", 1):
        first = grid.axis_mm(3 - i)[0] if label != "z" else grid.offset_mm[0]
        lines += [f"matrix axis label [{i}] := {label}", f"!matrix size [{i}] := {grid.shape[3 - i]}"]
        lines.append(f"scaling factor (mm/pixel) [{i}] := {grid.voxel_size_mm[3 - i]:.10g}")
        lines.append(f"first pixel offset (mm) [{i}] := {first:.10g}")
    frames = image.frames and image.frames.shifted(image.metadata.get("InjectionStart", 0.0))
    lines += study_lines(position, image.nuclide, frames, image.metadata.get("BedPosition")) + [
        f"number of time frames := {len(image.values)}"
    ] * (not frames)
    lines += [f"data offset in bytes[{t + 1}] := {4 * t * math.prod(grid.shape)}" for t in range(len(image.values))]
    write_header(path, path.with_suffix(".v"), None, lines)
    with open(path.with_suffix(".v"), "wb") as file:
        for t in range(len(image.values)):
            file.write(image.volume(t).on_grid(grid, to_ras).astype("<f4").tobytes())


INTERFILE_IMAGE = Format(
    description="an Interfile image",
    recognises=lambda sample: dialect_of(sample) == "image",
    read_image=lambda path: read_image(Header(path)),
    suffixes=(".hv",),
    write_image=write_image,
)
