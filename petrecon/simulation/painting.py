"""A phantom on a voxel grid."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from petrecon.geometry import Frames, ImageGrid
from petrecon.kinetics.models.convolution import Curve
from petrecon.kinetics.models.prediction import tissue_curves
from petrecon.simulation.phantom import KINETICS, Phantom, Region
from petrecon.simulation.shapes import Box

_VARIATION_NODES = np.linspace(-3, 3, 9)
_VARIATION_WAVELENGTHS_MM = (60, 150)
_WHOLE = (slice(None),) * 3


class Painting:
    """Where each region lies on a grid, and from that the activity, attenuation, anatomy and labels."""

    def __init__(self, phantom: Phantom, grid: ImageGrid, to_ras: np.ndarray, frames: Frames) -> None:
        self.regions, self.shape = phantom.regions, grid.shape
        affine = grid.affine(to_ras)
        affine[:3, 3] += phantom.centre_mm
        self._axes_mm = [affine[i, 3] + affine[i, i] * np.arange(n) for i, n in enumerate(grid.shape[::-1])]
        dz, dy, dx = grid.voxel_size_mm
        voxel_mm = (dx, dy, dz if grid.shape[0] > 1 else dx)  # a single plane is a thin slice

        self._labelled = np.zeros(grid.shape, np.int32)
        labels = np.rint(phantom.label_map.resampled(affine, grid.shape, labels=True)) if phantom.label_map else 0
        for index, region in enumerate(self.regions):
            if region.label is not None and not region.dip_depth:
                self._labelled[np.isin(labels, region.label)] = index + 1
        # A layer is painted at once. Neighbouring maps form one, since their fractions add up.
        self._layers: list[tuple[Box, dict[int, np.ndarray]]] = []
        for is_map, group in itertools.groupby(enumerate(self.regions), lambda pair: pair[1].fractions is not None):
            if is_map:
                self._layers.append(
                    (_WHOLE, {i: r.fractions.resampled(affine, grid.shape) for i, r in group if r.fractions})
                )
                continue
            for index, region in group:
                if region.label is not None and region.dip_depth:
                    self._layers.append((_WHOLE, {index: np.isin(labels, region.label).astype(np.float32)}))
                found = (shape.coverage(self._axes_mm, voxel_mm) for shape in region.shapes)
                self._layers += [(each[0], {index: each[1]}) for each in found if each]

        self._blood, self._curves = [], []
        for region in self.regions:
            plasma, whole_blood = (
                Curve.from_zero((samples[0] + region.delay_s) / 60, samples[1])
                for samples in (phantom.blood.curves["parent_plasma"], phantom.blood.curves["whole_blood"])
            )
            self._blood.append(whole_blood.on_frames(frames))
            self._curves.append(tissue_curves(self._rate_constants(region), plasma, self._blood[-1], frames))
        self._fields = self._smooth_fields() if any(region.variation for region in self.regions) else None

    @staticmethod
    def _rate_constants(region: Region) -> np.ndarray:
        """One row, or for a varying region a row per node of a table over k2 and k3."""
        base = np.array([getattr(region, key) for key in KINETICS])
        scales = np.exp(region.variation * _VARIATION_NODES) if region.variation else [1.0]
        return np.array([base * (1, k2, k3, 1, 1) for k2 in scales for k3 in scales])

    def _smooth_fields(self) -> np.ndarray:
        """Three fields of unit variance. They belong to the phantom: the same for every noise draw and grid."""
        rng, n_waves = np.random.default_rng(0), 12
        fields = np.zeros((3, *self.shape), np.float32)
        x, y, z = (axis.astype(np.float32).reshape((-1,) + (1,) * i) for i, axis in enumerate(self._axes_mm))
        for field, _ in itertools.product(fields, range(n_waves)):
            direction = rng.standard_normal(3)
            kx, ky, kz = (
                2 * np.pi * direction / np.linalg.norm(direction) / rng.uniform(*_VARIATION_WAVELENGTHS_MM)
            ).tolist()
            field += (2 / n_waves) ** 0.5 * np.cos(kx * x + ky * y + kz * z + rng.uniform(0, 2 * np.pi))
        return fields

    def _paint(self, values: Sequence[float | np.ndarray | None], frame: int | None = None) -> np.ndarray:
        """Each region's value, a number or a whole image, in its place. None leaves a region out."""
        image = np.array([0, *(v if isinstance(v, float) else 0 for v in values)], np.float32)[self._labelled]
        for index, value in enumerate(values):
            if isinstance(value, np.ndarray) and self.regions[index].label is not None:
                np.copyto(image, value, where=self._labelled == index + 1)
        for box, layer in self._layers:
            under = image[box].copy()
            for index, covered in layer.items():
                region, value = self.regions[index], values[index]
                if region.dip_depth:
                    if frame is not None and region.dip_frames[0] <= frame + 1 <= region.dip_frames[1]:
                        image[box] -= region.dip_depth * covered * under
                elif value is not None:
                    image[box] += covered * ((value[box] if isinstance(value, np.ndarray) else value) - under)
        return np.maximum(image, 0, out=image)

    def activity(self, frame: int) -> np.ndarray:
        """Decay-corrected Bq/mL, averaged over the frame."""
        values: list[float | np.ndarray] = []
        for region, curves, whole_blood in zip(self.regions, self._curves, self._blood):
            if region.variation and self._fields is not None:
                blood, nodes = region.vB * float(whole_blood[frame]), _VARIATION_NODES
                table = (curves[:, frame] - blood).reshape(len(nodes), -1).astype(np.float32)
                at = (self._fields[1:] - nodes[0]) / (nodes[1] - nodes[0])
                tissue = ndimage.map_coordinates(table, at, order=1, mode="nearest")
                values.append(tissue * np.exp(region.variation * self._fields[0]) + blood + region.activity_bq_per_ml)
            else:
                values.append(float(curves[0, frame]) + region.activity_bq_per_ml)
        return self._paint(values, frame)

    def mu_per_mm(self) -> np.ndarray:
        return self._paint([region.mu_per_cm / 10 for region in self.regions])

    def anatomy(self) -> np.ndarray:
        return self._paint([None if region.mr is None else float(region.mr) for region in self.regions])

    def labels(self) -> np.ndarray:
        """1 + the index of the region that fills most of each voxel; 0 for air."""
        labels = self._labelled.copy()
        for box, layer in self._layers:
            largest = 1 - sum(layer.values())
            for index, covered in layer.items():
                labels[box][covered > largest] = index + 1
                largest = np.maximum(largest, covered)
        return labels
