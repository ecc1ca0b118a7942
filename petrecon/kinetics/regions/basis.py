"""An image as a sum of uniform parts, for the methods that undo partial volume.

The parts must cover everything that emits. Large regions are cut into patches, since real ones are not uniform. What
has no label is cut into shells around the labels, and each shell into tissues of like curves. So a region may be
drawn inside an organ: the rest of that organ becomes a part of its own.
"""

import warnings

import numpy as np
import scipy

from petrecon.data import Volume
from petrecon.errors import InputError, warn

_PATCHES = 32  # the largest is this share of the labelled volume
_SHELLS_MM, _TISSUES_PER_SHELL = (3.0, 7.0, 12.0, 20.0), 8
_COMPONENTS, _SAMPLED_VOXELS = 3, 5000
_MOST_SAMPLES, _SAMPLES_AT_ONCE = 4, 2**23  # along each side of a voxel; and in all
_MOST_REGIONS, _LEAST_SEEN = 2000, 0.9


def named_regions(labels: Volume, found: np.ndarray) -> dict[str, tuple[int, ...]]:
    """The labels among those `found` that go by each name."""
    regions: dict[str, tuple[int, ...]] = {}
    for label in found.tolist():
        name = labels.names.get(label, f"label-{label}")
        regions[name] = (*regions.get(name, ()), label)
    return regions


