"""PETSIRD's crystals on a regular cylinder, and back.

PETSIRD's gantry axes are those of ACR-NEMA: facing the front, x to the right, y down and z away. Ours have z reversed.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.geometry import Scanner, SinogramLayout, crystals
from petrecon.geometry.crystal_table import CrystalTable, ModulePairs
from petrecon.geometry.layout import span_segments
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.io.formats.petsird.crystals import FLIP_Z, one_module

_MOST_MOVE = 0.1  # of a crystal, on average, onto the regular cylinder
_FOV_SHARE = 0.8  # of the ring's radius
_PLANE_THICKNESS_MM = 4.0  # how far, 100 mm from the axis, the default span may misplace a line


@dataclass(frozen=True)
class Cylinder:
    """The nearest regular cylinder, and for each detection bin its ring and crystal there."""

    layout: SinogramLayout
    ring: np.ndarray
    crystal: np.ndarray
    efficiencies: np.ndarray  # (ring, crystal); 0 where no crystal lies
    has_efficiencies: bool
    n_energy_bins: int
    module_pairs: ModulePairs | None = None


def shift_mm(transform: Any, what: str) -> np.ndarray:
    """A rigid transform's translation, along our axes."""
    degrees = math.degrees(math.acos(np.clip((np.trace(transform.matrix[:, :3]) - 1) / 2, -1, 1)))
    if not degrees < 1:
        raise InputError(
            f"its {what} turns by {degrees:.1f} degrees, and only shifts are modelled; resample the μ-map, and "
            "remove it"
        )
    if degrees > 0.2:
        warn(f"the file's {what} turns by {degrees:.1f} degrees, which is left out")
    return transform.matrix[:, 3] * FLIP_Z


def _slots(positions: np.ndarray, tolerance: float) -> float:
    """The usual distance between neighbouring positions."""
    steps = np.diff(np.sort(positions))
    return float(np.median(steps[steps > tolerance])) if np.any(steps > tolerance) else 0.0


def fit_cylinder(information: Any, table: CrystalTable) -> Cylinder | None:
    """Gaps become virtual crystals. None unless the crystals are of one type, and lie on the cylinder as they are."""
    (x, y, z), radius = table.positions_mm.T, table.radii_mm
    angle, tolerance_mm = np.arctan2(x, -y), _MOST_MOVE * table.pitch_mm
    if len(information.scanner_geometry.replicated_modules) > 1 or np.std(radius) > tolerance_mm[0]:
        return None
    pitch = _slots(z, 0.05)
    n_rings = round(np.ptp(z) / pitch) + 1 if pitch else 1
    spacing = np.ptp(z) / (n_rings - 1) if pitch else table.pitch_mm[1]
    n_detectors = 2 * round(math.pi / (_slots(angle, 1e-4) or 1))
    offset = float(np.angle(np.exp(1j * n_detectors * angle).mean())) / n_detectors
    slot = (angle - offset) * n_detectors / (2 * np.pi)
    level = (z - z.min()) / spacing
    edges, energy = information.tof_bin_edges[0][0].edges.astype(float), information.event_energy_bin_edges[0].edges
    n_tof = len(edges) - 1
    are_even = n_tof < 2 or np.allclose(edges, np.linspace(-edges[-1], edges[-1], n_tof + 1), atol=1e-3 * edges[-1])
    if not are_even or max(np.abs(each - np.rint(each)).mean() for each in (slot, level)) > _MOST_MOVE:
        return None
    scanner = Scanner(
        name=information.model_name or "unknown",
        n_rings=n_rings,
        n_detectors=n_detectors,
        radius_mm=round(float(radius.mean()), 3),
        ring_spacing_mm=round(float(spacing), 5),
        view_offset_deg=round(math.degrees(offset), 4),
        tof_fwhm_ps=table.tof_fwhm_ps,
        energy_resolution=table.energy_resolution,
        energy_window_kev=table.energy_window_kev,
    )
    half_span = int(_PLANE_THICKNESS_MM / 100 * 2 * scanner.radius_mm / scanner.ring_spacing_mm)
    layout = SinogramLayout(
        scanner=scanner,
        segments=span_segments(2 * min(max(half_span, 1), 5) + 1, n_rings - 1),
        n_views=n_detectors // 2,
        n_bins=2 * int(math.asin(_FOV_SHARE) * n_detectors / math.pi) + 1,
        n_tof_bins=n_tof,
        tof_bin_ps=(edges[1] - edges[0]) / MM_PER_PS if n_tof > 1 else None,
    )
    ring, crystal = np.rint(level).astype(int), np.rint(slot).astype(int) % n_detectors
    stated = information.detection_efficiencies.detection_bin_efficiencies
    has_efficiencies = bool(stated) and len(stated[0]) > 0
    efficiencies = np.zeros((n_rings, n_detectors))
    np.add.at(efficiencies, (ring, crystal), table.weights)
    return Cylinder(layout, ring, crystal, efficiencies, has_efficiencies, len(energy) - 1, table.module_pairs)


def _one_module_per_ring(petsird: Any, layout: SinogramLayout) -> Any:
    """So that the detection bin is ring x real crystals per ring + real crystal."""
    scanner, real = layout.scanner, crystals.real_crystals(layout.scanner)

    def moved(x: float, y: float, z: float) -> Any:
        radius = math.hypot(x, y) or 1.0
        cos, sin = (x / radius, y / radius) if x or y else (1.0, 0.0)
        return petsird.RigidTransformation(
            matrix=np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, z]], np.float32)
        )

    half = np.array(
        [scanner.doi_mm or 1.0, math.pi * scanner.radius_mm / scanner.n_detectors, scanner.ring_spacing_mm / 2]
    )
    corners = [
        petsird.Coordinate(c=(half * signs).astype(np.float32))
        for signs in 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    ]
    elements = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[moved(x, y, 0) for x, y in crystals.detector_xy_mm(scanner)[real.any(axis=0)]],
    )
    return petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[moved(0, 0, -z) for z in crystals.ring_z_mm(scanner)[real.any(axis=1)]],
    )


def scanner_information(
    petsird: Any, layout: SinogramLayout, table: CrystalTable | None, *, delayeds: bool, calibration: float | None
) -> Any:
    """Of a ring, or of the `table` of a virtual one."""

    def edges(values: Any) -> Any:
        return petsird.BinEdges(edges=np.array(values, np.float32))

    scanner, rings = layout.scanner, one_module(petsird, table) if table else _one_module_per_ring(petsird, layout)
    reach_mm = (
        layout.n_tof_bins * layout.tof_bin_ps * MM_PER_PS / 2
        if layout.is_tof and layout.tof_bin_ps
        else scanner.line_radius_mm
    )
    policy = petsird.CoincidencePolicy
    return petsird.ScannerInformation(
        model_name=scanner.name,
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[rings]),
        tof_bin_edges=[[edges(np.linspace(-reach_mm, reach_mm, layout.n_tof_bins + 1))]],
        tof_resolution=[[(scanner.tof_fwhm_ps or 0) * MM_PER_PS if layout.is_tof else 2 * reach_mm]],
        event_energy_bin_edges=[edges(scanner.energy_window_kev or (0, 1022))],
        energy_resolution_at_511=[scanner.energy_resolution or 0.0],
        detection_efficiencies=petsird.DetectionEfficiencies(calibration_factor=1 / (calibration or 1)),
        prompt_event_policy=policy.REJECT_HIGHER_MULTIPLES,
        delayed_event_policy=policy.REJECT_HIGHER_MULTIPLES if delayeds else policy.NONE,
    )
