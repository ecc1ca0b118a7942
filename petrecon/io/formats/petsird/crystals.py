"""PETSIRD's modules of any shapes and types as a table of crystals, and back."""

from typing import Any

import numpy as np

from petrecon.geometry.crystal_table import CrystalTable, ModulePairs, faces_from_positions, require_crystal_count
from petrecon.geometry.scanner import MM_PER_PS

FLIP_Z = np.array([1.0, 1.0, -1.0])  # PETSIRD has x to the right, y down and z away from the front


def _sizes(information: Any) -> list[tuple[int, int]]:
    """(modules, crystals in each) of each type."""
    types = information.scanner_geometry.replicated_modules
    return [(len(each.transforms), len(each.object.detecting_elements.transforms)) for each in types]


def first_crystals(information: Any) -> np.ndarray:
    """The row of each type's first crystal in the table."""
    return np.r_[0, np.cumsum(np.prod(_sizes(information), axis=1))]


def _boxes(modules: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each crystal's centre, (crystal, 3), and its three edges, (crystal, edge, 3)."""
    elements = modules.object.detecting_elements
    corners = np.array([corner.c for corner in elements.object.shape.corners], float)
    outer, inner = (np.array([each.matrix for each in own.transforms], float) for own in (modules, elements))
    turns = (outer[:, None, :, :3] @ inner[None, :, :, :3]).reshape(-1, 3, 3)
    centres = (
        np.einsum("mij,ej->mei", outer[:, :, :3], inner @ np.append(corners.mean(axis=0), 1)) + outer[:, None, :, 3]
    )
    return centres.reshape(-1, 3) * FLIP_Z, turns.swapaxes(1, 2) * np.ptp(corners, axis=0)[:, None] * FLIP_Z


def _faces(centres: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions and (width, height).

    A type's depth is the edge that lies most along the radius, over all its crystals.
    """
    lengths = np.linalg.norm(edges, axis=2)
    if not lengths.min() > 0:
        directions, pitch_mm = faces_from_positions(centres)
        return directions, np.full((len(centres), 2), pitch_mm)
    units = edges / lengths[..., None]
    outward = (units[..., :2] * centres[:, None, :2]).sum(axis=2)
    depth = int(np.abs(outward).mean(axis=0).argmax())
    sides = sorted({0, 1, 2} - {depth}, key=lambda edge: np.abs(units[:, edge, 2]).mean())
    return units[:, depth] * np.where(outward[:, depth, None] < 0, -1, 1), lengths[:, sides]


def _module_pairs(information: Any) -> ModulePairs | None:
    """Averaged over the energy bins. None if the file states none."""
    stated, sizes = information.detection_efficiencies, _sizes(information)
    firsts, widest = np.r_[0, np.cumsum([n for n, _ in sizes])], max(n for _, n in sizes)
    groups, values = np.full((firsts[-1],) * 2, -1), list[np.ndarray]()
    for later, by_type in enumerate(stated.module_pair_sgidlut or []):
        for earlier, rows in enumerate(by_type[: later + 1]):
            for module, row in enumerate(map(np.asarray, rows)):
                groups[firsts[later] + module, firsts[earlier] :][: len(row)] = np.where(
                    row >= 0, row + len(values), -1
                )
            vector = (
                stated.module_pair_efficiencies_vectors[later][earlier]
                if stated.module_pair_efficiencies_vectors
                else []
            )
            for each in sorted(vector, key=lambda each: each.sgid):
                table, (m, n) = np.asarray(each.values, np.float32), (sizes[later][1], sizes[earlier][1])
                values.append(
                    np.pad(
                        table.reshape(m, len(table) // m, n, -1).mean(axis=(1, 3)), ((0, widest - m), (0, widest - n))
                    )
                )
    if groups.max() < 0:
        return None
    modules = np.concatenate([first + np.arange(m * n) // n for first, (m, n) in zip(firsts, sizes)])
    elements = np.concatenate([np.arange(m * n) % n for m, n in sizes]) * bool(values)
    if not values:
        groups, values = np.minimum(groups, 0), [np.ones((1, 1), np.float32)]
    return ModulePairs(
        modules, elements, np.where(groups < len(values), groups, -1), np.array([*values, 0 * values[0]])
    )


def crystal_table(information: Any) -> CrystalTable:
    """Types follow each other. Where they differ in timing resolution, all get the worst."""
    sizes, stated = np.diff(first_crystals(information)), information.detection_efficiencies.detection_bin_efficiencies
    require_crystal_count(sizes.sum())
    boxes = [_boxes(each) for each in information.scanner_geometry.replicated_modules]
    directions, faces = zip(*(_faces(*each) for each in boxes))
    own = [np.reshape(each, (n, -1)).sum(axis=1) if len(each) else np.ones(n) for each, n in zip(stated or [], sizes)]
    energy, is_tof = information.event_energy_bin_edges[0].edges, len(information.tof_bin_edges[0][0].edges) > 2
    return CrystalTable(
        name=information.model_name or "unknown",
        positions_mm=np.vstack([centres for centres, _ in boxes]),
        directions=np.vstack(directions),
        size_mm=np.vstack(faces),
        efficiencies=np.concatenate(own) if own else None,
        tof_fwhm_ps=float(max(map(max, information.tof_resolution))) / MM_PER_PS if is_tof else None,
        energy_resolution=next((float(each) for each in information.energy_resolution_at_511 if each > 0), None),
        energy_window_kev=(float(energy[0]), float(energy[-1])) if 0 < energy[0] < 511 < energy[-1] else None,
        module_pairs=_module_pairs(information),
    )


def one_module(petsird: Any, table: CrystalTable) -> Any:
    """All crystals as the elements of a single module. They get the mean face, and a depth of 1 mm."""
    half = np.r_[1, table.size_mm.mean(axis=0)] / 2
    corners = [petsird.Coordinate(c=(half * (2 * np.array(at) - 1)).astype(np.float32)) for at in np.ndindex(2, 2, 2)]
    normals = table.directions * FLIP_Z
    sideways = np.cross([0, 0, 1], normals)
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    matrices = np.stack([normals, sideways, np.cross(normals, sideways), table.positions_mm * FLIP_Z], axis=2)
    elements = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[petsird.RigidTransformation(matrix=each) for each in matrices.astype(np.float32)],
    )
    return petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[petsird.RigidTransformation(matrix=np.eye(3, 4, dtype=np.float32))],
    )
