"""Random parts of the examples, changed so that the network cannot learn a few hundred scans by heart."""

import numpy as np
from guide_examples import Example
from scipy import sparse

# Exact facts would tell the scans apart, and with them their tissues' contrasts.
FACT_NOISE = np.array([0.2, 0.1, 0.3, 0.4, 0.2, 0.3])


def _cubic_interpolation(points: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """(point, pixel): cubic convolution (Keys 1981, with a = -3/4) at `points`, (point, 2), with 0 beyond the plane."""
    index = np.floor(points).astype(int)[..., None] + np.arange(-1, 3)
    d, ends = np.abs(points[..., None] - index), np.array(shape)[:, None]
    weights = np.where(d < 1, (1.25 * d - 2.25) * d * d + 1, -0.75 * (d - 1) * (d - 2) ** 2)
    weights, index = np.float32(weights * ((index >= 0) & (index < ends))), index.clip(0, ends - 1)
    values, columns = weights[:, 0, :, None] * weights[:, 1, None], index[:, 0, :, None] * shape[1] + index[:, 1, None]
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), 16 * np.arange(len(points) + 1)), (len(points), shape[0] * shape[1])
    )


def random_crop(whole: Example, shape: tuple[int, int, int], rng: np.random.Generator, *, turned: bool) -> Example:
    """A `turned` one lies at any angle about z. Its centre is in the head, if ten tries find such a place."""
    depth, (nz, ny, nx) = shape[0], whole.truth.shape[1:]
    for _ in range(10):
        z, y, x = rng.integers([nz - depth + 1, ny, nx])
        if whole.iterate[0, z + depth // 2, y, x] > 0.3:
            break
    angle = rng.uniform(0, np.pi / 2) * turned
    offsets = np.indices(shape[1:]).reshape(2, -1).T - np.divide(shape[1:], 2)
    points = [y, x] + offsets @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    low, high = np.maximum(points.min(axis=0).astype(int) - 1, 0), points.max(axis=0).astype(int) + 3
    box = np.s_[:, z : z + depth, low[0] : high[0], low[1] : high[1]]
    planes = np.concatenate([whole.iterate[box], whole.truth[box]], dtype=np.float32)
    values = _cubic_interpolation(points - low, planes.shape[2:]) @ planes.reshape(4 * depth, -1).T
    iterate, truth = values.T.reshape(2, 2, *shape)
    return Example(iterate, truth, np.float32(whole.facts[box[1]] + rng.normal(0, FACT_NOISE)))
