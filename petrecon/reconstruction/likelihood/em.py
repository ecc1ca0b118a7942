"""Expectation maximisation: ML-EM (Shepp and Vardi 1982) and OSEM (Hudson and Larkin 1994)."""

import itertools
from collections.abc import Iterator

import numpy as np

from petrecon.kernels.bfloat16 import widened
from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.filters import per_frame
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.shard import BinOperation, Bins

TINY_MEAN = np.float32(1e-6)  # counts; keeps a ratio finite where the image has gone to zero


def _counts(frame: int, values: np.ndarray, bins: Bins) -> None:
    values[:] = bins["counts"]


def _ratio(frame: int, values: np.ndarray, bins: Bins) -> None:
    _ratio_kernel(values, bins["counts"], bins["factors"], bins["offsets"])


@kernel(allocates=False)
def _ratio_kernel(values: np.ndarray, counts: np.ndarray, factors: np.ndarray, offsets: np.ndarray) -> None:
    for i in range(len(values)):
        y, f = np.float32(counts[i]), widened(factors[i])
        values[i] = y * f / max(f * (values[i] + offsets[i]), TINY_MEAN * y)


COUNTS = BinOperation(_counts, ("counts",))  # back-projects y
EM_RATIO = BinOperation(_ratio, ("counts", "factors", "offsets"))  # back-projects f y / ȳ


def em_update(images: np.ndarray, back: np.ndarray, sensitivity: np.ndarray, gain: float = 1.0) -> None:
    """x ← gain x Aᵀ(f y / ȳ) / s, in place, where `back` is Aᵀ(f y / ȳ) and s has one image or one per frame.

    Voxels that the subset does not see stay as they are. Dying ones become 0 before they are slow denormals.
    """
    planes = (each.reshape(-1, images[0, 0].size) for each in (images, back, sensitivity))
    in_runs(_update_planes, images.shape[0] * images.shape[1], images.size, *planes, np.float32(gain))


@kernel(allocates=False)
def _update_planes(
    first: int, end: int, images: np.ndarray, back: np.ndarray, sensitivity: np.ndarray, gain: float
) -> None:
    for plane in range(first, end):
        x, b, s = images[plane], back[plane], sensitivity[plane % len(sensitivity)]
        for i in range(len(x)):
            new = gain * x[i] * max(b[i], np.float32(0)) / s[i] if s[i] > 0 else x[i]
            x[i] = new if new > np.float32(1e-18) else np.float32(0)


def uniform_start(data: PoissonData) -> np.ndarray:
    """In each frame, the uniform image that would give its counts."""
    seen = data.support & (data.sensitivity > 0)
    return per_frame(data.totals / data.scales / (data.sensitivity * seen).sum(axis=(1, 2, 3), dtype=float)) * seen


def subset_sensitivities(data: PoissonData, n: int) -> list[np.ndarray]:
    views = (np.arange(subset, data.model.n_views, n) for subset in range(n))
    found = map(data.model.sensitivity, views) if n > 1 else [data.sensitivity]
    return [np.where(each > 1e-6 * each.max(), each, 0) for each in found]


def em_epochs(data: PoissonData, images: np.ndarray, *, ordered: bool = True) -> Iterator[np.ndarray]:
    """Update `images` in place, and yield after each pass: through the data's subsets if `ordered`, else as ML-EM."""
    n = data.n_subsets if ordered else 1
    sensitivities, back = subset_sensitivities(data, n), np.empty_like(images)
    while True:
        for subset, sensitivity in enumerate(sensitivities):
            em_update(images, data.sweep(EM_RATIO, images, subset=(subset, n), out=back), sensitivity)
        yield images


def em_image(data: PoissonData, epochs: int, *, ordered: bool = True) -> np.ndarray:
    """The image after so many passes from a uniform start."""
    return next(itertools.islice(em_epochs(data, uniform_start(data), ordered=ordered), epochs - 1, None))
