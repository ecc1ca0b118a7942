"""Errors of an image against a simulated scan's truth."""

import numpy as np
from skimage.metrics import structural_similarity

from petrecon.data import DynamicImage, Truth
from petrecon.errors import InputError

_ARRIVED = 0.02  # of the largest mean activity of any frame


def _aligned(image: DynamicImage, truth: Truth) -> np.ndarray:
    if len(image.values) != len(truth.image.values):
        raise InputError(
            f"the image has {len(image.values)} frames and the truth {len(truth.image.values)}; match them"
        )
    volumes = (image.volume(t) for t in range(len(image.values)))
    return np.stack([volume.resampled(truth.image.affine, truth.labels.values.shape) for volume in volumes])


def arrived(truth: Truth) -> np.ndarray:
    """Per frame, whether the tracer has arrived: its mean activity in the phantom is over 2 % of the largest."""
    means = truth.image.values[:, truth.labels.values > 0].mean(axis=1)
    return np.maximum.accumulate(means) > _ARRIVED * means.max()


def frame_mse(image: DynamicImage, truth: Truth) -> np.ndarray:
    """Mean squared error per frame, inside the phantom, on the truth's grid."""
    inside = truth.labels.values > 0
    return np.array(
        [np.square((a - b)[inside]).mean(dtype=float) for a, b in zip(_aligned(image, truth), truth.image.values)]
    )


def summary_mse(per_frame: np.ndarray, truth: Truth) -> float:
    """The geometric mean over the frames after the tracer arrives."""
    return float(np.exp(np.log(np.maximum(per_frame[arrived(truth)], 1e-300)).mean()))


def frame_ssim(image: DynamicImage, truth: Truth) -> np.ndarray:
    """Structural similarity per frame (Wang et al. 2004), inside the phantom, over the true frame's range."""
    inside, scores = truth.labels.values > 0, []
    for estimate, true in zip(_aligned(image, truth), truth.image.values):
        planes = np.stack([estimate, true]) / (float(true.max()) or 1.0)
        similarity = structural_similarity(
            *planes, data_range=1.0, channel_axis=0, gaussian_weights=True, use_sample_covariance=False, full=True
        )[1]
        scores.append(similarity[inside].mean(dtype=float))
    return np.array(scores)


def region_curves(image: DynamicImage, truth: Truth) -> dict[str, np.ndarray]:
    """The mean curve of each region that lies on the grid."""
    values, labels = _aligned(image, truth), truth.labels
    masks = {name: labels.values == label for label, name in labels.names.items()}
    return {name: values[:, mask].mean(axis=1, dtype=float) for name, mask in masks.items() if mask.any()}
