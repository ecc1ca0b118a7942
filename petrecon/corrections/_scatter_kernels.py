"""The inner loops of the single-scatter simulation."""

import math

import numpy as np
from numba import prange

from petrecon.kernels.compiling import kernel

CRYSTALS_PER_RING = 64
STEPS_PER_LEG = 40  # across the activity, where its place along a leg matters


@kernel(parallel=True)
def leg_integrals(
    image: np.ndarray, first: np.ndarray, size: np.ndarray, points: np.ndarray, detectors: np.ndarray
) -> np.ndarray:
    """(detector, frame, point): the integral from each point to each detector, by trilinear samples."""
    out = np.zeros((len(detectors), image.shape[3], len(points)), np.float32)
    for d in prange(len(detectors)):
        total, start, along = np.zeros(image.shape[3], np.float32), np.empty(3), np.empty(3)
        for p in range(len(points)):
            length, enter, leave = 0.0, 0.0, 1.0
            for a in range(3):
                start[a], along[a] = (
                    (points[p, a] - first[a]) / size[a],
                    (detectors[d, a] - points[p, a]) / size[a] + 1e-9,
                )
                length += (detectors[d, a] - points[p, a]) ** 2
                low, high = -start[a] / along[a], (image.shape[a] - 1 - start[a]) / along[a]
                enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
            n = int((leave - enter) * max(abs(along[0]), abs(along[1]), abs(along[2]))) + 1 if leave > enter else 0
            total[:] = 0
            for i in range(n):
                at = enter + (leave - enter) * (i + 0.5) / n
                z, y, x = start[0] + at * along[0], start[1] + at * along[1], start[2] + at * along[2]
                iz, iy, ix = (
                    min(int(z), image.shape[0] - 2),
                    min(int(y), image.shape[1] - 2),
                    min(int(x), image.shape[2] - 2),
                )
                for corner in range(8):
                    jz, jy, jx = iz + (corner >> 2), iy + (corner >> 1 & 1), ix + (corner & 1)
                    weight = np.float32((1 - abs(z - jz)) * (1 - abs(y - jy)) * (1 - abs(x - jx)))
                    for t in range(len(total)):
                        total[t] += weight * image[jz, jy, jx, t]
            for t in range(len(total)):
                out[d, t, p] = total[t] * math.sqrt(length) * (leave - enter) / max(n, 1)
    return out


@kernel()
def _pair_weights(
    a: int,
    b: int,
    directions: np.ndarray,
    solid_angles: np.ndarray,
    attenuation: np.ndarray,
    tables: np.ndarray,
    survival: np.ndarray,
    out: np.ndarray,
) -> None:
    """Per point, the share of the photons that come from detector a's side, scatter there, and are counted at b."""
    half, u, v = np.float32((tables.shape[1] - 1) / 2), directions[a], directions[b]
    solid_a, solid_b, depth = solid_angles[a], solid_angles[b], attenuation[b]
    for p in range(len(out)):
        cos = -(u[0, p] * v[0, p] + u[1, p] * v[1, p] + u[2, p] * v[2, p])
        i = np.uint32(min(max((cos + np.float32(1)) * half + np.float32(0.5), np.float32(0)), 2 * half))
        j = np.uint32(min(tables[1, i] * depth[p] * np.float32(256) + np.float32(0.5), np.float32(len(survival) - 1)))
        out[p] = tables[0, i] * survival[j] * solid_a[p] * solid_b[p]


@kernel(parallel=True)
def scatter_between(
    directions: np.ndarray,
    solid_angles: np.ndarray,
    attenuation: np.ndarray,
    tables: np.ndarray,
    survival: np.ndarray,
    emission: np.ndarray,
) -> np.ndarray:
    """(frame, A, B): coincidences whose photon to A is unscattered and whose photon to B scatters once."""
    n_detectors, n_frames, n_points = emission.shape
    out = np.zeros((n_frames, n_detectors, n_detectors), np.float32)
    for a in prange(n_detectors):
        weights = np.empty(n_points, np.float32)
        for b in range(n_detectors):
            _pair_weights(np.int64(a), b, directions, solid_angles, attenuation, tables, survival, weights)
            for t in range(n_frames):
                total, source = np.float32(0), emission[a, t]
                for p in range(n_points):
                    total += weights[p] * source[p]
                out[t, a, b] = total
    return out


@kernel(parallel=True)
def along_lines(
    image: np.ndarray,
    first: np.ndarray,
    size: np.ndarray,
    points: np.ndarray,
    detectors: np.ndarray,
    distances: np.ndarray,
    directions: np.ndarray,
    solid_angles: np.ndarray,
    attenuation: np.ndarray,
    tables: np.ndarray,
    survival: np.ndarray,
    step_mm: float,
    reach: int,
) -> np.ndarray:
    """(frame, A, B in A's ring, position): as `scatter_between`, by position in steps from the middle towards A.

    The positions run from -reach to reach, with a leg's length to spare at each end.
    """
    n_steps, n_frames, n_positions = STEPS_PER_LEG, image.shape[3], 2 * (reach + STEPS_PER_LEG) + 1
    out = np.zeros((n_frames, len(detectors), CRYSTALS_PER_RING, n_positions), np.float32)
    for a in prange(len(detectors)):
        emission, weights = np.zeros((n_frames, len(points), n_steps), np.float32), np.empty(len(points), np.float32)
        for p in range(len(points)):
            unscattered = np.exp(-attenuation[a, p])
            for i in range(min(n_steps, int(distances[a, p] / step_mm))):
                for d in ((i + 0.25) * step_mm, (i + 0.75) * step_mm):
                    z = (points[p, 0] + d * directions[a, 0, p] - first[0]) / size[0] + 0.5
                    y = (points[p, 1] + d * directions[a, 1, p] - first[1]) / size[1] + 0.5
                    x = (points[p, 2] + d * directions[a, 2, p] - first[2]) / size[2] + 0.5
                    if 0 <= z < image.shape[0] and 0 <= y < image.shape[1] and 0 <= x < image.shape[2]:
                        for t in range(n_frames):
                            emission[t, p, i] += unscattered * image[int(z), int(y), int(x), t]
        for k in range(CRYSTALS_PER_RING):
            b = np.int64(a) // CRYSTALS_PER_RING * CRYSTALS_PER_RING + k
            _pair_weights(np.int64(a), b, directions, solid_angles, attenuation, tables, survival, weights)
            for p in range(len(points)):
                start = int(np.floor((distances[b, p] - distances[a, p]) / (2 * step_mm))) + 1 + reach + n_steps
                if weights[p] > 0 and 0 <= start <= n_positions - n_steps:
                    for t in range(n_frames):
                        target, source, weight = out[t, a, k, start:], emission[t, p], weights[p]
                        for i in range(n_steps):
                            target[i] += weight * source[i]
    return out
