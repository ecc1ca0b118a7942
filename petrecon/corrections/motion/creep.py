"""Slow change of a body's shape over a series of images: creep, a slipping arm."""

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.flow import Flow
from petrecon.corrections.motion.parameters import MotionParameters
from petrecon.projection.warp import hat_matrix

_MOST_GROUPS = 8
_MEMORY = np.float32(0.6)
_LEAST_PATTERN = 0.25  # of the main pattern of motion; a smaller one is mostly noise
_REACH_CELLS = 5.0  # over which a field that was shown in one place fades out


def time_groups(counts: np.ndarray) -> np.ndarray:
    """The group of each image: runs with like shares of the counts, so that a first pass is blended into the first."""
    middles = (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1e-30)
    return np.unique(np.minimum(middles * _MOST_GROUPS, _MOST_GROUPS - 1).astype(int), return_inverse=True)[1]


def group_means(images: np.ndarray, counts: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each image counts by its counts."""
    weights = (
        (groups == np.arange(groups[-1] + 1)[:, None]) * counts / images.sum(axis=(1, 2, 3), dtype=float).clip(1e-30)
    )
    return np.tensordot((weights / weights.max()).astype(np.float32), images, 1)


def over_time(mid_s: np.ndarray, counts: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(image, group): the weights of the groups' fields. They run in straight lines from the first group's time on."""
    times_s = np.bincount(groups, (counts + 1e-9) * mid_s) / np.bincount(groups, counts + 1e-9)
    weights = hat_matrix(mid_s, times_s).astype(float)
    beyond = np.clip((mid_s - times_s[-1]) / (times_s[-1] - times_s[-2]), 0, 1)
    weights[:, -2:] += np.outer(beyond, [-1, 1])
    return np.round(weights, 3)


def _trusted(edges: list[np.ndarray]) -> slice:
    """All but the first of many groups. That holds the first pass, when the edge of the lungs can pass for that of the
    skin later on, and the heart's blood for its wall."""
    return slice(int(len(edges) > 3), None)


def pairs_of(edges: list[np.ndarray], fields: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Groups that are half the scan apart, or the whole: far enough to have moved."""
    edges, fields = edges[_trusted(edges)], fields[_trusted(edges)]
    n = len(edges)
    chosen = {(0, n - 1), *((i, i + n // 2) for i in range(0, n - n // 2, 2)), ((n - 1) // 2, n - 1)}
    return [(edges[i], edges[j], fields[[i, j]]) for i, j in sorted(chosen)]


def slow_fields(flow: Flow, edges: list[np.ndarray], p: MotionParameters) -> np.ndarray | None:
    """(group, 3, z, y, x), from the first group's shape; None if nothing clearly moved.

    Each group is registered to the mean of those before it, in which the latest count most, since their contrast is
    the most alike. Changing contrast
    leaves a difference that no smooth field takes away. So somewhere the fields must remove most of the difference
    between distant groups, and they are kept only around places where they remove a good part of it.
    """
    fields, reference = [flow.zero()], edges[0]
    for image in edges[1:]:
        fields.append(
            flow.fitted([reference, image], np.array([0.0, 1.0]), p.creep_strain, p.creep_swelling, fields[-1])
        )
        reference = _MEMORY * reference + (1 - _MEMORY) * flow.aligned(image, fields[-1])
    found, least_mm = np.array(fields), p.least_field_cells * flow.cell_mm
    if np.linalg.norm(found, axis=1).max() < least_mm:
        return None
    shown, is_sure = np.zeros(flow.knots.shape, bool), False
    for first, second, both in pairs_of(edges, found):
        before, after = (flow.on_knots(flow.blurred(each)) for each in flow.misfits(first, second, both))
        has_moved = (before > 0.05 * before.max()) & (np.linalg.norm(both[1] - both[0], axis=0) > least_mm)
        is_sure |= bool(np.any(has_moved & (after < p.creep_misfit_left * before)))
        shown |= after < p.creep_misfit_left ** (1 / 3) * before
    if not is_sure:
        return None
    beyond_mm = ndimage.distance_transform_edt(~shown, flow.knots.voxel_size_mm)
    return _refitted(flow, edges, found, p) * np.clip(2 - beyond_mm / (_REACH_CELLS * flow.cell_mm), 0, 1).astype(
        np.float32
    )


def _refitted(flow: Flow, edges: list[np.ndarray], fields: np.ndarray, p: MotionParameters) -> np.ndarray:
    """The groups' `fields` as a few patterns, each with its course in time, of which the main one is fitted again.

    A field that is found from one group holds that group's noise, and the prior shrinks it. All groups at once show the
    pattern far better.
    """
    courses, sizes, patterns = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)
    others = np.flatnonzero(sizes > _LEAST_PATTERN * sizes[0])[1:]
    rest = (courses[:, others] * sizes[others] @ patterns[others]).reshape(fields.shape)
    peak = courses[np.abs(courses[:, 0]).argmax(), 0]
    course, main = courses[:, 0] / peak, (peak * sizes[0] * patterns[0]).reshape(fields.shape[1:])
    aligned, own = list(map(flow.aligned, edges, rest)), _trusted(edges)
    main = flow.fitted(aligned[own], course[own], p.creep_strain, p.creep_swelling, main)
    return np.multiply.outer(course, main) + rest


def described(sizes_mm: np.ndarray) -> tuple[str, list[float]]:
    """In words and for the record, from each frame's largest displacement."""
    since = int(np.argmax(sizes_mm > sizes_mm.max() / 4)) + 1
    said = f"from frame {since} on the body changed its shape, by up to {sizes_mm.max():.0f} mm"
    return said, np.round(sizes_mm.astype(float), 1).tolist()
