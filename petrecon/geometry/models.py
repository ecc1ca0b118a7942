"""Scanner models: a scanner with its usual sinogram layout and image grid, read from TOML."""

import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from petrecon.errors import InputError, about
from petrecon.files.names import PathLike
from petrecon.files.text import Fields, find_model, read_toml, shipped_folder
from petrecon.geometry.crystal_table import CrystalTable, flat_panels, nested_offsets, require_crystal_count
from petrecon.geometry.grid import ImageGrid
from petrecon.geometry.layout import SinogramLayout, span_segments
from petrecon.geometry.scanner import Scanner
from petrecon.geometry.virtual_cylinder import virtual_grid, virtual_layout

FORMAT_VERSION = 1
_MAX_DEFAULT_PIXELS = 256


@dataclass(frozen=True)
class ScannerModel:
    """A scanner as it is usually run. `layout` has the TOF bins, if the scanner has any.

    One that is no cylinder has `crystals`, and its layout is that of a virtual cylinder.
    """

    layout: SinogramLayout
    grid: ImageGrid
    arc_bin_size_mm: float | None = None
    aliases: tuple[str, ...] = ()
    crystals: CrystalTable | None = None

    @property
    def scanner(self) -> Scanner:
        return self.layout.scanner


def default_grid(layout: SinogramLayout) -> ImageGrid:
    """The whole field of view, in planes half a ring apart and pixels of one bin (two, if bins are very many)."""
    scanner = layout.scanner
    size = layout.central_bin_mm
    if 2 * layout.fov_radius_mm / size > _MAX_DEFAULT_PIXELS:
        size *= 2
    n = 2 * int(layout.fov_radius_mm / size) + 1
    thickness = scanner.ring_spacing_mm / (2 if scanner.n_rings > 1 else 1)
    return ImageGrid((2 * scanner.n_rings - 1, n, n), (thickness, size, size))


def model_of(table: CrystalTable) -> ScannerModel:
    layout = virtual_layout(table)
    return ScannerModel(layout, virtual_grid(table, layout), crystals=table)


def load_scanner(name: PathLike) -> ScannerModel:
    """A shipped scanner model by name, such as "hrplus" or "mmr", or a user's TOML file."""
    path = find_model(name, "scanner_models", "scanner")
    with about(path):
        top = Fields(read_toml(path), ["format_version", "name", "aliases", "detector", "sinogram", "blocks", "image"])
        top.require_version(FORMAT_VERSION)
        name = top.get("name", str, path.stem)
        if "blocks" in top:
            if "detector" in top or "sinogram" in top:
                raise InputError("has [blocks] beside [detector] or [sinogram], which describe a ring; keep one kind")
            model = model_of(_blocks(name, top.get("blocks", dict)))
        else:
            layout, arc_bin_size_mm = _layout(_scanner(name, top.get("detector", dict)), top.get("sinogram", dict))
            model = ScannerModel(layout, default_grid(layout), arc_bin_size_mm)
        image = Fields(top.get("image", dict, {}), ["pixels", "pixel_size_mm"], "[image]")
        grid = model.grid.resized(voxel_size_mm=image.get("pixel_size_mm", float, None))
        if "pixels" in image:
            grid = replace(grid, shape=(grid.shape[0], image.get("pixels", int), image.get("pixels", int)))
        return replace(model, grid=grid, aliases=tuple(map(str, top.get("aliases", list, []))))


def _blocks(name: str, table: dict) -> CrystalTable:
    """Flat panels at even angles. Pairs of numbers are (across, along) the bore."""
    optional = ["resolution_fwhm_mm", "tof_fwhm_ps", "energy_resolution"]
    keys = ["panels", "first_angle_deg", "distance_mm", "blocks", "block_pitch_mm", "crystals", "crystal_pitch_mm"]
    fields = Fields(table, [*keys, "layers", "layer_depth_mm", "energy_window_kev", *optional], "[blocks]")
    n_panels, n_layers = fields.get("panels", int), fields.get("layers", int, 1)
    pitch_mm, crystals = np.array(fields.numbers("crystal_pitch_mm", 2)), fields.numbers("crystals", 2)
    blocks = zip(fields.numbers("blocks", 2, (1, 1)), fields.numbers("block_pitch_mm", 2, pitch_mm * crystals))
    across, along = (
        nested_offsets((int(m), apart), (int(n), mm)) for (m, apart), n, mm in zip(blocks, crystals, pitch_mm)
    )
    require_crystal_count(max(n_panels, 0) * n_layers * len(across) * len(along))
    angles = np.radians(fields.get("first_angle_deg", float, 0.0) + np.arange(n_panels) * 360 / n_panels)
    middles_mm = fields.get("distance_mm", float) + (np.arange(n_layers) + 0.5) * fields.get("layer_depth_mm", float)
    positions, directions = np.concatenate([flat_panels(angles, mm, across, along) for mm in middles_mm], axis=1)
    return CrystalTable(
        name=name,
        positions_mm=positions,
        directions=directions,
        size_mm=pitch_mm,
        energy_window_kev=fields.numbers("energy_window_kev", 2, None),
        **{key: fields.get(key, float) for key in optional if key in fields},
    )


def _scanner(name: str, table: dict) -> Scanner:
    optional = {"doi_mm": float, "view_offset_deg": float, "gap_period": int, "ring_gap_period": int}
    optional |= {"resolution_fwhm_mm": float, "tof_fwhm_ps": float, "energy_resolution": float}
    required = ["rings", "detectors_per_ring", "radius_mm", "ring_spacing_mm"]
    fields = Fields(table, [*required, *optional, "energy_window_kev"], "[detector]")
    return Scanner(
        name=name,
        n_rings=fields.get("rings", int),
        n_detectors=fields.get("detectors_per_ring", int),
        radius_mm=fields.get("radius_mm", float),
        ring_spacing_mm=fields.get("ring_spacing_mm", float),
        energy_window_kev=fields.numbers("energy_window_kev", 2, None),
        **{key: fields.get(key, kind) for key, kind in optional.items() if key in fields},
    )


def _layout(scanner: Scanner, table: dict) -> tuple[SinogramLayout, float | None]:
    keys = ["bins", "views", "span", "max_ring_difference", "arc_corrected", "bin_size_mm", "tof_bins", "tof_bin_ps"]
    fields = Fields(table, keys, "[sinogram]")
    layout = SinogramLayout(
        scanner=scanner,
        segments=span_segments(1, 0),
        n_views=fields.get("views", int, scanner.n_detectors // 2),
        n_bins=fields.get("bins", int),
        bin_size_mm=fields.get("bin_size_mm", float) if fields.get("arc_corrected", bool, False) else None,
        n_tof_bins=fields.get("tof_bins", int, 1),
        tof_bin_ps=fields.get("tof_bin_ps", float, None),
    ).rebinned(
        span=fields.get("span", int, 1),
        max_ring_difference=fields.get("max_ring_difference", int, scanner.n_rings - 1),
    )
    return layout, fields.get("bin_size_mm", float, None)


@cache
def _models_by_alias() -> dict[str, ScannerModel]:
    models = [load_scanner(path) for path in sorted(shipped_folder("scanner_models").glob("*.toml"))]
    return {_plain(name): model for model in models for name in (model.scanner.name, *model.aliases)}


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9+]", "", name.lower())


def known_model(name: str) -> ScannerModel | None:
    """The shipped model that a file's header calls `name`, if there is one."""
    return _models_by_alias().get(_plain(name))