def _halved(points: np.ndarray, members: np.ndarray, most: float) -> list[np.ndarray]:
    """Cut across the longest side, until no patch has more than `most` points."""
    if len(members) <= max(most, 1):
        return [members]
    along = points[members, points[members[::16]].std(axis=0).argmax()]
    order = np.argpartition(along, len(members) // 2)
    return [patch for half in np.array_split(members[order], 2) for patch in _halved(points, half, most)]


def leading_components(frames: np.ndarray, durations_s: np.ndarray) -> np.ndarray:
    """(component, z, y, x): the first principal components of some frames, each weighted as its counts would be."""
    flat = frames.reshape(len(frames), -1)
    weights = np.sqrt(durations_s / np.maximum(np.abs(flat).mean(axis=1), 1e-3 * np.abs(flat).mean() + 1e-30))
    vectors = np.linalg.eigh(weights[:, None] * (flat @ flat.T) * weights)[1][:, ::-1][:, :_COMPONENTS]
    return np.tensordot((vectors.T * weights).astype(np.float32), frames, 1)


def _tissues(curves: np.ndarray, most: int) -> np.ndarray:
    """A number for each of (voxel, component), by k-means."""
    sample = curves[:: len(curves) // _SAMPLED_VOXELS + 1]
    n_tissues = min(most, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # of a cluster that stays empty
        centres = scipy.cluster.vq.kmeans2(sample, n_tissues, minit="++", seed=0)[0]
    return scipy.cluster.vq.vq(curves, centres)[0]


class RegionBasis:
    """The parts on an image's grid. `features`, (component, z, y, x), only sort the unlabelled voxels.

    Attributes
    ----------
    fractions : (voxel, part), sparse: how much of each voxel a part fills, from the labels at their own resolution.
    regions, volumes_ml : the labels that go by each name, and the region's size within the image.
    to_regions : (region, part), the mean by volume.
    features : (part, component), the mean in each.
    """

    def __init__(self, labels: Volume, affine: np.ndarray, features: np.ndarray) -> None:
        numbers, self.shape = np.rint(labels.values).astype(np.int64), features.shape[1:]
        counts = np.unique_counts(numbers[numbers > 0])
        if len(counts.values) > _MOST_REGIONS:
            raise InputError(f"there are {len(counts.values)} labels, over the limit of {_MOST_REGIONS}; merge some")
        regions = named_regions(labels, counts.values)
        index = np.zeros(int(counts.values.max(initial=0)) + 1, np.int32)
        for i, own in enumerate(regions.values(), 1):
            index[list(own)] = i
        sampled = self._sampled(index[np.maximum(numbers, 0)], labels, affine, len(regions))
        voxel_ml = abs(np.linalg.det(affine)) / 1000
        volumes = np.asarray(sampled.sum(axis=0)).ravel()
        if not volumes.any():
            raise InputError("no label lies within the image; register the labels to it")
        whole = np.bincount(index[counts.values], counts.counts)[1:] * abs(np.linalg.det(labels.affine)) / 1000
        for words, chosen in (
            ("no voxel of the image lies in {}; left out", volumes == 0),
            ("only a part of {} lies within the image", (volumes > 0) & (volumes * voxel_ml < _LEAST_SEEN * whole)),
        ):
            if (names := [name for name, is_so in zip(regions, chosen) if is_so]) and self.shape[0] > 1:
                warn(words.format(", ".join(names[:8]) + ", ..." * (len(names) > 8)))
        self.regions = {name: own for (name, own), volume in zip(regions.items(), volumes) if volume}
        self.volumes_ml = dict(zip(self.regions, (volumes[volumes > 0] * voxel_ml).tolist()))
        size_mm = np.linalg.norm(affine[:3, :3], axis=0)[::-1]
        patches, region_of = self._patches(sampled[:, volumes > 0].tocoo(), size_mm)
        rest = self._rest(1 - np.asarray(sampled.sum(axis=1)).ravel(), features, size_mm)
        self.fractions = scipy.sparse.hstack([patches, rest], "csc", np.float32)
        self.to_regions = np.zeros((len(self.regions), self.fractions.shape[1]))
        self.to_regions[region_of, np.arange(len(region_of))] = np.asarray(patches.sum(axis=0)).ravel()
        self.to_regions /= self.to_regions.sum(axis=1, keepdims=True)
        self.features = (self.sums(features) / self.sums(np.ones_like(features[:1]))).T

    def _sampled(self, index: np.ndarray, labels: Volume, affine: np.ndarray, n: int) -> "scipy.sparse.csc_array":
        """(voxel, region), from points spread evenly within each voxel. A single plane is a thin slice."""
        to_labels = np.linalg.solve(labels.affine, affine)[:3]
        matrix, offset = to_labels[::-1, 2::-1], to_labels[::-1, 3]
        per_side = np.clip(np.ceil(1.5 * np.linalg.norm(matrix, axis=0) - 1e-3), 1, _MOST_SAMPLES).astype(int)
        per_side[0] = per_side[0] if self.shape[0] > 1 else 1
        plane, blocks = self.shape[1] * self.shape[2], []
        step = max(_SAMPLES_AT_ONCE // (plane * int(per_side.prod())), 1)
        for z in range(0, self.shape[0], step):
            shape = np.array([min(step, self.shape[0] - z), *self.shape[1:]])
            first = offset + matrix @ (np.array([z, 0, 0]) - 0.5 + 0.5 / per_side)
            fine = scipy.ndimage.affine_transform(
                index, matrix / per_side, first, tuple(shape * per_side), order=0, mode="grid-constant"
            )
            by_voxel = (
                fine.reshape(np.column_stack([shape, per_side]).ravel())
                .transpose(0, 2, 4, 1, 3, 5)
                .reshape(shape.prod(), -1)
            )
            voxels = np.nonzero(by_voxel)[0]
            shares = np.full(len(voxels), 1 / per_side.prod(), np.float32)
            blocks.append(scipy.sparse.csr_array((shares, (voxels, by_voxel[by_voxel > 0] - 1)), (len(by_voxel), n)))
        return scipy.sparse.vstack(blocks, "csc")

    def _patches(
        self, regions: "scipy.sparse.coo_array", size_mm: np.ndarray
    ) -> tuple["scipy.sparse.csc_array", list[int]]:
        points = np.column_stack(np.unravel_index(regions.row, self.shape)) * size_mm
        patch_of, region_of = np.zeros(regions.nnz, np.int32), list[int]()
        for region in range(regions.shape[1]):
            members = np.flatnonzero(regions.col == region)
            for patch in _halved(points, members, regions.data.sum() / regions.data[members].mean() / _PATCHES * 1.5):
                patch_of[patch] = len(region_of)
                region_of.append(region)
        shape = regions.shape[0], len(region_of)
        return scipy.sparse.csc_array((regions.data, (regions.row, patch_of)), shape), region_of

    def _rest(self, shares: np.ndarray, features: np.ndarray, size_mm: np.ndarray) -> "scipy.sparse.csc_array":
        distance_mm = scipy.ndimage.distance_transform_edt(shares.reshape(self.shape) > 0.5, size_mm).ravel()
        voxels = np.flatnonzero(shares > 1e-3)
        shell, curves = np.searchsorted(_SHELLS_MM, distance_mm[voxels]), features.reshape(len(features), -1).T[voxels]
        part = np.zeros(len(voxels), np.int64)
        for each in np.unique(shell):  # the nearest is within the blur, where the image cannot tell tissues apart
            part[shell == each] = each * _TISSUES_PER_SHELL + _tissues(
                curves[shell == each].astype(float), _TISSUES_PER_SHELL if each else 1
            )
        used, part = np.unique(part, return_inverse=True)
        return scipy.sparse.csc_array((shares[voxels], (voxels, part)), (len(shares), len(used)))

    @property
    def n_parts(self) -> int:
        return self.fractions.shape[1]

    def images(self, parts: slice) -> np.ndarray:
        """(part, z, y, x)."""
        return self.fractions[:, parts].T.toarray().reshape(-1, *self.shape)

    def sums(self, images: np.ndarray) -> np.ndarray:
        """(image, part): the sum of each image over each part, by its fractions."""
        return np.array([self.fractions.T @ each.ravel().astype(float) for each in images])


def inverse(normal: np.ndarray) -> np.ndarray:
    """Of a matrix of normal equations, in which some parts may be unseen or nearly alike."""
    scales = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-12 * np.diag(normal).max()))
    scaled = scales[:, None] * (normal + normal.T) / 2 * scales
    return scales[:, None] * np.linalg.inv(scaled + 1e-6 * np.eye(len(scales))) * scales
