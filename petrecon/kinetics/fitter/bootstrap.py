"""Error maps: from images of resampled counts."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import scipy

from petrecon.data import DynamicImage
from petrecon.errors import InputError
from petrecon.kinetics.models.problem import Array
from petrecon.kinetics.result import Fit


def with_bootstrap(
    result: Fit, image: DynamicImage, draws: Iterable[DynamicImage], fitted: Callable[[DynamicImage], Fit]
) -> Fit:
    """With the standard deviation of the draws' maps, and the estimate ± Student's t times that."""
    sums = {name: np.zeros((3, *each.shape)) for name, each in result.parameters.items()}
    n_draws = 0
    for n_draws, draw in enumerate(draws, 1):
        if draw.values.shape != image.values.shape or not np.allclose(draw.affine, image.affine, atol=1e-3):
            raise InputError(f"bootstrap image {n_draws} is not on the image's grid and frames; make them again")
        for name, values in fitted(draw).parameters.items():
            change = values - result[name]
            sums[name] += np.where(np.isfinite(change), [np.ones_like(change), change, np.square(change)], 0)
    if n_draws < 2:
        raise InputError("a bootstrap needs two images or more; make them with --bootstrap 20")
    errors: dict[str, Array] = {}
    for name, (n, total, squares) in sums.items():
        spread = np.sqrt(np.maximum(squares - total**2 / n, 0) / np.where(n > 1, n - 1, np.nan)).astype(np.float32)
        reach = np.float32(scipy.special.stdtrit(n_draws - 1, 0.975)) * spread
        errors |= {f"{name}_se": spread, f"{name}_low": result[name] - reach, f"{name}_high": result[name] + reach}
    result.settings["notes"].append(
        f"errors and 95 % intervals come from {n_draws} bootstrap images; they cover noise, not the prior's bias"
    )
    return replace(result, errors=errors)
