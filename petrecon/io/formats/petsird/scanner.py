"""PETSIRD's crystals on a regular cylinder, and back.

PETSIRD's gantry axes are those of ACR-NEMA: facing the front, x to the right, y down and z away. Ours have z reversed.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.geometry import Scanner, SinogramLayout, crystals
from petrecon.geometry.layout import span_segments
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.io.formats.petsird.efficiencies import ModulePairs, module_pairs

_FLIP_Z = np.array([1.0, 1.0, -1.0])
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
    return transform.matrix[:, 3] * _FLIP_Z


def _centres(modules: Any) -> np.ndarray:
    elements = modules.object.detecting_elements
    middle = np.append(np.mean([corner.c for corner in elements.object.shape.corners], axis=0), 1)
    in_module = np.array([np.append(each.matrix @ middle, 1) for each in elements.transforms])
    return np.concatenate([in_module @ each.matrix.T for each in modules.transforms]) * _FLIP_Z


def _slots(positions: np.ndarray, tolerance: float) -> float:
    """The usual distance between neighbouring positions."""
    steps = np.diff(np.sort(positions))
    return float(np.median(steps[steps > tolerance])) if np.any(steps > tolerance) else 0.0


def fit_cylinder(information: Any) -> Cylinder:
    """Gaps become virtual crystals, and layers in depth are merged."""
    types = information.scanner_geometry.replicated_modules
    if len(types) != 1:
        raise InputError(
            f"the scanner has {len(types)} types of module; only one type, on a cylinder, can be histogrammed"
        )
    x, y, z = _centres(types[0]).T
    radius, angle = np.hypot(x, y), np.arctan2(x, -y)
    if not np.isfinite([x, y, z]).all() or len(x) < 8 or np.ptp(radius) > 0.3 * radius.mean():
        raise InputError("the crystals do not lie on a cylinder about the z axis, so they cannot be histogrammed")
    pitch = _slots(z, 0.05)
    n_rings = round(np.ptp(z) / pitch) + 1 if pitch else 1
    spacing = (
        np.ptp(z) / (n_rings - 1)
        if pitch
        else np.ptp([corner.c[2] for corner in types[0].object.detecting_elements.object.shape.corners])
    )
    inner = radius < np.median(radius) + 1e-3 * radius.mean() if np.ptp(radius) > 0.03 * radius.mean() else radius > 0
    n_detectors = 2 * round(math.pi / (_slots(angle[inner], 1e-4) or 1))
    offset = float(np.angle(np.exp(1j * n_detectors * angle).mean())) / n_detectors
    slot = (angle - offset) * n_detectors / (2 * np.pi)
    if (error_mm := np.abs(slot - np.rint(slot)).mean() * 2 * np.pi * radius.mean() / n_detectors) > 0.25:
        warn(
            f"the crystals were moved by {error_mm:.1f} mm on average onto a regular cylinder, "
            "which costs some resolution"
        )
    edges, energy = information.tof_bin_edges[0][0].edges.astype(float), information.event_energy_bin_edges[0].edges
    n_tof = len(edges) - 1
    if n_tof > 1 and not np.allclose(edges, np.linspace(-edges[-1], edges[-1], n_tof + 1), atol=1e-3 * edges[-1]):
        raise InputError("the TOF bins are uneven or not centred on 0; only even, centred bins can be histogrammed")
    scanner = Scanner(
        name=information.model_name or "unknown",
        n_rings=n_rings,
        n_detectors=n_detectors,
        radius_mm=round(float(radius.mean()), 3),
        ring_spacing_mm=round(float(spacing), 5),
        view_offset_deg=round(math.degrees(offset), 4),
        tof_fwhm_ps=float(information.tof_resolution[0][0]) / MM_PER_PS if n_tof > 1 else None,
        energy_resolution=next((float(each) for each in information.energy_resolution_at_511 if each > 0), None),
        energy_window_kev=(float(energy[0]), float(energy[-1])) if 0 < energy[0] < 511 < energy[-1] else None,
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
    ring, crystal = np.rint((z - z.min()) / spacing).astype(int), np.rint(slot).astype(int) % n_detectors
    stated = information.detection_efficiencies.detection_bin_efficiencies
    has_efficiencies = bool(stated) and len(stated[0]) > 0
    values = np.reshape(stated[0], (len(x), -1)).sum(axis=1) if has_efficiencies else np.ones(len(x))
    efficiencies = np.zeros((n_rings, n_detectors))
    np.add.at(efficiencies, (ring, crystal), values)
    return Cylinder(layout, ring, crystal, efficiencies, has_efficiencies, len(energy) - 1, module_pairs(information))


def scanner_information(petsird: Any, layout: SinogramLayout, *, delayeds: bool, calibration: float | None) -> Any:
    """One module per ring, so that the detection bin is ring x real crystals per ring + real crystal."""
    scanner, real = layout.scanner, crystals.real_crystals(layout.scanner)

    def moved(x: float, y: float, z: float) -> Any:
        radius = math.hypot(x, y) or 1.0
        cos, sin = (x / radius, y / radius) if x or y else (1.0, 0.0)
        return petsird.RigidTransformation(
            matrix=np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, z]], np.float32)
        )

    def edges(values: Any) -> Any:
        return petsird.BinEdges(edges=np.array(values, np.float32))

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
    rings = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[moved(0, 0, -z) for z in crystals.ring_z_mm(scanner)[real.any(axis=1)]],
    )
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
